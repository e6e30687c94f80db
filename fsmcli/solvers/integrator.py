"""What every integrator offers: states, tangents and adjoints along one trajectory.

Symbols: n states, q unknown parameters, k columns. Tangents and adjoints have n + q rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.model.system import Start

CHUNK_BYTES = 2**25
"""The size of the pieces in which a run hands over its results."""


class AdjointUnavailable(Exception):
    """A trajectory cannot be run backwards. Its tangents give the same product, at more cost."""


@dataclass(frozen=True)
class Rows:
    """∂(readings)/∂(state, unknown parameters) over some consecutive times, as a CSR matrix."""

    indptr: Ints
    indices: Ints
    data: Floats
    time: Ints
    """For each non-zero, which of those times it belongs to."""

    def times(self, tangents: Floats) -> Floats:
        """(times, n + q, k) → (readings, k)."""
        result = np.zeros((len(self.indptr) - 1, tangents.shape[2]))
        filled = self.indptr[:-1] < self.indptr[1:]
        if len(self.data):
            terms = self.data[:, None] * tangents[self.time, self.indices]
            result[filled] = np.add.reduceat(terms, self.indptr[:-1][filled])
        return result

    def spread(self, weights: Floats, count: int, size: int) -> Floats:
        """The transpose of `times`: (readings, k) → (count, size, k)."""
        result = np.zeros((count, size, weights.shape[1]))
        terms = self.data[:, None] * np.repeat(weights, np.diff(self.indptr), axis=0)
        np.add.at(result, (self.time, self.indices), terms)
        return result


class ObservationOperator(Protocol):
    """The readings taken along a trajectory, in the order of their times."""

    @property
    def offsets(self) -> Ints:
        """The readings of time i are offsets[i] to offsets[i + 1]."""

    @property
    def needs_states(self) -> bool: ...

    def rows(self, first: int, states: Floats, parameters: Floats) -> Rows:
        """For the times from number `first` on, whose states are given."""


class Trajectory(Protocol):
    """One trajectory, read at increasing times. Each result comes in pieces of consecutive times."""

    def states(self) -> Iterator[Floats]:
        """(times, n)."""

    def tangents(self, seeds: Floats, reader: ObservationOperator, *, squares: bool = False) -> Iterator[Floats]:
        """(readings, k); with `squares`, each time's sum of squares over its readings, (times, k)."""

    def adjoint(self, weights: Floats, reader: ObservationOperator) -> Floats:
        """The transpose of `tangents`: (readings, k) → (n + q, k). May raise `AdjointUnavailable`."""


class Integrator(Protocol):
    """A model with its integrator."""

    @property
    def description(self) -> str: ...

    @property
    def accuracy(self) -> float:
        """The relative error of the tangents, as derivatives of the computed states."""

    @property
    def eager(self) -> bool:
        """Whether tangents cost so little more than states that one run should give both."""

    @property
    def column_cost(self) -> float:
        """Roughly, the multiplications to carry one tangent across the whole span."""

    def solve(self, start: Start, times: Floats) -> Trajectory: ...


def read_tangents(reader: ObservationOperator, first: int, rows: Rows, tangents: Floats, squares: bool) -> Floats:
    """One piece of `Trajectory.tangents`, for integrators that hold whole tangents (times, n + q, k)."""
    values = rows.times(tangents)
    if not squares:
        return values
    starts = reader.offsets[first : first + len(tangents)] - reader.offsets[first]
    sums: Floats = np.add.reduceat(values**2, starts)
    return sums
