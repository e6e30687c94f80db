"""Sums and means over time, with every kind of model, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from fsmcli import Experiment
from fsmcli.errors import InputError, NumericalError
from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup
from tests.models import fit, hybrid, linearized, model_of, ode, pde, write_table

TIMES = np.array([2.0, 2.7, 3.0, 9.5])


def summed(span=2, expr="x", **options):
    return {"y": {"expr": expr, "integrate_over": span, **options}}


def decay(observe=None, k=0.5, **sections):
    observe = observe or summed()
    return ode({"x": "-k * x"}, {"x": "a"}, {"a": 3, "k": k}, ["a", "k"], 10, observe=observe, **sections)


def exposure(a, k, times=TIMES, span=2):
    return a / k * np.exp(-k * (times - span)) * -np.expm1(-k * span)


def assert_matches(spec, closed_form, control, times=TIMES, rel=1e-7):
    """The sensitivities of the closed form come from complex steps."""
    values, jacobian = linearized(spec, times)
    slopes = np.column_stack([closed_form(*(control + 1e-30j * unit)).imag / 1e-30 for unit in np.eye(len(control))])
    assert values[:, 0] == pytest.approx(closed_form(*control), rel=rel, abs=1e-13)
    assert jacobian[:, 0] == pytest.approx(slopes, rel=rel, abs=rel * 1e-2 * np.abs(slopes).max())


@pytest.mark.parametrize("solver", [{}, {"method": "cvodes"}, {"step": 0.02}])
def test_overlapping_spans_with_each_solver(solver):
    assert_matches(decay(solver=solver), exposure, [3, 0.5])


def test_a_decay_that_is_over_before_the_second_node():
    assert_matches(decay(k=1e5), lambda a, k: exposure(a, k, TIMES[:1]), [3, 1e5], TIMES[:1])


@pytest.mark.parametrize("span", [1e-7, 1e-13, 1e-30])
def test_a_very_short_span(span):
    assert_matches(decay(summed(span)), lambda a, k: exposure(a, k, span=span), [3, 0.5])
    assert linearized(decay(summed(span)), TIMES)[0][:, 0] / span == pytest.approx(3 * np.exp(-TIMES / 2), rel=1e-6)


def test_the_last_weeks_of_an_epidemic_keep_their_digits():
    equations = {"S": "-beta * S * I", "I": "beta * S * I - I / 3"}
    observe = summed(7, "beta * S * I", transform="log")
    spec = ode(equations, {"S": 1, "I": 1e-4}, {"beta": 1}, ["beta"], 210, step=7, observe=observe)

    def rates(_, state):
        susceptible, log_infected = state
        return [-susceptible * np.exp(log_infected), susceptible - 1 / 3]

    run = solve_ivp(rates, (0, 210), [1, np.log(1e-4)], "DOP853", dense_output=True, rtol=1e-12, atol=1e-13).sol
    weeks = np.arange(7, 211, 29.0)
    expected = [quad(lambda t: run(t)[0] * np.exp(run(t)[1]), end - 7, end, epsabs=0)[0] for end in weeks]
    assert expected[-1] < 1e-20
    assert linearized(spec, weeks)[0][:, 0] == pytest.approx(np.log(expected), abs=1e-6)


def test_sensitivities_that_oscillate_around_a_state_at_rest():
    spec = ode({"x": "v", "v": "-1600 * x"}, {"x": 0, "v": 0}, {}, ["x"], 10, observe=summed())
    assert_matches(spec, lambda x: x * (np.sin(40 * TIMES) - np.sin(40 * (TIMES - 2))) / 40, [0.0], rel=1e-5)


def test_an_integrand_that_is_only_round_off():
    spec = ode({"x": "0.3 - k * x"}, {"x": 1}, {"k": 0.7}, ["k"], 10, observe=summed(2, "(x + t / 7) - t / 7 - x"))
    assert linearized(spec, TIMES)[0] == pytest.approx(0, abs=1e-14)


def test_a_narrow_pulse_and_a_switch_in_the_integrand():
    spec = decay(summed(2, "a * exp(-((t - 1.234) / 1e-4) ** 2) + k * (t > 2.5)"))

    def expected(a, k):
        return a * 1e-4 * np.sqrt(np.pi) * (TIMES < 3.2) + k * np.clip(TIMES - 2.5, 0, 2)

    assert_matches(spec, expected, [3, 0.5])


def test_the_time_above_a_threshold():
    times = np.array([2.0, 3.0, 9.0])
    assert_matches(
        decay(summed(2, "x > 1")), lambda a, k: (np.log(a) / k - 1) * (times == 3) + 2 * (times == 2), [3, 0.5], times
    )


def test_a_rate_that_jumps_at_an_unknown_time():
    spec = ode({"x": "rate"}, {"x": 1}, {"a": 0.4, "lag": 2.5}, ["a", "lag"], 10, observe=summed(2, "rate"))
    spec["model"]["define"] = {"rate": "where(t > lag, -a, a) * x"}

    def state(a, lag, times):
        return np.exp(a * np.where(times > 2.5, 2 * lag - times, times))

    assert_matches(spec, lambda a, lag: state(a, lag, TIMES) - state(a, lag, TIMES - 2), [0.4, 2.5])


def test_a_dose_at_the_end_of_a_span_and_a_lag_of_zero():
    events = [{"at": "lag", "add": {"x": "a"}}, {"at": 2, "add": {"x": 100}}]
    spec = hybrid({"x": "-k * x"}, {"x": 0}, {"a": 3, "k": 0.5, "lag": 0}, events, 10, observe=summed())
    times = np.array([2.0])
    assert_matches(spec, lambda a, k, lag: exposure(a, k, times - lag, 2 - lag), [3, 0.5, 0], times)


def test_resets_by_a_state():
    spec = hybrid({"x": "a"}, {"x": 0}, {"a": 1.3}, [{"when": "x > 1", "set": {"x": 0}}], 10, observe=summed())

    def total(a, times):
        turns = np.floor(a.real * times)
        return (turns + (a * times - turns) ** 2) / (2 * a)

    assert_matches(spec, lambda a: total(a, TIMES) - total(a, TIMES - 2), [1.3], rel=1e-6)


def test_an_algebraic_variable_after_equilibration_and_at_the_steady_state():
    spec = ode({"x": "u * a - k * x"}, {"x": 1, "z": 1}, {"a": 3, "k": 0.5, "u": 1}, ["a", "k"], 10)
    spec["model"] |= {"algebraic": {"z": "z - 2 * x"}, "equilibrate": {"u": 2}}
    spec |= {"observe": summed(2, "z"), "place": {"times": [2, "inf"]}}
    times = np.array([2, 3, np.inf])

    def expected(a, k):
        return 4 * a / k + 2 * np.append(exposure(a / k, k, times[:2]), 0)

    assert_matches(spec, expected, [3, 0.5], times)


def test_each_condition_has_its_own_input(tmp_path):
    def series(name, time):
        return {"file": write_table(tmp_path / name, time=[0, time], u=[0, 1]), "interpolation": "previous"}

    spec = decay(summed(2, "u * x"), conditions={"early": {"k": "2 * k"}, "late": {"inputs": {"u": series("b", 2.9)}}})
    spec["model"]["inputs"] = {"u": series("a", 1.3)}
    values, _ = linearized(spec, np.array([3.0]))
    assert values[0] == pytest.approx([exposure(3, 1, 3, 1.7), exposure(3, 0.5, 3, 0.1)])


@pytest.mark.parametrize(("key", "factor"), [("integrate_over", 1), ("average_over", 1 / 3)])
def test_a_map_sums_its_steps(key, factor):
    spec = {
        "model": {"updates": {"x": "r * x"}, "initial": {"x": 1}, "parameters": {"r": 0.8}},
        "unknowns": ["r"],
        "time": {"end": 1, "step": 0.1},
        "observe": {"x": {key: 0.3}},
    }
    steps = np.array([3, 4, 10])
    assert_matches(spec, lambda r: factor * r**steps * (1 + 1 / r + 1 / r**2), [0.8], steps / 10, rel=1e-13)


@pytest.mark.parametrize("body", ["return -p['k'] * x", "return [-p['k'] * float(x[0])]"])
def test_a_python_model(tmp_path, body):
    (tmp_path / "m.py").write_text(f"def f(t, x, p):\n    {body}\n")
    spec = decay()
    del spec["model"]["equations"]
    spec["model"]["python"] = f"{tmp_path / 'm.py'}:f"
    assert_matches(spec, exposure, [3, 0.5], rel=1e-5)


@pytest.mark.parametrize("solver", [{"step": 0.005}, {"method": "cvodes"}])
def test_a_field_at_points_with_its_adjoint(solver):
    observe = {"u": {"at": [0.25, 0.55], "average_over": 0.3}}
    spec = pde({"u": "0.1 * dxx(u)"}, {"u": {"dirichlet": 0}}, {"u": 0}, {}, ["u"], 1, 11, observe=observe)
    model = model_of(spec | {"solver": solver})
    found = model.select(model.outputs.at([0.3, 0.5])).linearize(np.arange(9.0))
    rates, modes = np.linalg.eigh(10 * (np.eye(9, k=1) + np.eye(9, k=-1) - 2 * np.eye(9)))
    taps = np.eye(9)[[1, 4]] / 2 + np.eye(9)[[2, 5]] / 2
    expected = np.vstack([taps @ modes * exposure(1 / 0.3, -rates, time, 0.3) @ modes.T for time in (0.3, 0.5)])
    assert found.values == pytest.approx(expected @ np.arange(9.0), rel=1e-5)
    assert pytest.approx(expected, abs=1e-6) == found.transpose(np.eye(4)).T
    assert found.apply(np.eye(9)) == pytest.approx(expected, abs=1e-6)


def test_an_integrand_that_cannot_be_resolved_is_named(monkeypatch):
    monkeypatch.setattr("fsmcli.sensitivity.spans.refinement._TOO_MANY_CELLS", (1, 100))
    with pytest.raises(NumericalError, match="'y' changes too fast"):
        linearized(decay(summed(2, "sin(1e9 * t)")), np.array([2.0]))


def test_a_fit_leaves_gaps_where_a_span_would_begin_before_the_run(tmp_path):
    data = write_table(tmp_path / "y.csv", time=TIMES, y=exposure(2, 0.3))
    spec = decay(summed(noise={"sd": 0.1}), data=data, invert={"surface": False})
    result = fit(spec)
    assert result.summary["invert"]["estimate"] == pytest.approx({"a": 2, "k": 0.3})
    predicted = result["forecast/prediction"][0, :, 0]
    assert np.isnan(predicted[:2]).all()
    assert predicted[2:] == pytest.approx(exposure(2, 0.3, np.arange(2, 11)))
    assert Experiment(spec).check().failure is None


def test_a_noise_expression_is_read_at_the_end_of_the_span(tmp_path):
    values = exposure(2, 0.3)
    spec = decay(summed(noise={"sd": "x / 2"}), data=write_table(tmp_path / "y.csv", time=TIMES, y=values))
    sd = 1.5 * np.exp(-TIMES / 2)
    assert Experiment(spec).check().summary["check"]["chi2"] == pytest.approx(
        np.sum(((values - exposure(3, 0.5)) / sd) ** 2)
    )


def test_a_design_leaves_the_grid_but_not_the_run():
    experiment = Experiment(decay(summed(1.5), place={"method": "D", "count": 2, "refine": True}))
    assert experiment.place().summary["place"]["times"] == pytest.approx([1.5, 3.5], abs=1e-3)
    swept = experiment.sweep()
    assert not any("no weight" in warning for warning in swept.warnings)
    surface = swept["sweep/log_det"]
    assert np.isnan(surface[:2]).all()
    assert np.nanmax(surface) == pytest.approx(2 * np.log(2 * exposure(1, 0.5, 2, 1.5) * exposure(3, 0.5, 4, 1.5)))


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (decay(summed(average_over=1)), "both integrate_over and average_over"),
        (decay(summed(11)), "does not fit between"),
        (decay(place={"times": [1, 5]}), "at t = 1, the span of 'y' would begin before time.start"),
        (decay(place={"count": 2, "window": [0, 1]}), "at every time inside it"),
    ],
)
def test_a_span_that_cannot_be_read_is_refused(spec, words):
    with pytest.raises(InputError, match=words):
        Experiment(spec).place()


def test_a_row_that_is_too_early_is_refused_with_its_line(tmp_path):
    data = write_table(tmp_path / "y.csv", time=[2, 0], y=[1, 1])
    with pytest.raises(InputError, match="0 is too early for 'y'") as caught:
        Setup(load(decay(data=data)))
    assert caught.value.problems[0].line == 3
