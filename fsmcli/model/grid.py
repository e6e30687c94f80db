"""Uniform grids: their nodes, and interpolation between them."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.spec.schema.model import Condition, Model

SIDES = (("left", "right"), ("bottom", "top"))

Box = tuple[tuple[float, int], ...]
"""Per axis, the first position (in cells from the start; whole or half) and the number of positions."""

# A point this close to a node, in cells, is that node: typed coordinates carry round-off.
_ON_NODE = 1e-9


def box_size(box: Box) -> int:
    return prod(count for _, count in box)


def conditions(model: Model, state: str, axis: int) -> tuple[Condition | None, Condition | None]:
    """A state's conditions at the low and the high end of an axis."""
    boundary = model.boundary.get(state)
    return getattr(boundary, SIDES[axis][0], None), getattr(boundary, SIDES[axis][1], None)


@dataclass(frozen=True)
class Axis:
    name: str
    start: float
    end: float
    points: int
    periodic: bool
    """A periodic axis leaves out its end point."""

    @property
    def spacing(self) -> float:
        return (self.end - self.start) / (self.points if self.periodic else self.points - 1)

    @cached_property
    def nodes(self) -> Floats:
        return np.linspace(self.start, self.end, self.points, endpoint=not self.periodic)

    def neighbours(self, positions: Floats) -> tuple[Ints, Floats]:
        """The nodes on either side of each position and their linear weights; one node if all are on nodes."""
        cells = (positions - self.start) / self.spacing
        nearest = np.rint(cells)
        on_node = np.abs(cells - nearest) < _ON_NODE
        if on_node.all():
            return nearest.astype(np.int64)[:, None] % self.points, np.ones((len(cells), 1))
        cells = np.where(on_node, nearest, cells)
        below = np.floor(cells)
        index = np.column_stack([below, np.ceil(cells)]).astype(np.int64) % self.points
        return index, np.column_stack([1 - (cells - below), cells - below])


@dataclass(frozen=True)
class Grid:
    """No, one or two axes. Nodes are numbered in C order, so x is the slow index."""

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, model: Model) -> "Grid":
        axes = []
        for name, (side, _) in zip("xy", SIDES, strict=True):
            if axis := getattr(model.grid, name, None):
                conditions = (getattr(boundary, side) for boundary in model.boundary.values())
                periodic = any(condition.periodic for condition in conditions)
                axes.append(Axis(name, axis.start, axis.end, axis.points, periodic))
        return cls(tuple(axes))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def nodes(self) -> dict[str, Floats]:
        return {axis.name: axis.nodes for axis in self.axes}

    @property
    def whole(self) -> Box:
        return tuple((0, axis.points) for axis in self.axes)

    def free_box(self, model: Model, state: str) -> Box:
        """The nodes of a field that evolve: all but those on a Dirichlet side."""
        box = []
        for index, axis in enumerate(self.axes):
            sides = conditions(model, state, index)
            low, high = (int(side is not None and side.dirichlet is not None) for side in sides)
            box.append((low, axis.points - low - high))
        return tuple(box)

    def box_nodes(self, box: Box) -> Ints:
        """The numbers of the nodes in a box that lies inside the grid."""
        ranges = [int(first) + np.arange(count) for first, count in box]
        return np.ravel(np.ravel_multi_index(np.ix_(*ranges), self.shape)).astype(np.int64)

    def points(self, every: int = 1) -> Floats:
        """(nodes, axes): the coordinates of every `every`-th node along each axis."""
        if not self.axes:
            return np.empty((1, 0))
        mesh = np.meshgrid(*(axis.nodes[::every] for axis in self.axes), indexing="ij")
        return np.column_stack([coordinate.ravel() for coordinate in mesh])

    def interpolation(self, points: Floats) -> tuple[Ints, Floats]:
        """Nodes and weights, both (points, taps), of (bi)linear interpolation."""
        count = len(points)
        index, weight = np.zeros((count, 1), dtype=np.int64), np.ones((count, 1))
        for axis, positions in zip(self.axes, points.T, strict=True):
            near, share = axis.neighbours(positions)
            shape = (count, index.shape[1] * near.shape[1])
            index = (index[:, :, None] * axis.points + near[:, None, :]).reshape(shape)
            weight = (weight[:, :, None] * share[:, None, :]).reshape(shape)
        return index, weight
