"""The symbols of a model, and the functions and Jacobians of expressions in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.model.compiled import Jacobian, Pointwise, Symbolic
from fsmcli.model.functions import OPERATIONS, Operations, decimal_mod
from fsmcli.model.grid import Grid
from fsmcli.model.scope import Scope, broadcast
from fsmcli.spec.document import Document
from fsmcli.spec.schema.data import ArrayFile
from fsmcli.spec.schema.model import Initial, Matrix

if TYPE_CHECKING:
    from fsmcli.model.stencil import Stencil

# Up to this many values, a matrix graph is written out entry by entry.
_SCALAR_CODE_STATES = 64


@dataclass(frozen=True)
class State:
    """A scalar, a vector or a field. Its evolving values own `span` of the state vector."""

    name: str
    shape: tuple[int, ...]
    """Of all its values, Dirichlet nodes included."""
    free: Ints
    """Which of those evolve."""
    span: slice


class Symbols:
    """The arguments (forcing, state, parameters) that every function of a model takes."""

    def __init__(self, document: Document) -> None:
        self.document, model = document, document.spec.model
        self.notes: list[str] = []
        """What the user should be warned of."""
        self.parameter_names = tuple(model.parameters)
        self.equation_texts = dict(model.equations or model.updates or {})
        self.define_texts = dict(model.define)
        self.grid = Grid.of(model)
        # Scalar graphs evaluate fastest; matrix graphs stay small however many nodes there are.
        self.kind = ca.MX if model.grid or model.matrix is not None else ca.SX
        self.states = self._layout()
        forcing = {name: self.kind.sym(name) for name in ("t", *model.inputs)}
        parameters = {name: self.kind.sym(name) for name in model.parameters}
        self.scalars = forcing | parameters
        self.free = {state.name: self.kind.sym(state.name, len(state.free)) for state in self.states}
        unknown = [name for name in document.spec.unknowns if name in parameters]
        self.unknown_indices = np.array([list(parameters).index(name) for name in unknown], dtype=np.int64)
        self.scalar_code = self.kind is ca.SX or self.states[-1].span.stop <= _SCALAR_CODE_STATES
        """Whether functions are scalar graphs, as even a grid's are while it is small."""
        self.forcing = self.stack(*forcing.values())
        self.state = self.stack(*self.free.values())
        self.parameters = self.stack(*parameters.values())
        self.unknown = self.stack(*(parameters[name] for name in unknown))
        self.varied = self.stack(*self.free.values(), *(parameters[name] for name in unknown))
        """What Jacobians are taken with respect to: the state, then the unknown parameters."""
        if not self.scalar_code:  # a matrix graph would multiply a zero seed by the log of u in u**n
            self.scalars |= {name: ca.stop_diff(each, 1) for name, each in parameters.items() if name not in unknown}

    def stack(self, *parts: Symbolic) -> Symbolic:
        return self.kind(ca.vertcat(*parts)) if parts else self.kind(0, 1)

    @cached_property
    def _operations(self) -> Operations:
        """A map is read only at whole steps, where round-off in mod(t, period) would decide whether an event fires."""

        def mod(value: Symbolic, period: Symbolic) -> Symbolic:
            timed = self.depends(value, self.scalars["t"]) and not self.depends(self.stack(value, period), self.varied)
            return (decimal_mod if timed else OPERATIONS["mod"])(value, period)

        return {**OPERATIONS, "mod": mod} if self.document.spec.model.updates else OPERATIONS

    @cached_property
    def _scope(self) -> Scope:
        return Scope(self.scalars | self.free, self.document.spec.model.define, self._operations)

    @cached_property
    def _stencil(self) -> "Stencil":
        from fsmcli.model.stencil import Stencil

        return Stencil(self.document.spec.model, self.grid, self.scalars, self.free, self._operations)

    def everywhere(self, key: str, text: str) -> Symbolic:
        """An expression; on a grid, at every node."""
        if self.grid.axes:
            return self.kind(self._stencil.evaluate(key, text, self.grid.whole))
        return ca.densify(self.kind(self._scope.evaluate(key, text)))

    def where_free(self, key: str, text: str, state: State) -> Symbolic:
        """An expression at the evolving values of a state."""
        if self.grid.axes:
            box = self.grid.free_box(self.document.spec.model, state.name)
            return self.kind(self._stencil.evaluate(key, text, box))
        return broadcast(self.everywhere(key, text), len(state.free))

    def initial(self, section: str, values: Mapping[str, Initial], state: State) -> Symbolic:
        """A state's evolving values at the start, as `section.initial` gives them."""
        key, value = f"{section}.initial.{state.name}", values[state.name]
        if isinstance(value, str):
            return self.where_free(key, value, state)
        if isinstance(value, ArrayFile):
            entries = self.kind(ca.DM(self._initial_file(key, value).ravel()))
        else:
            entries = self.stack(*(self._scope.evaluate(key, text) for text in value))
        if entries.numel() != prod(state.shape):
            cause = f"it has {entries.numel()} values, and '{state.name}' has {prod(state.shape)}"
            raise bad_input(key, cause, "Give one value for each.")
        return entries[state.free.tolist()]

    def function(self, value: Symbolic) -> Pointwise:
        function = self.graph(value)
        return Pointwise(function.expand() if self.kind is ca.MX and self.scalar_code else function)

    def graph(self, value: Symbolic) -> ca.Function:
        return ca.Function("f", [self.forcing, self.state, self.parameters], [value])

    def jacobian(self, value: Symbolic, known: Symbolic | None = None) -> Jacobian:
        """∂value/∂varied, unless the caller already has it as `known`."""
        matrix = self.kind(ca.jacobian(value, self.varied) if known is None else known)
        constant = not (self.depends(matrix, self.varied) or self.depends(matrix, self.forcing))
        return Jacobian(self.function(matrix.T), constant, not self.depends(matrix, self.varied))

    def depends(self, value: Symbolic, symbols: Symbolic) -> bool:
        """Whether `value` mentions any of `symbols`, even only in a comparison."""
        wanted = {hash(symbol) for symbol in ca.symvar(symbols)}
        return any(hash(symbol) in wanted for symbol in ca.symvar(self.kind(value)))

    def read_matrix(self, key: str, matrix: Matrix) -> Floats:
        return np.atleast_2d(self._read(key, matrix)) if isinstance(matrix, ArrayFile) else np.array(matrix, float)

    def _read(self, key: str, source: ArrayFile, nodes: Mapping[str, Floats] | None = None) -> Floats:
        from fsmcli.data.arrays import read_array

        values, notes = read_array(source, self.document.files[source.file], key, nodes)
        self.notes += [note for note in notes if note not in self.notes]
        return values

    def _initial_file(self, key: str, source: ArrayFile) -> Floats:
        values = self._read(key, source, self.grid.nodes)
        if not self.grid.axes and np.squeeze(values).ndim > 1:
            raise bad_input(key, f"the file holds an array of shape {values.shape}", "Give one row or one column.")
        return values

    def _layout(self) -> tuple[State, ...]:
        model, states, used = self.document.spec.model, [], 0
        for name in model.states:
            shape = self.grid.shape or self._vector_shape(name)
            free = self.grid.box_nodes(self.grid.free_box(model, name)) if self.grid.axes else np.arange(prod(shape))
            states.append(State(name, shape, free, slice(used, used + len(free))))
            used += len(free)
        return tuple(states)

    def _vector_shape(self, name: str) -> tuple[int, ...]:
        model = self.document.spec.model
        value = model.initial[name]
        if isinstance(value, ArrayFile):
            return (self._initial_file(f"model.initial.{name}", value).size,)
        if isinstance(value, tuple):
            return (len(value),)
        return () if model.matrix is None else (len(self.read_matrix("model.matrix", model.matrix)),)
