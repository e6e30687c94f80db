"""Events and moving switches against closed forms, whose derivatives are taken by complex steps."""

import numpy as np
import pytest
from models import hybrid, linearized, model_of, pde, write_table
from numpy.testing import assert_allclose

from fsmcli.errors import NumericalError

SOLVERS = ["{}", "{method: cvodes}", "{method: rk8, step: 0.05}"]


def assert_matches(spec, times, exact, solver="{}", tolerance=1e-7):
    """`exact(t, *unknowns)` gives the outputs. Values, tangents and adjoints are compared with it."""
    model = model_of(spec, f"solver={solver}")
    control = model.controls.background
    times = np.array(times, dtype=float)

    def outputs(values):
        return np.ravel([exact(t, *values) for t in times])

    values = outputs(control + 0j).real
    slopes = np.column_stack([outputs(control + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(control))])
    found = model.select(model.outputs.at(times)).linearize(control)
    assert_allclose(found.values, values, rtol=tolerance, atol=tolerance * np.abs(values).max())
    atol = tolerance * np.abs(slopes).max()
    assert_allclose(found.matrix(), slopes, rtol=tolerance, atol=atol)
    weights = np.cos(np.arange(len(values)))[:, None]
    assert_allclose(found.transpose(weights), slopes.T @ weights, rtol=10 * tolerance, atol=10 * atol)


def doses(t, k, dose, times):
    return sum(dose * np.exp(-k * (t - time)) for time in times if time.real <= t + 1e-12) + 0 * k


@pytest.mark.parametrize("solver", SOLVERS)
def test_repeated_doses_at_unknown_times(solver):
    events = [{"at": {"start": "lag", "every": "tau", "count": 4}, "add": {"x": "dose"}}]
    spec = hybrid({"x": "-k * x"}, {"x": 0}, {"k": 0.4, "dose": 3, "lag": 0.5, "tau": 2}, events, 10)

    def exact(t, k, dose, lag, tau):
        return doses(t, k, dose, lag + tau * np.arange(4))

    assert_matches(spec, [0, 0.5, 1, 2.5, 4.4, 6.5, 10], exact, solver)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_reading_sees_the_state_after_an_event_despite_round_off(solver):
    events = [{"at": {"every": 0.1}, "add": {"x": "dose"}}]
    spec = hybrid({"x": "-k * x"}, {"x": 0}, {"k": 0.4, "dose": 3}, events, 0.7)
    times = [0, 0.3 - 1e-9, 0.3, 0.6, 0.7]
    assert_matches(spec, times, lambda t, k, dose: doses(t, k, dose, np.arange(8) / 10), solver)


def ball(t, g, bounce, height):
    time = np.sqrt(2 * height / g)
    if t < time.real:
        return height - g * t**2 / 2, -g * t
    speed = bounce * g * time
    while (time + 2 * speed / g).real < t:
        time += 2 * speed / g
        speed *= bounce
    return speed * (t - time) - g * (t - time) ** 2 / 2, speed - g * (t - time)


def ball_spec(end, condition="h < 0", floor=0):
    events = [{"when": condition, "set": {"v": "-bounce * v"}}]
    parameters = {"g": 9.8, "bounce": 0.7, "height": 2}
    return hybrid({"h": "v", "v": "-g"}, {"h": f"height + {floor}", "v": 0}, parameters, events, end)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_bouncing_ball(solver):
    assert_matches(ball_spec(3.3), np.linspace(0, 3.3, 12), ball, solver)


@pytest.mark.parametrize(("condition", "floor"), [("h < 0", 0), ("h <= 1", 1)])
def test_bounces_that_accumulate_are_an_error(condition, floor):
    with pytest.raises(NumericalError, match=r"t = 3\.6.*model\.events\.0.*Zeno"):
        linearized(ball_spec(5, condition, floor), [5.0])


