"""Stencils against finite volumes written out in NumPy, and field priors against dense algebra."""

import numpy as np
import pytest
from models import linearized, pde
from numpy.testing import assert_allclose

from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup

DIRICHLET = {"dirichlet": 1}
FLAT = {"neumann": 0}
SIDES = ("left", "right", "bottom", "top")
# Equations of a field w that u does not read. Some of them read u.
BYSTANDERS = ("dxx(w)", "-dxx(dxx(w))", "dx(dxx(w))", "dx(u * dx(w))", "dxx(dxx(u))", "shift(w, 1) - w", "0")


def with_bystander(rng, spec):
    """The same spec with one more field, of a random equation and boundary, before or after the others."""
    model = spec["model"]
    sides = SIDES[: 2 * len(model["grid"])]
    equations = [*model["equations"].items()]
    equations.insert(rng.integers(len(equations) + 1), ("w", str(rng.choice(BYSTANDERS))))
    boundary = {side: DIRICHLET if rng.random() < 0.7 else FLAT for side in sides}
    changes = {
        "equations": dict(equations),
        "boundary": model["boundary"] | {"w": boundary},
        "initial": model["initial"] | {"w": "1 + x**2"},
    }
    return spec | {"model": model | changes}


def start_of(spec):
    """The time derivative of u at its evolving nodes, and every observable at every node, both at the start."""
    symbolic = Setup(load(spec)).symbolic
    start = symbolic.initial.guess
    (span,) = [state.span for state in symbolic.states if state.name == "u"]
    rate = symbolic.system.rate_at(0.0, start.state, start.parameters)[span]
    observed = symbolic.observables.values(symbolic.forcing.at(0.0), start.state[None], start.parameters)
    return rate, observed


def assert_no_gain(rate, shape):
    gain = rate.reshape(shape)
    for _ in shape:
        gain = np.trapezoid(gain)
    assert abs(gain) < 1e-12 * np.abs(rate).sum()


def test_a_closed_column_is_the_finite_volume_scheme(rng):
    points = int(rng.integers(6, 12))
    u, diffusivity = rng.uniform(0.5, 2, (2, points))
    drift = rng.normal()
    equations = {"u": "dx(K * dx(u) - c * u)", "K": "0"}
    boundary = {"u": {"left": {"neumann": "-c * u / K"}, "right": {"neumann": "c * u / K"}}}
    initial = {"u": u.tolist(), "K": diffusivity.tolist()}
    spec = pde(equations, boundary, initial, {"c": drift}, ["c"], 1, points, observe=["u"])

    spacing = 1 / (points - 1)
    fluxes = (diffusivity[1:] + diffusivity[:-1]) / 2 * np.diff(u) / spacing - drift * (u[1:] + u[:-1]) / 2
    widths = spacing * np.r_[0.5, np.ones(points - 2), 0.5]
    rate, _ = start_of(with_bystander(rng, spec))
    assert_allclose(rate, np.diff(np.r_[0, fluxes, 0]) / widths, atol=1e-9)


@pytest.mark.parametrize(
    ("flux", "outward"),
    [
        ("(1 + x + u**2) * D(u)", "0"),
        ("K * D(u) - c * u", "SIGN * c * u / K"),
        ("K * D(u) + c * u * phi", "-SIGN * c * u * phi / K"),
        ("K * (1 + x) * D(u**3 - u - 0.01 * laplacian(u))", "0"),
    ],
    ids=["nonlinear", "drift", "drift by a held field", "fourth order"],
)
def test_a_closed_domain_keeps_its_mass(rng, flux, outward):
    shape = tuple(rng.integers(6, 9, rng.integers(1, 3)).tolist())
    operators = ["dx", "dy"][: len(shape)]
    equation = " + ".join(f"{operator}({flux.replace('D', operator)})" for operator in operators)
    walls = {}
    for index, side in enumerate(SIDES[: 2 * len(shape)]):
        sign = "1" if index % 2 else "(-1)"
        walls[side] = {"neumann": outward.replace("SIGN", sign)}
    equations = {"u": equation, "K": "0", "phi": "laplacian(phi) + u"}
    initial = {name: rng.uniform(0.5, 2, shape).ravel().tolist() for name in equations}
    spec = pde(equations, {"u": walls, "phi": DIRICHLET}, initial, {"c": rng.normal()}, ["c"], 1, shape, observe=["u"])

    assert_no_gain(start_of(with_bystander(rng, spec))[0], shape)


@pytest.mark.parametrize("drift", ["AXIS * (1 - AXIS**2) * (1 + x) * u", "c * phi * u**2", "phi * (1 + K) * u"])
def test_a_drift_that_stops_at_the_walls_keeps_the_mass_outside_the_flux_too(rng, drift):
    shape = tuple(rng.integers(6, 9, rng.integers(1, 3)).tolist())
    terms = [f"d{axis}({drift.replace('AXIS', axis)})" for axis in "xy"[: len(shape)]]
    equations = {"u": " - ".join(["c * laplacian(u)", *terms]), "K": "0", "phi": "laplacian(phi) + u"}
    initial = {name: rng.uniform(0.5, 2, shape).ravel().tolist() for name in equations}
    if "K" not in drift:
        del equations["K"], initial["K"]
    spec = pde(equations, {"u": FLAT, "phi": {"dirichlet": 0}}, initial, {"c": 0.3}, ["c"], 1, shape, observe=["u"])
    assert_no_gain(start_of(with_bystander(rng, spec))[0], shape)


