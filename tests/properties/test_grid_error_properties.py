"""The estimate of a grid's error against closed forms, and ill-posed equations against eigenvalues."""

import numpy as np
import pytest
from models import fit, linearized, model_of, pde, write_table
from scipy.optimize import least_squares

from fsmcli.sensitivity.posedness import ill_posed_warnings
from fsmcli.spec.load import load
from fsmcli.stages.grid_reports import report_before_fit
from fsmcli.stages.setup import Setup

ZERO = {"dirichlet": 0}
FLAT = {"neumann": 0}
MODES = [
    (ZERO, "sin", np.pi),
    (FLAT, "cos", np.pi),
    ({"left": ZERO, "right": FLAT}, "sin", 1.5 * np.pi),
    ("periodic", "sin", 2 * np.pi),
]


def decaying_mode(rng, diffusivity, tmp_path):
    """The heat equation, and its solution as a function of x, t and the diffusivity. The start may be from a file."""
    boundary, shape, wavenumber = MODES[rng.integers(len(MODES))]
    size = 10 ** rng.uniform(-6, 6)
    points = int(rng.integers(14, 26))

    def exact(x, t, k):
        return size * getattr(np, shape)(wavenumber * x) * np.exp(-k * wavenumber**2 * t)

    initial = f"{size!r} * {shape}({wavenumber!r} * x)"
    if rng.random() < 0.3:
        np.save(tmp_path / "u.npy", exact(np.linspace(0, 1, points, endpoint=boundary != "periodic"), 0, 0))
        initial = {"file": str(tmp_path / "u.npy")}
    return pde({"u": "k * dxx(u)"}, {"u": boundary}, {"u": initial}, {"k": diffusivity}, ["k"], 1, points), exact


def test_the_estimate_is_the_error_against_the_closed_form(rng, tmp_path):
    diffusivity = rng.uniform(0.02, 0.05)
    spec, exact = decaying_mode(rng, diffusivity, tmp_path)
    if rng.random() < 0.5:
        spec["observe"] = {"u": {"at": rng.uniform(0, 1, 5).tolist()}}
    times = np.linspace(0.1, 1, 10)
    setup = Setup(load(spec))
    right = exact(setup.model.outputs.point[:, 0], times[:, None], diffusivity)
    error = np.abs(linearized(spec, times)[0] - right).max() / np.abs(right).max()
    assert report_before_fit(setup).summary["grid_error"] == pytest.approx(error, rel=0.25)


def test_the_shift_leads_to_the_fit_of_the_closed_form(rng, tmp_path):
    spec, exact = decaying_mode(rng, 0.03, tmp_path)
    x = rng.uniform(0.05, 0.45, 12)
    t = rng.uniform(0.3, 1, 12)
    relative_sd = 10 ** rng.uniform(-4, -2)
    logs = np.log(exact(x, t, 0.04)) + relative_sd * rng.normal(size=12)
    spec["data"] = write_table(tmp_path / "data.csv", time=t, x=x, u=np.exp(logs))
    spec["observe"] = {"u": {"transform": "log", "noise": {"sd": relative_sd}}}
    spec["unknowns"] = {"k": {"scale": str(rng.choice(["linear", "log"]))}}
    result = fit(spec)
    summary = result.summary["invert"]

    (right,) = least_squares(lambda k: np.log(exact(x, t, k)) - logs, [0.04], xtol=1e-14).x
    shift = right - summary["estimate"]["k"]
    assert summary["grid_shift"]["k"] == pytest.approx(shift, rel=0.2, abs=3e-5)
    is_warned = any("grid's error exceeds" in warning for warning in result.warnings)
    assert is_warned == (abs(summary["grid_shift"]["k"]) > summary["std"]["k"])


def is_flagged(equations, parameters, points):
    boundary = dict.fromkeys(equations, ZERO)
    spec = pde(equations, boundary, dict.fromkeys(equations, "x"), parameters, ["a"], 0.01, points)
    model = model_of(spec, "solver.method=cvodes")
    return bool(ill_posed_warnings(model, model.controls.background, "first guess"))


def test_cross_diffusion_is_flagged_if_an_eigenvalue_is_negative(rng):
    matrix = rng.normal(size=(2, 2)) + 0.5 * np.eye(2)
    equations = {"u": "dx(a * dx(u) + b * dx(v) - 5 * x * u) + 9 * v", "v": "c * dxx(u) + d * dxx(v) - 3 * dx(u) - v"}
    parameters = dict(zip("abcd", matrix.ravel().tolist(), strict=True))
    assert is_flagged(equations, parameters, 7) == (np.linalg.eigvals(matrix).real.min() < 0)
