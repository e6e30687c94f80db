"""The same model on a grid with other numbers of nodes."""

from dataclasses import replace

import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.controls import describe_controls
from fsmcli.model.description import InitialValue, ObservableDescription, UnknownDescription
from fsmcli.model.grid import Grid
from fsmcli.model.initial import InitialConditions, initial_graph
from fsmcli.model.observables import Observables
from fsmcli.model.symbolic_model import SymbolicModel
from fsmcli.model.symbols import State, Symbols
from fsmcli.model.system import system_from_expressions
from fsmcli.spec.expressions import Call, Name, Node, Number, parse

_UNBOUNDED = UnknownDescription(bounds=(-np.inf, np.inf), log=False)
# A cubic that departs from the straight line by more than this share of its value is overshooting at a jump.
_OVERSHOOT = 0.5
_JUMPS = frozenset(["<", "<=", ">", ">=", "sign", "heaviside", "floor", "ceil", "mod"])


def is_lattice(model: SymbolicModel) -> bool:
    """Whether an equation or an observable counts nodes with `shift`, and so means something else on another grid."""
    observed = model.observables.descriptions
    texts = [*model.symbols.equation_texts.values(), *(each.expression or "0" for each in observed.values())]
    texts += _texts_of_events(model)
    usage = model.symbols.stencil.usage
    return any("shift" in usage.operators(parse(text)) for text in texts)


def jumps_in_space(model: SymbolicModel) -> bool:
    """Whether an initial value or an equation switches on a coordinate. A grid moves such an edge to between nodes."""
    description = model.symbols.description
    usage = model.symbols.stencil.usage
    # A comparison with a side, as in where(x > 0, …) for a radius, is no jump inside the domain.
    sides = [{Name(name), Number(nodes[end])} for name, nodes in model.grid.nodes.items() for end in (0, -1)]

    def jumps(node: Node) -> bool:
        if not isinstance(node, Call) or set(node.args) in sides:
            return False
        if node.function in _JUMPS and not usage.names(node).isdisjoint(model.grid.nodes):
            return True
        return any(map(jumps, node.args))

    texts = [*description.initial_texts.values(), *description.equations.values(), *description.defines.values()]
    texts += _texts_of_events(model)
    return any(jumps(parse(text)) for text in texts)


def _texts_of_events(model: SymbolicModel) -> list[str]:
    return [change.text for event in model.symbols.description.events for change in event.changes]


def regridded(model: SymbolicModel, shape: tuple[int, ...], control: Floats) -> SymbolicModel:
    """The model with so many points along each axis, whose first guess is `control`.

    Expressions are evaluated afresh, and fields that are known only at the nodes are interpolated.
    """
    old = model.symbols.description
    grid = old.grid.with_shape(shape)
    unknowns = dict.fromkeys(old.unknowns, _UNBOUNDED)
    description = replace(old, grid=grid, state_shapes=dict.fromkeys(old.state_shapes, grid.shape), unknowns=unknowns)
    symbols = Symbols(description)
    graphs = {}
    for state, old_state in zip(symbols.states, model.states, strict=True):
        key = f"model.initial.{state.name}"
        graphs[key] = initial_graph(symbols, state, key, _initial_value(model, old_state, control, grid))
    parameters = model.initial.at(control).parameters
    initial = InitialConditions(symbols, model.forcing, parameters, graphs, model.initial.condition_indices)
    observed = {name: ObservableDescription(text) for name, text in model.observables.texts.items()}
    return replace(
        model,
        symbols=symbols,
        system=system_from_expressions(symbols, model.forcing),
        initial=initial,
        truth=None,
        controls=describe_controls(description, initial.control),
        observables=Observables(symbols, observed),
    )


def _initial_value(model: SymbolicModel, state: State, control: Floats, grid: Grid) -> InitialValue:
    description = model.symbols.description
    is_estimated = state.name in description.unknowns and not np.array_equal(control, model.initial.control)
    if state.name in description.initial_texts and not is_estimated:
        return description.initial_texts[state.name]
    start = model.initial.at(control)
    at_every_node = model.observables_of({state.name: None}).values
    values = at_every_node(model.forcing.at(model.forcing.start), start.state[None], start.parameters)
    return _interpolate(values[0], model.grid, grid)


def _interpolate(values: Floats, old: Grid, new: Grid) -> Floats:
    """By cubics, or by straight lines where those overshoot, so that a positive coefficient stays positive."""
    points = new.points()
    taps = (old.interpolation(points), old.interpolation(points, cubic=True))
    linear, cubic = (np.sum(weights * values[nodes], axis=1) for nodes, weights in taps)
    return np.asarray(np.where(np.abs(cubic - linear) <= _OVERSHOOT * np.abs(linear), cubic, linear))