def test_a_drift_through_open_walls_is_of_second_order(rng):
    """The steady state of u'' = ((a + x²) u)' + source is made to be exp(x)."""
    speed = rng.uniform(0.5, 2)
    equations = {"u": "dxx(u) - dx((a + x**2) * u) + (a + x**2 + 2 * x - 1) * exp(x) - 5 * (u - exp(x))"}
    boundary = {"u": {"left": {"neumann": "-u"}, "right": {"neumann": "u"}}}
    errors = []
    for points in (21, 41):
        spec = pde(equations, boundary, {"u": "exp(x)"}, {"a": speed}, ["a"], 5, points)
        errors.append(np.abs(linearized(spec, np.array([5.0]))[0] - np.exp(np.linspace(0, 1, points))).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


def test_a_field_that_is_not_read_changes_no_rate_and_no_observable(rng):
    points = int(rng.integers(7, 12))
    equation = rng.choice(["dx((1 + u**2) * dx(u) - a * u)", "a * shift(u, -2) + dxx(u)", "dx(u) - dxx(dxx(u))"])
    boundary = {side: DIRICHLET if rng.random() < 0.5 else {"neumann": "-a * u"} for side in SIDES[:2]}
    observe = {"slope": {"expr": "dx(u)"}, "curve": {"expr": "dxx(u)"}, "gain": {"expr": "dx(u * dx(u))"}}
    initial = {"u": rng.uniform(0.5, 2, points).tolist()}
    spec = pde({"u": str(equation)}, {"u": boundary}, initial, {"a": 0.7}, ["a"], 1, points, observe=observe)
    for alone, beside in zip(start_of(spec), start_of(with_bystander(rng, spec)), strict=True):
        assert_allclose(beside, alone, rtol=1e-12, atol=1e-12)


def prior_covariance(boundary, shape, prior):
    unknowns = {"u": {"prior": prior}}
    setup = Setup(load(pde({"u": "0"}, boundary, {"u": 1}, {}, unknowns, 1, shape)))
    guess = setup.controls.background
    root = setup.prior.apply(guess, np.eye(len(guess)))
    covariance = root @ root.T
    assert_allclose(setup.prior.prior_variance(guess), np.diag(covariance), rtol=1e-9)
    return covariance


def random_prior(rng):
    return {"sd": rng.lognormal(), "length": 10 ** rng.uniform(-1.5, 0.5), "smoothness": rng.uniform(1, 6)}


def test_without_a_dirichlet_side_the_prior_has_its_sd_at_every_node(rng):
    shape = tuple(rng.integers(4, 12, 2).tolist())
    boundaries = [{}, {"u": FLAT}, {"u": "periodic"}, {"u": {"left": "periodic", "right": "periodic", **FLAT}}]
    prior = random_prior(rng)
    covariance = prior_covariance(boundaries[rng.integers(4)], shape, prior)
    assert_allclose(np.sqrt(np.diag(covariance)), prior["sd"], rtol=1e-7)


def test_the_priors_correlations_are_those_of_its_cosines(rng):
    points = int(rng.integers(4, 30))
    prior = random_prior(rng)
    wavenumbers = np.pi * np.arange(points)
    spectrum = (1 + (prior["length"] * wavenumbers) ** 2 / prior["smoothness"]) ** -prior["smoothness"]
    spectrum[[0, -1]] /= 2
    cosines = np.cos(np.outer(np.linspace(0, 1, points), wavenumbers))
    expected = cosines * spectrum @ cosines.T
    expected *= prior["sd"] ** 2 / np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(prior_covariance({}, points, prior), expected, atol=1e-7 * prior["sd"] ** 2)


def test_beside_a_dirichlet_side_the_priors_sd_does_not_rise_at_the_others(rng):
    side = str(rng.choice(SIDES))
    prior = random_prior(rng) | {"length": rng.uniform(0.05, 0.15), "smoothness": 3}
    covariance = prior_covariance({"u": {side: DIRICHLET, **FLAT}}, (16, 16), prior)
    variance = np.diag(covariance).reshape((15, 16) if side in SIDES[:2] else (16, 15))
    turns = {"left": 0, "right": 2, "bottom": -1, "top": 1}[side]
    variance = np.rot90(variance, turns)
    assert variance.mean() == pytest.approx(prior["sd"] ** 2)
    assert_allclose(variance, variance[:, :1] * np.ones(16), rtol=1e-7)
    assert_allclose(variance[8:], variance[-1, 0], rtol=0.01)
    assert variance[0, 0] < variance[-1, 0]
