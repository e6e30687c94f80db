"""Which readings share noise, when an observable has a covariance matrix."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Readings
from fsmcli.probability.weights import Correlated

# Two points are the same if they agree to this many decimals, as shares of the extent of all points.
_POINT_DECIMALS = 9

Replicate = dict[int, int]
"""Readings that were made together: for each entry of the covariance, its row among the readings."""


@dataclass(frozen=True, eq=False)
class NoiseCovariance:
    """The covariance of one observable's noise at one time: over its channels, or over its points on a grid."""

    observable: str
    channels: range
    points: Floats
    """(points, grid axes)."""
    matrix: Floats


@dataclass(frozen=True, eq=False)
class Correlation:
    """A covariance, laid out over a set of readings."""

    rows: Ints
    """The readings of its observable."""
    sd: Floats
    """The standard deviation in each of those rows."""
    groups: list[Correlated]
    paired_by_order: bool
    """Whether replicates had gaps, so that only the order of the rows could say which belong together."""


def correlate(covariance: NoiseCovariance, readings: Readings, lines: Ints | None) -> Correlation:
    """Readings are correlated if they have one time and one condition, and are of one replicate.

    A second reading of an entry at one time starts an independent replicate. Replicates are told apart by their
    `lines` in a wide table, and otherwise by their order.
    """
    channels = covariance.channels
    rows = np.flatnonzero((readings.channel >= channels.start) & (readings.channel < channels.stop))
    entries = _entries(covariance, readings.take(rows))
    if len(covariance.points) > 1:  # A line of a wide table holds only one point.
        lines = None

    occasions: dict[tuple[float, int], list[tuple[int, int]]] = defaultdict(list)
    for row, entry in zip(rows.tolist(), entries.tolist(), strict=True):
        occasions[float(readings.time[row]), int(readings.condition[row])].append((entry, row))
    replicates: list[Replicate] = []
    paired_by_order = False
    for members in occasions.values():
        replicates += _replicates(members, lines)
        repeats = Counter(entry for entry, _ in members)
        if lines is None and len(set(repeats.values())) > 1:
            paired_by_order = True

    sd = np.sqrt(np.diag(covariance.matrix))
    groups = _cholesky_factors(replicates, covariance.matrix / np.outer(sd, sd))
    return Correlation(rows, sd[entries], groups, paired_by_order)


def _entries(covariance: NoiseCovariance, readings: Readings) -> Ints:
    """The row of the covariance that belongs to each reading."""
    if len(covariance.points) == 1:
        return readings.channel - covariance.channels.start
    extent = np.ptp(covariance.points, axis=0).max()

    def keys(points: Floats) -> list[bytes]:
        rounded = np.round(points / extent, _POINT_DECIMALS) + 0.0  # Adding zero turns −0 into 0.
        return [point.tobytes() for point in rounded]

    entry_of = {key: entry for entry, key in enumerate(keys(covariance.points))}
    entries = np.array([entry_of.get(key, -1) for key in keys(readings.point)], dtype=np.int64)
    if np.any(entries < 0):
        cause = f"the covariance says nothing of the point {readings.point[entries < 0][0].tolist()}"
        raise bad_input(f"observe.{covariance.observable}.noise.covariance", cause, "List every point under `at`.")
    return entries


def _replicates(members: list[tuple[int, int]], lines: Ints | None) -> list[Replicate]:
    """Divide the (entry, row) pairs of one time and condition."""
    has_repeats = len(dict(members)) < len(members)
    replicates: dict[int, Replicate] = defaultdict(dict)
    seen = Counter[int]()
    for entry, row in members:
        if has_repeats and lines is not None:
            replicates[int(lines[row])][entry] = row
        else:
            replicates[seen[entry]][entry] = row
        seen[entry] += 1
    return list(replicates.values())


def _cholesky_factors(replicates: list[Replicate], correlation: Floats) -> list[Correlated]:
    """Replicates that hold the same entries share one factor."""
    rows_by_entries = defaultdict(list)
    for replicate in replicates:
        entries = tuple(sorted(replicate))
        rows_by_entries[entries].append([replicate[entry] for entry in entries])
    return [
        (np.array(rows), np.linalg.cholesky(correlation[np.ix_(entries, entries)]).astype(float))
        for entries, rows in rows_by_entries.items()
    ]
