"""Expressions on a grid: second-order differences, with ghost nodes beyond the boundaries.

An expression is evaluated on a *box* of positions. A difference evaluates its argument on a wider box, so
operators nest to any depth, and a field that is asked for beyond the grid gets there by its boundary condition.
`dx` of an expression that itself holds `dx` is taken between the nodes, which keeps dx(D * dx(u)) compact
and conservative.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from math import prod
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse as sp

from fsmcli.errors import bad_input
from fsmcli.model.compiled import Symbolic, sparse
from fsmcli.model.functions import Operations
from fsmcli.model.grid import SIDES, Box, Grid, box_size, conditions
from fsmcli.model.scope import Scope, broadcast
from fsmcli.spec.expressions import Call, Name, Node, Number, parse
from fsmcli.spec.schema.model import Condition, Model

_DERIVATIVES = {"dx": (0, 1), "dy": (1, 1), "dxx": (0, 2), "dyy": (1, 2)}
"""Operator → axis and order."""

# Ghosts of a Dirichlet side lie on a cubic, which keeps dxx of second order on the side itself.
_EXTRAPOLATION_NODES = 4


def _with(box: Box, axis: int, first: float, count: int) -> Box:
    return (*box[:axis], (first, count), *box[axis + 1 :])


def _along(matrix: Any, box: Box, axis: int, value: Symbolic) -> Symbolic:
    """Apply a matrix along one axis of the values on `box`."""
    before, after = (sp.identity(box_size(part)) for part in (box[:axis], box[axis + 1 :]))
    whole = sp.kron(sp.kron(before, matrix, "coo"), after, "csc")
    return ca.mtimes(sparse(whole), broadcast(value, box_size(box)))


class Stencil:
    """The fields of a model, and expressions of them, on any box."""

    def __init__(
        self,
        model: Model,
        grid: Grid,
        values: Mapping[str, Symbolic],
        free: Mapping[str, Symbolic],
        operations: Operations,
    ) -> None:
        """`values` are the scalars; `free` holds each field's values on its `free_box`."""
        self.model, self.grid, self.values, self.free = model, grid, values, free
        self.operations = operations
        self.scope = cache(lambda box: _BoxScope(self, box))
        self.field = cache(self._field)
        self.operators = cache(self._operators)
        texts = (model.equations or model.updates or {}).values()
        chains = [chain for text in texts for chain in self.operators(parse(text))]
        self._high_order = any(sum(1 if name in ("dx", "dy") else 2 for name in chain) > 2 for chain in chains)

    def evaluate(self, key: str, text: str, box: Box) -> Symbolic:
        return broadcast(self.scope(box).evaluate(key, text), box_size(box))

    def combine(self, key: str, node: Node, box: Box, axis: int, first: float, weights: Sequence[float]) -> Symbolic:
        """Σ weights[j] · node(position + first + j) along an axis."""
        start, count = box[axis]
        wide = _with(box, axis, start + first, count + len(weights) - 1)
        return _banded(weights, wide, axis, self.scope(wide).node(key, node))

    def walls(self, box: Box, axis: int) -> list[int]:
        """The ends of `box` along an axis, 0 or 1, that lie on a side where no field has a Dirichlet condition."""
        line, (first, count) = self.grid.axes[axis], box[axis]
        if line.periodic or self._high_order:
            return []
        sides = zip(*(conditions(self.model, name, axis) for name in self.free), strict=True)
        touches = (first == 0, first + count == line.points)
        return [
            end
            for end, side in enumerate(sides)
            if touches[end] and not any(each and each.dirichlet is not None for each in side)
        ]

    def divergence(self, key: str, flux: Node, box: Box, axis: int, walls: Sequence[int]) -> Symbolic:
        """The difference of a flux across each node's cell. At a wall that is half a cell, so nothing leaks."""
        (first, count), spacing = box[axis], self.grid.axes[axis].spacing
        low, high = int(0 in walls), int(1 in walls)
        widths = np.full(count, spacing)
        widths[[-end for end in walls]] /= 2
        across = sp.diags(1 / widths) @ sp.diags([-1.0, 1.0], [0, 1], shape=(count, count + 1))
        parts = [(_with(box, axis, first - 0.5 + low, count + 1 - low - high), slice(low, count + 1 - high))]
        parts += [
            (_with(box, axis, first + end * (count - 1), 1), slice(end * count, end * count + 1)) for end in walls
        ]
        return sum(_along(across.tocsc()[:, faces], at, axis, self.scope(at).node(key, flux)) for at, faces in parts)

    def _operators(self, node: Node) -> frozenset[tuple[str, ...]]:
        """Each chain of nested derivatives in an expression, outermost first."""
        if isinstance(node, Name) and node.name in self.model.define:
            return self.operators(parse(self.model.define[node.name]))
        if not isinstance(node, Call):
            return frozenset()
        inner = frozenset().union(*map(self.operators, node.args))
        if node.function in _DERIVATIVES or node.function == "laplacian":
            return frozenset((node.function, *path) for path in inner or {()})
        return inner

    def _field(self, name: str, box: Box) -> Symbolic:
        if box == self.grid.free_box(self.model, name):
            return self.free[name]
        whole = self.grid.whole
        if box == whole:
            return self._all_nodes(name)
        for axis, (first, count) in enumerate(box):
            if first % 1:
                wide = _with(box, axis, first - 0.5, count + 1)
                return _banded((0.5, 0.5), wide, axis, self.field(name, wide))
        for axis, (first, count) in enumerate(box):
            if first < 0 or first + count > self.grid.shape[axis]:
                return self._extended(name, box, axis)
        return self.field(name, whole)[self.grid.box_nodes(box).tolist()]

    def _all_nodes(self, name: str) -> Symbolic:
        """The free nodes, framed by the Dirichlet values. At a corner, left and right win."""
        whole = self.grid.whole
        parts, source = [self.free[name]], np.empty(box_size(whole), dtype=np.int64)
        used = parts[0].numel()
        source[self.grid.box_nodes(self.grid.free_box(self.model, name))] = np.arange(used)
        for axis in reversed(range(len(whole))):
            for end, condition in enumerate(conditions(self.model, name, axis)):
                if condition is not None and condition.dirichlet is not None:
                    edge = _with(whole, axis, end * (self.grid.shape[axis] - 1), 1)
                    parts.append(self.evaluate(f"model.boundary.{name}", condition.dirichlet, edge))
                    source[self.grid.box_nodes(edge)] = used + np.arange(box_size(edge))
                    used += box_size(edge)
        return ca.vertcat(*parts)[source.tolist()]

    def _extended(self, name: str, box: Box, axis: int) -> Symbolic:
        """A field on a box that reaches past the grid along `axis`."""
        line, key = self.grid.axes[axis], f"model.boundary.{name}"
        positions = int(box[axis][0]) + np.arange(box[axis][1])
        inside = _with(box, axis, 0, line.points)
        nodes = positions % line.points
        rows = np.arange(len(positions)) if line.periodic else np.flatnonzero(nodes == positions)
        entries = [(rows, nodes[rows], np.ones(len(rows)))]
        fluxes = []
        for end, condition in enumerate(() if line.periodic else conditions(self.model, name, axis)):
            edge, inward = (line.points - 1, -1) if end else (0, 1)
            depth = np.maximum(inward * (edge - positions), 0)
            if not depth.any():
                continue
            if condition is None and not self._is_coefficient(name):
                cause = f"a derivative needs '{name}' beyond the {SIDES[axis][end]} side, and it has no boundary"
                raise bad_input(key, cause, "Add {dirichlet: value}, {neumann: value} or periodic.")
            if depth.max() >= line.points:
                raise bad_input(
                    f"model.grid.{line.name}.points", "the grid is narrower than the stencil", "Add points."
                )
            for row in np.flatnonzero(depth):
                steps, weights = self._ghost(condition, int(depth[row]), line.points)
                entries.append((np.full(len(steps), row), edge + inward * np.array(steps), np.array(weights)))
            if condition and condition.neumann is not None:
                side = _with(box, axis, edge, 1)
                lever = sp.coo_matrix(2 * line.spacing * depth[:, None])
                fluxes.append(_along(lever, side, axis, self.evaluate(key, condition.neumann, side)))
        rows, columns, data = map(np.concatenate, zip(*entries, strict=True))
        matrix = sp.coo_matrix((data, (rows, columns)), shape=(len(positions), line.points))
        return sum(fluxes, _along(matrix, inside, axis, self.field(name, inside)))

    def _is_coefficient(self, name: str) -> bool:
        """A field that never changes obeys no boundary condition, and is extrapolated."""
        rate = parse((self.model.equations or {}).get(name, name))
        return isinstance(rate, Number) and rate.value == 0

    def _ghost(self, condition: Condition | None, depth: int, points: int) -> tuple[list[int], list[float]]:
        """A ghost node as a sum over nodes, which are counted inward from the side."""
        if condition and condition.neumann is not None:
            return [depth], [1.0]
        if self._high_order:  # such an equation needs a second condition: no curvature at the side
            return [0, depth], [2.0, -1.0]
        steps = list(range(min(_EXTRAPOLATION_NODES, points)))
        return steps, [prod((-depth - j) / (i - j) for j in steps if j != i) for i in steps]


