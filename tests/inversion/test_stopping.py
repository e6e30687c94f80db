"""Where a fit stops when it has no ordinary minimum, what it then reports, and what a multistart spends."""

import numpy as np
import pytest
from models import fit, ode, write_table
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from fsmcli import Experiment

TIMES = np.linspace(0.5, 10, 20)
NOISE = 0.05 * np.random.default_rng(3).standard_normal(len(TIMES))
LOG = {"scale": "log"}


def curve_spec(tmp_path, expression, guess, unknowns, values):
    data = write_table(tmp_path / "data.csv", time=TIMES, y=values)
    observe = {"y": {"expr": expression, "noise": {"sd": 0.05}}}
    return ode({"z": 0}, {"z": 0}, guess, unknowns, 10, observe=observe, data=data)


def half_chi2(predicted, values):
    return np.sum((predicted - values) ** 2) / 0.05**2 / 2


@pytest.mark.parametrize("options", [{}, LOG, LOG | {"bounds": [1e-5, 1e5]}], ids=["linear", "log", "bounded"])
def test_a_ratio_is_fitted_while_both_of_its_terms_run_off(tmp_path, options):
    """The data bend upwards, so the best saturating curve is the straight line that it tends to."""
    values = 0.3 * TIMES + 0.002 * TIMES**2 + NOISE
    spec = curve_spec(tmp_path, "V * t / (K + t)", {"V": 2, "K": 5}, {"V": options, "K": options}, values)
    summary = fit(spec, "invert.windows=1").summary["invert"]
    slope = TIMES @ values / (TIMES @ TIMES)
    assert summary["cost"] == pytest.approx(half_chi2(slope * TIMES, values), abs=1e-2 if "bounds" in options else 1e-3)
    assert summary["estimate"]["V"] / summary["estimate"]["K"] == pytest.approx(slope, rel=2e-4)
    assert summary["iterations"] < 60
    (named,) = [*summary["flat"], *summary["combinations"]]
    assert named.startswith("V +1% with K +1%")


def test_a_rate_that_is_limited_on_one_side_is_named(tmp_path):
    """The data show no delay, so the best absorption rate is infinite."""
    values = 2 * np.exp(-0.3 * TIMES) + NOISE
    values[0] += 0.1
    data = write_table(tmp_path / "data.csv", time=TIMES, y=values)
    equations = {"gut": "-ka * gut", "x": "ka * gut - ke * x"}
    observe = {"y": {"expr": "x * (1 - 1 / (2 * ka))", "noise": {"sd": 0.05}}}
    unknowns = {"ka": LOG | {"bounds": [1e-3, 1e6]}, "ke": LOG}
    spec = ode(equations, {"gut": 2, "x": 0}, {"ka": 3, "ke": 1}, unknowns, 10, observe=observe, data=data)
    result = fit(spec, "invert.windows=1")
    best = least_squares(lambda rate: 2 * np.exp(-rate * TIMES) - values, 0.3, xtol=1e-14)
    summary = result.summary["invert"]
    assert summary["estimate"]["ke"] == pytest.approx(best.x[0], rel=1e-4)
    assert list(summary["flat"]) == ["ka"] and summary["iterations"] < 60
    assert any("flat along ka" in warning for warning in result.warnings)


def test_a_small_estimate_with_a_large_error_is_not_flat(tmp_path):
    level = NOISE - np.polyval(np.polyfit(TIMES, NOISE, 1), TIMES)
    spec = curve_spec(tmp_path, "a + b * t", {"a": 2, "b": 1}, ["a", "b"], 1 + 1e-5 * TIMES + level)
    assert not fit(spec).summary["invert"]["flat"]


def test_a_fit_that_the_domain_holds_up_on_a_slope_has_not_converged(tmp_path):
    spec = curve_spec(tmp_path, "a * t + 1e-9 * sqrt(1 - a)", {"a": 0.5}, ["a"], 2 * TIMES + NOISE)
    summary = Experiment(spec).invert().summary["invert"]
    assert not summary["converged"] and summary["estimate"]["a"] == pytest.approx(1, abs=1e-4)


def test_random_starts_over_many_decades_are_cheap_and_mostly_succeed(tmp_path):
    values = 3 * (np.exp(-0.2 * TIMES) - np.exp(-1.5 * TIMES)) + NOISE
    data = write_table(tmp_path / "data.csv", time=TIMES, x=values)
    unknowns = dict.fromkeys(["gut", "ka", "ke"], LOG | {"bounds": [1e-4, 1e3]})
    equations = {"gut": "-ka * gut", "x": "ka * gut - ke * x"}
    observe = {"x": {"noise": {"sd": 0.05}}}
    spec = ode(equations, {"gut": 1, "x": 0}, {"ka": 1, "ke": 0.1}, unknowns, 10, observe=observe, data=data)
    experiment = Experiment(spec, ["invert.starts=12"], jobs=1)
    summary = experiment.invert().summary["invert"]
    best = least_squares(lambda c: c[0] * (np.exp(-c[1] * TIMES) - np.exp(-c[2] * TIMES)) - values, [3, 0.2, 1.5])
    assert_allclose(summary["cost"], best.cost / 0.05**2, rtol=1e-7)
    assert summary["starts"]["best"] >= 8
    assert experiment._pipeline.fitted.work.state_runs < 12 * 50


def test_the_best_random_start_is_carried_on_to_full_accuracy(tmp_path):
    values = np.cos(2 * TIMES) + NOISE
    spec = curve_spec(tmp_path, "cos(w * t)", {"w": 0.3}, {"w": {"bounds": [0.1, 3]}}, values)
    result = Experiment(spec, ["invert={starts: 12, windows: 1}"], jobs=1).invert()
    best = least_squares(lambda w: np.cos(w * TIMES) - values, 2, "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert result["invert/start_excess"][0] > 100
    assert_allclose(result["invert/estimate"], best.x, rtol=1e-8)
    assert result["invert/iterate"][0] in result["invert/start_guess"]
