"""What `check` and `invert` say of the grid's error and of ill-posed equations."""

import re

import numpy as np
import pytest
from models import fit, model_of, pde, write_table
from scipy.special import erfc

from fsmcli import Experiment
from fsmcli.model.regrid import jumps_in_space
from fsmcli.sensitivity.posedness import ill_posed_warnings

ZERO = {"dirichlet": 0}
TIMES = np.linspace(0.05, 0.6, 12)


def drifting_wave(tmp_path, equation="D * dxx(u) - v * dx(u)", points=16):
    """Exact readings of a wave with v = 1 and D = 0.01, whose noise is said to be 0.01."""
    values = np.sin(2 * np.pi * (0.5 - TIMES)) * np.exp(-0.01 * 4 * np.pi**2 * TIMES)
    data = write_table(tmp_path / "wave.csv", time=TIMES, x=np.full(12, 0.5), u=values)
    sections = {"data": data, "observe": {"u": {"noise": {"sd": 0.01}}}}
    parameters = {"v": 0.9, "D": 0.02}
    return pde(
        {"u": equation}, {"u": "periodic"}, {"u": "sin(2 * pi * x)"}, parameters, ["v", "D"], 0.6, points, **sections
    )


def test_a_fit_says_how_many_nodes_would_do_and_they_do(tmp_path):
    coarse = fit(drifting_wave(tmp_path))
    summary = coarse.summary["invert"]
    assert summary["estimate"]["v"] > 1.02
    assert summary["estimate"]["v"] + summary["grid_shift"]["v"] == pytest.approx(1, abs=2e-3)
    (warning,) = [warning for warning in coarse.warnings if "grid" in warning]
    points = int(re.search(r"v would move by about -0.02.*About (\d+) nodes, in place of 16", warning)[1])
    fine = fit(drifting_wave(tmp_path, points=points))
    summary = fine.summary["invert"]
    assert not any("grid" in warning for warning in fine.warnings)
    assert 0.25 < (summary["estimate"]["v"] - 1) / summary["std"]["v"] < 0.75


def test_a_study_warns_of_the_cases_whose_grid_is_too_coarse(tmp_path):
    spec = drifting_wave(tmp_path) | {"study": {"vary": {"model.grid.x.points": [16, 100]}}}
    (warning,) = [warning for warning in Experiment(spec, jobs=1).study().warnings if "grid's error" in warning]
    assert warning.startswith("model.grid.x.points = 16: The grid's error exceeds")


@pytest.mark.parametrize("offset", [0.33, 0.5, 0.9])
def test_the_error_of_a_jump_between_nodes_is_that_of_its_closed_form(offset, tmp_path):
    edge = (14 + offset) / 30
    values = erfc((0.55 - edge) / (2 * np.sqrt(0.02 * TIMES))) / 2
    data = write_table(tmp_path / "front.csv", time=TIMES, x=np.full(12, 0.55), u=values)
    initial = {"u": f"x < {edge}"}
    spec = pde({"u": "k * dxx(u)"}, {"u": {"neumann": 0}}, initial, {"k": 0.01}, ["k"], 0.6, 31, data=data)
    summary = fit(spec).summary["invert"]
    assert summary["grid_shift"]["k"] == pytest.approx(0.02 - summary["estimate"]["k"], rel=0.2)


@pytest.mark.parametrize(
    ("rate", "jumps"), [("where(x > 0, 1, 2)", False), ("where(x > 0.4, 1, 2)", True), ("t > 0.4", False)]
)
def test_only_a_switch_inside_the_domain_is_a_jump(rate, jumps):
    spec = pde({"u": f"k * dxx(u) + ({rate})"}, {"u": ZERO}, {"u": 0}, {"k": 0.01}, ["k"], 1, 5)
    assert jumps_in_space(model_of(spec).symbolic) == jumps


def test_a_fit_says_which_step_would_do_and_it_does(tmp_path):
    def fitted(step):
        spec = {
            "model": {"equations": {"x": "-k * x"}, "initial": {"x": 1}, "parameters": {"k": 1}},
            "unknowns": ["k"],
            "time": {"end": 0.6, "step": 0.05},
            "solver": {"method": "euler", "step": step},
            "observe": {"x": {"noise": {"sd": 0.01}}},
            "data": write_table(tmp_path / "decay.csv", time=TIMES, x=np.exp(-2 * TIMES)),
        }
        return fit(spec)

    (warning,) = fitted(0.05).warnings
    shift, step = map(float, re.search(r"k would move by about (\S+) .* a step of about (\S+)\.$", warning).groups())
    assert shift == pytest.approx(2 - (1 - np.exp(-2 * 0.05)) / 0.05, rel=0.1)
    finer = fitted(step)
    assert not finer.warnings
    assert abs(finer.summary["invert"]["estimate"]["k"] - 2) < finer.summary["invert"]["std"]["k"]


