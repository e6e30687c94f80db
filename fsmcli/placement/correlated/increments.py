"""The information that each candidate would add, given the readings with which it shares noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.machine import require_memory
from fsmcli.placement.blocks import gather, triangular_factor
from fsmcli.placement.constraints import Design
from fsmcli.placement.correlated.pool import DATA, SeriesPool
from fsmcli.probability.grouping import groups_of, run_starts
from fsmcli.probability.series_root import cholesky

# Parts with up to this many neighbours are evaluated together, each with its own factor. Others share one.
_FEW_NEIGHBOURS = 4
# The working arrays of a batch of parts have about this many entries.
_BATCH_ENTRIES = 2**21
# The round-off in a conditional variance, which keeps it above zero.
_ROUND_OFF = 1e-14
# The operations that a scan takes, in the unit of `Objective.scan_cost`: at the least, and for each part.
_SCAN_OVERHEAD = 1.5e6
_PART_OVERHEAD = 3e3
# The least is twice as much if the noise has unknowns, and this many times as much if a series has several stations.
_STATIONS_FACTOR = 3
# The cost of a scan is estimated for a design of this many members.
_TYPICAL_COUNT = 6


@dataclass(frozen=True, eq=False)
class Parts:
    """The readings that the candidates have in each series. A part is those of one candidate in one series."""

    readings: Ints
    """The pool's readings, part by part."""
    starts: Ints
    sizes: Ints
    owner: Ints

    @classmethod
    def of(cls, pool: SeriesPool) -> "Parts":
        offered = np.flatnonzero(pool.owner != DATA)
        readings = offered[np.lexsort([pool.owner[offered], pool.layout.series[offered]])]
        edges = run_starts(pool.layout.series[readings], pool.owner[readings])
        return cls(readings, edges[:-1], np.diff(edges), pool.owner[readings[edges[:-1]]])

    @cached_property
    def first(self) -> Ints:
        return self.readings[self.starts]

    @cached_property
    def last(self) -> Ints:
        return self.readings[self.starts + self.sizes - 1]


class Increments:
    """M(design and candidate) − M(design) for every candidate, as rows whose Gramian it is.

    It is the Fisher information of the candidate's readings conditional on the others, which is the update of
    Brimkulov, Krug and Savanov (1980). Only the neighbours in each series are conditioned on.
    """

    def __init__(self, pool: SeriesPool, candidates: int) -> None:
        self._pool = pool
        self._candidates = candidates
        self.parts = Parts.of(pool)

    @cached_property
    def height(self) -> int:
        """The most rows that a candidate has."""
        return int(np.bincount(self.parts.owner, self.parts.sizes + len(self._pool.noise_axes)).max(initial=0))

    @cached_property
    def cost(self) -> float:
        """About how many operations one call of `rows` takes."""
        pool = self._pool
        sizes = self.parts.sizes.astype(float)
        first, last = pool.neighbours(pool.data, self.parts.first, self.parts.last)
        stations = pool.layout.stations[pool.layout.series_index[self.parts.first]]
        neighbours = last - first + np.where(stations == 1, 2, _TYPICAL_COUNT) * sizes
        products = (sizes + neighbours) ** 2 * (1 + 3 * len(pool.noise_axes)) + neighbours * pool.mean.shape[1]
        overhead = _SCAN_OVERHEAD * (1 + bool(len(pool.noise_axes)))
        if np.any(stations > 1):
            overhead *= _STATIONS_FACTOR
        return float(overhead + np.sum(_PART_OVERHEAD + sizes * products))

    def rows(self, design: Design, wanted: Bools | None = None) -> Floats:
        """(candidates, `height`, r). They are zero for the members of `design`, and for those that are not `wanted`."""
        pool = self._pool
        parts = self.parts
        known = pool.known_with(design)
        is_open = ~np.isin(parts.owner, design)
        if wanted is not None:
            is_open &= wanted[parts.owner]
        rows = [pool.mean[:0]]
        owners = [parts.owner[:0]]
        for chosen, neighbours in self._batches(known, np.flatnonzero(is_open)):
            readings = parts.readings[parts.starts[chosen, None] + np.arange(parts.sizes[chosen[0]])]
            conditional = _Conditional(pool, neighbours)
            for batch in np.array_split(np.arange(len(chosen)), conditional.batches(readings)):
                blocks = conditional.rows(readings[batch], batch)
                rows.append(blocks.reshape(-1, blocks.shape[2]))
                owners.append(np.repeat(parts.owner[chosen[batch]], blocks.shape[1]))
        return gather(np.concatenate(rows), np.concatenate(owners), self._candidates, self.height)

    def _batches(self, known: Ints, chosen: Ints) -> Iterator[tuple[Ints, Ints]]:
        """Parts of one size, and their q neighbours: (parts, q), or (1, q) if they all have the same."""
        parts = self.parts
        first, last = self._pool.neighbours(known, parts.first[chosen], parts.last[chosen])
        counts = last - first
        kinds = groups_of(parts.sizes[chosen], counts, first * (counts > _FEW_NEIGHBOURS))
        order = np.argsort(kinds, kind="stable")
        edges = run_starts(kinds[order])
        for start, stop in pairwise(edges):
            alike = order[start:stop]
            count = counts[alike[0]]
            distinct = alike if 0 < count <= _FEW_NEIGHBOURS else alike[:1]
            yield chosen[alike], known[first[distinct, None] + np.arange(count)]


