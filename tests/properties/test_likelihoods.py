"""Fits and information under every family of noise, with random parameters and limits, against `scipy.stats`."""

import numpy as np
import pytest
from densities import random_decay
from models import fit, write_table
from numpy.testing import assert_allclose

from fsmcli import Experiment

FAMILIES = ["normal", "laplace", "student", "poisson", "negative_binomial"]


def in_units_of_its_diagonal(matrix, reference):
    sizes = np.sqrt(np.diag(reference))
    return matrix / np.outer(sizes, sizes)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_is_the_maximum_of_the_density(family, rng, tmp_path):
    decay = random_decay(rng, family)
    times = np.sort(rng.uniform(0, 8, 80))
    values = decay.draw(times, rng)
    guess = {name: value * np.exp(rng.normal(0, 0.5)) for name, value in decay.truth.items()}
    result = fit(decay.spec(guess, data=write_table(tmp_path / "data.csv", time=times, y=values)))
    summary = result.summary["invert"]
    estimate = result["invert/estimate"]
    assert summary["converged"]
    assert summary["log_likelihood"] == pytest.approx(decay.log_densities(estimate, times, values).sum(), abs=1e-5)
    _, most = decay.maximum(times, values, estimate)
    assert summary["log_likelihood"] > most - 1e-5
    assert summary["aic"] == pytest.approx(2 * len(estimate) - 2 * summary["log_likelihood"])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_design_has_the_expected_information(family, rng):
    decay = random_decay(rng, family)
    times = np.sort(rng.choice(np.arange(0, 8, 0.25), 6, replace=False))
    result = Experiment(decay.spec(place={"times": times.tolist()})).place()
    expected = decay.information(list(decay.truth.values()), times)
    found = in_units_of_its_diagonal(result["place/gramian"], expected)
    assert_allclose(found, in_units_of_its_diagonal(expected, expected), atol=3e-4)
