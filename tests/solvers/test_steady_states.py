"""Steady states, as a start and as a reading, against closed forms."""

import numpy as np
import pytest
from models import model_of, ode, pde
from numpy.testing import assert_allclose
from scipy.special import lambertw

from fsmcli.errors import NumericalError

EXCHANGE = {"A": "-k * A + B", "B": "k * A - B"}
BISTABLE = {"x": "-x * (x - a) * (x - 1)"}
VIRUS = {"T": "s - T / 10 - T * V", "V": "T * V - V"}
FINAL_S = -lambertw(-1.98 * np.exp(-2)).real / 2


def read(equations, initial, parameters, unknowns, times=(np.inf,), **keys):
    """The values and the Jacobian at the times, once the adjoint has been found to be its transpose."""
    spec = ode(equations, initial, parameters, unknowns, end=1, place={"times": ["inf"]})
    spec["model"] |= keys
    model = model_of(spec)
    found = model.select(model.outputs.at(times)).linearize(model.controls.background)
    matrix = found.matrix()
    assert_allclose(found.transpose(np.eye(len(matrix))).T, matrix, atol=1e-7 * (1 + np.abs(matrix).max()))
    return found.values, matrix


# The equations, the initial values, the parameters and the unknowns; then the steady state and its Jacobian.
LIMITS = {
    "a linear law": (EXCHANGE, {"A": 1, "B": 2}, {"k": 2}, ["k", "A"], [1, 2], [[-1 / 3, 1 / 3], [1 / 3, 2 / 3]]),
    "two laws": (
        {"A": "C - k * A * B", "B": "C - k * A * B", "C": "k * A * B - C"},
        *({"A": 2, "B": 2, "C": 0}, {"k": 1}, ["k", "A"]),
        *([1, 1, 1], np.array([[-1, 2], [-1, -1], [1, 1]]) / 3),
    ),
    "a law that holds an unknown": (
        {"A": "(B - A) / V", "B": "A - B"},
        *({"A": 3, "B": 0}, {"V": 2}, ["V"], [2, 2], [[1 / 3], [1 / 3]]),
    ),
    "a law at one value of a known parameter": (
        {"A": "-k * A + B - leak * A", "B": "k * A - B"},
        *({"A": 1, "B": 2}, {"k": 2, "leak": 0}, ["k"], [1, 2], [[-1 / 3], [1 / 3]]),
    ),
    "a nonlinear law": (
        {"x": "y * (y - k * x)", "y": "-x * (y - k * x)"},
        *({"x": 3, "y": 4}, {"k": 1}, ["k", "x"]),
        *(np.array([5, 5]) / 2**0.5, np.array([[-2.5, 0.6], [2.5, 0.6]]) / 2**0.5),
    ),
    "the end of an epidemic": (
        {"S": "-b * S * I", "I": "b * S * I - I"},
        *({"S": 0.99, "I": 0.01}, {"b": 2}, ["b"]),
        *([FINAL_S, 0], [[FINAL_S * (FINAL_S - 1) / (1 - 2 * FINAL_S)], [0]]),
    ),
    "just above a threshold": (BISTABLE, {"x": 0.3 + 1e-7}, {"a": 0.3}, ["a"], [1], [[0]]),
    "just below it": (BISTABLE, {"x": 0.3 - 1e-7}, {"a": 0.3}, ["a"], [0], [[0]]),
    "from far above three roots": (BISTABLE, {"x": 1e8}, {"a": 2}, ["a"], [2], [[1]]),
    "a slow leak from a fast pair": (
        {"A": "1e3 * (B - A**2)", "B": "1e3 * (A**2 - B) + 1e-7 * (s - B)"},
        *({"A": 1, "B": 1}, {"s": 4}, ["s"], [2, 4], [[0.25], [1]]),
    ),
    "growth from nearly nothing": ({"x": "x * (K - x) / 100"}, {"x": 1e-40}, {"K": 2}, ["K"], [2], [[1]]),
    "an approach like 1 / t": (
        {"A": "-2 * k * A**2", "B": "k * A**2"},
        *({"A": 1, "B": 0}, {"k": 1}, ["k", "A"], [0, 0.5], [[0, 0], [0, 0.5]]),
    ),
    "a long ringing": (
        {"x": "y", "y": "a - sin(x) - y / 30"},
        *({"x": 0, "y": 0}, {"a": 0.5}, ["a"], [np.pi / 6, 0], [[2 / 3**0.5], [0]]),
    ),
    "an absent species that could invade": (VIRUS, {"T": 1, "V": 0}, {"s": 1}, ["s"], [10, 0], [[10], [0]]),
    "a forcing that fades long after the span": ({"x": "exp(-k * t)"}, {"x": 0}, {"k": 0.1}, ["k"], [10], [[-100]]),
}


