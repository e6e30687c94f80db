"""The same model on a grid with other numbers of nodes."""

from collections.abc import Sequence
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
from fsmcli.spec.expressions import parse

_UNBOUNDED = UnknownDescription(bounds=(-np.inf, np.inf), log=False)
# A periodic field is continued by this many nodes at each end, which is as far as its interpolant looks.
_WRAPPED_NODES = 3


def is_lattice(model: SymbolicModel) -> bool:
    """Whether an equation or an observable counts nodes with `shift`, and so means something else on another grid."""
    observed = model.observables.descriptions
    texts = [*model.symbols.equation_texts.values(), *(each.expression or "0" for each in observed.values())]
    usage = model.symbols.stencil.usage
    return any("shift" in usage.operators(parse(text)) for text in texts)


def regridded(model: SymbolicModel, points: Sequence[int], control: Floats) -> SymbolicModel:
    """The model with so many points along each axis, whose first guess is `control`.

    Expressions are evaluated afresh, and fields that are known only at the nodes are interpolated.
    """
    old = model.symbols.description
    axes = tuple(replace(axis, points=count) for axis, count in zip(old.grid.axes, points, strict=True))
    grid = replace(old.grid, axes=axes)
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
    return _interpolate(values.reshape(state.shape), model.grid, grid)


def _interpolate(values: Floats, old: Grid, new: Grid) -> Floats:
    """By the monotone cubics of Fritsch and Butland (1984), so that a positive coefficient stays positive."""
    from scipy.interpolate import PchipInterpolator

    for index, (axis, new_axis) in enumerate(zip(old.axes, new.axes, strict=True)):
        margin = _WRAPPED_NODES if axis.periodic else 0
        positions = np.arange(-margin, axis.points + margin)
        extended = values.take(positions, index, mode="wrap")
        values = PchipInterpolator(axis.start + axis.spacing * positions, extended, axis=index)(new_axis.nodes)
    return values