@pytest.mark.parametrize(
    "rate",
    [
        "where(x < c, a, b)",
        "a + (b - a) * heaviside(x - c)",
        "(a + b) / 2 + (b - a) / 2 * sign(x - c)",
        "a * (x <= c) + b * (x > c)",
    ],
)
def test_a_rate_that_jumps_with_the_state(rate):
    def exact(t, a, b, c):
        return a * t if t < (c / a).real else c + b * (t - c / a)

    assert_matches(hybrid({"x": rate}, {"x": 0}, {"a": 2, "b": 0.5, "c": 1.3}, [], 2), [0.5, 1, 2], exact)


@pytest.mark.parametrize("lag", [0, 0.7])
@pytest.mark.parametrize("test", ["t > lag", "t >= lag"])
def test_a_rate_that_starts_at_an_unknown_time(test, lag):
    spec = hybrid({"x": f"where({test}, r, 0) - x"}, {"x": 0}, {"r": 2, "lag": lag}, [], 3)
    assert_matches(spec, [1, 3], lambda t, r, lag: r * (1 - np.exp(lag - t)))


def test_infusions_with_an_unknown_period_and_length():
    spec = hybrid({"x": "where(mod(t, period) < width, 2, 0)"}, {"x": 0}, {"period": 1.1, "width": 1e-3}, [], 5)

    def exact(t, period, width):
        whole = np.floor(t / period.real)
        return 2 * (whole * width + min(t - whole * period, width, key=np.real))

    assert_matches(spec, [0.5, 2.2005, 5], exact)


@pytest.mark.parametrize("rounding", ["floor(x) + 1", "ceil(x)"])
def test_a_staircase_of_the_state(rounding):
    spec = hybrid({"x": f"a * ({rounding})"}, {"x": "start"}, {"a": 1, "start": 0.5}, [], 1.5)
    assert_matches(spec, [1.5], lambda t, a, start: 3 + 4 * (a * t - (1 - start) - 1 / 2 - 1 / 3))


@pytest.mark.parametrize("test", ["x > 0", "x >= 0"])
def test_a_state_that_runs_out_stays_empty_until_the_next_dose(test):
    spec = hybrid({"x": f"where({test}, -k, 0)"}, {"x": 1}, {"k": 0.7}, [{"at": 3, "add": {"x": 2}}], 7)
    assert_matches(spec, [1, 2, 4, 7], lambda t, k: {1: 1 - k, 4: 2 - k}.get(t, 0 * k))


@pytest.mark.parametrize("rate", ["-a * sign(x)", "where(x > 0, -a, 2)"])
def test_sliding_is_an_error(rate):
    with pytest.raises(NumericalError, match=r"t = 1 .*slide.*model\.equations\.x"):
        linearized(hybrid({"x": rate}, {"x": 1}, {"a": 1}, [], 2), [2.0])


def test_events_that_trigger_each_other_without_end_are_an_error():
    events = [{"when": "x > 1", "set": {"x": -2}}, {"when": "x < -1", "set": {"x": 2}}]
    with pytest.raises(NumericalError, match=r"model\.events\.0 and model\.events\.1 would fire without end"):
        linearized(hybrid({"x": "a"}, {"x": 0}, {"a": 1}, events, 2), [2.0])


def test_a_reset_to_the_threshold_is_an_error():
    with pytest.raises(NumericalError, match=r"model\.events\.0 would fire without end"):
        linearized(hybrid({"x": "a"}, {"x": 0}, {"a": 1}, [{"when": "x > 1", "set": {"x": 1}}], 2), [2.0])


def test_a_crossing_at_the_time_of_a_reading_comes_first():
    spec = hybrid({"x": "a"}, {"x": 0}, {"a": 1}, [{"when": "x >= 1", "set": {"x": 0}}], 3)
    assert_matches(spec, [1, 1.5, 2, 3], lambda t, a: a * t - np.floor(t))


@pytest.mark.parametrize("equations", [{"x": "w * y", "y": "-w * x"}, {"x": "w", "y": 0}])
def test_a_brief_crossing_is_not_missed(equations):
    wave = "x" if equations["y"] else "sin(x)"
    events = [{"when": f"{wave} > 0.999999", "add": {"n": 1}}]
    spec = hybrid(equations | {"n": 0}, {"x": 0, "y": 1, "n": 0}, {"w": 7}, events, 10, observe=["n"])
    assert linearized(spec, [10.0])[0][0, 0] == 11


