"""A failure names the equation, the time and the cure, and the solver itself stays silent."""

import re
import sys

import pytest
from models import model_of, ode, pde

from fsmcli import Experiment, InputError
from fsmcli.solvers.adaptive.cvodes import _quietly

SOLVERS = ["{}", "{method: rk4, step: 0.001}", "{method: rk4}"]


def failure(spec, *settings):
    return Experiment(spec, settings).run().failure


def time_in(message):
    return float(re.search(r"t = ([\d.e+-]*\d)", message)[1])


@pytest.mark.parametrize("solver", SOLVERS)
def test_blow_up(solver, capfd):
    message = failure(ode({"y": "-y", "x": "a * x**2"}, {"x": 1, "y": 1}, {"a": 1}, ["a"], 2), f"solver={solver}")
    assert "blows up" in message and "'x'" in message
    assert time_in(message) == pytest.approx(1, abs=0.01)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", SOLVERS)
def test_log_of_a_negative_value(solver, capfd):
    message = failure(ode({"x": "-a", "y": "log(x)"}, {"x": 1.3, "y": 0}, {"a": 1}, ["a"], 2), f"solver={solver}")
    assert "'y'" in message and "the log of" in message
    assert time_in(message) == pytest.approx(1.3, abs=0.01)
    assert capfd.readouterr() == ("", "")


def test_infinite_derivative_at_the_start():
    message = failure(ode({"h": "1 - k * sqrt(h)"}, {"h": 0}, {"k": 1}, ["k"], 2))
    assert "'h' has no finite derivative" in message and time_in(message) == 0


def test_an_undefined_observable():
    message = failure(ode({"x": "-a"}, {"x": 1}, {"a": 1}, ["a"], 2, observe={"z": {"expr": "sqrt(x - 0.1)"}}))
    assert "'z' has no finite" in message and "square root" in message


@pytest.mark.parametrize("step", [0.00032, 0.001, 0.05])
@pytest.mark.parametrize("equation", ["dxx(u)", "dxx(u) - u**3"])
def test_an_unstable_step_comes_with_a_stable_one(step, equation):
    spec = pde({"u": equation}, {"u": {"dirichlet": 0}}, {"u": "sin(pi * x)"}, {}, ["u"], 0.1, 41)
    message = failure(spec, f"solver={{method: euler, step: {step}}}")
    stable = float(re.search(r"solver.step: ([\d.e-]*\d)", message)[1])
    assert "unstable" in message and 1e-4 < stable <= 1 / 3200
    assert Experiment(spec, [f"solver={{method: euler, step: {stable}}}"]).sensitivities().failure is None


def test_euler_is_unstable_for_a_wave_inside_the_courant_limit():
    spec = pde({"u": "-dx(u)"}, {"u": "periodic"}, {"u": "sin(2 * pi * x)"}, {}, ["u"], 4, 50)
    assert "unstable" in failure(spec, "solver={method: euler, step: 0.016}")


@pytest.mark.parametrize("end", [10, 20, 30, 40])
@pytest.mark.parametrize("solver", ["{method: rk4, step: 0.05}", "{method: euler, step: 0.005}"])
def test_chaos_is_not_instability(solver, end):
    equations = {"x": "10 * (y - x)", "y": "x * (r - z) - y", "z": "x * y - 8 / 3 * z"}
    model = model_of(ode(equations, {"x": 1, "y": 2, "z": 20}, {"r": 28}, ["r"], end), f"solver={solver}")
    assert "step 0.0" in model.description


def test_growth_is_not_instability():
    model = model_of(ode({"x": "k * x"}, {"x": 1}, {"k": 1.2}, ["k"], 20, solver={"method": "euler", "step": 1}))
    assert model.select(model.outputs.at([20.0])).predict(model.controls.background).values == pytest.approx(2.2**20)


def test_too_many_steps_are_refused():
    with pytest.raises(InputError, match=r"solver\.step"):
        failure(ode({"x": "a"}, {"x": 1}, {"a": 1}, ["a"], 1, solver={"step": 1e-12}))


@pytest.mark.parametrize("fails", [False, True])
def test_ctrl_c_that_the_solver_only_prints_still_stops_the_run(fails):
    with pytest.raises(KeyboardInterrupt), _quietly():
        print('Error in Function::operator(): "KeyboardInterrupt"', file=sys.stderr)
        if fails:
            raise RuntimeError("CVodeB returned CV_RHSFUNC_FAIL")
