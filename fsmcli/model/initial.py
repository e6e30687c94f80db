"""From the control to the start of a run: its initial state and its parameters."""

from itertools import count, product

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Controls, FieldAxis, Side, Unknown
from fsmcli.model.forcing import Forcing
from fsmcli.model.grid import conditions
from fsmcli.model.switches import refuse_moving_jumps
from fsmcli.model.symbols import State, Symbols
from fsmcli.model.system import Start
from fsmcli.spec.schema.model import Condition, Truth, UnknownOptions

# Two ways to write one initial field agree to this share of its size.
_ROUND_OFF = 1e-12


class InitialConditions:
    """The map c → (initial state, parameters) and its derivative.

    A *seed* is a perturbation of the n states and the q unknown parameters, stacked: (n + q, k).
    """

    def __init__(self, symbols: Symbols, forcing: Forcing, truth: Truth | None = None) -> None:
        """With `truth`, its values replace the model's, whether they are unknown or not."""
        spec = symbols.document.spec
        self._symbols, self._forcing = symbols, forcing.read(np.array([forcing.start]))
        self._size = int(symbols.state.numel())
        given = spec.model.parameters | (truth.parameters if truth else {})
        self.parameters = np.array(list(given.values()), dtype=float)
        self.condition_indices = [list(given).index(name) for name in spec.data.conditions] if spec.data else []

        graphs, derived = {}, []
        for state in symbols.states:
            section, values = (
                ("truth", truth.initial) if truth and state.name in truth.initial else ("model", spec.model.initial)
            )
            key = f"{section}.initial.{state.name}"
            graphs[key] = graph = symbols.initial(section, values, state)
            if state.name not in spec.unknowns and not truth:
                refuse_moving_jumps(symbols, key, graph)
            elif not truth and spec.data:
                symbols.notes += [
                    f"The initial {state.name} is an unknown, so every run shares it, whatever its {name}. To let "
                    f"{name} set it, take {state.name} out of `unknowns`."
                    for name in spec.data.conditions
                    if symbols.depends(graph, symbols.kind(symbols.scalars[name]))
                ]
            derived.append(symbols.kind(graph.numel(), 1) if state.name in spec.unknowns else graph)
        self._initial = symbols.function(symbols.stack(*graphs.values()))
        self._derivative = symbols.jacobian(symbols.stack(*derived))
        self._computed = symbols.depends(symbols.stack(*derived), symbols.parameters)
        self.guess = Start(self._initial_state(self.parameters), self.parameters)
        for key, state in zip(graphs, symbols.states, strict=True):
            if not np.isfinite(self.guess.state[state.span]).all():
                raise bad_input(key, "the initial value is not finite", "Check for a division by 0 or a log of 0.")

        self._rows = _control_rows(symbols)
        self.control = self.control_of(self.guess)
        self._in_state = self._rows < self._size

    @property
    def affine(self) -> bool:
        return self._derivative.affine

    def at(self, control: Floats, conditions: Floats | None = None) -> Start:
        parameters = self.parameters.copy()
        parameters[self._symbols.unknown_indices] = control[~self._in_state]
        if conditions is not None:
            parameters[self.condition_indices] = conditions
        state = self._initial_state(parameters) if self._computed else self.guess.state.copy()
        state[self._rows[self._in_state]] = control[self._in_state]
        return Start(state, parameters)

    def control_of(self, start: Start) -> Floats:
        return np.concatenate([start.state, start.parameters[self._symbols.unknown_indices]])[self._rows]

    def differences(self, other: "InitialConditions") -> list[str]:
        """The parameters and states in which the start of `other` is not ours at its control."""
        ours, theirs = self.at(other.control), other.guess
        names = zip(self._symbols.document.spec.model.parameters, ours.parameters != theirs.parameters, strict=True)
        gaps = np.abs(ours.state - theirs.state)
        return [name for name, differs in names if differs] or [
            state.name
            for state in self._symbols.states
            if gaps[state.span].max() > _ROUND_OFF * np.abs(theirs.state[state.span]).max()
        ]

    def seeds(self, start: Start, directions: Floats) -> Floats:
        """(p, k) → (n + q, k)."""
        seeds = np.zeros((self._symbols.varied.numel(), directions.shape[1]))
        seeds[self._rows] = directions
        if self._computed:
            seeds[: self._size] += self._coupling(start) @ seeds[self._size :]
        return seeds

    def gather(self, start: Start, adjoint: Floats) -> Floats:
        """The transpose of `seeds`."""
        if self._computed:
            adjoint[self._size :] += self._coupling(start).T @ adjoint[: self._size]
        return adjoint[self._rows]

    def controls(self) -> Controls:
        states, unknowns, used = {state.name: state for state in self._symbols.states}, [], 0
        for name, options in self._symbols.document.spec.unknowns.items():
            labels, axes = self._describe(states[name]) if name in states else ((name,), ())
            span, used = slice(used, used + len(labels)), used + len(labels)
            unknowns.append(
                Unknown(name, span, labels, axes, _bounds(name, options, self.control[span]), options.scale == "log")
            )
        return Controls(tuple(unknowns), self.control)

    def _initial_state(self, parameters: Floats) -> Floats:
        state: Floats = self._initial(self._forcing, np.zeros((1, self._size)), parameters)[0]
        return state

    def _coupling(self, start: Start) -> Floats:
        """∂(initial state)/∂(unknown parameters), (n, q)."""
        derivative = self._derivative
        matrix = np.zeros((self._size, self._symbols.unknown.numel()))
        values = derivative.values(self._forcing, start.state[None], start.parameters)[0]
        matrix[derivative.rows, derivative.indices - self._size] = values
        return matrix

    def _describe(self, state: State) -> tuple[tuple[str, ...], tuple[FieldAxis, ...]]:
        grid, model = self._symbols.grid, self._symbols.document.spec.model
        if not state.shape:
            return (state.name,), ()
        box = grid.free_box(model, state.name) or ((0, state.shape[0]),)
        ranges = [range(int(first), int(first) + size) for first, size in box]
        labels = tuple(f"{state.name}[{','.join(map(str, node))}]" for node in product(*ranges))
        axes = []
        for index, axis in enumerate(grid.axes):
            low, high = (_side(condition, axis.periodic) for condition in conditions(model, state.name, index))
            axes.append(FieldAxis(axis.nodes[ranges[index]], axis.spacing, (low, high)))
        return labels, tuple(axes)


def _control_rows(symbols: Symbols) -> Ints:
    """The row of a seed that each control perturbs."""
    spans, parameter_rows = {state.name: state.span for state in symbols.states}, count(symbols.state.numel())
    names = symbols.document.spec.unknowns
    rows = [np.r_[spans[name]] if name in spans else [next(parameter_rows)] for name in names]
    return np.concatenate(rows).astype(np.int64)


def _side(condition: Condition | None, periodic: bool) -> Side:
    if periodic:
        return "periodic"
    return "dirichlet" if condition and condition.dirichlet is not None else "neumann"


def _bounds(name: str, options: UnknownOptions, guess: Floats) -> tuple[float, float]:
    low, high = options.bounds or (-np.inf, np.inf)
    if guess.min() < low or guess.max() > high:
        raise bad_input(f"unknowns.{name}.bounds", "the first guess lies outside the bounds", "Change either.")
    if options.scale == "log" and guess.min() <= 0:
        raise bad_input(f"unknowns.{name}.scale", "a log scale needs a positive first guess", "Change either.")
    return low, high
