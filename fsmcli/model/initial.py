"""From the control to the start of a run: its initial state and its parameters.

Sizes: p controls, n evolving values in the state vector, q unknown parameters, k columns.
"""

from collections.abc import Mapping, Sequence
from math import prod

import casadi as ca
import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.model.compiled import Symbolic
from fsmcli.model.description import InitialValue
from fsmcli.model.equilibration import before_start
from fsmcli.model.forcing import Forcing
from fsmcli.model.symbols import State, Symbols
from fsmcli.model.system import Start

_ROUND_OFF = 1e-12
"""Two ways to write one initial field agree to this fraction of its size."""


def initial_graph(symbols: Symbols, state: State, key: str, value: InitialValue) -> Symbolic:
    """A state's evolving values at the start, as a graph in the forcing and the parameters."""
    if isinstance(value, str):
        return symbols.where_free(key, value, state)
    if isinstance(value, tuple):
        entries = symbols.stack(*(symbols.without_grid(key, text) for text in value))
    else:
        entries = symbols.kind(ca.DM(value.ravel()))
    size = prod(state.shape)
    if entries.numel() != size:
        cause = f"it has {entries.numel()} values, and '{state.name}' has {size}"
        raise bad_input(key, cause, "Give one value for each.")
    return entries[state.free.tolist()]


