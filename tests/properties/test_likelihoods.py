"""Fits and information under any family of noise, with random parameters and limits, against `scipy.stats`."""

import numpy as np
import pytest
from densities import FAMILIES, assert_same_information, random_decay
from models import fit, write_table

from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup


def test_the_fit_is_the_maximum_of_the_density(rng, tmp_path):
    decay = random_decay(rng, rng.choice(FAMILIES))
    times = np.sort(rng.uniform(0, 8, 80))
    values = decay.draw(times, rng)
    guess = {name: value * np.exp(rng.normal(0, 0.5)) for name, value in decay.truth.items()}
    result = fit(decay.spec(guess, data=write_table(tmp_path / "data.csv", time=times, y=values)))
    summary = result.summary["invert"]
    estimate = result["invert/estimate"]
    assert summary["log_likelihood"] == pytest.approx(decay.log_densities(estimate, times, values).sum(), abs=1e-5)
    assert summary["log_likelihood"] > decay.maximum(times, values, estimate) - 1e-5
    assert summary["aic"] == pytest.approx(2 * len(estimate) - 2 * summary["log_likelihood"])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_design_has_the_expected_information(family, rng):
    decay = random_decay(rng, family)
    times = np.sort(rng.choice(np.arange(0, 8, 0.25), 4, replace=False))
    control = list(decay.truth.values())
    problem = Setup(load(decay.spec(), [])).start.problem
    jacobian = problem.planned_jacobian(problem.model.outputs.at(times), problem.control)
    assert_same_information(problem.information(jacobian).gramian, decay.information(control, times))