@pytest.mark.parametrize(("peak", "solver"), [(50, "{}"), (1e9, "{}"), (50, "{method: rk8, step: 0.002}")])
def test_a_neuron_that_would_blow_up_beyond_its_threshold(peak, solver):
    spec = hybrid({"v": "v**2 + a**2"}, {"v": -1}, {"a": 1.5}, [{"when": f"v > {peak}", "set": {"v": -1}}], 4)

    def exact(t, a):
        first = np.arctan(-1 / a)
        period = (np.pi / 2 - np.arctan(a / peak) - first) / a
        return a * np.tan(first + a * (t - np.floor(t / period.real) * period))

    assert_matches(spec, [0.5, 2, 3.5], exact, solver, 1e-6)


@pytest.mark.parametrize("solver", SOLVERS[:2])
@pytest.mark.parametrize("level", [0.01, 0])
def test_a_tank_that_is_refilled_before_its_root_fails(level, solver):
    spec = hybrid({"h": "-c * sqrt(h)"}, {"h": 1}, {"c": 0.9}, [{"when": f"h <= {level}", "set": {"h": 1}}], 6)

    def exact(t, c):
        period = 2 * (1 - np.sqrt(level)) / c
        return (1 - c * (t - np.floor(t / period.real) * period) / 2) ** 2

    assert_matches(spec, [1, 3, 5.5], exact, solver, 1e-6)


def test_equations_that_hold_only_on_their_side_of_a_switch():
    equations = {"x": "a", "y": "where(x > 0, sqrt(x), 0) + where(x < 1, sqrt(1 - x), 0)"}
    spec = hybrid(equations, {"x": -1, "y": 0}, {"a": 1.1}, [], 3, observe=["y"])
    assert_matches(spec, [3], lambda t, a: 2 / 3 / a * ((a * t - 1) ** 1.5 + 2**1.5), tolerance=1e-6)


def test_simultaneous_events_keep_their_order_and_swap_values():
    events = [
        {"at": 1, "set": {"x": "y", "y": "x"}},
        {"when": "t >= 1", "set": {"x": "a * x"}},
        {"at": "0.1 * 3 / 0.3", "add": {"x": 1}},
    ]
    spec = hybrid({"x": 0, "y": 0}, {"x": 2, "y": 5}, {"a": 3}, events, 2)
    assert_matches(spec, [1, 2], lambda t, a: (5 * a + 1, 2))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_triggered_event_moves_with_the_one_that_triggers_it(solver):
    events = [{"at": "lag", "add": {"x": 2}}, {"when": "x > 1", "set": {"y": "t * x"}}]
    spec = hybrid({"x": "-x", "y": "-k * y"}, {"x": 0, "y": 0}, {"k": 0.5, "lag": 0.8}, events, 2, observe=["y"])
    assert_matches(spec, [2], lambda t, k, lag: 2 * lag * np.exp(-k * (t - lag)), solver)


def test_a_switch_that_a_dose_sets_off_from_rest_moves_with_the_dose():
    equations = {"a": 0, "b": "a", "c": "b", "y": "where(c > 0, 1, 0)"}
    spec = hybrid(equations, dict.fromkeys(equations, 0), {"lag": 0.8}, [{"at": "lag", "add": {"a": 1}}], 2)
    assert_matches(spec | {"observe": ["y"]}, [2], lambda t, lag: t - lag)


@pytest.mark.parametrize("second", [-1, 0.5, 1.5, 7])
def test_unknown_times_may_pass_each_other_and_leave_the_span(second):
    events = [{"at": "first", "add": {"x": 1}}, {"at": "second", "set": {"x": "3 * x"}}]
    spec = hybrid({"x": "1"}, {"x": 0}, {"first": 1, "second": second}, events, 2)

    def exact(t, first, second):
        return t + 1 + (0 < second.real < t) * 2 * (second + (second.real > first.real))

    assert_matches(spec, [2], exact, tolerance=1e-9)


