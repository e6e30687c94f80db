"""Intervals, goodness of fit and warnings where the noise is mixed, relative, correlated or unknown."""

import numpy as np
import pytest
from models import fit, ode, pde, write_table
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq, curve_fit, fsolve
from scipy.signal import lfilter

from fsmcli import Experiment, InputError

DECAY = ode({"x": "-k * x"}, {"x": 1}, {"k": 0.5}, ["x", "k"], 10)
CONSTANTS = ode({"x": "0", "y": "0"}, {"x": 1, "y": 1}, {}, ["x", "y"], 10)
ONLY_X_STATED = {"x": {"noise": {"sd": 0.2}}, "y": {}}


def fit_table(tmp_path, spec, *settings, **columns):
    return fit(spec | {"data": write_table(tmp_path / "data.csv", **columns)}, *settings)


def warnings_about(result, words):
    return [warning for warning in result.warnings if words in warning]


def test_a_constant_explains_none_of_the_variance_however_the_rows_are_weighted(tmp_path):
    spec = ode({"x": "0"}, {"x": 1}, {}, ["x"], 10)
    result = fit_table(tmp_path, spec, time=[1, 2, 3, 4], value=[2.0, 2.1, 9, 1.9], sd=[0.1, 0.1, 20, 0.2])
    assert result.summary["invert"]["r_squared"] == pytest.approx(0, abs=1e-9)


def test_each_unknown_has_the_quantile_of_the_noise_that_it_rests_on(tmp_path):
    x = np.array([1.2, 0.9, 1.1, 0.7, 1.0, 1.3])
    y = np.array([3.0, 3.5, 2.8])
    columns = {"time": np.arange(1, 7), "x": x, "y": np.append(y, [np.nan] * 3)}
    result = fit_table(tmp_path, CONSTANTS | {"observe": ONLY_X_STATED}, "invert.profile=true", **columns)
    summary = result.summary["invert"]
    for key in ("interval", "profile"):
        assert_allclose(summary[key]["x"], stats.norm.interval(0.95, x.mean(), 0.2 / np.sqrt(6)), rtol=1e-4)
        assert_allclose(summary[key]["y"], stats.t.interval(0.95, 2, y.mean(), stats.sem(y)), rtol=1e-4)
    assert_allclose(result["forecast/state_quantile"][-1], [stats.norm.ppf(0.975), stats.t.ppf(0.975, 2)])


def test_a_noise_with_no_residual_is_not_invented(tmp_path):
    columns = {"time": [1, 2, 3], "x": [1.2, 0.9, 1.1], "y": [3, np.nan, np.nan]}
    result = fit_table(tmp_path, CONSTANTS | {"observe": ONLY_X_STATED}, **columns)
    summary = result.summary["invert"]
    assert summary["noise_sd"] is None
    assert summary["std"] == {"x": pytest.approx(0.2 / np.sqrt(3)), "y": None}
    assert np.isnan(result["invert/sd"][result["invert/observable"] == "y"]).all()
    assert np.isnan(result["forecast/state_std"][-1]).tolist() == [False, True]
    assert warnings_about(result, "no standard deviations for y")


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("relative", [0.9, 0.1, 0.5, 0.02, 0.04]),
        ("relative", [0.9, 0.1, 0.5, -0.02, 0.04]),
        ("relative", [0.5, 0.7, -0.03, 0.1, 0.02]),
        ("relative_to_mean", [1.5, 0.6, 0.04, 0.02, 0.05]),
    ],
)
def test_large_relative_noise_settles_where_the_quasi_score_vanishes(tmp_path, kind, values):
    time = np.array([0.5, 1.5, 3, 5, 8])

    def quasi_score(control):
        ratio = values / (control[0] * np.exp(-control[1] * time)) - 1
        return ratio.sum(), ratio @ time

    spec = DECAY | {"observe": {"z": {"matrix": [[1]], "noise": {kind: 0.6}}}}
    result = fit_table(tmp_path, spec, time=time, value=values)
    assert_allclose(result["invert/estimate"], fsolve(quasi_score, [0.8, 0.4]), rtol=1e-5)


def test_a_reading_of_the_wrong_sign_with_no_fixed_point_is_a_failure_that_names_the_fix(tmp_path):
    data = write_table(tmp_path / "data.csv", time=[1, 2, 3, 4], x=[0.6, 0.4, 0.2, -0.3])
    result = Experiment(DECAY | {"observe": {"x": {"noise": {"relative": 0.3}}}, "data": data}).invert()
    assert "an absolute part" in result.failure


