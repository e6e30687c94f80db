"""Priors with a mean, and those that are not Gaussian, in each command, against closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

from fsmcli import Experiment
from fsmcli.errors import InputError
from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup
from tests.models import fit, ode, pde, write_table

TIMES = np.array([1.0, 2.0, 3.0])
VALUES = np.array([2.9, 3.1, 6.8])
SD = 2.0
INFORMATION = TIMES @ TIMES / SD**2
LEAST_SQUARES = TIMES @ VALUES / (TIMES @ TIMES)


def line(options, **sections):
    """x = a t, so that the likelihood of a is Gaussian."""
    observe = {"x": {"noise": {"sd": SD}}}
    return ode({"x": "a"}, {"x": 0}, {"a": 1, "b": 2}, {"a": options}, 3, step=1, observe=observe, **sections)


@pytest.fixture
def data(tmp_path):
    return write_table(tmp_path / "x.csv", time=TIMES, x=VALUES)


def test_a_mean_centres_the_prior_and_not_the_start(data):
    summary = fit(line({"prior": {"mean": "2 * b", "sd": 0.5}}, data=data)).summary["invert"]
    assert summary["background"]["a"] == 1
    assert summary["estimate"]["a"] == pytest.approx((INFORMATION * LEAST_SQUARES + 16) / (INFORMATION + 4))


@pytest.mark.parametrize(
    ("prior", "penalty"),
    [
        ({"mean": 3, "sd": 0.4}, lambda a: np.log(a / 3) ** 2 / 0.32),
        ({"distribution": "laplace", "mean": 3, "sd": 0.4}, lambda a: abs(np.log(a / 3)) / 0.4),
        ({"mean": 3, "sd": 0.4, "of": "value"}, lambda a: (a - 3) ** 2 / 0.32),
        ({"distribution": "gamma", "shape": 0.5, "scale": 1}, lambda a: a + np.log(a) / 2),
    ],
)
def test_the_variable_of_a_density_on_a_log_scale(data, prior, penalty):
    summary = fit(line({"prior": prior, "scale": "log"}, data=data)).summary["invert"]

    def cost(a):
        return INFORMATION * (a - LEAST_SQUARES) ** 2 / 2 + penalty(a)

    best = optimize.minimize_scalar(cost, bounds=(0.5, 4), options={"xatol": 1e-10})
    assert summary["estimate"]["a"] == pytest.approx(best.x, rel=1e-6)


def test_the_sd_the_profile_and_the_response_under_a_gamma_prior(data):
    prior = {"distribution": "gamma", "shape": 9, "scale": 0.2}
    result = fit(line({"prior": prior}, data=data, invert={"profile": True, "starts": 3}))
    summary = result.summary["invert"]
    a = summary["estimate"]["a"]
    precision = INFORMATION + 8 / a**2
    assert summary["std"]["a"] == pytest.approx(precision**-0.5)
    assert result["invert/estimate_sensitivity_exact"][0] == pytest.approx(TIMES / SD**2 / precision, rel=1e-5)

    def twice_cost(a):
        return INFORMATION * (a - LEAST_SQUARES) ** 2 - 2 * stats.gamma(9, scale=0.2).logpdf(a)

    rises = twice_cost(np.array(summary["profile"]["a"])) - twice_cost(a)
    assert rises == pytest.approx(stats.chi2(1).ppf(0.95), rel=1e-3)


@pytest.mark.parametrize("method", ["gauss-newton", "newton", "lbfgs"])
def test_a_laplace_prior_holds_the_estimate_until_the_data_overrule_it(data, method):
    def estimate(mean):
        prior = {"distribution": "laplace", "mean": mean, "sd": 0.25}
        return fit(line({"prior": prior}, data=data, invert={"method": method})).summary["invert"]

    held = estimate(2.5)
    assert held["estimate"]["a"] == 2.5
    assert held["on_bound"] == []
    assert held["std"]["a"] == pytest.approx((INFORMATION + 8) ** -0.5)
    overruled = estimate(-20)
    assert overruled["estimate"]["a"] == pytest.approx(LEAST_SQUARES - 4 / INFORMATION, rel=1e-2)
    assert overruled["std"]["a"] == pytest.approx(INFORMATION**-0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("prior", "precision"),
    [
        ({"distribution": "rayleigh", "scale": 0.5}, 5),
        ({"distribution": "cauchy", "scale": 0.5}, 8),
        ({"distribution": "log_normal", "mean": 1, "sd": 0.5}, 4),
        ({"distribution": "log_uniform", "low": 0.5, "high": 4}, 0),
    ],
)
def test_designs_and_sweeps_count_the_information_of_a_prior(prior, precision):
    experiment = Experiment(line({"prior": prior}, place={"method": "A", "count": 1}))
    assert experiment.place().summary["place"]["std"]["a"] == pytest.approx((9 / SD**2 + precision) ** -0.5)
    if precision:
        surface = experiment.sweep()["sweep/log_det_posterior"]
        assert np.nanmax(surface[-2]) == pytest.approx(np.log(13 / SD**2 + precision))


def test_an_estimate_at_the_pole_of_its_prior_gets_a_warning(data):
    spec = line({}, data=data)
    spec["unknowns"]["b"] = {"prior": {"distribution": "chisquare", "df": 1}}
    result = fit(spec)
    assert result.summary["invert"]["estimate"] == pytest.approx({"a": LEAST_SQUARES, "b": 0})
    assert any("density of b is infinite at 0" in warning for warning in result.warnings)


def test_draws_stay_near_a_bound_that_is_far_in_the_tail_of_the_prior():
    prior = Setup(load(line({"prior": {"mean": -50, "sd": 1}, "bounds": [0, 5]}))).prior
    generator = np.random.default_rng(0)
    assert np.mean([prior.sample(generator) for _ in range(50)]) == pytest.approx(1 / 50, rel=0.4)


@pytest.mark.parametrize("smoothing", [{}, {"length": 0.2}])
def test_the_mean_of_a_field_does_what_a_first_guess_does(tmp_path, smoothing):
    def estimate(guess, mean):
        unknowns = {"u": {"prior": {"sd": 0.1, "mean": mean, **smoothing}}, "d": {"prior": gamma}}
        spec = pde({"u": "d * dxx(u)"}, {"u": {"dirichlet": 0}}, {"u": guess}, {"d": 0.05}, unknowns, 1, 11)
        spec["observe"] = {"u": {"at": [0.3, 0.6], "noise": {"sd": 0.02}}}
        spec["data"] = write_table(tmp_path / "u.csv", time=[0.5, 0.5, 1], x=[0.3, 0.6, 0.6], u=[0.7, 0.7, 0.5])
        spec["solver"] = {"step": 0.02}
        return fit(spec)["invert/estimate"]

    gamma = {"distribution": "gamma", "shape": 20, "scale": 0.003}
    np.save(tmp_path / "mean.npy", np.sin(np.pi * np.linspace(0, 1, 11)))
    expected = estimate("sin(pi * x)", None)
    assert estimate("x", "sin(pi * x)") == pytest.approx(expected, abs=1e-3)
    assert estimate("0", {"file": str(tmp_path / "mean.npy")}) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": {"distribution": "gamma", "shape": 2}}, "needs 'scale'"),
        ({"prior": {"distribution": "cauchy", "mean": 1, "scale": 2}}, "takes no 'mean'"),
        ({"prior": {"distribution": "uniform", "low": 2, "high": 3}}, "first guess, 1, is impossible"),
        ({"prior": {"distribution": "uniform", "low": 1, "high": 3}, "bounds": [0, 1]}, "no range in common"),
        ({"prior": {"distribution": "log_uniform", "low": -2, "high": 3}}, "has no logarithm"),
        ({"prior": {"mean": -2, "sd": 3}, "scale": "log"}, "not its logarithm"),
        ({"prior": {"mean": "a + 1", "sd": 3}}, "cannot depend on the unknown 'a'"),
        ({"prior": {"mean": [1, 2], "sd": 3}}, "it has 2 values"),
    ],
)
def test_a_wrong_prior_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        Setup(load(line(options)))
