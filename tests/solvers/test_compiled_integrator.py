"""The compiled integrator on problems that defeat a plain one, against closed forms and published values."""

import _thread
import signal
import threading

import numpy as np
import pytest
from models import linearized, model_of, ode, pde, write_table
from numpy.testing import assert_allclose

from fsmcli.errors import NumericalError
from fsmcli.sensitivity.predictor import ModelPredictor
from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup

ROBERTSON = ode(
    {"a": "k3 * b * c - k1 * a", "b": "k1 * a - k3 * b * c - k2 * b**2", "c": "k2 * b**2"},
    {"a": 1, "b": 0, "c": 0},
    {"k1": 0.04, "k2": 3e7, "k3": 1e4},
    ["k1", "k2", "k3"],
    1e11,
)


def at_end(spec, *settings):
    """The first output and its sensitivities at the end of the span."""
    values, slopes = linearized(spec, [float(spec["time"]["end"])], *settings)
    return np.append(values[0, 0], slopes[0, 0])


def steps_of(spec, *settings, control=None):
    model = model_of(spec, *settings)
    predictor = model.select(model.outputs.at([float(spec["time"]["end"])]))
    return predictor.linearize(model.controls.background if control is None else control).predicted.most_steps


def test_robertson_matches_the_published_value_and_its_late_law():
    """The value is from the Bari test set for IVP solvers. Late on, a = k3² / (k1² k2 t)."""
    value, *slopes = at_end(ROBERTSON)
    assert_allclose(value, 0.2083340149701255e-7, rtol=1e-8)
    assert_allclose(slopes * np.array([0.04, 3e7, 1e4]) / value, [-2, -1, 2], rtol=1e-4)


@pytest.mark.parametrize("rate", [1, 1e8], ids=["adams", "ndf"])
def test_the_error_follows_the_tolerance(rate):
    spec = ode({"x": "v", "v": "-w**2 * x", "y": f"{rate} * (x - y)"}, {"x": 1, "v": 0, "y": 1}, {"w": 1}, ["w"], 10)
    exact = [np.cos(10), -10 * np.sin(10)]
    for rtol in (1e-5, 1e-8, 1e-11):
        assert_allclose(at_end(spec, f"solver.rtol={rtol}"), exact, rtol=100 * rtol)


def test_stiffness_is_judged_in_every_run_and_not_only_at_the_first_guess():
    spec = ode({"x": "k * (cos(t) - x)"}, {"x": 0}, {"k": 1}, ["k"], 20)
    assert steps_of(spec) < 600  # An NDF would need twice as many.
    assert steps_of(spec, control=np.array([1e9])) < 5000  # Adams would need ten billion.


@pytest.mark.parametrize("unit", [1e-40, 1, 1e40])
def test_a_state_that_rises_from_zero_in_other_units_than_the_rest(unit):
    equations = {"y": f"{unit} * k * sin(20 * t)", "x": "-x / 100"}
    spec = ode(equations, {"y": 0, "x": 1}, {"k": 2}, ["k"], 3, 3)
    assert_allclose(at_end(spec), unit * (1 - np.cos(60)) / 20 * np.array([2, 1]), rtol=1e-7)


def test_a_faint_sensitivity_of_a_state_at_rest():
    spec = ode({"x": "1e-30 * k * sin(20 * t)"}, {"x": 1}, {"k": 0}, ["k"], 3, 3)
    assert_allclose(at_end(spec), [1, 1e-30 * (1 - np.cos(60)) / 20], rtol=1e-7)


@pytest.mark.parametrize("rate", [1, 6])
def test_a_population_that_nearly_dies_out_and_recovers(rate):
    spec = ode({"y": "k * (t - 10) * y"}, {"y": 1}, {"k": rate}, ["k"], 21)
    assert_allclose(at_end(spec), np.exp(10.5 * rate) * np.array([1, 10.5]), rtol=1e-6)


def test_two_states_that_nearly_die_out_and_recover_only_together():
    equations = {"x": "k * (t - 10) * (x + y) / 2 + 20 * (y - x)", "y": "k * (t - 10) * (x + y) / 2 + 20 * (x - y)"}
    spec = ode(equations, {"x": 1, "y": 1}, {"k": 1}, ["k"], 21)
    assert_allclose(at_end(spec), np.exp(10.5) * np.array([1, 10.5]), rtol=1e-6)


def test_growth_from_a_tiny_influx():
    spec = ode({"y": "k * z + y * (1 - y)", "z": "0"}, {"y": 0, "z": 1}, {"k": 1e-18}, ["k"], 42)
    odds = 1e-18 * np.exp(42)
    assert_allclose(at_end(spec), [odds / (1 + odds), 1e18 * odds / (1 + odds) ** 2], rtol=1e-7)


@pytest.mark.parametrize("power", [0.1, 0.5, 0.9])
def test_a_reactant_that_runs_out_takes_its_sensitivity_with_it(power):
    rate = f"k * max(x, 0)**{power}"
    spec = ode({"y": rate, "x": f"-{rate}"}, {"y": 0, "x": 1}, {"k": 1.37}, ["k"], 10)
    assert_allclose(at_end(spec), [1, 0], atol=1e-9)