class _Conditional:
    """The noise of parts, given that of their q neighbours: (parts, q), or (1, q) for all."""

    def __init__(self, pool: SeriesPool, neighbours: Ints) -> None:
        self._pool = pool
        self._neighbours = neighbours
        _require_room(pool, len(neighbours), neighbours.shape[1])
        self._whitening = _inverse_factor(pool.series.correlations(neighbours, neighbours))
        self._whitened = self._whitening @ pool.mean[neighbours]
        self._slopes = self._correlation_slopes(neighbours, neighbours)

    def batches(self, readings: Ints) -> int:
        """Into how many batches these parts are best divided."""
        parts, size = readings.shape
        _require_room(self._pool, 1, size)
        width = (size + self._neighbours.shape[1]) * (1 + len(self._pool.noise_axes)) + self._pool.mean.shape[1]
        return int(min(parts, 1 + parts * size * width // _BATCH_ENTRIES))

    def rows(self, readings: Ints, batch: Ints) -> Floats:
        """(parts, b + k, r) for the readings (parts, b) of the parts that `batch` picks out."""
        pool = self._pool
        own = batch if len(self._neighbours) > 1 else slice(None)
        neighbours = self._neighbours[own]
        outer = self._whitening[own]
        explained = _product(pool.series.correlations(readings, neighbours), _transposed(outer))
        inner = _inverse_factor(pool.series.correlations(readings, readings) - explained @ _transposed(explained))
        mean_rows = inner @ (pool.mean[readings] - _product(explained, self._whitened[own]))
        if not len(pool.noise_axes):
            return np.asarray(mean_rows)

        # The whitened change of the joint covariance has a block beside the neighbours, and one among the readings.
        regression = _product(explained, outer)
        across = self._correlation_slopes(readings, neighbours)
        left = across - np.stack([_product(regression, slopes[own]) for slopes in self._slopes])
        within = self._correlation_slopes(readings, readings) - regression @ _transposed(across)
        within -= left @ _transposed(regression)
        beside = np.stack([_product(inner @ each, _transposed(outer)) for each in left])
        among = inner @ within @ _transposed(inner) / np.sqrt(2)
        entries = np.concatenate([beside, among], axis=3).reshape(len(pool.noise_axes), len(readings), -1)
        return np.concatenate([mean_rows, triangular_factor(entries.transpose(1, 2, 0)) @ pool.noise_axes], axis=1)

    def _correlation_slopes(self, first: Ints, second: Ints) -> Floats:
        """The change of the covariance of (parts, a) with (parts, b) readings, over their sd, as (k, parts, a, b)."""
        pool = self._pool
        if not len(pool.noise_axes):
            return np.zeros(0)
        rows = first[:, :, None]
        columns = second[:, None, :]
        lags, distances = pool.series.separations(rows, columns)
        sd, scale, length = pool.noise.transpose(1, 2, 0)
        logs = sd[:, rows] + sd[:, columns] + lags * scale[:, rows] + distances * length[:, rows]
        return np.asarray(np.exp(-lags - distances) * logs)


def _inverse_factor(correlations: Floats) -> Floats:
    size = correlations.shape[-1]
    if size == 1:
        return np.asarray(1 / np.sqrt(np.maximum(correlations, _ROUND_OFF)))
    return np.asarray(np.linalg.inv(cholesky(correlations + _ROUND_OFF * np.eye(size))), dtype=float)


def _product(blocks: Floats, factors: Floats) -> Floats:
    """blocks @ factors, as one large product if there is one factor for all."""
    if len(factors) > 1:
        return blocks @ factors
    return np.tensordot(blocks, factors[0], 1)


def _transposed(blocks: Floats) -> Floats:
    return blocks.swapaxes(-1, -2)


def _require_room(pool: SeriesPool, count: int, size: int) -> None:
    needed = 8.0 * count * size**2 * 6 * (1 + len(pool.noise_axes))
    require_memory(needed, "place", "the correlation of the readings", "Observe fewer points, or at fewer times.")
