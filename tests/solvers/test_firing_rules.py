"""The keys that say how events behave at the start, at one instant, and on the way to a steady start."""

import numpy as np
import pytest
from models import hybrid, linearized, model_of
from numpy.testing import assert_allclose
from scipy.special import digamma, gamma

from fsmcli.errors import InputError


def assert_reads(spec, time, exact):
    """`exact(a, b)` gives the states. Their tangents and adjoints are compared with its complex steps."""
    model = model_of(spec)
    control = model.controls.background
    found = model.select(model.outputs.at(np.array([time], dtype=float))).linearize(control)
    slopes = np.column_stack([np.imag(exact(*(control + 1e-30j * unit))) * 1e30 for unit in np.eye(len(control))])
    assert_allclose(found.values, exact(*control), atol=1e-7)
    assert_allclose(found.matrix(), slopes, atol=1e-7)
    assert_allclose(found.transpose(np.eye(len(slopes))), slopes.T, atol=1e-7)


def two_events(first, second):
    """x = a t reaches 1 at t = 1 / a. Then one event doubles y and the other adds b y to z."""
    events = [{"when": "x > 1", "set": {"y": "2 * y"}} | first, {"when": "x > 1", "add": {"z": "b * y"}} | second]
    return hybrid({"x": "a", "y": 1, "z": 0}, {"x": 0, "y": 0, "z": 0}, {"a": 2, "b": 3}, events, 1)


@pytest.mark.parametrize(
    ("second", "factor"),
    [
        ({}, 2),
        ({"priority": 1}, 1),
        ({"values": "trigger"}, 1),
        ({"when": "x > 1 and y < 0.75"}, 2),
        ({"when": "x > 1 and y < 0.75", "persistent": False}, 0),
        ({"when": "x > 1 and y < 0.75", "persistent": False, "values": "trigger"}, 0),
    ],
)
def test_events_at_one_instant(second, factor):
    assert_reads(two_events({}, second), 1, lambda a, b: [a, 1 + 1 / a, factor * b / a])


def test_a_triggered_event_passes_a_waiting_one_of_lower_priority():
    spec = two_events({"priority": 1}, {})
    spec["model"]["events"].append({"when": "y > 0.75", "set": {"y": "5 * y"}, "priority": 2})
    assert_reads(spec, 1, lambda a, b: [a, 1 + 9 / a, 10 * b / a])


def test_a_timed_event_of_higher_priority_comes_before_a_crossing():
    events = [{"when": "t >= 0.5", "set": {"x": "a * x"}}, {"at": 0.5, "add": {"x": "b"}, "priority": 1}]
    assert_reads(hybrid({"x": 1}, {"x": 0}, {"a": 2, "b": 3}, events, 1), 1, lambda a, b: [a * (0.5 + b) + 0.5])


@pytest.mark.parametrize(
    ("when", "initially", "count"),
    [
        ("x > -1", None, 0),
        ("x > -1", False, 1),
        ("a > 0", False, 1),
        ("t >= 0", None, 1),
        ("t >= 0", False, 1),
        ("t >= 0", True, 0),
        ("t > 0", True, 1),
        ("x > 1", True, 1),
    ],
)
def test_what_a_condition_counts_as_before_the_start(when, initially, count):
    events = [{"when": when, "add": {"y": "b"}, "initially": initially}]
    spec = hybrid({"x": "a", "y": 0}, {"x": 0, "y": 0}, {"a": 2, "b": 3}, events, 1)
    assert_reads(spec, 1, lambda a, b: [a, count * b])


@pytest.mark.parametrize(("when", "initially"), [("x > level", None), ("x > -level", False)])
def test_an_event_that_fires_once_on_the_way_to_the_steady_start(when, initially):
    events = [{"when": when, "add": {"y": "b * level"}, "equilibrating": True, "initially": initially}]
    model = {"equilibrate": {"level": 0.5}}
    spec = hybrid({"x": "a - x", "y": 0}, {"x": 0, "y": 0}, {"a": 2, "b": 3, "level": 1}, events, 1, ["a", "b"], model)
    assert_reads(spec, 1, lambda a, b: [a, b / 2])


def test_a_rule_of_conditions_is_refused_for_a_timed_event():
    spec = hybrid({"x": "a"}, {"x": 0}, {"a": 2}, [{"at": 0.5, "add": {"x": 1}, "persistent": False}], 1)
    with pytest.raises(InputError, match="persistent: this is for an event with `when`"):
        model_of(spec)


@pytest.mark.parametrize("a", [-0.5, 0, 3, 20.5])
def test_the_factorial_is_the_gamma_function(a):
    values, slopes = linearized(hybrid({"x": 0}, {"x": "factorial(a)"}, {"a": a}, [], 1), np.array([0.0]))
    assert_allclose(values, gamma(a + 1), rtol=1e-13)
    assert_allclose(slopes, gamma(a + 1) * digamma(a + 1), rtol=1e-12)
