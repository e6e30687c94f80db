"""What a user is told of masks, sharp contrasts and the centre of a sphere, and that the advice works."""

import numpy as np
import pytest
from models import linearized, model_of, pde

from fsmcli.errors import InputError, NumericalError
from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup

FLAT = {"neumann": 0}


def box(equation, coefficient="x < 0.55", points=11):
    initial = {"u": "x < 0.25", "m": coefficient}
    return pde({"u": equation, "m": "0"}, {"u": FLAT}, initial, {"k": 0.5}, ["k"], 2, points, observe=["u"])


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (box("m * dx(k * m * dx(u))"), "from 1 at (x = 0.5) to 0 at (x = 0.6)"),
        (box("dy(k * dy(u) * m)", "y > 0.4", (4, 5)), "to 0 at (x = 0, y = 0.25)"),
        (box("k * dx(exp(m) * dx(u))", "-12 * (abs(x - 0.5) < 0.01)"), "harmonic mean"),
        (box("m * k * dxx(u)"), "switches off diffusion at the node x = 0.6"),
        (box("where(x < 0.55, k * laplacian(u), 0)"), "switches off diffusion at the node x = 0.6"),
    ],
)
def test_a_mask_that_is_no_wall_gets_a_warning(spec, words):
    (warning,) = Setup(load(spec)).warnings
    assert words in warning


@pytest.mark.parametrize(
    "spec",
    [
        box("k * dx(dx(u) / m)", "1 + 1e6 * (x > 0.55)"),
        box("k * dx(m * dx(u))", "sqrt(x * (1 - x))"),
        box("k * dx(m * dx(u))", "exp(-90 * x**2)"),
        box("k * dx((x < 0.53) * dx(u))"),
        box("k * x * (1 - x) * u * dxx(u)"),
    ],
)
def test_a_sound_coefficient_gets_none(spec):
    assert Setup(load(spec)).warnings == ()


def test_the_advice_for_a_mask_keeps_the_mass():
    spec = box("m * dx(max(2 * m - 1, 0) * k * dx(u))")
    assert Setup(load(spec)).warnings == ()
    first, last = linearized(spec, [0, 2])[0]
    assert np.trapezoid(last[:6]) + last[5] / 2 == pytest.approx(np.trapezoid(first))


@pytest.mark.parametrize(
    ("equation", "right", "warns"),
    [
        ("k * dxx(u) - dx(u)", "u / k", True),
        ("dx(k * dx(u)) - dx(u)", "u / k", True),
        ("dx(k * dx(u) - u)", "u / k", False),
        ("k * dxx(u) - dx(u)", "0", False),
    ],
)
def test_a_closed_column_whose_drift_is_outside_the_flux_gets_a_warning(equation, right, warns):
    boundary = {"u": {"left": {"neumann": "-u / k"}, "right": {"neumann": right}}}
    warnings = Setup(load(pde({"u": equation}, boundary, {"u": 1}, {"k": 0.2}, ["k"], 1, 9))).warnings
    assert ["such walls leak" in warning for warning in warnings] == [True] * warns


def ball(equation, initial="1", points=41):
    boundary = {"u": {"right": {"dirichlet": 0}, **FLAT}}
    return pde({"u": equation}, boundary, {"u": initial}, {"k": 1}, ["k"], 0.1, points)


@pytest.mark.parametrize(
    ("spec", "pattern"),
    [
        (ball("k * dx(x**2 * dx(u)) / x**2"), r"at the node x = 0, whatever the state.*m = 2 for a sphere"),
        (ball("k * (laplacian(u) + dy(u) / y)", points=(4, 4)), r"node x = 0, y = 0,.*If y is a radius.*dyy\(u\)"),
        (ball("k * dxx(u) + log(abs(x - 0.5))"), r"node x = 0.5, whatever the state.*leave out x = 0.5.$"),
        (ball("k * dxx(u) + x * log(u)", "abs(x - 0.25)"), r"at t = 0 at the node x = 0.25: look for the log"),
    ],
)
def test_an_equation_with_no_value_names_the_node(spec, pattern):
    with pytest.raises(NumericalError, match=pattern):
        model_of(spec)


def test_an_initial_value_that_is_not_finite_names_the_node():
    with pytest.raises(InputError, match="not finite at the node x = 0"):
        model_of(ball("k * dxx(u)", "sin(pi * x) / x"))


def test_the_advice_for_a_sphere_gives_its_slowest_mode():
    spec = ball("k * (dxx(u) + 2 * where(x > 0, dx(u) / x, dxx(u)))", "where(x > 0, sin(pi * x) / (pi * x), 1)")
    values, slopes = linearized(spec, [0.1])
    exact = np.sinc(np.linspace(0, 1, 41)) * np.exp(-0.1 * np.pi**2)
    np.testing.assert_allclose(values[0], exact, atol=5e-4)
    np.testing.assert_allclose(slopes[0, :, 0], -0.1 * np.pi**2 * exact, atol=5e-4)