@pytest.mark.parametrize("last", [0.001, 0.018, 0.06])
def test_one_reading_without_an_sd_does_not_overrule_the_others(tmp_path, last):
    time = np.arange(1.0, 9)
    values = np.append(np.exp(-0.5 * time[:-1]) + 0.01 * np.sin(5 * time[:-1]), last)
    result = fit_table(tmp_path, DECAY, time=time, x=values, sd=[0.02] * 7 + [np.nan])
    estimate, covariance = curve_fit(lambda t, x, k: x * np.exp(-k * t), time[:-1], values[:-1], [1, 0.5], 0.02, True)
    std = np.sqrt(np.diag(covariance))
    assert_allclose((result["invert/estimate"] - estimate) / std, 0, atol=0.5)
    assert_allclose(result["invert/std"], std, rtol=0.2)


def test_stated_rows_are_tested_beside_rows_of_unknown_noise(tmp_path):
    x = np.array([1.0, 3, 1, 3])
    result = fit_table(tmp_path, CONSTANTS | {"observe": ONLY_X_STATED}, time=[1, 2, 3, 4], x=x, y=[1, 2, 3, 4])
    assert result.summary["invert"]["reduced_chi2"] == pytest.approx(x.var(ddof=1) / 0.2**2)
    assert warnings_about(result, "χ² = 100 for 3 degrees")


def test_a_profile_under_relative_noise_is_that_of_the_gamma_likelihood(tmp_path):
    values = np.array([1.4, 0.8, 1.1])
    spec = ode({"x": "0"}, {"x": 1}, {}, ["x"], 10, observe={"x": {"noise": {"relative": 0.3}}})
    result = fit_table(tmp_path, spec, "invert.profile=true", time=[1, 2, 3], x=values)

    def excess(mean):
        best, other = (stats.gamma.logpdf(values, 1 / 0.09, scale=0.09 * m).sum() for m in (values.mean(), mean))
        return 2 * (best - other) - stats.chi2.ppf(0.95, 1)

    ends = [brentq(excess, 0.1, values.mean()), brentq(excess, values.mean(), 10)]
    assert_allclose(result.summary["invert"]["profile"]["x"], ends, rtol=1e-3)


@pytest.mark.parametrize("swapped", [False, True])
def test_the_leverage_under_correlated_noise_is_the_response_of_the_prediction(tmp_path, swapped):
    entries = slice(None, None, -1 if swapped else 1)
    seen = np.array([[1.0], [3.0]])[entries]
    covariance = np.array([[1, 1.6], [1.6, 4]])[entries, entries]
    observe = {"z": {"matrix": seen.tolist(), "noise": {"covariance": covariance.tolist()}}}
    spec = ode({"x": "0"}, {"x": 1}, {}, ["x"], 10, observe=observe)
    result = fit_table(tmp_path, spec, **{"time": [1], "z[0]": [1], "z[1]": [2]})
    weighted = np.linalg.solve(covariance, seen)
    assert_allclose(result["invert/leverage"], (seen * weighted).ravel() / (seen.T @ weighted).item())


@pytest.mark.parametrize(("correlation", "warned"), [(0, False), (0.8, True)])
def test_correlated_residuals_get_a_warning_in_any_order_of_the_rows(tmp_path, correlation, warned):
    generator = np.random.default_rng(0)
    time = np.linspace(0.05, 10, 150)
    values = np.exp(-0.4 * time) + 0.01 * lfilter([1], [1, -correlation], generator.standard_normal(150))
    order = generator.permutation(150)
    result = fit_table(tmp_path, DECAY, time=time[order], x=values[order])
    assert bool(warnings_about(result, "correlated in time")) == warned


@pytest.mark.parametrize(("speed", "direction"), [(0, "in time"), (0.03, "along the track")])
def test_correlation_is_found_for_each_of_several_sensors(tmp_path, speed, direction):
    time = np.append(np.linspace(0.1, 9.9, 60), np.linspace(0.11, 9.91, 60))
    x = np.repeat([0.1, 0.6], 60) + speed * time
    noise = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((2, 60))).ravel()
    spec = pde({"u": "-k * u"}, {}, {"u": 1}, {"k": 0.3}, ["k"], 10, 5)
    result = fit_table(tmp_path, spec, time=time, x=x, u=np.exp(-0.4 * time) + 0.01 * noise)
    assert warnings_about(result, f"correlated {direction}")


def test_a_missing_term_shows_in_twenty_readings(tmp_path):
    time = np.linspace(0, 4, 20)
    result = fit_table(tmp_path, DECAY, time=time, x=0.7 * np.exp(-0.5 * time) + 0.3 * np.exp(-3 * time))
    assert warnings_about(result, "correlated in time")


