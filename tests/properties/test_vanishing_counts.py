"""Counts whose mean is drawn down to 0, against a constrained maximisation of `scipy.stats`' density."""

import numpy as np
import pytest
from models import fit, ode, write_table
from scipy import stats
from scipy.optimize import LinearConstraint, minimize

TIMES = np.arange(13.0)
POWERS = np.vander(TIMES, 3, increasing=True)


def test_a_fit_with_no_bounds_is_the_maximum_among_means_that_are_not_negative(tmp_path, rng):
    counts = rng.poisson(rng.uniform(0.02, 0.1) * (TIMES - rng.uniform(7, 12)) ** 2)
    limit = rng.choice([0, 1, 2])
    counts[0] += 3
    observable = {"noise": {"distribution": "poisson"}}
    if limit:
        observable["limits"] = [int(limit), None]
    spec = ode({"x": "b + 2 * c * t"}, {"x": 5}, {"b": 0, "c": 0}, ["x", "b", "c"], 12, observe={"x": observable})
    summary = fit(spec | {"data": write_table(tmp_path / "data.csv", time=TIMES, x=counts)}).summary["invert"]

    def cost(coefficients):
        mean = np.maximum(POWERS @ coefficients, 1e-12)
        return -np.where(
            counts < limit, stats.poisson.logcdf(limit - 1, mean), stats.poisson.logpmf(counts, mean)
        ).sum()

    estimate = np.array([summary["estimate"][name] for name in "xbc"])
    start = estimate + np.array([0.1, 0, 0])
    best = minimize(cost, start, method="SLSQP", constraints=LinearConstraint(POWERS, 0), options={"ftol": 1e-10})
    assert summary["converged"]
    assert (POWERS @ estimate).min() > -1e-6
    assert -summary["log_likelihood"] == pytest.approx(cost(estimate), abs=1e-6)
    assert cost(estimate) < best.fun + 1e-5
