"""The one narrow view of a model that placement, inversion and sweep have.

Symbols: N readings, p controls, m outputs, k columns. Everything is in the user's units, except that
an observable with `transform: log` is seen as its logarithm.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Literal, Protocol, Self

import numpy as np

from fsmcli.hints import Bools, Floats, Ints

Side = Literal["dirichlet", "neumann", "periodic"]


@dataclass(frozen=True)
class FieldAxis:
    """The unknown nodes of a field along one axis, and what bounds them."""

    nodes: Floats
    spacing: float
    sides: tuple[Side, Side]


@dataclass(frozen=True)
class Unknown:
    """One entry of `unknowns`: a scalar, a vector or a field. It owns `span` of the control."""

    name: str
    span: slice
    labels: tuple[str, ...]
    axes: tuple[FieldAxis, ...] = ()
    """Empty unless this is a field, whose values are in C order over these axes."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    log: bool = False

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def is_field(self) -> bool:
        return bool(self.axes)


@dataclass(frozen=True)
class Controls:
    """The layout of the control vector c, and its first guess."""

    unknowns: tuple[Unknown, ...]
    background: Floats

    @property
    def size(self) -> int:
        return len(self.background)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """`a` for a scalar, `x[2]` for a vector's entry, `u[3,4]` for a field's node."""
        return tuple(label for unknown in self.unknowns for label in unknown.labels)

    @cached_property
    def in_field(self) -> Bools:
        return self.spread([unknown.is_field for unknown in self.unknowns]) > 0

    def spread(self, values: Sequence[float]) -> Floats:
        """One value per unknown, repeated to one per control."""
        return np.repeat(np.array(values, dtype=float), [unknown.size for unknown in self.unknowns])

    def by_name(self, values: Floats) -> dict[str, float]:
        """The entries of a per-control array that belong to no field, by label."""
        return {self.labels[i]: float(values[i]) for i in np.flatnonzero(~self.in_field)}


@dataclass(frozen=True, eq=False)
class Readings:
    """What is read, when and where: one entry per scalar observation, in any order."""

    time: Floats
    channel: Ints
    """Index into `View.channels`."""
    point: Floats
    """(N, grid axes). Any point inside the grid; values are interpolated."""
    conditions: Floats
    """(N, conditions): the values of the parameters named in `data.conditions`."""

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Ints | Bools | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def at(self, times: Floats | Sequence[float]) -> Self:
        """All of these readings at each of `times`: time is the slow index."""
        tiled = self.take(np.tile(np.arange(len(self)), len(times)))
        return replace(tiled, time=np.repeat(np.asarray(times, dtype=float), len(self)))

    def channel_means(self, values: Floats) -> Floats:
        """For each reading, the mean of `values` over its channel."""
        return np.asarray(np.bincount(self.channel, values)[self.channel] / np.bincount(self.channel)[self.channel])

    def join(self, other: Self) -> Self:
        names = (field.name for field in fields(self))
        return type(self)(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in names))


@dataclass(frozen=True)
class Channel:
    """A scalar observable (`C`), one entry of a vector observable (`z[0]`), or a field (`u`)."""

    label: str
    observable: str
    """Its key under `observe`."""
    log: bool
    has_noise: bool
    """False when the spec gives no noise, which then counts as sd = 1."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The noise covariance R of N readings: sd on the diagonal, and correlated groups."""

    sd: Floats
    """Exactly 0 where relative noise meets a zero value. Such a reading gets weight 0, never infinity."""
    groups: tuple[tuple[Ints, Floats], ...] = ()
    """Rows (groups, size) that are correlated, and the Cholesky factor (size, size) of their correlation."""

    @cached_property
    def _weight(self) -> Floats:
        return np.divide(1.0, self.sd, out=np.zeros_like(self.sd), where=self.sd > 0)

    @cached_property
    def _inverses(self) -> list[tuple[Ints, Floats]]:
        return [(rows, np.linalg.inv(factor).astype(float)) for rows, factor in self.groups]

    def whiten(self, values: Floats) -> Floats:
        """W @ values, for (N,) or (N, k), where WᵀW = R⁻¹."""
        return _mix(self._inverses, (values.T * self._weight).T)

    def whiten_transpose(self, values: Floats) -> Floats:
        """Wᵀ @ values."""
        mixed = _mix([(rows, inverse.T) for rows, inverse in self._inverses], values.copy())
        return (mixed.T * self._weight).T

    def precision(self) -> Floats:
        """The diagonal of R⁻¹."""
        diagonal = self._weight**2
        for rows, inverse in self._inverses:
            diagonal[rows] *= np.sum(inverse**2, axis=0)
        return diagonal

    def draw(self, generator: np.random.Generator) -> Floats:
        """One sample from N(0, R)."""
        return self.sd * _mix(self.groups, generator.standard_normal(len(self.sd)))


def _mix(groups: Sequence[tuple[Ints, Floats]], values: Floats) -> Floats:
    for rows, matrix in groups:
        values[rows] = np.einsum("ij,gj...->gi...", matrix, values[rows], optimize=True)
    return values


class Linearization(Protocol):
    """Predictions h(c) of N readings at one control, and their Jacobian S = ∂h/∂c."""

    @property
    def values(self) -> Floats: ...

    def matrix(self) -> Floats:
        """S as (N, p), by tangent or adjoint runs, whichever is cheaper. Cached: do not write to it."""

    def apply(self, directions: Floats) -> Floats:
        """S @ directions, (p, k) → (N, k), by tangent runs."""

    def transpose(self, weights: Floats) -> Floats:
        """Sᵀ @ weights, (N, k) → (p, k), by backward sweeps."""

    def vector_jacobian_product(self, weights: Floats) -> Floats:
        """The same as `transpose`, from the matrix if that is at hand."""


class Predictor(Protocol):
    """A model, prepared for one set of readings. A failed run raises `NumericalError`."""

    def predict(self, control: Floats) -> Floats: ...

    def linearize(self, control: Floats, *, lazy: bool = False, near: Linearization | None = None) -> Linearization:
        """A small model's Jacobian comes from the same run as its values, unless `lazy`.

        A trial run fails if it needs far more work than the one that it is `near`.
        """

    def noise(self, control: Floats) -> Weights:
        """The spec's noise; its relative parts follow the prediction at `control`."""


class View(Protocol):
    """A model as the numerical packages see it."""

    @property
    def controls(self) -> Controls: ...

    @property
    def channels(self) -> tuple[Channel, ...]: ...

    @property
    def outputs(self) -> Readings:
        """The m readings that `observe` makes at one time. Use `outputs.at(times)`."""

    @property
    def linear(self) -> bool:
        """Whether predictions are affine in the control, so that S is the same everywhere."""

    @property
    def discrete(self) -> bool:
        """Whether the state exists only at the times of the output grid."""

    @property
    def accuracy(self) -> float:
        """The relative error of S, as the derivative of the predictions."""

    def select(self, readings: Readings) -> Predictor: ...

    def scan(self, control: Floats, times: Floats, directions: Floats) -> Iterator[Floats]:
        """S(t) @ directions for all outputs, from one run, as (some times, m, k) in the order of `times`.

        `times` is increasing. Memory does not grow with its length.
        """
