"""PDEs against closed forms: each kind of boundary, nested operators, and point readings."""

import numpy as np
import pytest
from models import linearized, model_of, pde
from numpy.testing import assert_allclose

from fsmcli import InputError

ZERO, FLAT = {"dirichlet": 0}, {"neumann": 0}
MODES = [
    (ZERO, "sin(pi * x)", np.sin, np.pi),
    (FLAT, "cos(pi * x)", np.cos, np.pi),
    ({"left": ZERO, "right": FLAT}, "sin(pi * x / 2)", np.sin, np.pi / 2),
    ({"left": FLAT, "right": ZERO}, "cos(pi * x / 2)", np.cos, np.pi / 2),
    ("periodic", "sin(2 * pi * x)", np.sin, 2 * np.pi),
]


def order_of(error, coarse=20):
    return np.log2(error(coarse) / error(2 * coarse))


@pytest.mark.parametrize("solver", ["{}", "{method: rk4}"])
@pytest.mark.parametrize(("boundary", "initial", "shape", "wavenumber"), MODES)
def test_heat_equation_is_second_order_with_each_boundary(boundary, initial, shape, wavenumber, solver):
    def error(cells):
        points = cells + (boundary != "periodic")
        spec = pde({"u": "nu * dxx(u)"}, {"u": boundary}, {"u": initial}, {"nu": 0.02}, ["nu"], 0.5, points)
        values, slopes = linearized(spec, [0.5], f"solver={solver}")
        exact = shape(wavenumber * np.arange(points) / cells) * np.exp(-0.01 * wavenumber**2)
        return np.abs([values[0] - exact, slopes[0, :, 0] + 0.5 * wavenumber**2 * exact]).max(axis=1)

    assert_allclose(order_of(error), 2, atol=0.2)


@pytest.mark.parametrize(("boundary", "initial", "shape", "wavenumber"), MODES)
def test_sensitivity_to_the_initial_field_damps_each_mode_at_its_own_rate(boundary, initial, shape, wavenumber):
    points = 60 + (boundary != "periodic")
    model = model_of(pde({"u": "dxx(u)"}, {"u": boundary}, {"u": initial}, {}, ["u"], 0.05, points))
    mode = model.controls.background
    moved = model.select(model.outputs.at([0.05])).linearize(mode).matrix() @ mode
    rate = (120 * np.sin(wavenumber / 120)) ** 2
    assert_allclose(moved, shape(wavenumber * np.arange(points) / 60) * np.exp(-0.05 * rate), atol=1e-6)


def test_boundaries_that_depend_on_time_and_parameters_in_2d():
    exact = "a * (x**2 + y**2 + 4 * t)"  # quadratic, so second-order differences are exact
    sides = {"left": {"dirichlet": exact}, "right": {"neumann": "2 * a"}, "bottom": FLAT, "top": {"dirichlet": exact}}
    spec = pde({"u": "laplacian(u)"}, {"u": sides}, {"u": exact}, {"a": 3}, ["a"], 0.1, (9, 7))
    values, slopes = linearized(spec, [0.1])
    x, y = model_of(spec).outputs.point.T
    assert_allclose(values[0], 3 * (x**2 + y**2 + 0.4), rtol=1e-6)
    assert_allclose(slopes[0, :, 0], x**2 + y**2 + 0.4, rtol=1e-6)


def test_a_robin_side_reaches_its_steady_state():
    sides = {"left": {"dirichlet": 1}, "right": {"neumann": "-h * u"}}
    values, slopes = linearized(pde({"u": "dxx(u)"}, {"u": sides}, {"u": 1}, {"h": 2}, ["h"], 20, 11), [20.0])
    assert_allclose([values[0, -1], slopes[0, -1, 0]], [1 / 3, -1 / 9], rtol=1e-6)


def test_variable_diffusivity_is_second_order_and_conservative():
    def error(cells):
        source = "exp(-t) * (cos(pi * x) * (1 - pi**2 * (1 + a * x)) - a * pi * sin(pi * x))"
        equation = f"dx((1 + a * x) * dx(u)) - {source}"
        spec = pde({"u": equation}, {"u": FLAT}, {"u": "cos(pi * x)"}, {"a": 1}, ["a"], 0.3, cells + 1)
        return np.abs(linearized(spec, [0.3])[0][0] - np.exp(-0.3) * np.cos(np.pi * np.linspace(0, 1, cells + 1))).max()

    assert order_of(error) == pytest.approx(2, abs=0.2)
    ring = pde({"u": "dx((a + u**2) * dx(u))"}, {"u": "periodic"}, {"u": "x**2"}, {"a": 1}, ["a"], 0.1, 16)
    totals = linearized(ring, [0.0, 0.1])[0].sum(axis=1)
    assert totals[1] == pytest.approx(totals[0], rel=1e-9)


@pytest.mark.parametrize(("boundary", "initial", "shape", "wavenumber"), MODES[:2] + MODES[-1:])
def test_wide_stencils(boundary, initial, shape, wavenumber):
    points = 16 + (boundary != "periodic")
    spec = pde({"u": "-k * dxx(dxx(u))"}, {"u": boundary}, {"u": initial}, {"k": 1e-4}, ["u", "k"], 1, points)
    values, slopes = linearized(spec, [1.0], "solver={method: rk4, step: 0.005}")
    rate = (32 * np.sin(wavenumber / 32)) ** 4
    exact = shape(wavenumber * np.arange(points) / 16) * np.exp(-1e-4 * rate)
    assert_allclose(values[0], exact, atol=1e-9)
    assert_allclose(slopes[0, :, -1], -rate * exact, atol=1e-6)