@pytest.mark.parametrize("case", LIMITS)
def test_the_limit_and_its_derivatives(case):
    *model, state, jacobian = LIMITS[case]
    values, matrix = read(*model)
    assert_allclose(values, state, rtol=1e-7, atol=1e-9)
    assert_allclose(matrix, jacobian, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("equations", "initial", "a", "message"),
    [
        ({"x": "a"}, {"x": 1}, 1e-9, "'x' still changes"),
        ({"x": "a * exp(-x)"}, {"x": 1}, 1, "'x' still changes"),
        ({"x": "a * x**2"}, {"x": 1}, 0.1, "blows up"),
        ({"x": "y", "y": "a * (1 - x**2) * y - x"}, {"x": 1, "y": 0}, 1, "still oscillates"),
        ({"x": "a / (1 + y**2) - x", "y": "a / (1 + x**2) - y"}, {"x": 0, "y": 0}, 10, "x = 2, y = 2, which is not"),
        ({"x": "y - x - a * x", "y": "x - y"}, {"x": 1, "y": 0}, 0, "no finite sensitivity to 'a'"),
        ({"x": "x * (1 - x) + a"}, {"x": 0}, 0, "no finite sensitivity to 'a': it is unstable"),
        ({"x": "where(t < 50, a, 0) - x"}, {"x": 0}, 2, "switch at t = 50"),
        ({"x": "a * exp(-(t - 50)**2)"}, {"x": 0}, 2, "Raise time.end"),
    ],
)
def test_what_has_no_steady_state_says_why(equations, initial, a, message):
    with np.errstate(all="ignore"), pytest.raises(NumericalError, match=message):
        read(equations, initial, {"a": a}, ["a"])


def test_equilibration_at_values_that_hold_an_unknown():
    parameters = {"u": 4, "b": 2, "basal": 1}
    times = (0, 0.5, np.inf)
    values, matrix = read(
        {"x": "u - b * x"}, {"x": 7}, parameters, ["u", "basal", "x"], times, equilibrate={"u": "basal"}
    )
    left = np.exp(-2 * np.array(times))
    assert_allclose(values, 2 - 1.5 * left, rtol=1e-8)
    assert_allclose(matrix, np.column_stack([(1 - left) / 2, left / 2, 0 * left]), atol=1e-8)


def test_events_come_after_the_equilibration_and_before_the_reading():
    events = [{"at": [0, "lag"], "add": {"A": "dose"}}]
    parameters = {"k": 2, "dose": 6, "lag": 0.4}
    keys = {"events": events, "equilibrate": True}
    values, matrix = read(EXCHANGE, {"A": 3, "B": 0}, parameters, list(parameters), (0, np.inf), **keys)
    assert_allclose(values, [7, 2, 5, 10], rtol=1e-8)
    assert_allclose(matrix, np.array([[-1, 3, 0], [1, 0, 0], [-5, 2, 0], [5, 4, 0]]) / 3, atol=1e-8)


def test_a_condition_fires_long_after_the_span():
    events = [{"when": "x > 1 / 2", "set": {"clock": "t"}}]
    values, matrix = read({"x": "k * (1 - x)", "clock": 0}, {"x": 0, "clock": 0}, {"k": 0.1}, ["k"], events=events)
    assert_allclose([values[1], matrix[1, 0]], np.log(2) * np.array([10, -100]), rtol=1e-7)


def test_a_closed_field_ends_at_its_mean():
    spec = pde({"u": "dxx(u)"}, {"u": {"neumann": 0}}, {"u": "x"}, {}, ["u"], 0.1, 5, place={"times": ["inf"]})
    model = model_of(spec)
    found = model.select(model.outputs.at([np.inf])).linearize(model.controls.background)
    assert_allclose(found.values, 0.5)
    assert_allclose(found.matrix(), np.tile([1, 2, 2, 2, 1], (5, 1)) / 8)


def test_what_tight_binding_leaves_free_has_accurate_sensitivities():
    """With totals a and b, the free A is K a / (b − a) to first order in K."""
    equations = {"A": "K * C - A * B", "B": "K * C - A * B", "C": "A * B - K * C"}
    _, jacobian = read(equations, {"A": 1, "B": 2.3, "C": 0}, {"K": 1e-14}, ["A", "B"])
    assert_allclose(jacobian[0], np.array([2.3e-14, -1e-14]) / 1.3**2, rtol=1e-8)


def test_a_rate_that_is_undefined_only_before_the_start_names_the_equilibration():
    with np.errstate(all="ignore"), pytest.raises(NumericalError, match=r"model\.equilibrate .* 'x' has no finite"):
        read({"x": "k - x / c"}, {"x": 1}, {"k": 1, "c": 1}, ["k"], equilibrate={"c": 0})


def test_a_catalyst_that_underflows_while_something_else_settles():
    equations = {"A": "-k * c * A", "c": "-c / 2", "x": "1e-6 * (1 - x)"}
    values, jacobian = read(equations, {"A": 1, "c": 1, "x": 0}, {"k": 2}, ["k"])
    assert_allclose([values[0], jacobian[0, 0]], np.exp(-4) * np.array([1, -2]), rtol=1e-8)


def test_a_dimer_that_is_used_up_while_half_of_it_returns():
    """2 A → D → A + P ends as 1 / t does, with all the mass in P. The enzyme E makes more A from C."""
    equations = {"E": "0", "P": "5 * C + D / 60", "B": "-250 * B", "D": "400 * A**2 - D / 60"}
    equations |= {"A": "k * E * C - 800 * A**2 + D / 60", "C": "250 * B - k * E * C - 5 * C"}
    values, jacobian = read(equations, {"E": 1, "P": 0, "B": 1, "D": 1, "A": 0.3, "C": 1}, {"k": 1}, ["k", "D"])
    assert_allclose([values[1], *jacobian[1]], [4.3, 0, 2], atol=1e-9)


def test_absent_species_stay_absent_beside_a_reaction_of_second_order():
    equations = {"A": "-2 * k * A**2", "B": "k * A**2 - B * x / 10", "x": "y - B * x / 10", "y": "B * x / 10 - y / 2"}
    values, _ = read(equations, {"A": 0.55, "B": 1, "x": 0, "y": 0}, {"k": 27}, ["k"])
    assert_allclose(values, [0, 1.275, 0, 0], atol=1e-9)