def test_a_sensitivity_that_is_only_round_off_does_not_stall_the_solver():
    """Both rates of a fast equilibrium are in proportion to s."""
    flux = "s * (0.7 * a - 0.3 * b)"
    spec = ode({"a": f"-{flux}", "b": flux}, {"a": 0.3, "b": 0.7}, {"s": 1e7}, ["s"], 100)
    assert_allclose(at_end(spec), [0.3, 0], atol=1e-12)
    assert steps_of(spec) < 2000


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("size", [1, 1e-20])
def test_a_pole_is_not_stepped_over(size, order):
    spec = ode({"x": f"{size} * k / (t - 1.234)**{order}", "y": "-y"}, {"x": size, "y": 1}, {"k": 1}, ["k"], 3)
    with pytest.raises(NumericalError, match=r"t = 1\.234"):
        at_end(spec)


def test_a_dense_input_series_takes_about_one_step_a_row(tmp_path):
    time = np.linspace(0, 5, 20_001)
    file = write_table(tmp_path / "u.csv", time=time, u=np.random.default_rng(0).normal(size=len(time)))
    spec = ode({"x": "u - k * x"}, {"x": 1}, {"k": 0.5}, ["k"], 5)
    spec["model"]["inputs"] = {"u": {"file": file}}
    assert steps_of(spec) < 1.5 * len(time)


def test_one_call_gives_what_the_runs_give_one_by_one_and_remembers_nothing(tmp_path):
    file = write_table(tmp_path / "d.csv", time=[2, 0, 1, 2, 1], y=[1, 2, 3, 4, 5], dose=[1, 3, 1, 3, 3])
    spec = ode(
        {"x": "-k * x * z", "z": "where(t < dose / 2, x, 0) - z"},
        {"x": "dose * sqrt(k)", "z": 0.3},
        {"k": 0.8, "dose": 1, "gain": 2},
        ["gain", "z", "k"],
        2,
        observe={"y": {"expr": "gain * x + z * t", "transform": "log"}},
        data={"file": file, "conditions": ["dose"]},
    )
    setup = Setup(load(spec))
    readings = setup.observations.readings
    control = np.array([1.5, 0.4, 0.6])
    predictor = setup.model.select(readings)
    together = predictor.linearize(control)
    one_by_one = ModelPredictor(setup.model.parts, readings).linearize(control)
    assert together.predicted is not None
    assert_allclose(together.values, one_by_one.values, rtol=1e-9)
    assert_allclose(together.matrix(), one_by_one.matrix(), rtol=1e-8)
    assert_allclose(together.mean_magnitudes, one_by_one.mean_magnitudes, rtol=1e-9)
    predictor.linearize(100 * control)
    assert np.array_equal(predictor.linearize(control).matrix(), together.matrix())


def test_more_tangents_than_a_batch_and_more_times_than_a_piece(monkeypatch):
    monkeypatch.setattr("fsmcli.solvers.compiled.integrator.CHUNK_BYTES", 8 * 131 * 131 * 2)
    names = [f"k{index}" for index in range(130)]
    rate = " + ".join(f"{index} * {name}" for index, name in enumerate(names))
    spec = ode({"x": f"-({rate}) * x"}, {"x": 1}, dict.fromkeys(names, 1 / sum(range(130))), names, 2)
    times = np.linspace(0, 2, 5)
    assert_allclose(linearized(spec, times)[1][:, 0], -np.outer(times * np.exp(-times), range(130)), rtol=1e-8)


def test_a_system_with_dense_factors_is_left_to_cvodes():
    def coupled(offsets):
        equations = {f"x{i}": " + ".join(f"x{(i * a + b) % 499}" for a, b in offsets) for i in range(499)}
        return model_of(ode(equations, dict.fromkeys(equations, 1), {}, ["x0"], 0.1, observe=["x0"])).description

    assert "Adams/NDF" in coupled([(1, 1), (1, 2), (1, 498)])
    assert "CVODES" in coupled([(7, 1), (59, 2), (201, 3)])


def test_ctrl_c_stops_a_long_run():
    """The run would take half a minute."""
    model = model_of(ode({"x": "v", "v": "-k * x"}, {"x": 1, "v": 0}, {"k": 1}, ["k"], 2e7, 1e4))
    predictor = model.select(model.outputs.at(np.arange(1, 2001) * 1e4))
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    try:
        threading.Timer(0.2, _thread.interrupt_main).start()
        with pytest.raises(KeyboardInterrupt) as caught:
            predictor.linearize(model.controls.background)
    finally:
        signal.signal(signal.SIGINT, previous_handler)
    workspace = caught.traceback[-1].locals["self"]
    assert not workspace.is_complete


