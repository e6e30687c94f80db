"""Smooth steps and pulses that a solver could stride over. tests/properties/ tries them at random."""

import numpy as np
import pytest
from models import fit, linearized, model_of, ode, pde, write_table
from numpy.testing import assert_allclose
from scipy.special import erf

from fsmcli import Experiment
from fsmcli.errors import NumericalError


def switched_on(step, solver=None, width=0.003):
    """x = t − lag after the step."""
    spec = ode({"x": step}, {"x": 0}, {"lag": 1.2, "w": width}, ["lag"], 40, 10)
    return spec | {"solver": solver or {}}


TANH = "(1 + tanh((t - lag) / w)) / 2"


@pytest.mark.parametrize("width", [0.003, 1e-8])
def test_a_step_near_the_start_of_a_long_stride(width):
    assert_allclose(np.append(*linearized(switched_on(TANH, width=width), [40.0])), [38.8, -1], rtol=1e-6)


@pytest.mark.parametrize(
    ("step", "power"),
    [
        ("t**w / (lag**w + t**w)", 12),
        ("t**w / (lag**w + t**w)", 5000.5),
        ("1 - 1 / (1 + (t / lag)**700)", 700),
        ("(1e-12 * t)**w / ((1e-12 * lag)**w + (1e-12 * t)**w)", 40),
    ],
)
def test_a_hill_function_of_the_time(step, power):
    stretch = (np.pi / power) / np.sin(np.pi / power)  # ∫ dt / (1 + tⁿ) from 0 to ∞
    found = linearized(switched_on(step, width=power), [40.0])
    assert_allclose(np.append(*found), [40 - 1.2 * stretch, -stretch], rtol=1e-7)


def test_a_steep_hill_function_of_a_state_that_leaves_zero():
    equations = {"c": "where(t > 2, 1, 0)", "x": "c**n / (K**n + c**n)"}
    spec = ode(equations, {"c": 0, "x": 0}, {"K": 9, "n": 900.5}, ["K"], 20, observe=["x"])
    assert_allclose(np.append(*linearized(spec, [20.0])), [9, -1], rtol=1e-5)
    assert not model_of(spec).transition_warning


def test_a_regularised_magnitude_is_no_transition():
    spec = ode({"x": "v", "v": "-x - k * v * sqrt(v**2 + 1e-40)"}, {"x": 1, "v": 0}, {"k": 0.1}, ["k"], 9)
    assert "steep" not in model_of(spec).description


def test_every_pulse_of_a_train_is_found():
    spec = ode({"x": "a * exp(-((mod(t, 7) - 3) / 0.002)**2)"}, {"x": 0}, {"a": 1}, ["a"], 70, 35)
    assert_allclose(np.append(*linearized(spec, [70.0])), 10 * 0.002 * np.sqrt(np.pi), rtol=1e-6)


def test_a_pulse_that_reaches_each_node_at_its_own_time():
    spec = pde({"u": "a * exp(-((t - 2 - 5 * x) / 0.001)**2)"}, {}, {"u": 0}, {"a": 1}, ["a"], 10, 6)
    assert_allclose(linearized(spec, [10.0])[0], 0.001 * np.sqrt(np.pi), rtol=1e-7)


def test_a_pulse_that_only_the_estimate_reaches(tmp_path):
    equations = {"c": "v", "x": "100 * exp(-((c - 7) / 0.002)**2)"}
    times = np.array([2.0, 4, 6, 8])
    clock = 1.3 * times
    gain = 0.1 * np.sqrt(np.pi) * (1 + erf((clock - 7) / 0.002)) / 1.3
    data = write_table(tmp_path / "data.csv", time=times, c=clock, x=gain)
    observe = {name: {"noise": {"sd": 0.01}} for name in equations}
    spec = ode(equations, {"c": 0, "x": 0}, {"v": 0.5}, ["v"], 8, 2, data=data, observe=observe)
    assert fit(spec).summary["invert"]["cost"] < 1e-8


def test_a_step_that_misses_a_transition_is_reported_and_fails_the_check():
    experiment = Experiment(switched_on(TANH, {"step": 0.5}))
    assert "too coarse for the steep transition near t = 1." in "".join(experiment.sensitivities().warnings)
    assert "steep transition" in experiment.check().failure
    assert not model_of(switched_on(TANH, {"step": 0.01}, width=0.1)).transition_warning


@pytest.mark.parametrize(("step", "width"), [(TANH, 1e-15), ("t * exp(-((t - lag) / w)**2) / w", 1e-8)])
def test_a_transition_that_round_off_defeats_is_reported(step, width):
    assert "steep" in model_of(switched_on(step, width=width)).transition_warning


def test_the_tail_of_a_step_does_not_break_the_stiff_method():
    """Its derivative passes through every magnitude, of which those near 1e-160 defeat a QR factorisation."""
    equations = {"c": "1", "x": "1 / (1 + exp(100 * (lag - c)))", "fast": "1e6 * (c - fast)"}
    spec = ode(equations, {"c": 0, "x": 0, "fast": 0}, {"lag": 5}, ["lag"], 8, observe=["x"])
    assert_allclose(np.append(*linearized(spec, [8.0])), [3, -1], rtol=1e-7)


def test_a_steep_step_in_seconds_since_1970():
    spec = switched_on(TANH, width=0.02)
    spec["model"]["parameters"]["lag"] = 1.6e9 + 1.25
    spec["time"] |= {"start": 1.6e9, "end": 1.6e9 + 40}
    assert_allclose(np.append(*linearized(spec, [1.6e9 + 40])), [38.75, -1], rtol=1e-4)


