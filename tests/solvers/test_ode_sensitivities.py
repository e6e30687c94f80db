"""Sensitivities of ODEs and maps against closed forms, and the orders of the schemes."""

import numpy as np
import pytest
from models import linearized, model_of, ode, write_table
from numpy.testing import assert_allclose
from scipy.linalg import expm

from fsmcli import InputError

TIMES = np.array([0.0, 0.13, 0.5, 1.0, 1.777, 2.0])
QUADRATIC = ode({"x": "a * x**2"}, {"x": 2}, {"a": -1}, ["x", "a"], 2)


def quadratic_exact(t):
    return 2 / (1 + 2 * t), np.column_stack([1 / (1 + 2 * t) ** 2, 4 * t / (1 + 2 * t) ** 2])


def test_default_solver_matches_the_closed_form_off_the_grid():
    values, slopes = linearized(QUADRATIC, TIMES)
    assert_allclose(values[:, 0], quadratic_exact(TIMES)[0], rtol=1e-8)
    assert_allclose(slopes[:, 0], quadratic_exact(TIMES)[1], rtol=1e-8)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("ssprk3", 3), ("rk4", 4)])
def test_order_of_states_and_sensitivities(method, order):
    spec = ode({"x": "a * x**2 * cos(t)"}, {"x": 2}, {"a": -1}, ["x", "a"], 2)
    bottom = 1 + 2 * np.sin(2)
    exact = np.array([2 / bottom, 1 / bottom**2, 4 * np.sin(2) / bottom**2])
    errors = []
    for step in (0.01, 0.005):
        values, slopes = linearized(spec, [2.0], f"solver={{method: {method}, step: {step}}}")
        errors.append(np.abs(np.r_[values[0], slopes[0, 0]] - exact))
    assert_allclose(np.log2(errors[0] / errors[1]), order, atol=0.2)


def test_euler_tangent_is_that_of_the_discrete_scheme():
    spec = ode({"x": "a * x"}, {"x": 2}, {"a": -1}, ["x", "a"], 1, solver={"method": "euler", "step": 0.25})
    assert_allclose(linearized(spec, [1.0])[1][0, 0], [0.75**4, 2 * 4 * 0.25 * 0.75**3], rtol=1e-14)


def test_a_reading_between_steps_does_not_disturb_later_ones():
    setting = "solver={method: rk4, step: 0.1}"
    alone, after = linearized(QUADRATIC, [1.0], setting), linearized(QUADRATIC, [0.33, 1.0], setting)
    assert np.array_equal(alone[1][0], after[1][1])
    assert_allclose(after[1][0], quadratic_exact(np.array([0.33]))[1], rtol=2e-3)


@pytest.mark.parametrize("method", ["euler", "ssprk3", "rk4"])
def test_a_chosen_step_is_accurate(method):
    slopes = linearized(QUADRATIC, TIMES, f"solver={{method: {method}, rtol: 1e-4}}")[1]
    assert_allclose(slopes[:, 0], quadratic_exact(TIMES)[1], atol=5e-4)


@pytest.mark.parametrize(("method", "name"), [("auto", "Adams/NDF"), ("cvodes", "BDF")])
def test_stiff_system_matches_the_matrix_exponential(method, name):
    spec = ode({"A": "-k1 * A", "B": "k1 * A - k2 * B"}, {"A": 1, "B": 0}, {"k1": 1e6, "k2": 1}, ["A", "k1", "k2"], 5)
    spec["solver"] = {"method": method}
    assert name in model_of(spec).description
    times = [1e-6, 1e-3, 1.0, 5.0]
    matrix = np.array([[-1e6, 0], [1e6, -1]])
    for time, slopes in zip(times, linearized(spec, times)[1], strict=True):
        assert_allclose(slopes[:, 0], expm(matrix * time)[:, 0], rtol=1e-6, atol=1e-12)
        for column, change, size in ((1, [[-1, 0], [1, 0]], 1e6), (2, [[0, 0], [0, -1]], 1)):
            joint = expm(np.block([[matrix, np.array(change)], [0 * matrix, matrix]]) * time)
            assert_allclose(slopes[:, column] * size, joint[:2, 2] * size, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("size", "pace"), [(1e-12, 1e8), (1e10, 1e-8)])
def test_accuracy_does_not_depend_on_units(size, pace):
    spec = ode({"A": "-k * A", "B": "k * A"}, {"A": size, "B": 0}, {"k": pace}, ["k"], 3 / pace)
    assert_allclose(linearized(spec, [2 / pace])[1][0, 1, 0], size * 2 / pace * np.exp(-2), rtol=1e-8)


def test_the_log_of_a_vanishing_value_stays_accurate():
    spec = ode({"x": "-k * x"}, {"x": 1}, {"k": 1}, ["k"], 35, observe={"x": {"transform": "log"}})
    values, slopes = linearized(spec, [35.0])
    assert_allclose([values[0, 0], slopes[0, 0, 0]], -35, rtol=1e-7)