def _banded(weights: Sequence[float], box: Box, axis: int, value: Symbolic) -> Symbolic:
    """Slide `weights` along one axis of the values on `box`."""
    width = box[axis][1]
    offsets = [offset for offset, weight in enumerate(weights) if weight]
    bands = [float(weights[offset]) for offset in offsets]
    return _along(sp.diags(bands, offsets, shape=(width - len(weights) + 1, width)), box, axis, value)


class _BoxScope(Scope):
    """Names and operators on one box."""

    def __init__(self, stencil: Stencil, box: Box) -> None:
        super().__init__(stencil.values, stencil.model.define, stencil.operations)
        self.stencil, self.box = stencil, box

    def lookup(self, key: str, name: str) -> Symbolic:
        if name in self.stencil.free:
            return self.stencil.field(name, self.box)
        for index, axis in enumerate(self.stencil.grid.axes):
            if name == axis.name:
                cells = np.meshgrid(*(first + np.arange(count) for first, count in self.box), indexing="ij")[index]
                if axis.periodic:
                    cells = cells % axis.points
                intervals = axis.points - (not axis.periodic)
                return ca.DM(axis.start + (axis.end - axis.start) * cells.ravel() / intervals)
        return super().lookup(key, name)

    def call(self, key: str, call: Call) -> Symbolic:
        if call.function == "laplacian":
            return sum(self._difference(key, call.args[0], axis, 2) for axis in range(len(self.box)))
        if call.function in _DERIVATIVES:
            return self._difference(key, call.args[0], *_DERIVATIVES[call.function])
        if call.function == "shift":
            box = self.box
            for axis, offset in enumerate(call.args[1:]):
                box = _with(box, axis, box[axis][0] + int(self.node(key, offset)), box[axis][1])
            return self.stencil.scope(box).node(key, call.args[0])
        return super().call(key, call)

    def _difference(self, key: str, node: Node, axis: int, order: int) -> Symbolic:
        line = self.stencil.grid.axes[axis]
        first, weights = -1.0, np.array([-0.5, 0, 0.5] if order == 1 else [1, -2, 1])
        between_nodes = self.box[axis][0] % 1 != 0
        if order == 1 and (between_nodes or any(f"d{line.name}" in path for path in self.stencil.operators(node))):
            first, weights = -0.5, np.array([-1.0, 1.0])
            if walls := self.stencil.walls(self.box, axis):
                return self.stencil.divergence(key, node, self.box, axis, walls)
        return self.stencil.combine(key, node, self.box, axis, first, list(weights / line.spacing**order))