def test_coupled_fields_with_different_boundaries():
    def error(cells):  # a standing wave: u' = c dx(v), v' = c dx(u)
        equations, initial = {"u": "c * dx(v)", "v": "c * dx(u)"}, {"u": "sin(pi * x)", "v": 0}
        spec = pde(equations, {"u": ZERO, "v": FLAT}, initial, {"c": 1}, ["c"], 0.3, cells + 1, observe={"u": {}})
        exact = -0.3 * np.pi * np.sin(0.3 * np.pi) * np.sin(np.pi * np.linspace(0, 1, cells + 1))
        return np.abs(linearized(spec, [0.3])[1][0, :, 0] - exact).max()

    assert order_of(error) == pytest.approx(2, abs=0.25)


def test_points_are_interpolated_and_fluxes_can_be_observed():
    observe = {"u": {"at": [[0.13, 0.71], [1, 1]]}, "flux": {"expr": "dx(dy(u))", "at": [[0, 0]]}}
    plane = "a * (1 + x) * (2 + y)"
    spec = pde(
        {"u": "laplacian(u)"}, {"u": {"dirichlet": plane}}, {"u": plane}, {"a": 1}, ["a"], 1, (6, 5), observe=observe
    )
    assert_allclose(linearized(spec, [0.0])[1][0, :, 0], [1.13 * 2.71, 6, 1], rtol=1e-12)


def test_shift_reaches_neighbours_around_a_ring():
    spec = pde(
        {"u": "0 * a"}, {"u": "periodic"}, {"u": "x"}, {"a": 1}, ["a"], 1, 5, observe={"z": {"expr": "shift(u, -2)"}}
    )
    assert_allclose(linearized(spec, [1.0])[0][0], np.roll(np.arange(5) / 5, 2))


def test_a_fine_grid_with_few_unknowns_takes_implicit_steps():
    spec = pde(
        {"u": "nu * laplacian(u)"}, {"u": ZERO}, {"u": "sin(pi * x) * sin(pi * y)"}, {"nu": 1}, ["nu"], 0.2, (41, 41)
    )
    assert "BDF" in model_of(spec).description
    rate = 2 * (80 * np.sin(np.pi / 80)) ** 2
    assert linearized(spec, [0.2])[1].min() == pytest.approx(-0.2 * rate * np.exp(-0.2 * rate), rel=1e-6)


def test_a_derivative_needs_a_boundary():
    with pytest.raises(InputError, match=r"model.boundary.u: a derivative needs 'u' beyond the left side"):
        model_of(pde({"u": "a * dxx(u)"}, {}, {"u": "x"}, {"a": 1}, ["a"], 1, 9))


@pytest.mark.parametrize("boundary", [ZERO, FLAT, "periodic"])
@pytest.mark.parametrize(("nested", "plain"), [("dx(k * dx(u))", "k * dxx(u)"), ("k * dy(dy(u))", "k * dyy(u)")])
def test_a_flux_form_has_three_points(nested, plain, boundary):
    specs = (
        pde({"u": text}, {"u": boundary}, {"u": "x * y"}, {"k": 1}, ["u"], 0.01, (5, 6)) for text in (nested, plain)
    )
    assert_allclose(*(linearized(spec, [0.01])[1] for spec in specs), atol=1e-8)


@pytest.mark.parametrize("points", [11, (7, 5)])
def test_a_varying_diffusivity_lets_nothing_through_a_wall(points):
    rate = "k * dx(sqrt(x) * (1 + u**2) * dx(u))" + " + dy((1 + y) * dy(u))" * isinstance(points, tuple)
    spec = pde({"u": rate}, {"u": FLAT}, {"u": "cos(pi * x) + x"}, {"k": 1}, ["k"], 0.2, points)
    for values in linearized(spec, [0, 0.2]):
        field = values.reshape(2, *np.atleast_1d(points))
        mass = np.trapezoid(field if field.ndim == 2 else np.trapezoid(field))
        assert mass[1] == pytest.approx(mass[0], abs=1e-9)


def test_a_flux_through_a_wall_with_varying_diffusivity_is_of_second_order():
    def error(cells):  # u = exp(x − t)
        sides = {"u": {"left": {"neumann": "-exp(-t)"}, "right": {"neumann": "u"}}}
        rate = {"u": "dx((1 + a * x) * dx(u)) - (2 + a + a * x) * exp(x - t)"}
        values = linearized(pde(rate, sides, {"u": "exp(x)"}, {"a": 3}, ["a"], 0.2, cells + 1), [0.2])[0][0]
        return np.abs(values - np.exp(np.linspace(0, 1, cells + 1) - 0.2)).max()

    assert order_of(error) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("term", ["dxx(D * u)", "dxx(u) + dx(D * u)"])
def test_a_coefficient_field_needs_no_boundary(term):
    def error(cells):  # u = exp(x)
        sides = {"u": {"left": {"neumann": -1}, "right": {"neumann": "e"}}}
        rates = {"u": f"a * ({term}) - (3 + x) * exp(x)", "D": "0"}
        spec = pde(rates, sides, {"u": "exp(x)", "D": "1 + x"}, {"a": 1}, ["a"], 0.2, cells + 1, observe=["u"])
        return np.abs(linearized(spec, [0.2])[0][0] - np.exp(np.linspace(0, 1, cells + 1))).max()

    assert order_of(error) == pytest.approx(2, abs=0.2)