@pytest.mark.parametrize("solver", ["{}", "{method: rk4, step: 0.01}"])
def test_initial_values_and_observables_that_depend_on_parameters(solver):
    observe = {"z": {"expr": "b * x**2 + t"}}
    spec = ode({"x": "-a * x"}, {"x": "sqrt(b) / a"}, {"a": 2, "b": 3}, ["b", "a"], 1, observe=observe)
    values, slopes = linearized(spec, [0.7], f"solver={solver}")
    z = 9 / 4 * np.exp(-2.8)
    assert_allclose(values[0], z + 0.7, rtol=1e-7)
    assert_allclose(slopes[0, 0], [2 * z / 3, z * (-1 - 1.4)], rtol=1e-7)


def test_a_hill_exponent_has_a_sensitivity_from_a_start_at_zero():
    spec = ode({"x": 1, "y": "x**n"}, {"x": 0, "y": 0}, {"n": 2}, ["n"], 1)
    assert_allclose(linearized(spec, [1.0])[1][0, 1, 0], -1 / 9, rtol=1e-7)


def test_nonlinear_map():
    spec = {"model": {"updates": {"x": "r * x * (1 - x)"}, "initial": {"x": 0.2}, "parameters": {"r": 3.0}}}
    spec |= {"unknowns": ["x", "r"], "time": {"end": 2, "step": 1}}
    assert_allclose(linearized(spec, [2.0])[1][0, 0], [1.8 * 0.12, 0.48 * 0.52 + 0.12 * 0.16], rtol=1e-13)
    with pytest.raises(InputError, match="between two of its steps"):
        linearized(spec, [1.5])


@pytest.mark.parametrize("solver", ["{}", "{method: rk4, step: 0.7}"])
@pytest.mark.parametrize(
    ("gate", "area"),
    [
        ("t < 2", 2),
        ("5 <= t and t < 5.0001", 1e-4),
        ("abs(t - 5.3) < 1e-4", 2e-4),
        ("(t - 5.3)**2 < 1e-8", 2e-4),
        ("mod(t, 3) < 1e-4", 4e-4),
        ("t > stop", 2.5),
    ],
)
def test_switches_in_time_are_never_stepped_over(gate, area, solver):
    spec = ode({"x": f"where({gate}, dose, 0)"}, {"x": 0}, {"dose": 3, "stop": 7.5}, ["dose"], 10)
    values, slopes = linearized(spec, [10.0], f"solver={solver}")
    assert_allclose([values[0, 0], slopes[0, 0, 0]], [3 * area, area], rtol=1e-6)


def test_a_smooth_pulse_is_not_stepped_over():
    spec = ode({"x": "a * exp(-((t - 70) / 0.05)**2)"}, {"x": 0}, {"a": 1}, ["a"], 100, 0.1)
    assert_allclose(linearized(spec, [100.0])[1][0, 0, 0], 0.05 * np.sqrt(np.pi), rtol=1e-6)


@pytest.mark.parametrize(("gate", "slope"), [("x < 1", 0), ("t < dose", 6)])
def test_a_switch_that_moves_with_the_control_is_differentiated(gate, slope):
    spec = ode({"x": f"where({gate}, dose, 0)"}, {"x": 0}, {"dose": 3}, ["dose"], 10)
    assert_allclose(linearized(spec, [10.0])[1][0, 0, 0], slope, atol=1e-8)


@pytest.mark.parametrize("solver", ["{}", "{method: rk4, step: 1}"])
@pytest.mark.parametrize(("interpolation", "area"), [("linear", 2.6 + 0.2), ("previous", 0.4)])
def test_measured_forcing(tmp_path, solver, interpolation, area):
    file = write_table(tmp_path / "rain.csv", t=[0, 1.3, 1.4, 4], rain=[0, 4, 0, 0])
    spec = ode({"x": "a * rain"}, {"x": 0}, {"a": 2}, ["a"], 4)
    spec["model"]["inputs"] = {"rain": {"file": file, "interpolation": interpolation}}
    assert_allclose(linearized(spec, [4.0], f"solver={solver}")[1][0, 0, 0], area, rtol=1e-8)
    with pytest.raises(InputError, match="covers t = 0 to 4"):
        linearized(spec, [4.0], "time.start=-1")


def test_rk8_is_of_order_eight():
    spec = ode({"x": "w * v", "v": "-w * x"}, {"x": 0, "v": 1}, {"w": 1}, ["w"], 6)
    errors = []
    for step in (0.5, 0.25):
        values, slopes = linearized(spec, [6.0], f"solver={{method: rk8, step: {step}}}")
        errors.append(
            np.linalg.norm(
                [values[0] - [np.sin(6), np.cos(6)], slopes[0, :, 0] - [6 * np.cos(6), -6 * np.sin(6)]], axis=1
            )
        )
    assert_allclose(np.log2(errors[0] / errors[1]), 8, atol=0.3)


def test_the_compiled_integrator_agrees_with_cvodes():
    equations = {"x": "v", "v": "-a * sin(x) - tanh(v) / sqrt(2 + x**2) + exp(-t) * cos(3 * t) * (2 + x)**b"}
    spec = ode(equations, {"x": 1, "v": 0}, {"a": 2, "b": 0.3}, ["x", "a"], 2)
    assert_allclose(linearized(spec, TIMES)[1], linearized(spec, TIMES, "solver={method: cvodes}")[1], atol=1e-8)
