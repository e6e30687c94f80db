"""Taylor and transpose tests, and the agreement of paths that must coincide."""

import numpy as np
import pytest
from models import CONFIGS, linearized, model_of, ode, pde
from numpy.testing import assert_allclose

from fsmcli import Experiment, machine
from fsmcli.sensitivity import checks
from fsmcli.sensitivity.predictor import ModelLinearization
from fsmcli.solvers.fixed import trajectory

REACTION = pde(
    {"u": "d * laplacian(u) - u * v**2 + where(t < 0.123, f, 0)", "v": "d * dxx(v) + u * v**2 - dy(v)"},
    {"u": {"dirichlet": "f * (1 + t)"}, "v": {"neumann": "f"}},
    {"u": "1 + sin(3 * x) * y", "v": "f + x * y"},
    {"d": 0.01, "f": 0.4},
    ["f", "u", "d"],
    0.4,
    (7, 6),
    observe={"z": {"expr": "u * v + f", "at": [[0.3, 0.4], [0.9, 0.1]]}, "v": {"transform": "log", "every": 2}},
)
TIMES = [0.0, 0.05, 0.1234, 0.2, 0.21, 0.4]
SMALL_CONFIGS = sorted(path for path in CONFIGS.glob("*.yaml") if "large" not in path.stem)


@pytest.mark.parametrize("config", SMALL_CONFIGS, ids=lambda path: path.stem)
def test_every_shipped_config_passes_its_checks(config):
    result = Experiment(config).check()
    outcomes = {check["name"]: check["passed"] for check in result.summary["check"]["checks"]}
    assert outcomes["Taylor test"] and outcomes["adjoint test"] and result.failure is None


def test_the_taylor_test_fails_on_a_wrong_jacobian(monkeypatch):
    right = ModelLinearization.apply
    monkeypatch.setattr(ModelLinearization, "apply", lambda self, directions: 1.01 * right(self, directions))
    assert "Taylor test" in Experiment(CONFIGS / "decay.yaml").check().failure


@pytest.mark.parametrize("column", range(3))
def test_the_taylor_test_names_a_single_column_that_is_one_percent_wrong(monkeypatch, column):
    right = ModelLinearization.apply

    def wrong(self, directions):
        scaled = directions.copy()
        scaled[column] *= 1.01
        return right(self, scaled)

    monkeypatch.setattr(ModelLinearization, "apply", wrong)
    config = CONFIGS / "pharmacokinetics.yaml"
    assert f"Taylor test (for {model_of(config).controls.labels[column]}," in Experiment(config).check().failure


def test_a_large_problem_is_tested_in_groups_and_the_wrong_column_of_one_is_named(monkeypatch):
    monkeypatch.setattr(checks, "_MOST_RUNS", 1)
    rates = {f"k{index}": 1 + index / 10 for index in range(20)}
    states = [f"x_{rate}" for rate in rates]
    spec = ode({f"x_{rate}": f"-{rate} * x_{rate}" for rate in rates}, dict.fromkeys(states, 1), rates, list(rates), 1)
    assert "in 8 groups" in Experiment(spec).check().summary["check"]["checks"][0]["detail"]
    right = ModelLinearization.apply
    errors = np.where(np.arange(20) == 4, 1.01, 1)[:, None]
    monkeypatch.setattr(ModelLinearization, "apply", lambda self, directions: right(self, errors * directions))
    assert "Taylor test (for k4," in Experiment(spec).check().failure


def test_check_names_a_step_that_is_too_coarse():
    spec = ode({"x": "a * x"}, {"x": 1}, {"a": 1}, ["a"], 2, solver={"method": "euler", "step": 0.2})
    assert "use a step below" in Experiment(spec).check().failure


@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [(f"{{method: {name}, step: 0.02}}", 1e-12) for name in ("euler", "ssprk3", "rk4", "rk8")]
    + [("{method: cvodes}", 1e-5)],
)
@pytest.mark.parametrize("columns", [1, 19])
def test_backward_sweep_is_the_transpose_and_tangents_are_derivatives(solver, tolerance, columns):
    model = model_of(REACTION, f"solver={solver}")
    predictor, control = model.select(model.outputs.at(TIMES)), model.controls.background
    found, generator = predictor.linearize(control), np.random.default_rng(1)
    directions = control[:, None] * generator.normal(size=(len(control), columns))
    image = found.apply(directions)
    weights = generator.normal(size=image.shape)
    assert_allclose(found.transpose(weights).T @ directions, weights.T @ image, atol=tolerance * np.linalg.norm(image))
    step = 1e-4 * directions[:, 0]
    assert_allclose(
        (predictor.predict(control + step).values - predictor.predict(control - step).values) / 2e-4,
        image[:, 0],
        atol=1e-3,
    )


def test_the_kernel_agrees_with_cvodes():
    by_kernel = linearized(REACTION, TIMES, "solver={method: rk4, step: 0.002}")[1]
    assert_allclose(by_kernel, linearized(REACTION, TIMES, "solver={method: cvodes}")[1], atol=2e-6)


def test_checkpoints_and_threads_change_nothing(monkeypatch):
    def both_ways():
        model = model_of(REACTION, "solver={method: ssprk3, step: 0.004}")
        found = model.select(model.outputs.at(TIMES)).linearize(model.controls.background)
        return found.matrix(), found.transpose(found.matrix())

    kept = both_ways()
    for name, value in (("KEPT_BYTES", 0), ("CHUNK_BYTES", 40_000), ("CHECKPOINTS", 3)):
        monkeypatch.setattr(trajectory, name, value)
    with machine.limit_threads(1):
        replayed = both_ways()
    assert all(map(np.array_equal, kept, replayed))


def test_stiff_adjoint_with_switches():
    equations = {"A": "where(t < 1, r, 0) - k * A", "B": "k * A - c * B**2"}
    model = model_of(ode(equations, {"A": "r / k", "B": 1}, {"r": 2, "k": 1e5, "c": 0.5}, ["r", "k", "c", "B"], 3))
    found = model.select(model.outputs.at([0.5, 1.0, 3.0])).linearize(model.controls.background)
    scale = model.controls.background[:, None]
    assert_allclose(scale * found.transpose(np.eye(6)), scale * found.matrix().T, atol=1e-6)