def test_a_narrow_pulse_in_a_condition_is_found():
    events = [{"when": "exp(-((t - centre) / 0.001)**2) > 0.5", "add": {"x": "t"}}]
    spec = hybrid({"x": 0}, {"x": 0}, {"centre": 37.3}, events, 100)
    assert_matches(spec, [100], lambda t, centre: centre - 0.001 * np.sqrt(np.log(2)))


def test_a_steep_transition_that_only_an_event_leads_to_is_resolved():
    equations = {"x": "v", "v": 0, "y": "exp(-((x - 5) / 0.001)**2)"}
    spec = hybrid(equations, dict.fromkeys(equations, 0), {"a": 1}, [{"at": 1, "set": {"v": "a"}}], 10, observe=["y"])
    assert_matches(spec, [10], lambda t, a: 0.001 * np.sqrt(np.pi) / a, tolerance=1e-4)


@pytest.mark.parametrize("solver", ["{}", "{method: cvodes}"])
def test_a_threshold_that_is_only_approached_fires_nothing(solver):
    spec = hybrid(
        {"x": "k * (1 - x)", "n": 0}, {"x": 0.1, "n": 0}, {"k": 13}, [{"when": "x >= 1", "add": {"n": 1}}], 100
    )
    assert linearized(spec, [100.0], f"solver={solver}")[0][0, 1] == 0


def test_a_decay_into_the_solvers_noise_crosses_nothing():
    spec = hybrid({"x": "-k * x", "y": "where(x > 0, 1, 0)"}, {"x": 1, "y": 0}, {"k": 50}, [], 100, observe=["y"])
    assert_matches(spec, [100], lambda t, k: t + 0 * k)


@pytest.mark.parametrize(
    ("test", "start", "length"),
    [("tan(x) > 1", 0, 3 * np.pi / 4), ("log(x) < 1", -1e-3, np.e), ("1 / x < 2", 1e-30, 7.5)],
)
def test_conditions_with_poles(test, start, length):
    spec = hybrid({"x": "w", "y": f"where({test}, 1, 0)"}, {"x": start, "y": 0}, {"w": 1}, [], 8, observe=["y"])
    assert linearized(spec, [8.0])[0][0, 0] == pytest.approx(length, rel=1e-8)


def test_a_condition_that_leaps_is_an_error_only_where_that_matters():
    equations = {"x": "-w * y", "y": "w * x", "n": 0}
    events = [{"when": "atan2(y, x) > 1", "add": {"n": "t"}}]
    spec = hybrid(equations, {"x": 1, "y": 0, "n": 0}, {"w": 1}, events, 8, observe=["n"])
    assert_matches(spec, [8], lambda t, w: (2 + 2 * np.pi) / w)
    events[0]["when"] = "atan2(y, x) < -1"
    with pytest.raises(NumericalError, match=r"model\.events\.0 leaps"):
        linearized(spec, [8.0])


@pytest.mark.parametrize("interpolation", ["linear", "previous"])
def test_a_condition_on_a_brief_peak_of_an_input(tmp_path, interpolation):
    series = {"file": write_table(tmp_path / "u.csv", t=[0, 1, 1.001, 1.002, 5], u=[0, 0, 3, 0, 0])}
    inputs = {"u": series | {"interpolation": interpolation}}
    spec = hybrid({"x": "-x"}, {"x": 0}, {"c": 1}, [{"when": "u > c", "add": {"x": "u"}}], 5, model={"inputs": inputs})
    if interpolation == "linear":
        assert_matches(spec, [2], lambda t, c: c * np.exp(1 + 0.001 * c / 3 - t))
    else:
        assert_matches(spec, [2], lambda t, c: 3 * np.exp(1.001 - t) + 0 * c)