def test_a_step_that_resolves_a_decaying_input_gets_no_warning():
    spec = ode({"x": "exp(-k * t) - x"}, {"x": 0}, {"k": 1}, ["k"], 30, solver={"method": "euler", "step": 0.1})
    assert not model_of(spec).transition_warning


@pytest.mark.parametrize("clock", ["t", "c"])
@pytest.mark.parametrize(("bump", "area"), [("1 - min(1, s**2)", 4 / 3), ("max(0, 1 - s**2)**2", 16 / 15)])
def test_a_bump_that_is_made_of_one_bend(clock, bump, area):
    spec = ode({"c": "1", "x": f"c * ({bump}) / 0.002"}, {"c": 0, "x": 0}, {"lag": 9.1}, ["lag"], 40, 10, observe=["x"])
    spec["model"]["define"] = {"s": f"({clock} - lag) / 0.002"}
    assert_allclose(np.append(*linearized(spec, [40.0])), [9.1 * area, area], rtol=1e-4)


def segment_count(spec):
    model = model_of(spec)
    start = model.symbolic.initial.guess
    return 1 + len(model.integrator.restarts(start, 0, spec["time"]["end"]))


@pytest.mark.parametrize("forcing", ["exp(-k * t)", "exp(k * sin(7 * t))"])
def test_an_ordinary_exponential_forcing_needs_no_restart(forcing):
    assert segment_count(ode({"x": f"{forcing} - x"}, {"x": 0}, {"k": 2}, ["k"], 30)) == 1


@pytest.mark.parametrize("method", ["auto", "cvodes"])
@pytest.mark.parametrize("rate", [3, 40, 2e3, 1e5, 1e7])
def test_a_pulse_that_rises_from_zero_at_the_start(method, rate):
    spec = ode({"x": "k**3 * t**3 * exp(-k * t)"}, {"x": 0}, {"k": rate}, ["k"], 30, 30, solver={"method": method})
    assert_allclose(np.append(*linearized(spec, [30.0])), [6 / rate, -6 / rate**2], rtol=1e-6)


def test_the_spikes_of_a_neuron_need_no_restart():
    """Morris and Lecar's model, with a slow recovery."""
    calcium = "4.4 * (1 + tanh((v + 1.2) / 18)) / 2 * (v - 120)"
    equations = {
        "v": f"(100 - {calcium} - 8 * n * (v + 84) - 2 * (v + 60)) / C",
        "n": "0.004 * cosh((v - 2) / 60) * ((1 + tanh((v - 2) / 30)) / 2 - n)",
    }
    assert segment_count(ode(equations, {"v": -60, "n": 0}, {"C": 2}, ["C"], 900)) == 1


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("np.interp(t, [0, 13, 13.04, 13.08, 40], [0, 0, 1, 0, 0])", 0.04),
        ("np.exp(-(float(x[1] - 13) / 0.02) ** 2)", 0.02 * np.sqrt(np.pi)),
    ],
)
def test_a_pulse_that_is_hidden_in_untraced_code(tmp_path, pulse, area):
    (tmp_path / "own.py").write_text(f"import numpy as np\ndef f(t, x, a):\n    return [float(a) * {pulse}, 1]\n")
    spec = ode(None, {"x": 0, "c": 0}, {"a": 3}, ["a"], 40, 10, observe=["x"])
    spec["model"]["python"] = f"{tmp_path / 'own.py'}:f"
    assert_allclose(np.append(*linearized(spec, [40.0])), [3 * area, area], rtol=1e-5)


@pytest.mark.parametrize(
    ("step", "shift"),
    [("1 / (1 + where(t > 0.5, exp((t - lag) / w), 0))", 0), ("1 / hypot(1, exp((t - lag) / w))", np.log(2))],
)
def test_an_exponential_overflows_within_a_choice_or_a_norm(step, shift):
    assert_allclose(np.append(*linearized(switched_on(step), [40.0])), [1.2 + 0.003 * shift, 1], rtol=1e-7)


def test_a_pulse_that_only_a_draw_from_the_prior_would_reach():
    equations = {"c": "v", "x": "exp(-((c - 7) / 0.002)**2) / 0.002"}
    model = model_of(ode(equations, {"c": 0, "x": 0}, {"v": 0.5}, ["v"], 8, 2, observe=["x"]))
    found = model.select(model.outputs.at([8.0])).linearize(np.array([1.3]))
    assert_allclose(np.append(found.values, found.matrix()), np.sqrt(np.pi) * np.array([1, -1 / 1.3]) / 1.3, rtol=1e-5)


def test_a_fast_response_after_an_unknown_delay():
    response = "t * max(t - lag, 0) / w**2 * exp(-max(t - lag, 0) / w)"
    spec = ode({"x": response}, {"x": 0}, {"lag": 12.2, "w": 0.0005}, ["lag"], 40, 10)
    assert_allclose(np.append(*linearized(spec, [40.0])), [12.201, 1], rtol=1e-5)


def test_the_advice_for_an_overflow_in_untraced_code_works(tmp_path):
    code = "import math, numpy as np\ndef f(t, x, lag, w):\n    return [1 / (1 + {}.exp(float(t - lag) / w))]\n"
    spec = ode(None, {"x": 0}, {"lag": 1.2, "w": 0.02}, ["lag"], 40, 10)
    spec["model"]["python"] = f"{tmp_path / 'own.py'}:f"
    (tmp_path / "own.py").write_text(code.format("math"))
    with pytest.raises(NumericalError, match=r"use np\.exp"):
        linearized(spec, [40.0])
    (tmp_path / "own.py").write_text(code.format("np"))
    assert_allclose(np.append(*linearized(spec, [40.0])), [1.2, 1], rtol=1e-5)