class InitialConditions:
    """The map from the control c, (p,), to (initial state, parameters), with its derivative and the transpose.

    An unknown state or parameter is a part of c. A state that is not unknown is x₀ = g(parameters), so it moves
    with the unknown parameters θ by ∂g/∂θ. A *seed* is a perturbation of the initial state and of θ, stacked as
    (n + q, k): the initial value of the forward sensitivities.
    """

    def __init__(
        self,
        symbols: Symbols,
        forcing: Forcing,
        parameters: Floats,
        graphs: Mapping[str, Symbolic],
        condition_indices: Sequence[int],
    ) -> None:
        """`graphs` holds the `initial_graph` of each state in their order, under its key in the spec."""
        self._symbols = symbols
        self._size = symbols.size
        self._forcing_at_start = forcing.at(forcing.start)
        self.parameters = parameters
        """All the parameters, with the unknown ones at their first guess."""
        self.condition_indices = list(condition_indices)
        """The parameters that an experimental condition sets."""

        graphs = {key: before_start(symbols, forcing, graph) for key, graph in graphs.items()}
        self._initial_function = symbols.function(symbols.stack(*graphs.values()))
        derived = _without_unknown_states(symbols, list(graphs.values()))
        self._derivative = symbols.jacobian(derived)
        self._depends_on_parameters = symbols.depends(derived, symbols.parameters)
        self.guess = Start(self._initial_state(parameters), parameters)
        for key, state in zip(graphs, symbols.states, strict=True):
            is_finite = np.isfinite(self.guess.state[state.span])
            if not is_finite.all():
                cause = f"the initial value is not finite{symbols.at_node(state.span.start + int(is_finite.argmin()))}"
                raise bad_input(key, cause, "Check for a division by 0 or a log of 0.")

        self._seed_rows = _seed_rows(symbols)
        self._is_state = self._seed_rows < self._size
        self.control = self.control_of(self.guess)

    @property
    def affine(self) -> bool:
        """Whether the start is an affine function of the control."""
        return self._derivative.affine

    def is_unknown(self, state: State) -> bool:
        """Whether a state's initial value is an unknown, or depends on one."""
        rows = np.concatenate([self._seed_rows, self._derivative.rows])
        return bool(np.any((state.span.start <= rows) & (rows < state.span.stop)))

    def at(self, control: Floats, conditions: Floats | None = None) -> Start:
        """The start of a run. `conditions` holds the values of the parameters at `condition_indices`."""
        parameters = self.parameters.copy()
        parameters[self._symbols.unknown_indices] = control[~self._is_state]
        if conditions is not None:
            parameters[self.condition_indices] = conditions
        state = self._initial_state(parameters) if self._depends_on_parameters else self.guess.state.copy()
        state[self._seed_rows[self._is_state]] = control[self._is_state]
        return Start(state, parameters)

    def control_of(self, start: Start) -> Floats:
        """The values that the unknowns have in a start, (p,)."""
        unknown_parameters = start.parameters[self._symbols.unknown_indices]
        return np.concatenate([start.state, unknown_parameters])[self._seed_rows]

    def differences(self, other: "InitialConditions") -> list[str]:
        """The parameters, or else the states, in which the start of `other` is not ours at its control."""
        ours = self.at(other.control)
        theirs = other.guess
        names = self._symbols.parameter_names
        parameters = [names[index] for index in np.flatnonzero(ours.parameters != theirs.parameters)]
        if parameters:
            return parameters
        gaps = np.abs(ours.state - theirs.state)
        sizes = np.abs(theirs.state)
        algebraic = self._symbols.description.algebraic
        states = [state for state in self._symbols.states if state.name not in algebraic]
        return [state.name for state in states if gaps[state.span].max() > _ROUND_OFF * sizes[state.span].max()]

    def seeds(self, start: Start, directions: Floats) -> Floats:
        """The seeds of some directions of the control, (p, k) → (n + q, k)."""
        varied = self._symbols.varied
        seeds = np.zeros((varied.numel(), directions.shape[1]))
        seeds[self._seed_rows] = directions
        if self._depends_on_parameters:
            seeds[: self._size] += self._parameter_jacobian(start) @ seeds[self._size :]
        return seeds

    def as_graphs(self, control: Symbolic, conditions: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic]:
        """`at` and `seeds` for scalar symbols: the state, the parameters, and the sparse seeds of every control."""
        parameters = ca.SX(ca.DM(self.parameters.reshape(-1, 1)))
        parameter_controls = np.flatnonzero(~self._is_state).tolist()
        state_controls = np.flatnonzero(self._is_state).tolist()
        parameters[self._symbols.unknown_indices.tolist(), 0] = control[parameter_controls, 0]
        parameters[self.condition_indices, 0] = conditions
        arguments = (self._forcing_at_start.T, np.zeros(self._size), parameters)
        state = ca.densify(self._initial_function.function(*arguments))
        state[self._seed_rows[state_controls].tolist(), 0] = control[state_controls, 0]
        varied = ca.vertcat(state, control[parameter_controls, 0])
        return state, parameters, ca.jacobian(varied, control)

    def gather(self, start: Start, adjoint: Floats) -> Floats:
        """The transpose of `seeds`, (n + q, k) → (p, k). It overwrites `adjoint`."""
        if self._depends_on_parameters:
            adjoint[self._size :] += self._parameter_jacobian(start).T @ adjoint[: self._size]
        return adjoint[self._seed_rows]

    def _initial_state(self, parameters: Floats) -> Floats:
        unused_state = np.zeros((1, self._size))
        state: Floats = self._initial_function(self._forcing_at_start, unused_state, parameters)[0]
        return state

    def _parameter_jacobian(self, start: Start) -> Floats:
        """∂g/∂θ, (n, q). The rows of the unknown states are 0."""
        derivative = self._derivative
        values = derivative.values(self._forcing_at_start, start.state[None], start.parameters)[0]
        matrix = np.zeros((self._size, len(self._symbols.unknown_indices)))
        matrix[derivative.rows, derivative.indices - self._size] = values
        return matrix


def _without_unknown_states(symbols: Symbols, graphs: Sequence[Symbolic]) -> Symbolic:
    """The initial state, with structural zeros for the unknown states: their graphs give only a first guess."""
    unknowns = symbols.description.unknowns
    parts = []
    for state, graph in zip(symbols.states, graphs, strict=True):
        if state.name in unknowns:
            parts.append(symbols.kind(graph.numel(), 1))
        else:
            parts.append(graph)
    return symbols.stack(*parts)


def _seed_rows(symbols: Symbols) -> Ints:
    """(p,): the row of a seed that each control perturbs."""
    spans = {state.name: state.span for state in symbols.states}
    unknowns = symbols.description.unknowns
    rows = []
    next_parameter_row = symbols.size
    for name in unknowns:
        if name in spans:
            rows.append(np.arange(spans[name].start, spans[name].stop))
        else:
            rows.append(np.array([next_parameter_row]))
            next_parameter_row += 1
    return np.concatenate(rows).astype(np.int64)