def test_conditions_and_changes_may_use_algebraic_variables():
    """z = √x falls at the rate k / 2. The second event is triggered by the jump of z that the first causes."""
    events = [{"when": "z < level", "add": {"x": "8 * z**2"}}, {"when": "z > 1.2", "set": {"y": "z * t"}}]
    model = {"algebraic": {"z": "z**2 - x"}}
    initial = {"x": 1, "y": 0, "z": 2}
    spec = hybrid({"x": "-k * z", "y": 0}, initial, {"k": 0.8, "level": 0.5}, events, 2, model=model)

    def exact(t, k, level):
        time = 2 * (1 - level) / k
        z = 3 * level - k * (t - time) / 2
        return z**2, 3 * level * time, z

    assert_matches(spec, [1.5, 2], exact)


@pytest.mark.parametrize("step", ["u", "(t >= 2.1)"])
@pytest.mark.parametrize("event", [{"when": "z > 0.3", "add": {"x": 1}}, {"at": {"every": 0.7}, "add": {"x": "step"}}])
def test_an_event_sees_a_known_jump_through_an_algebraic_variable_and_despite_round_off(tmp_path, event, step):
    """3 · 0.7 is a little less than 2.1."""
    series = {"file": write_table(tmp_path / "u.csv", time=[0, 2.1, 3], u=[0, 1, 1]), "interpolation": "previous"}
    model = {"algebraic": {"z": "2 * z - step"}, "define": {"step": step}, "inputs": {"u": series}}
    spec = hybrid({"x": "-k * x"}, {"x": 0, "z": 0}, {"k": 0.4}, [event], 2.6, model=model, observe=["x"])
    assert_matches(spec, [2, 2.5], lambda t, k: doses(t, k, 1, [2.1]))


def test_events_wait_for_the_equilibration_and_end_before_a_steady_reading():
    events = [{"at": [0, "lag"], "add": {"x": 1}}]
    equations = {"x": "s - x + where(x > s / 2, 1, 0)"}
    options = {"model": {"equilibrate": True}, "place": {"times": [1, np.inf]}}
    spec = hybrid(equations, {"x": 0}, {"s": 2, "lag": 0.5}, events, 2, **options)
    assert_matches(spec, [0, 1, np.inf], lambda t, s, lag: s + 1 + doses(min(t, 99), 1, 1, [0, lag]))
    events[0]["at"] = {"every": 1}
    with pytest.raises(NumericalError, match=r"model\.events\.0 has a further time"):
        linearized(spec, [np.inf])


@pytest.mark.parametrize(("points", "solver"), [(8, "{}"), (72, "{method: rk8, step: 0.05}")])
def test_a_release_into_a_field(points, solver):
    """A sine is an eigenvector of the differences."""
    spec = pde({"u": "D * dxx(u)"}, {"u": "periodic"}, {"u": 0}, {"D": 1e-3, "lag": 0.33}, ["D", "lag"], 1, points)
    spec["model"]["events"] = [{"when": "t > lag", "add": {"u": "sin(2 * pi * x)"}}]
    rate = (2 * points * np.sin(np.pi / points)) ** 2
    wave = np.sin(2 * np.pi * np.arange(points) / points)
    assert_matches(spec, [0.2, 1], lambda t, D, lag: wave * doses(t, D * rate, 1, [lag]), solver)


@pytest.mark.parametrize(("rate", "lag"), [("-p.k * x", "lag"), ("-p.k * x if x[0] < 99 else x", 0.5)])
def test_a_dose_into_one_entry_of_a_python_model(tmp_path, rate, lag):
    (tmp_path / "rates.py").write_text(f"def rates(t, x, p):\n    return {rate}\n")
    model = {"python": f"{tmp_path / 'rates.py'}:rates"}
    events = [{"at": lag, "add": {"x[1]": "x[0]"}}]
    spec = hybrid(None, {"x": [1, 0]}, {"k": 0.7, "lag": 0.5}, events, 2, model=model)
    assert_matches(spec, [1, 2], lambda t, k, lag: np.full(2, np.exp(-k * t)), tolerance=1e-6)
