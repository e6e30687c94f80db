"""Functions at the edges of their domains."""

import re

import numpy as np
import pytest
from models import linearized, model_of, ode, pde
from numpy.testing import assert_allclose
from scipy.special import erfcx, expit
from scipy.stats import gumbel_r

from fsmcli.errors import NumericalError


def bell(s):
    return expit(s) * expit(-s)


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


@pytest.mark.parametrize(
    ("expression", "value", "slope"),
    [
        ("1 / (1 + exp(s))", lambda s: expit(-s), lambda s: -bell(s)),
        ("exp(s) / (exp(s) + 1)", expit, bell),
        ("1 - (1 + e**s)**-1", expit, bell),
        ("exp(2 * s) / (exp(s) + exp(2 * s))", expit, bell),
        ("1 / (2 + expm1(-s))", expit, bell),
        ("log(1 + exp(s))", lambda s: np.logaddexp(0, s), expit),
        ("log1p(exp(s))", lambda s: np.logaddexp(0, s), expit),
        ("exp(s) / (1 + exp(s))**2", bell, lambda s: -bell(s) * np.tanh(s / 2)),
        ("sinh(s) / cosh(s)", np.tanh, lambda s: 4 * bell(2 * s)),
        ("exp(-exp(s))", lambda s: gumbel_r.cdf(-s.clip(max=50)), lambda s: -gumbel_r.pdf(-s.clip(max=50))),
        ("2 * atan(exp(s)) - pi / 2", lambda s: 2 * np.arctan(np.tanh(s / 2)), lambda s: 2 * np.sqrt(bell(2 * s))),
        ("min(exp(s), 2)", lambda s: np.exp(s.clip(max=np.log(2))), lambda s: np.exp(s.clip(max=1)) * (s < 0.6)),
        ("exp(s**2) * erfc(abs(s) + 1) * exp(2 * abs(s) + 1)", lambda s: erfcx(abs(s) + 1), None),
    ],
)
def test_a_moderate_function_of_an_exponential_that_overflows(expression, value, slope):
    times = np.array([0, 1200, 1997.5, 2000, 2001, 2360, 2800, 4000])
    spec = ode({"x": "0"}, {"x": 1}, {"a": 2000}, ["a"], 4000, observe={"z": {"expr": expression}})
    spec["model"]["define"] = {"s": "t - a"}
    values, slopes = linearized(spec, times)
    assert_allclose(values.ravel(), value(times - 2000), rtol=1e-8, atol=1e-15)
    if slope:
        assert_allclose(slopes.ravel(), -slope(times - 2000), rtol=1e-12, atol=1e-15)


def test_an_undefined_exponent_stays_undefined():
    spec = ode({"x": "1 / (1 + exp(sqrt(a - t)))"}, {"x": 0}, {"a": -1}, ["a"], 1)
    with pytest.raises(NumericalError, match="no finite value"):
        linearized(spec, [1.0])


def test_the_advised_guard_leaves_the_model_as_it_is():
    spec = ode({"m": "-k * m**n"}, {"m": 1}, {"k": 1, "n": 0.05}, ["k"], 2)  # m runs out at t = 1 / 0.95
    with pytest.raises(NumericalError) as failure:
        linearized(spec, [2.0], "solver.step=0.01")
    guard = re.search(r"max\(.*?\)", str(failure.value))[0]
    spec["model"]["equations"]["m"] = f"-k * {guard}**n"
    model = model_of(spec)
    assert model.select(model.outputs.at([2.0])).predict(model.controls.background).values == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("test", "is_lost"),
    [
        ("t == 5", True),
        ("mod(t, 4) == 0", True),
        ("not t - k != 3", True),
        ("x == 0.5", True),
        ("5 <= t <= 5", True),
        ("mod(t, 4) <= 0", True),
        ("abs(t - 5.13) < 1e-9", True),
        ("5 <= t < 5.001", False),
        ("floor(t) == 5", False),
        ("x == 0", False),
        ("k == 1", False),
        ("t**n < 2", False),
    ],
)
def test_a_dose_in_an_instant_is_warned_of(test, is_lost):
    spec = ode({"x": f"where({test}, 3, 0) - k * x"}, {"x": 1}, {"k": 0.2, "n": 2}, ["k"], 8)
    assert ("model.events" in "".join(model_of(spec).symbolic.warnings)) == is_lost


@pytest.mark.parametrize(
    ("term", "is_changed"),
    [
        ("max(x, 1e-12)**k", True),
        ("max(1e-9, x)^n", True),
        ("max(x, 0)**k", False),
        ("max(x, 1e-12)**0.5", False),
        ("max(x, 0.5)**k", False),
    ],
)
def test_a_floor_under_a_small_power_is_warned_of(term, is_changed):
    spec = ode({"x": f"-{term}"}, {"x": 1}, {"k": 0.5, "n": 0.2}, ["k"], 0.2)
    assert ("under a power" in "".join(model_of(spec).symbolic.warnings)) == is_changed
