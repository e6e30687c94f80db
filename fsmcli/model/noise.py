"""The noise that the spec assigns to a set of readings."""

from collections import Counter, defaultdict

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Readings, Weights
from fsmcli.model.observables import Observables, Source

# A value this far below its channel's largest is a zero with round-off on it.
_ROUND_OFF = 1e-14


class NoiseModel:
    """sd² = fixed² + (relative · value)² + (relative_to_mean · level)²."""

    def __init__(self, observables: Observables, readings: Readings, lines: Ints | None = None) -> None:
        """`lines` says where each reading stands in a wide table."""
        self.uneven: list[str] = []
        """Correlated observables whose replicates have gaps, and were paired by their order."""
        self._channel = readings.channel
        self._fixed, self._relative, self._to_mean = np.zeros((3, len(readings)))
        self._logs = observables.logs[readings.channel]
        groups: list[tuple[Ints, Floats]] = []
        for source in observables.sources:
            rows = np.flatnonzero(
                (readings.channel >= source.channels.start) & (readings.channel < source.channels.stop)
            )
            if source.noise is None:
                self._fixed[rows] = 1
            elif source.covariance is not None:
                entry = _entries(source, readings.take(rows))
                sd = np.sqrt(np.diag(source.covariance))
                self._fixed[rows] = sd[entry]
                together, guessed = _correlated(readings, rows, entry, lines if len(source.points) == 1 else None)
                groups += _factors(together, source.covariance / np.outer(sd, sd))
                self.uneven += [source.name] * guessed
            else:
                self._fixed[rows] = source.noise.sd or 0
                self._relative[rows] = source.noise.relative or 0
                self._to_mean[rows] = source.noise.relative_to_mean or 0
        self._groups = tuple(groups)
        self.follows_prediction = bool(self._relative.any() or self._to_mean.any() or self._logs.any())

    def at(self, values: Floats, levels: Floats) -> Weights:
        """`values` are the readings before any log; `levels` the mean magnitude of each one's observable."""
        size = np.abs(values)
        largest = np.zeros(self._channel.max(initial=0) + 1)
        np.maximum.at(largest, self._channel, np.maximum(size, levels))
        size[size < _ROUND_OFF * largest[self._channel]] = 0
        varying = np.hypot(self._relative * size, self._to_mean * levels)
        if self._logs.any():  # sd(log z) = sd(z) / z, and the log of 0 is no reading at all
            varying[self._logs] /= np.where(size > 0, size, 1)[self._logs]
        return Weights(np.where(self._logs & (values <= 0), 0, np.hypot(self._fixed, varying)), self._groups)

    def fixed(self) -> Weights:
        return Weights(self._fixed, self._groups)


def _entries(source: Source, readings: Readings) -> Ints:
    """The row of the covariance that belongs to each reading."""
    if len(source.points) == 1:
        return readings.channel - source.channels.start
    scale = np.ptp(source.points, axis=0).max()
    known = {point.tobytes(): i for i, point in enumerate(np.round(source.points / scale, 9) + 0.0)}
    entry = np.array(
        [known.get(point.tobytes(), -1) for point in np.round(readings.point / scale, 9) + 0.0], dtype=np.int64
    )
    if np.any(entry < 0):
        cause = f"the covariance says nothing of the point {readings.point[entry < 0][0].tolist()}"
        raise bad_input(f"observe.{source.name}.noise.covariance", cause, "List every point under `at`.")
    return entry


def _correlated(readings: Readings, rows: Ints, entry: Ints, lines: Ints | None) -> tuple[list[dict[int, int]], bool]:
    """The rows that are read together, each under its entry; and whether their order had to decide that.

    A second reading of an entry at one time starts an independent replicate. Replicates are told apart by
    their line in a wide table, and otherwise by their order.
    """
    occasions: dict[tuple[float, bytes], list[tuple[int, int]]] = defaultdict(list)
    for row, index in zip(rows.tolist(), entry.tolist(), strict=True):
        occasions[float(readings.time[row]), readings.conditions[row].tobytes()].append((index, row))
    together, guessed = list[dict[int, int]](), False
    for members in occasions.values():
        repeated = len(dict(members)) < len(members)
        replicates: dict[int, dict[int, int]] = defaultdict(dict)
        seen = Counter[int]()
        for index, row in members:
            replicates[int(lines[row]) if repeated and lines is not None else seen[index]][index] = row
            seen[index] += 1
        guessed |= lines is None and len(set(seen.values())) > 1
        together += replicates.values()
    return together, guessed


def _factors(together: list[dict[int, int]], correlation: Floats) -> list[tuple[Ints, Floats]]:
    """For each set of entries that are read together, its rows and the Cholesky factor of its correlation."""
    by_pattern = defaultdict(list)
    for members in together:
        pattern = tuple(sorted(members))
        by_pattern[pattern].append([members[index] for index in pattern])
    return [
        (np.array(members), np.linalg.cholesky(correlation[np.ix_(pattern, pattern)]).astype(float))
        for pattern, members in by_pattern.items()
    ]