def test_an_epidemic_reaches_its_endemic_state_through_a_trough_of_1e_minus_70():
    """The run towards a steady state is a chain of runs, so the trough and the recovery lie in different ones."""
    equations = {"S": "m - b * S * I - m * S", "I": "b * S * I - I - m * I"}
    spec = ode(equations, {"S": 0.99, "I": 0.01}, {"b": 10, "m": 3e-4}, ["b"], 100, place={"times": ["inf"]})
    values, slopes = linearized(spec, [np.inf])
    assert_allclose([values[0, 0], slopes[0, 0, 0]], [1.0003 / 10, -1.0003 / 100], rtol=1e-7)


def test_round_off_in_a_faint_column_does_not_stall_the_repeat_that_the_column_causes():
    """The gene stays within round-off of its level, so that the sensitivity to its turnover is noise."""
    equations = {"gene": "turnover * ((1 + 3e-15 * signal) / (1 + 1e-15 * signal) - gene)", "signal": "sin(t)"}
    spec = ode(equations, {"gene": 1, "signal": 0}, {"turnover": 0.3}, ["turnover"], 100)
    assert_allclose(at_end(spec), [1, 0], atol=1e-12)
    assert steps_of(spec) < 10_000


def test_a_saturated_enzyme_does_not_consume_more_than_there_is():
    spec = ode({"P": "k * S / (1e-13 + S)", "S": "-k * S / (1e-13 + S)"}, {"P": 0, "S": 1}, {"k": 0.107}, ["k"], 20)
    assert_allclose(at_end(spec), [1, 0], atol=1e-8)


@pytest.mark.parametrize(
    "algebraic",
    [
        {"H": "H + Na - 1e-14 / H - 0.1"},
        {"H": "H * (H + Na - 0.1) - 1e-14"},
        {"H": "H + Na - OH - 0.1", "OH": "H * OH - 1e-14"},
    ],
)
def test_a_titration_stays_on_its_root_through_the_equivalence_point(algebraic):
    spec = ode({"Na": "q"}, {"Na": 0} | dict.fromkeys(algebraic, 1), {"q": 0.0107}, ["q"], 20, observe=["H"])
    spec["model"]["algebraic"] = algebraic
    assert_allclose(at_end(spec), [1e-14 / 0.114, -20e-14 / 0.114**2], rtol=1e-6)


@pytest.mark.parametrize("rate", ["(x**2 - 1) / (x - 1)", "(x + 1) * (x - 1) / sin(x - 1) * sin(x - 1) / (x - 1)"])
def test_a_quotient_that_has_a_limit_is_crossed(rate):
    spec = ode({"x": f"k * {rate}"}, {"x": 0}, {"k": 1}, ["k"], 2)
    assert_allclose(at_end(spec), [np.exp(2) - 1, 2 * np.exp(2)], rtol=1e-5)


def test_an_algebraic_value_follows_an_input_down_to_zero(tmp_path):
    file = write_table(tmp_path / "u.csv", time=[0, 2, 2.001, 2.002, 4], u=[0, 0, 1, 0, 0])
    spec = ode({"x": "k * z"}, {"x": 0, "z": 0}, {"k": 0.2}, ["k"], 4, 0.25)
    spec["time"]["start"] = 2.0016
    spec["model"] |= {"algebraic": {"z": "2 * z - u"}, "inputs": {"u": {"file": file}}}
    assert_allclose(at_end(spec), [0.2 * 4e-5, 4e-5], rtol=1e-7)


def test_a_node_that_is_zero_by_symmetry_does_not_stall_the_solver():
    spec = pde({"u": "D * dxx(u)"}, {"u": {"periodic": True}}, {"u": "sin(2 * pi * x)"}, {"D": 0.02}, ["D"], 1, 8)
    model = model_of(spec)
    trajectory = model.integrator.solve(model.symbolic.initial.guess, np.array([1.0]))
    assert sum(len(times) for times, _ in trajectory.walk()) < 500


def test_a_logarithm_is_followed_through_a_hundred_decades_of_washout():
    equations = {"A": "-k * A", "B": "k * A - 50 * B"}
    spec = ode(equations, {"A": 1, "B": 0}, {"k": 1}, ["k"], 230, observe={"B": {"transform": "log"}})
    assert_allclose(at_end(spec), [-np.log(49) - 230, 50 / 49 - 230], rtol=1e-6)


def test_a_grid_with_a_dense_input_keeps_the_mass_that_the_input_brings(tmp_path):
    time = np.linspace(0, 1, 201)
    feed = np.random.default_rng(0).uniform(size=len(time))
    spec = pde({"u": "0.01 * dxx(u) + k * feed * 2 * x"}, {"u": {"neumann": 0}}, {"u": 0}, {"k": 3}, ["k"], 1, 81)
    spec["model"]["inputs"] = {"feed": {"file": write_table(tmp_path / "feed.csv", time=time, feed=feed)}}
    assert "Adams/NDF" in model_of(spec).description
    values, slopes = linearized(spec, [1.0])
    masses = np.trapezoid([values[0], slopes[0, :, 0]], dx=1 / 80)
    assert_allclose(masses, np.trapezoid(feed, time) * np.array([3, 1]), rtol=1e-6)
