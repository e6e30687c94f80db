"""Whether neighbouring residuals are alike, which is the test of Durbin and Watson (1950)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Readings
from fsmcli.inversion.estimate import Estimate
from fsmcli.inversion.residual_checks import residuals_are_noise
from fsmcli.probability.grouping import groups_of

# A correlation is reported if it is this large, and chance gives it less than this probability in any of the tests.
_LEAST_CORRELATION = 0.3
_SIGNIFICANCE = 5e-3
_LARGEST_CORRELATION = 0.99
_LEAST_PAIRS = 5
# The previous reading of a moving sensor is taken to be the nearest among this many earlier ones.
_TRACK_CANDIDATES = 16

# The keys of the noise that describe a correlation in each direction.
_KEYS = {
    "in time": ("correlation_time",),
    "in space": ("correlation_length",),
    "along the track": ("correlation_time", "correlation_length"),
}

# The rows of the earlier and of the later member of each pair of neighbours.
_Pairs = tuple[Ints, Ints]


@dataclass(frozen=True)
class _Correlation:
    """The lag-1 autocorrelation of some of an observable's residuals."""

    observable: str
    direction: str
    value: float
    pairs: int

    def probability(self) -> float:
        """That independent noise is as correlated, by the approximation of Leipnik (1947)."""
        from scipy.special import stdtr

        freedom = self.pairs + 2
        return float(stdtr(freedom, -self.value * np.sqrt(freedom / (1 - self.value**2))))


def correlated_residuals(estimate: Estimate) -> str | None:
    """A warning if the whitened residuals are correlated in time, in space or along a track."""
    if not residuals_are_noise(estimate):
        return None
    tested = list(_correlations(estimate))
    large = [found for found in tested if found.value > _LEAST_CORRELATION]
    significant = [found for found in large if found.probability() * len(tested) < _SIGNIFICANCE]
    if not significant:
        return None
    worst = min(significant, key=lambda found: (found.probability(), -found.value))
    # This holds for the mean of a first-order autoregression. A fit absorbs the slowest part, so it is a lower limit.
    inflation = np.sqrt((1 + worst.value) / (1 - worst.value))
    return (
        f"The residuals of {worst.observable} are correlated {worst.direction}: neighbours have a correlation of "
        f"{worst.value:.2f}. The standard deviations do not allow for that, so they may be too small by a factor "
        f"of {inflation:.1f} or more. Look for something that the model lacks. {_advice(estimate, worst)}"
    )


def _advice(estimate: Estimate, found: _Correlation) -> str:
    """Which key of the noise would account for a correlation."""
    channel = [channel.observable for channel in estimate.model.channels].index(found.observable)
    keys = next(keys for direction, keys in _KEYS.items() if found.direction.startswith(direction))
    named = " and ".join(f"observe.{found.observable}.noise.{key}" for key in keys)
    series = estimate.weights.series
    if series is not None:
        channels = series.layout.channels
        is_given = {"correlation_time": channels.in_time[channel], "correlation_length": channels.in_space[channel]}
        if all(is_given[key] for key in keys):
            return f"If it is the noise, {named} must be larger, or be unknown with a larger first guess."
    return f"If it is the noise, and that is normal, give {named}: a number, or an unknown to estimate."


def _correlations(estimate: Estimate) -> Iterator[_Correlation]:
    """Of each observable, in each direction: over all its runs together, and over each run alone."""
    readings, residual = _pooled(estimate.observations.readings, estimate.point.standardised)
    observables = np.array([channel.observable for channel in estimate.model.channels])[readings.channel]
    for direction, (earlier, later) in _neighbours(readings).items():
        for name in np.unique(observables[later]).tolist():
            of_observable = observables[later] == name
            conditions = readings.condition[later]
            selections = {direction: of_observable}
            runs = np.unique(conditions[of_observable])
            for run in runs if len(runs) > 1 else ():
                title = estimate.model.conditions[run].title
                selections[f"{direction} in {title}"] = of_observable & (conditions == run)
            for words, chosen in selections.items():
                if chosen.sum() >= _LEAST_PAIRS:
                    value = _correlation(residual[earlier[chosen]], residual[later[chosen]])
                    yield _Correlation(name, words, value, int(chosen.sum()))


def _pooled(readings: Readings, residual: Floats) -> tuple[Readings, Floats]:
    """Replicates become one reading, in an order that does not depend on that of the rows: by series, then by time."""
    groups = groups_of(readings.channel, readings.condition, readings.time, readings.point)
    _, first = np.unique(groups, return_index=True)
    return readings.take(first), np.bincount(groups, residual) / np.sqrt(np.bincount(groups))


def _neighbours(readings: Readings) -> dict[str, _Pairs]:
    series = groups_of(readings.channel, readings.condition)
    stations = groups_of(series, readings.point)
    neighbours = {"in time": _successive(stations)}
    if readings.point.size:
        neighbours["in space"] = _successive(groups_of(series, readings.time))
        is_visited_once = np.bincount(stations)[stations] == 1
        if is_visited_once.mean() > 1 / 2 or len(np.unique(readings.time)) > len(series) / 2:
            neighbours["along the track"] = _along_tracks(readings, series)
    return neighbours


def _successive(groups: Ints) -> _Pairs:
    """Each row with the next of its group."""
    order = np.argsort(groups, kind="stable")
    continues = groups[order[1:]] == groups[order[:-1]]
    return order[:-1][continues], order[1:][continues]


def _along_tracks(readings: Readings, series: Ints) -> _Pairs:
    """Each row with the nearest in space of those just before it, as several sensors may move at once."""
    later = np.arange(len(series))
    candidates = np.maximum(later[:, None] - np.arange(1, _TRACK_CANDIDATES + 1), 0)
    is_earlier = (series[candidates] == series[:, None]) & (readings.time[candidates] < readings.time[:, None])
    points = np.nan_to_num(readings.point)
    distances = np.where(is_earlier, np.linalg.norm(points[candidates] - points[:, None], axis=2), np.inf)
    earlier = candidates[later, distances.argmin(axis=1)]
    has_moved = is_earlier.any(axis=1) & (distances.min(axis=1) > 0)
    return earlier[has_moved], later[has_moved]


def _correlation(earlier: Floats, later: Floats) -> float:
    squares = float(earlier @ earlier + later @ later) / 2
    return min(float(earlier @ later) / squares, _LARGEST_CORRELATION) if squares else 0.0