def test_an_upwind_difference_is_a_lattice_and_its_negative_diffusivity_is_flagged(tmp_path):
    spec = drifting_wave(tmp_path, "D * dxx(u) - v * (u - shift(u, -1)) * 16")
    result = fit(spec)
    assert result.summary["invert"]["grid_shift"] is None
    text = " ".join(result.warnings)
    assert re.search(r"'u' is ill-posed.*The cause is the fitted D = -0.02.*error is unknown.*upwind", text)
    summary = Experiment(spec).check().summary["check"]
    assert summary["grid_error"] is None
    assert "shift" in summary["grid_error_detail"]


def test_the_shift_of_a_field_is_that_of_its_closed_form(tmp_path):
    x = np.linspace(0, 1, 9)[1:-1]
    data = write_table(tmp_path / "rod.csv", time=np.ones(7), x=x, u=np.sin(np.pi * x) * np.exp(-0.01 * np.pi**2))
    sections = {"data": data, "observe": {"u": {"noise": {"sd": 1e-4}}}}
    result = fit(pde({"u": "0.01 * dxx(u)"}, {"u": ZERO}, {"u": 0}, {}, ["u"], 1, 9, **sections))
    errors = np.abs(result["invert/estimate"] - np.sin(np.pi * x)) / result["invert/std"]
    assert result.summary["invert"]["grid_shift_in_std"] == pytest.approx(errors.max(), rel=0.6)
    assert any("a node of u would move" in warning for warning in result.warnings)


@pytest.mark.parametrize("form", ["equations", "updates"])
def test_coarser_grids_serve_a_large_model_and_a_map(form):
    points = (48, 47) if form == "equations" else (17, 13)
    step = "k * laplacian(u)" if form == "equations" else "u + 0.1 * k * laplacian(u)"
    spec = pde({"u": step}, {"u": ZERO}, {"u": "sin(pi * x) * sin(pi * y)"}, {"k": 1e-3}, ["k"], 1, points)
    spec["model"][form] = spec["model"].pop("equations")
    rate = sum((2 * cells * np.sin(np.pi / (2 * cells))) ** 2 for cells in np.subtract(points, 1))
    summary = Experiment(spec).check().summary["check"]
    assert summary["grid_error"] == pytest.approx(1e-3 * (2 * np.pi**2 - rate), rel=0.3)


@pytest.mark.parametrize(
    ("equations", "ill_posed"),
    [
        ({"u": "-a * 1e-3 * dxx(u) - dx(u) - 50 * u"}, True),
        ({"u": "a * dx((0.7 - x) * dx(u))"}, True),
        ({"u": "a * 1e-3 * (0.5 - t) * dxx(u)"}, True),
        ({"u": "a * 1e-3 * dx((1.5 - u) * dx(u)) + 1"}, True),
        ({"u": "a * 1e-6 * dxx(dxx(u)) + dxx(u) / 100"}, True),
        ({"u": "w", "w": "-a * 1e-3 * dxx(u)"}, True),
        ({"u": "dx(w)", "w": "-a * 0.01 * dx(u)"}, True),
        ({"u": "a * 1e-3 * (laplacian(u) + 3 * dx(dy(u)))"}, True),
        ({"u": "a * 1e-3 * (laplacian(u) + dx(dy(u)))"}, False),
        ({"u": "w", "w": "a * dxx(u)"}, False),
        ({"u": "w", "w": "-a * 1e-3 * dxx(dxx(u))"}, False),
        ({"u": "-a * dx(x * u) + 3 * u"}, False),
        ({"u": "-u * dx(u) - a * 0.01 * dxx(u) - 1e-4 * dxx(dxx(u))"}, False),
        ({"u": "a * 1e-3 * dx(dxx(u))"}, False),
        ({"u": "a * 0.01 * dxx(w)", "w": "-0.01 * dxx(u)"}, False),
    ],
)
def test_short_waves_that_grow_without_bound_are_flagged(equations, ill_posed):
    points = (5, 5) if "dy" in equations["u"] else 8
    boundary = dict.fromkeys(equations, "periodic")
    model = model_of(pde(equations, boundary, dict.fromkeys(equations, 1), {"a": 1}, ["a"], 1, points))
    assert bool(ill_posed_warnings(model, model.controls.background, "first guess")) == ill_posed
