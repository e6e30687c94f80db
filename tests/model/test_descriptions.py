"""The parts of a model are built from plain descriptions, with no spec."""

import numpy as np
from numpy.testing import assert_allclose

from fsmcli.model.controls import control_spans, describe_controls
from fsmcli.model.description import ModelDescription, ObservableDescription, UnknownDescription
from fsmcli.model.forcing import Forcing
from fsmcli.model.grid import Axis, Dirichlet, Grid, Neumann
from fsmcli.model.initial import StartDescription, StartMaker, StatedValue
from fsmcli.model.observables import Observables
from fsmcli.model.symbols import Symbols
from fsmcli.model.system import system_from_expressions

FORCING = Forcing(start=0.0, end=1.0, step=0.1, inputs={})
UNBOUNDED = UnknownDescription(bounds=(-np.inf, np.inf), log=False)


def rod(unknowns):
    """The heat equation on five nodes, with boundaries that u = x² satisfies."""
    axis = Axis("x", start=0.0, end=1.0, points=5, periodic=False, sides=("left", "right"))
    grid = Grid((axis,), {("u", "left"): Dirichlet("0"), ("u", "right"): Neumann("2")})
    return ModelDescription(
        form="equations",
        state_shapes={"u": grid.shape},
        parameters=("D",),
        inputs=(),
        equations={"u": "D * dxx(u)"},
        defines={},
        grid=grid,
        unknowns=dict.fromkeys(unknowns, UNBOUNDED),
    )


def initial_conditions(symbols, expression):
    initial = {"u": StatedValue("model.initial.u", expression)}
    return StartMaker(symbols, FORCING).make(StartDescription({"D": 3.0}, initial, control_spans(symbols.description)))


def test_a_parabola_has_its_exact_rate_and_observed_values():
    symbols = Symbols(rod(["D"]))
    start = initial_conditions(symbols, "x**2").guess
    system = system_from_expressions(symbols, FORCING)
    assert_allclose(system.rate_at(0.0, start.state, start.parameters), [6, 6, 6, 6])
    observables = Observables(symbols, {"twice": ObservableDescription("2 * u")})
    values = observables.values(FORCING.at(0.0), start.state[None], start.parameters)
    assert_allclose(values[0], 2 * np.linspace(0, 1, 5) ** 2)


def test_a_dirichlet_node_is_not_a_control():
    description = rod(["D", "u"])
    initial = initial_conditions(Symbols(description), "x")
    controls = describe_controls(description, initial.written_controls)
    assert controls.labels == ("D", "u[1]", "u[2]", "u[3]", "u[4]")
    assert_allclose(controls.background, [3, 0.25, 0.5, 0.75, 1])
    assert controls.unknowns[1].axes[0].sides == ("dirichlet", "neumann")


def test_an_initial_state_moves_with_its_unknown_parameter():
    initial = initial_conditions(Symbols(rod(["D"])), "D**2 * x")
    seeds = initial.seeds(np.array([3.0]), np.ones((1, 1)))
    assert_allclose(seeds[:, 0], [1.5, 3, 4.5, 6, 1])
    assert_allclose(initial.gather(np.array([3.0]), np.eye(5)), seeds.T)
