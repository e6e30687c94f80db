"""I1 and I2 against values from a separate implementation."""

import numpy as np
import pytest
from models import CONFIGS, pde
from numpy.testing import assert_allclose

from fsmcli import Experiment

ROWS = [1, 5, 20, 50, 100]
ENDS_UNKNOWN = [
    "model.boundary.u={left: {dirichlet: a}, right: {dirichlet: b}}",
    "model.parameters={Re: 500, a: 0, b: 0}",
    "unknowns=[u, a, b]",
]
PLUME_I1 = [504.100207, 75.233607, 14.786250, 3.940721, 0.807788]
PLUME_I2 = [126947.110345, 2812.787094, 106.054287, 6.989709, 0.212427]


def invariants(source, *settings):
    return Experiment(source, settings).sensitivities()


@pytest.mark.parametrize(
    ("settings", "first", "second", "bump"),
    [
        (
            [],
            [50.479671, 19.971375, 27.986137, 49.917743, 31.434010],
            [1257.698567, 191.832140, 146.700246, 37.451862, 5.337862],
            0.34,
        ),
        (
            ENDS_UNKNOWN,
            [52.609104, 22.826827, 32.489929, 56.396657, 40.141611],
            [1366.278885, 250.797590, 277.723297, 371.303389, 297.977075],
            0.35,
        ),
    ],
)
def test_burgers(settings, first, second, bump):
    result = invariants(CONFIGS / "burgers.yaml", *settings)
    assert_allclose(result["sensitivities/I1"][ROWS], first, rtol=1e-6)
    assert_allclose(result["sensitivities/I2"][ROWS], second, rtol=1e-6)
    assert result.summary["sensitivities"]["I1_peaks"] == [bump]


def test_burgers_has_no_bump_along_the_truth():
    assert invariants(CONFIGS / "burgers.yaml", "linearize=truth").summary["sensitivities"]["I1_peaks"] == []


def test_plume_has_an_exact_i1_and_an_estimated_i2():
    result = invariants(CONFIGS / "advection_diffusion.yaml")
    assert result.summary["sensitivities"]["estimated"] == ["I2"]
    assert "random probes" in result.warnings[0]
    assert_allclose(result["sensitivities/I1"][ROWS], PLUME_I1, rtol=1e-6)
    error = result["sensitivities/I2_std_error"][ROWS]
    assert np.all(np.abs(result["sensitivities/I2"][ROWS] - PLUME_I2) < 4 * error)
    assert np.all(error < 0.15 * np.array(PLUME_I2))


def test_plume_exact_on_request():
    settings = ["sensitivities.invariants=exact", "time={end: 0.05, step: 0.05}", "place=null"]
    result = invariants(CONFIGS / "advection_diffusion.yaml", *settings)
    assert result["sensitivities/I2"][1] == pytest.approx(PLUME_I2[1], rel=1e-6)


def test_probes_are_unbiased_and_their_standard_errors_honest():
    spec = pde(
        {"u": "nu * dxx(u) - u * dx(u)"},
        {"u": "periodic"},
        {"u": "sin(2 * pi * x)"},
        {"nu": 0.02},
        ["u", "nu"],
        0.2,
        40,
    )
    spec["solver"] = {"step": 0.005}
    exact = invariants(spec)
    runs = [invariants(spec, "sensitivities.invariants=estimate", f"seed={seed}") for seed in range(30)]
    for name in ("sensitivities/I1", "sensitivities/I2"):
        scores = [(run[name][3] - exact[name][3]) / run[f"{name}_std_error"][3] for run in runs]
        assert abs(np.mean(scores)) < 0.6
        assert 0.6 < np.std(scores) < 1.5
