"""`fit` on a closed-form model with no spec, against SciPy and dense algebra."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import curve_fit, minimize
from toy_model import PoissonNoise, toy_problem

from fsmcli.inversion.fit import fit
from fsmcli.inversion.influence import Influence
from fsmcli.inversion.options import FitOptions
from fsmcli.inversion.profile import profile
from fsmcli.probability.prior import GaussianPrior

TIMES = np.linspace(0, 4, 9)
METHODS = ["gauss-newton", "newton", "lbfgs"]


def decay(time, start, rate):
    return start * np.exp(-rate * time)


VALUES = decay(TIMES, 3, 0.8) + 0.1 * np.random.default_rng(0).normal(size=len(TIMES))
COUNTS = np.random.default_rng(1).poisson(decay(TIMES, 40, 0.8))


def minimum_of(function, start):
    return minimize(function, start, method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-13}).x


def counts_problem(counts=COUNTS):
    return toy_problem((30, 0.5), noise=PoissonNoise(), times=TIMES, values=counts)


def poisson_cost(control):
    return -stats.poisson.logpmf(COUNTS, decay(TIMES, *control)).sum()


@pytest.mark.parametrize("method", METHODS)
def test_gaussian_fit_equals_weighted_least_squares(method):
    result = fit(toy_problem(times=TIMES, values=VALUES), FitOptions(method))
    expected, covariance = curve_fit(decay, TIMES, VALUES, (2, 0.5), np.full(9, 0.1), absolute_sigma=True, xtol=1e-14)
    assert result.estimate.converged and not result.warnings
    assert_allclose(result.estimate.control, expected, rtol=1e-5)
    assert_allclose(result.estimate.std, np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_a_prior_adds_its_negative_log_density():
    problem = toy_problem(times=TIMES, values=VALUES, priors={"k": GaussianPrior(sd=0.02)})

    def cost(control):
        misfit = -stats.norm.logpdf(VALUES, decay(TIMES, *control), 0.1).sum()
        return misfit - stats.norm.logpdf(control[1], 0.5, 0.02)

    assert_allclose(fit(problem, FitOptions()).estimate.control, minimum_of(cost, (2, 0.5)), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_fisher_scoring_maximises_another_likelihood(method):
    estimate = fit(counts_problem(), FitOptions(method)).estimate
    assert estimate.converged
    assert_allclose(estimate.control, minimum_of(poisson_cost, (30, 0.5)), rtol=1e-5)
    mean = decay(TIMES, *estimate.control)
    jacobian = np.column_stack([mean / estimate.control[0], -TIMES * mean])
    fisher_information = jacobian.T @ (jacobian / mean[:, None])
    assert_allclose(estimate.information.covariance(), np.linalg.inv(fisher_information), rtol=1e-8)


def test_a_profile_follows_another_likelihood():
    estimate = fit(counts_problem(), FitOptions()).estimate
    for rate in profile(estimate.point, 1, estimate.quantiles[1]).interval:
        best_start = COUNTS.sum() / np.exp(-rate * TIMES).sum()
        rise = 2 * (poisson_cost((best_start, rate)) - poisson_cost(estimate.control))
        assert rise == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-3)


def test_the_exact_sensitivity_follows_another_likelihood():
    step = 0.01 * np.eye(len(TIMES))[2]
    above = fit(counts_problem(COUNTS + step), FitOptions()).estimate.control
    below = fit(counts_problem(COUNTS - step), FitOptions()).estimate.control
    sensitivity = Influence(fit(counts_problem(), FitOptions()).estimate.point).exact_sensitivity()
    assert_allclose(sensitivity[:, 2], (above - below) / 0.02, rtol=1e-3)


def test_a_result_is_frozen_and_carries_its_own_work_and_warnings():
    problem = toy_problem(times=[1.0, 1.0, 1.0], values=[1.0, 1.1, 0.9])
    before = problem.model.evaluations
    result = fit(problem, FitOptions())
    assert result.work.state_runs == problem.model.evaluations - before > 0
    assert [warning[:31] for warning in result.warnings] == ["The data do not determine x0, k"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.work = None


def test_every_start_of_a_convex_fit_reaches_the_minimum():
    result = fit(toy_problem(times=TIMES, values=VALUES), FitOptions(starts=5, seed=3))
    assert len({tuple(attempt.start) for attempt in result.attempts}) == 5
    assert result.starts_at_minimum == 5