@pytest.mark.parametrize(("shared", "warned"), [(0, False), (0.02, True)])
def test_replicates_that_share_an_error_get_a_warning(tmp_path, shared, warned):
    generator = np.random.default_rng(0)
    time = np.repeat(np.arange(1.0, 9), 5)
    noise = shared * np.repeat(generator.standard_normal(8), 5) + 0.002 * generator.standard_normal(40)
    result = fit_table(tmp_path, DECAY, time=time, x=np.exp(-0.4 * time) + noise)
    assert bool(warnings_about(result, "Replicates agree")) == warned


def test_one_sd_over_unequal_runs_gets_a_warning(tmp_path):
    time = np.tile(np.arange(1.0, 9), 2)
    start = np.repeat([1, 100], 8)
    values = start * (np.exp(-0.4 * time) + 0.01 * np.random.default_rng(0).standard_normal(16))
    data = {"file": write_table(tmp_path / "data.csv", time=time, c=start, x=values), "conditions": ["c"]}
    result = fit(ode({"x": "-k * x"}, {"x": "c"}, {"k": 0.5, "c": 1}, ["k"], 10, data=data))
    assert warnings_about(result, "both the run with c = 100 and the run with c = 1,")


@pytest.mark.parametrize(("ratio", "warned"), [(1, False), (30, True)])
def test_one_sd_over_unequal_observables_gets_a_warning(tmp_path, ratio, warned):
    noise = 0.001 * np.random.default_rng(0).standard_normal((2, 12))
    time = np.linspace(0.5, 10, 12)
    x = np.exp(-0.4 * time)
    spec = ode({"x": "-k * x", "y": "k * x"}, {"x": 1, "y": 0}, {"k": 0.5}, ["k"], 10)
    result = fit_table(tmp_path, spec, time=time, x=x + noise[0], y=1 - x + ratio * noise[1])
    assert bool(warnings_about(result, "One estimated sd serves both y and x")) == warned


@pytest.mark.parametrize(("knowledge", "observe"), [("stated", {"noise": {"relative": 0.2}}), ("estimated", {})])
def test_a_twin_can_be_fitted_as_its_data_file_would_be(tmp_path, knowledge, observe):
    twin = DECAY | {"truth": {"parameters": {"k": 0.4}}, "place": {"times": [1, 2, 3, 5, 8]}}
    twin |= {"observe": {"x": {"noise": {"relative": 0.2}}}}
    result = fit(twin, f"invert.noise={knowledge}")
    columns = {"time": result["invert/time"], "x": result["invert/value"]}
    from_file = fit_table(tmp_path, DECAY | {"observe": {"x": observe}}, **columns)
    for name in ("estimate", "std", "lower"):
        assert_allclose(result[f"invert/{name}"], from_file[f"invert/{name}"], rtol=1e-6)
    assert not np.allclose(result["invert/std"], fit(twin)["invert/std"], rtol=1e-3)

    study = Experiment(twin, [f"invert.noise={knowledge}", "study.repeats=1"], jobs=1).study()
    assert_allclose(study["study/estimate"].ravel(), result["invert/estimate"], rtol=1e-6)


def test_only_a_twin_can_be_told_its_noise(tmp_path):
    with pytest.raises(InputError, match="only the fit of a twin"):
        fit_table(tmp_path, DECAY, "invert.noise=estimated", time=[1, 2, 3], x=[0.6, 0.4, 0.2])


def test_a_model_with_long_runs_gets_no_unasked_surface(tmp_path):
    pendulum = ode({"x": "v", "v": "-k * sin(x)"}, {"x": 1, "v": 0}, {"k": 40}, ["x", "k"], 200, observe=["x"])
    assert "invert/surface" not in fit_table(tmp_path, pendulum, time=[0.05, 0.1, 0.2], x=[0.96, 0.84, 0.39])


def test_the_unasked_surface_can_be_turned_off_and_is_given_up_near_a_blow_up(tmp_path):
    columns = {"time": [1, 2, 3], "x": [0.6, 0.4, 0.2]}
    assert "invert/surface" in fit_table(tmp_path, DECAY, **columns)
    assert "invert/surface" not in fit_table(tmp_path, DECAY, "invert.surface=false", **columns)

    time = np.array([0.5, 1, 1.5, 1.9])
    explosive = ode({"x": "k * x^2"}, {"x": 1}, {"k": 0.3}, ["x", "k"], 1.9)
    result = fit_table(tmp_path, explosive, time=time, x=1 / (1 - 0.5 * time))
    assert_allclose(result["invert/estimate"], [1, 0.5], rtol=1e-6)
    assert "invert/surface" not in result
