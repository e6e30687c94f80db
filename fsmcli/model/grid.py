"""Uniform grids: their nodes, the boundary conditions of the fields on them, and interpolation between nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fsmcli.hints import Floats, Ints

_NODE_TOLERANCE = 1e-9
"""A point this close to a node, in cells, is that node: typed coordinates carry round-off."""


def lagrange_weights(nodes: NDArray[Any], positions: NDArray[Any]) -> NDArray[Any]:
    """(positions, nodes): the weight of each node in the polynomial through them all. Positions may be complex."""
    columns = []
    for node in nodes:
        others = nodes[nodes != node]
        columns.append(np.prod((positions[:, None] - others) / (node - others), axis=1))
    return np.column_stack(columns)


class Extent(NamedTuple):
    """Positions along one axis, one cell apart. They may lie on the nodes or halfway between, and beyond the grid."""

    first: float
    """In cells from the first node: a whole or a half number."""
    size: int

    @property
    def positions(self) -> Floats:
        return self.first + np.arange(self.size, dtype=float)

    @property
    def is_between_nodes(self) -> bool:
        return self.first % 1 != 0


Box = tuple[Extent, ...]
"""An extent for each axis of the grid."""


@dataclass(frozen=True)
class Dirichlet:
    """A boundary condition that gives a field's value on a side."""

    expression: str


@dataclass(frozen=True)
class Neumann:
    """A boundary condition that gives a field's outward derivative. If that depends on the field, it is Robin's."""

    expression: str


BoundaryCondition = Dirichlet | Neumann | None
"""None stands for a side that is periodic, or that has no condition."""


@dataclass(frozen=True)
class Axis:
    """Evenly spaced nodes from `start` to `end`, between two named sides."""

    name: str
    start: float
    end: float
    points: int
    periodic: bool
    """A periodic axis leaves out its end point."""
    sides: tuple[str, str]
    """The names of the sides at the start and at the end, such as left and right."""

    @property
    def cells(self) -> int:
        """The number of intervals between `start` and `end`."""
        if self.periodic:
            return self.points
        return self.points - 1

    @property
    def spacing(self) -> float:
        return (self.end - self.start) / self.cells

    @cached_property
    def nodes(self) -> Floats:
        return np.linspace(self.start, self.end, self.points, endpoint=not self.periodic)

    def coordinates(self, positions: Floats) -> Floats:
        """The coordinates of positions that are counted in cells from the start."""
        if self.periodic:
            positions = positions % self.points
        return self.start + (self.end - self.start) * positions / self.cells

    def neighbours(self, coordinates: Floats) -> tuple[Ints, Floats]:
        """The nodes on either side of each coordinate and their linear weights, both (coordinates, 2).

        If every coordinate is on a node, both are (coordinates, 1).
        """
        positions = (coordinates - self.start) / self.spacing
        nearest = np.rint(positions)
        is_on_node = np.abs(positions - nearest) < _NODE_TOLERANCE
        if is_on_node.all():
            nodes = nearest[:, None]
            weights = np.ones((len(positions), 1))
        else:
            positions = np.where(is_on_node, nearest, positions)
            below = np.floor(positions)
            fraction = positions - below
            nodes = np.column_stack([below, np.ceil(positions)])
            weights = np.column_stack([1 - fraction, fraction])
        return nodes.astype(np.int64) % self.points, weights

    def cubic_neighbours(self, coordinates: Floats) -> tuple[Ints, Floats]:
        """The same for Lagrange's cubic through the four nearest nodes, or through all of them if there are fewer."""
        positions = (coordinates - self.start) / self.spacing
        steps = np.arange(min(4, self.points))
        first = np.floor(positions) - 1
        if not self.periodic:
            first = first.clip(0, self.points - len(steps))
        nodes = first.astype(np.int64)[:, None] + steps
        return nodes % self.points, lagrange_weights(steps, positions - first)


@dataclass(frozen=True)
class Grid:
    """A tensor-product grid with one or two axes. Nodes are numbered in C order, so x is the slow index.

    A model without fields has a grid with no axes, whose one node has no coordinates.
    """

    axes: tuple[Axis, ...]
    boundaries: Mapping[tuple[str, str], Dirichlet | Neumann]
    """The boundary conditions, by the names of the field and of the side."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def nodes(self) -> dict[str, Floats]:
        """The coordinates of the nodes along each axis, by its name."""
        return {axis.name: axis.nodes for axis in self.axes}

    @property
    def whole(self) -> Box:
        """The box of all the nodes."""
        return tuple(Extent(0, axis.points) for axis in self.axes)

    def with_shape(self, shape: tuple[int, ...]) -> "Grid":
        """The same domain and boundaries, with other numbers of points."""
        axes = tuple(replace(axis, points=points) for axis, points in zip(self.axes, shape, strict=True))
        return replace(self, axes=axes)

    def conditions(self, field: str, axis: int) -> tuple[BoundaryCondition, BoundaryCondition]:
        """A field's conditions at the start and at the end of an axis."""
        low, high = self.axes[axis].sides
        return self.boundaries.get((field, low)), self.boundaries.get((field, high))

    def free_box(self, field: str) -> Box:
        """The nodes of a field that evolve: all but those on a Dirichlet side."""
        extents = []
        for axis, points in enumerate(self.shape):
            low, high = self.conditions(field, axis)
            first = 0
            stop = points
            if isinstance(low, Dirichlet):
                first += 1
            if isinstance(high, Dirichlet):
                stop -= 1
            extents.append(Extent(first, stop - first))
        return tuple(extents)

    def box_nodes(self, box: Box) -> Ints:
        """The numbers of the nodes in a box that lies on the nodes, inside the grid."""
        indices = [extent.positions.astype(np.int64) for extent in box]
        numbers = np.ravel_multi_index(np.ix_(*indices), self.shape)
        return np.ravel(numbers).astype(np.int64)

    def describe_node(self, node: int) -> str:
        """The coordinates of a node in words, such as "x = 0, y = 0.5"."""
        indices = np.unravel_index(node, self.shape)
        coordinates = [f"{axis.name} = {axis.nodes[index]:.6g}" for axis, index in zip(self.axes, indices, strict=True)]
        return ", ".join(coordinates)

    def points(self, stride: int = 1) -> Floats:
        """(nodes, axes): the coordinates of every `stride`-th node along each axis."""
        if not self.axes:
            return np.empty((1, 0))
        mesh = np.meshgrid(*(axis.nodes[::stride] for axis in self.axes), indexing="ij")
        return np.column_stack([coordinates.ravel() for coordinates in mesh])

    def interpolation(self, points: Floats, *, cubic: bool = False) -> tuple[Ints, Floats]:
        """The nodes and the weights, both (points, taps), of linear or cubic interpolation at (points, axes)."""
        count = len(points)
        nodes = np.zeros((count, 1), dtype=np.int64)
        weights = np.ones((count, 1))
        for axis, coordinates in zip(self.axes, points.T, strict=True):
            neighbours = axis.cubic_neighbours if cubic else axis.neighbours
            axis_nodes, axis_weights = neighbours(coordinates)
            # Each tap so far is paired with each tap along this axis.
            shape = (count, nodes.shape[1] * axis_nodes.shape[1])
            nodes = (nodes[:, :, None] * axis.points + axis_nodes[:, None, :]).reshape(shape)
            weights = (weights[:, :, None] * axis_weights[:, None, :]).reshape(shape)
        return nodes, weights
