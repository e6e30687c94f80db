"""Estimates and their uncertainty against closed forms and a second method."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import CONFIGS, fit, ode, write_table
from numpy.testing import assert_allclose
from scipy import optimize, stats

from fsmcli import Experiment, InputError

TIMES = np.linspace(0.2, 3, 12)
NOISY = 2 * np.exp(-TIMES) + 0.25 * np.random.default_rng(3).normal(size=12)


@pytest.fixture
def decay(tmp_path):
    def spec(values=NOISY, times=TIMES, noise=None, **columns):
        file = write_table(tmp_path / "data.csv", time=times, x=values, **columns)
        return ode({"x": "a * x"}, {"x": 1.8}, {"a": -0.8}, ["x", "a"], 3, data=file, observe={"x": {"noise": noise}})

    return spec


def curve(t, x, a):
    return x * np.exp(a * t)


@pytest.mark.parametrize("method", ["gauss-newton", "newton", "lbfgs"])
def test_the_papers_estimate(decay, method):
    result = fit(decay([1.61161423, 0.83878262], [0.1, 1.0], {"sd": 1}), f"invert.method={method}")
    assert_allclose(result["invert/estimate"], [1.7329, -0.7256], atol=1e-6)
    assert np.all(np.diff(result["invert/cost"]) <= 0)


@pytest.mark.parametrize(
    ("config", "determinant", "sensitivity"),
    [
        ("decay", 0.35900223, [[1.227968, -0.302031], [-0.613984, 1.510157]]),
        ("quadratic_decay", 0.07716049, [[1.8, -1.0], [-0.9, 2.5]]),
    ],
)
def test_reference_gramians(config, determinant, sensitivity):
    result = Experiment(CONFIGS / f"{config}.yaml", ["observe.x={}"]).place()
    assert np.linalg.det(result["place/gramian"]) == pytest.approx(determinant, rel=1e-7)
    assert_allclose(result["place/estimate_sensitivity"], sensitivity, atol=1e-6)


@pytest.mark.parametrize("method", ["gauss-newton", "newton", "lbfgs"])
@pytest.mark.parametrize("sd", [None, np.linspace(0.1, 0.4, 12)])
def test_covariance_matches_scipy(decay, method, sd):
    result = fit(decay(**({} if sd is None else {"sd": sd})), f"invert.method={method}")
    best, covariance = optimize.curve_fit(curve, TIMES, NOISY, [2, -1], sd, sd is not None, ftol=1e-15, xtol=1e-15)
    assert_allclose(result["invert/estimate"], best, rtol=1e-5)
    assert_allclose(result["invert/covariance"], covariance, rtol=1e-4)
    quantile = stats.t(10).ppf(0.975) if sd is None else stats.norm.ppf(0.975)
    assert_allclose(result["invert/upper"], best + quantile * np.sqrt(np.diag(covariance)), rtol=1e-4, atol=1e-5)
    t = result["forecast/time"]
    gradient = np.column_stack([curve(t, 1, best[1]), t * curve(t, *best)])
    assert_allclose(
        result["forecast/prediction_std"][0, :, 0] ** 2, np.diag(gradient @ covariance @ gradient.T), rtol=1e-3
    )


@pytest.mark.parametrize("noise", [{"sd": 0.25}, {"relative": 0.2, "sd": 0.1}])
@pytest.mark.parametrize("unknowns", ["[x, a]", "{x: {scale: log, prior: {sd: 0.3}}, a: {}}"])
def test_exact_sensitivity_equals_differences_of_refits(decay, noise, unknowns):
    def estimate(values):
        return fit(decay(values, noise=noise), f"unknowns={unknowns}")

    result, rows = estimate(NOISY), [0, 5, 11]
    changes = [
        estimate(NOISY + step)["invert/estimate"] - estimate(NOISY - step)["invert/estimate"]
        for step in 1e-3 * np.eye(12)[rows]
    ]
    differences = np.transpose(changes) / 2e-3
    assert_allclose(result["invert/estimate_sensitivity_exact"][:, rows], differences, rtol=1e-3, atol=1e-4)
    assert np.abs(result["invert/estimate_sensitivity"][:, rows] / differences - 1).max() > 0.02


def test_impact_and_leverage_of_a_linear_fit(tmp_path):
    spec = ode({"x": "a"}, {"x": 0}, {"a": 0}, ["x", "a"], 3, data=write_table(tmp_path / "d.csv", time=TIMES, x=NOISY))
    result, design = fit(spec), np.column_stack([np.ones(12), TIMES])
    without = [np.linalg.lstsq(np.delete(design, i, 0), np.delete(NOISY, i))[0] for i in range(12)]
    assert_allclose(result["invert/impact"].T, result["invert/estimate"] - without, atol=1e-9)
    assert_allclose(result["invert/leverage"], np.diag(design @ np.linalg.pinv(design)), atol=1e-9)


def test_relative_noise_follows_the_prediction(decay):
    result = fit(decay(noise={"relative": 0.3}))
    predicted = result["invert/predicted"]
    assert_allclose(result["invert/sd"], 0.3 * predicted, rtol=1e-6)
    scores = (NOISY - predicted) / predicted
    assert_allclose([scores.sum(), scores @ TIMES], 0, atol=1e-5)


def test_relative_noise_on_a_zero_prediction_is_refused(decay):
    spec = decay([0.1, 1, 2.1], [0, 1, 2], {"relative": 0.1})
    with pytest.raises(InputError, match="Add an absolute part"):
        fit(spec, "model={equations: {x: a}, initial: {x: 0}, parameters: {a: 1}}", "unknowns=[a]")


def test_a_prior_gives_the_posterior_of_a_linear_model(decay):
    result = fit(decay(noise={"sd": 0.25}), "unknowns={x: {prior: {sd: 0.1}}}")
    column = np.exp(-0.8 * TIMES) / 0.25
    precision = column @ column + 100
    assert result["invert/std"][0] == pytest.approx(precision**-0.5, rel=1e-7)
    assert result["invert/estimate"][0] == pytest.approx((column @ NOISY / 0.25 + 180) / precision, rel=1e-7)
    assert result["invert/gramian"][0, 0] == pytest.approx(column @ column, rel=1e-7)


def test_profile_intervals(decay):
    low, high = fit(decay(noise={"sd": 0.25}), "invert.profile=[a]").summary["invert"]["profile"]["a"]

    def chi2(a):
        return np.linalg.lstsq(np.exp(a * TIMES)[:, None], NOISY)[1][0] / 0.25**2

    least = optimize.minimize_scalar(chi2, (-2, -0.5)).fun
    assert_allclose([chi2(low) - least, chi2(high) - least], stats.chi2(1).ppf(0.95), rtol=1e-3)


def test_controls_that_cannot_be_told_apart_get_no_standard_error(decay):
    model = "model={equations: {x: a * b * x}, initial: {x: 1.8}, parameters: {a: -0.8, b: 2}}"
    result = fit(decay(), model, "unknowns=[x, a, b]", "invert.profile=[a]")
    summary, plain = result.summary["invert"], fit(decay()).summary["invert"]
    assert summary["undetermined"] == ["a", "b"]
    assert summary["std"] == {"x": pytest.approx(plain["std"]["x"], rel=1e-5), "a": None, "b": None}
    assert summary["combinations"] == ["a +1% with b -1% changes no reading"]
    assert summary["profile"]["a"][0] is None
    assert np.isfinite(result["forecast/prediction_std"]).all()


def test_no_noise_and_no_residual_gives_no_standard_error(decay):
    result = fit(decay([1.6, 0.8], [0.1, 1.0]))
    assert result.summary["invert"]["std"] == {"x": None, "a": None}
    assert "State the noise" in result.warnings[0]


def test_a_trial_step_that_blows_up_is_survived(tmp_path):
    times = np.linspace(0.1, 0.95, 8)
    spec = ode(
        {"x": "a * x**2"},
        {"x": 1},
        {"a": 0.3},
        ["a"],
        0.95,
        data=write_table(tmp_path / "d.csv", t=times, x=1 / (1 - times)),
    )
    result = fit(spec)
    assert result["invert/estimate"][0] == pytest.approx(1, rel=1e-8)
    assert np.all(np.diff(result["invert/cost"]) <= 0)


def test_a_wrong_model_is_warned_of(decay):
    assert "far above the noise" in fit(decay(1 + np.sin(3 * TIMES), noise={"sd": 0.01})).warnings[0]


def test_an_unconverged_fit_is_a_failure_that_keeps_its_iterate(decay):
    result = Experiment(decay(), ["invert.max_iterations=1"]).invert()
    assert "did not converge" in result.failure
    assert result.summary["invert"]["iterations"] == 1 and "invert/estimate" in result


def test_cost_surface(decay):
    result = fit(decay(noise={"sd": 0.5}), "invert.surface={controls: [a, x], points: 5}")
    a, x = np.meshgrid(result["invert/surface1"], result["invert/surface2"], indexing="ij")
    assert_allclose(
        result["invert/surface"], 2 * np.sum((curve(TIMES, x[..., None], a[..., None]) - NOISY) ** 2, axis=2), rtol=1e-7
    )


def test_a_growing_window_finds_a_frequency_that_a_direct_fit_misses(tmp_path):
    times = np.linspace(0.2, 40, 200)
    data = write_table(tmp_path / "d.csv", t=times, x=np.cos(3 * times))
    spec = ode({"x": "w * v", "v": "-w * x"}, {"x": 1, "v": 0}, {"w": 2.2}, ["w"], 40, data=data, observe={"x": {}})
    assert fit(spec)["invert/estimate"][0] == pytest.approx(3, rel=1e-8)
    assert abs(Experiment(spec, ["invert.windows=1"]).invert()["invert/estimate"][0] - 3) > 0.3


def test_rows_outside_the_span_are_named(decay):
    with pytest.raises(InputError, match=r"data.csv:3: time: 4 is outside the span 0 to 3"):
        fit(decay([1, 2], [1, 4]))


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.integers(-8, 8), st.integers(-8, 8), st.permutations(range(12)))
def test_units_and_row_order_change_nothing(tmp_path_factory, amount, duration, order):
    size, unit = 10.0**amount, 10.0**duration
    file = write_table(tmp_path_factory.mktemp("units") / "d.csv", time=TIMES[order] * unit, x=NOISY[order] * size)
    result = fit(ode({"x": "a * x"}, {"x": 1.8 * size}, {"a": -0.8 / unit}, ["x", "a"], 3 * unit, data=file))
    best, covariance = optimize.curve_fit(curve, TIMES, NOISY, [2, -1], ftol=1e-15, xtol=1e-15)
    assert_allclose(result["invert/estimate"] / [size, 1 / unit], best, rtol=1e-6)
    assert_allclose(result["invert/std"] / [size, 1 / unit], np.sqrt(np.diag(covariance)), rtol=1e-5)


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(0.01, 3), min_size=2, max_size=6, unique_by=lambda t: round(t, 2)))
def test_the_gramian_is_positive_semi_definite_and_additive(times):
    def gramian(some):
        return Experiment(CONFIGS / "quadratic_decay.yaml", ["time.end=3", f"place={{times: {some}}}"]).place()[
            "place/gramian"
        ]

    whole = gramian(times)
    assert_allclose(whole, gramian(times[:1]) + gramian(times[1:]), rtol=1e-7)
    assert np.linalg.eigvalsh(whole).min() >= -1e-12 * np.trace(whole)
