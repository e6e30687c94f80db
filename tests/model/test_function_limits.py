"""Functions at the edges of their domains."""

import numpy as np
import pytest
from models import linearized, ode, pde
from numpy.testing import assert_allclose
from scipy.special import erfcx


def test_erfc_keeps_its_digits_in_the_tail():
    times = np.array([0, 1, 3.4, 3.5, 3.6, 7, 20])
    observe = {"z": {"expr": "exp((t - a)**2) * erfc(t - a)"}}
    values, slopes = linearized(ode({"x": "0"}, {"x": 1}, {"a": 1}, ["a"], 20, observe=observe), times)
    assert_allclose(values[:, 0], erfcx(times - 1), rtol=1e-12)
    assert_allclose(slopes[:, 0, 0], 2 / np.sqrt(np.pi) - 2 * (times - 1) * erfcx(times - 1), rtol=1e-9)


@pytest.mark.parametrize("outflow", ["k * sqrt(max(h, 0))", "sqrt(k**2 * max(0, h))", "k * max(h, 0)**0.5"])
def test_a_tank_that_runs_dry(outflow):
    spec = ode({"h": f"-{outflow}"}, {"h": 1}, {"k": 1}, ["k"], 3)  # h = (1 − k t / 2)² until t = 2
    values, slopes = linearized(spec, [1.0, 3.0])
    assert_allclose([values.ravel(), slopes.ravel()], [[0.25, 0], [-0.5, 0]], atol=1e-5)


def test_a_known_exponent_of_a_negative_field():
    spec = pde({"u": "dxx(u) - k * u**n"}, {"u": {"neumann": 0}}, {"u": -1}, {"k": 1, "n": 3}, ["k"], 1, 81)
    assert_allclose(linearized(spec, [1.0])[1], 3**-1.5, rtol=1e-6)


@pytest.mark.parametrize(("event", "every", "first"), [("mod(t, 0.2) == 0", 2, 0), ("mod(t, 0.3) == 0.1", 3, 1)])
def test_round_off_skips_no_periodic_event_of_a_map(event, every, first):
    model = {"updates": {"x": f"x + where({event}, a, 0)"}, "initial": {"x": 0}, "parameters": {"a": 1}}
    values, _ = linearized({"model": model, "unknowns": ["a"], "time": {"end": 30, "step": 0.1}}, [0.7, 30])
    assert values[:, 0].tolist() == [len(range(first, steps, every)) for steps in (7, 300)]
