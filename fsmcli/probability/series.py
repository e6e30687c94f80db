"""Which readings share noise that is correlated in time or in space, and how strongly."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.interfaces import Readings
from fsmcli.probability.grouping import groups_of, occurrences, run_numbers, run_starts

# Two times or coordinates are one if they differ by less than this share of their size, which is round-off.
_SAME_VALUE = 1e-12
# The time of the steady state. It is as good as infinite, and yet has no distance from itself.
_STEADY = 1e150


@dataclass(frozen=True, eq=False)
class CorrelatedChannels:
    """For each channel, whether its noise is correlated in time, and whether in space."""

    in_time: Bools
    in_space: Bools
    periods: tuple[float, ...] = ()
    """The length of each axis of the grid if it is periodic, and else infinity."""

    @property
    def along_space(self) -> Bools:
        """The channels that are correlated only along a line, which then takes the part of time."""
        return self.in_space & ~self.in_time & (self.periods == (np.inf,))


@dataclass(frozen=True, eq=False)
class SeriesLayout:
    """n readings, sorted by series, then by position, then by point. Different series are independent.

    A series holds one replicate of one channel in one condition. Without a correlation in space each point has a series
    of its own, and without a correlation in time each time has. The k-th reading at one time and point belongs to the
    k-th replicate.
    """

    channels: CorrelatedChannels
    rows: Ints
    """Where each stands among all the readings, of which some may have independent noise."""
    readings: Readings
    replicate: Ints
    series: Ints
    position: Floats
    """The coordinate along which the noise is a Markov process: the time, or else the point on a line."""
    site: Ints
    """A number for the point, or 0 where the position alone tells the readings of a series apart."""

    @classmethod
    def of(
        cls, channels: CorrelatedChannels, readings: Readings, rows: Ints | None = None, owner: Ints | None = None
    ) -> Self:
        """The readings of the correlated channels. `rows` numbers the readings, by default from 0.

        If they have an `owner`, replicates are counted within each owner, so that a series may hold a reading twice.
        """
        kept = np.flatnonzero((channels.in_time | channels.in_space)[readings.channel])
        readings = readings.take(kept)
        time = _without_round_off(np.minimum(readings.time, _STEADY))
        coordinates = [_coordinates(*axis) for axis in zip(readings.point.T, channels.periods, strict=True)]
        site = groups_of(np.zeros(len(kept)), *coordinates)
        owners = [] if owner is None else [owner[kept]]
        replicate = occurrences(groups_of(readings.channel, readings.condition, time, site, *owners))
        in_time = channels.in_time[readings.channel]
        in_space = channels.in_space[readings.channel]
        along_space = channels.along_space[readings.channel]
        series = groups_of(readings.channel, readings.condition, replicate, time * ~in_time, site * ~in_space)
        position = np.where(along_space, coordinates[0], time) if along_space.any() else time
        site = site * (in_space & ~along_space)
        layout = cls(channels, kept if rows is None else rows[kept], readings, replicate, series, position, site)
        return layout.take(np.lexsort([site, position, series]))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, members: Ints | Bools) -> Self:
        """Some of the readings, in the series that they have now."""
        return replace(
            self,
            rows=self.rows[members],
            readings=self.readings.take(members),
            replicate=self.replicate[members],
            series=self.series[members],
            position=self.position[members],
            site=self.site[members],
        )

    @cached_property
    def starts(self) -> Ints:
        """Where each series begins, and where the last one ends."""
        return run_starts(self.series)

    @cached_property
    def slice_starts(self) -> Ints:
        """The same for the slices. A slice holds the readings of one series at one position."""
        return run_starts(self.series, self.position)

    @cached_property
    def series_index(self) -> Ints:
        """(n,): the series, numbered from 0 without gaps."""
        return run_numbers(self.starts)

    @cached_property
    def slice_index(self) -> Ints:
        """(n,)."""
        return run_numbers(self.slice_starts)

    @cached_property
    def by_station(self) -> Ints:
        """The order in which the readings of each station, which is one site of one series, follow each other."""
        return np.lexsort([self.site, self.series])

    @cached_property
    def previous(self) -> Ints:
        """(n,): the reading before at the same station, or −1."""
        order = self.by_station
        continues = (np.diff(self.series[order]) == 0) & (np.diff(self.site[order]) == 0)
        previous = np.full(len(self), -1)
        previous[order[1:][continues]] = order[:-1][continues]
        return previous

    @cached_property
    def stations(self) -> Ints:
        """How many stations each series has."""
        return np.bincount(self.series_index[self.previous < 0], minlength=len(self.starts) - 1)

    @cached_property
    def is_complete(self) -> Bools:
        """For each slice, whether it reads every station of its series. The noise there cuts past from future."""
        return np.asarray(np.diff(self.slice_starts) == self.stations[self.series_index[self.slice_starts[:-1]]])

    def distances(self, first: Ints, second: Ints) -> Floats:
        """Between the sites of readings of one series. On a periodic axis it is the shorter way round."""
        squares = np.zeros(np.broadcast_shapes(first.shape, second.shape))
        if not self.site.any():
            return squares
        for coordinates, period in zip(self.readings.point.T, self.channels.periods, strict=True):
            distances = np.abs(coordinates[first] - coordinates[second])
            squares += np.minimum(distances, period - distances) ** 2
        return np.asarray(np.sqrt(squares) * (self.site[first] != self.site[second]))

    def uneven_channels(self) -> list[int]:
        """The channels with a replicate that lacks some readings, so that the order of the rows had to assign them."""
        readings = self.readings
        in_time = self.channels.in_time[readings.channel]
        in_space = self.channels.in_space[readings.channel]
        points = readings.point * ~in_space[:, None]
        # The steady state shares no noise with finite times, so its replicates need not match theirs.
        is_steady = np.isinf(readings.time)
        whole = groups_of(readings.channel, readings.condition, np.where(in_time, is_steady, readings.time), *points.T)
        stretch = groups_of(self.series_index, is_steady)
        sizes = np.bincount(stretch)[stretch]
        largest = np.zeros(len(self), dtype=int)
        np.maximum.at(largest, whole, sizes)
        return [
            int(channel) for channel in np.unique(readings.channel[(sizes < largest[whole]) & (self.replicate > 0)])
        ]


@dataclass(frozen=True, eq=False)
class Series:
    """Noise of unit variance, with the correlation exp(−|Δ position| / scale − distance / length) within each series.

    That is the process of Uhlenbeck and Ornstein (1930) in time, and its product with an exponential correlation in
    space. The scale and the length are the same for all the readings of one channel in one condition.
    """

    layout: SeriesLayout
    scale: Floats
    """(n,): the correlation time or, along a line, the length."""
    length: Floats
    """(n,). Like the scale, it is 1 where it does not apply."""

    @classmethod
    def of(cls, layout: SeriesLayout, time: Floats, length: Floats) -> Self:
        """From the correlation time and length of each reading of the layout, which may be anything where not used."""
        return cls(layout, *along_and_across(layout, time, length, unused=1.0))

    def take(self, members: Ints | Bools) -> Self:
        return replace(self, layout=self.layout.take(members), scale=self.scale[members], length=self.length[members])

    def at(self, rows: Ints) -> Self:
        """The same readings, where they stand in these rows."""
        return self if np.array_equal(rows, self.layout.rows) else replace(self, layout=replace(self.layout, rows=rows))

    def join(self, other: "Series", offset: int, owner: Ints | None = None) -> "Series":
        """These readings and others of the same channels, whose rows begin at `offset`. They may share series.

        `owner` is as in `SeriesLayout.of`, with an entry for each row of both.
        """
        rows = np.concatenate([self.layout.rows, other.layout.rows + offset])
        order = np.argsort(rows)
        readings = self.layout.readings.join(other.layout.readings).take(order)
        owners = None if owner is None else owner[rows[order]]
        layout = SeriesLayout.of(self.layout.channels, readings, rows[order], owners)
        source = order[np.searchsorted(rows[order], layout.rows)]
        return Series(layout, np.append(self.scale, other.scale)[source], np.append(self.length, other.length)[source])

    def repeats(self, earlier: "Series") -> Ints:
        """The rows of those readings whose time and point the `earlier` ones have read already."""
        offset = int(earlier.layout.rows.max(initial=-1)) + 1
        both = earlier.join(self, offset).layout
        replicate = np.zeros(int(both.rows.max(initial=-1)) + 1, dtype=int)
        replicate[both.rows] = both.replicate
        return self.layout.rows[replicate[self.layout.rows + offset] > self.layout.replicate]

    def separations(self, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """|Δ position| / scale and distance / length, for readings of one series. The indices are broadcast."""
        position = self.layout.position
        lags = np.abs(position[first] - position[second]) / self.scale[first]
        return lags, self.layout.distances(first, second) / self.length[first]

    def correlations(self, first: Ints, second: Ints) -> Floats:
        """The correlation matrices of the readings (…, a) with the readings (…, b) of the same series, (…, a, b)."""
        lags, distances = self.separations(first[..., :, None], second[..., None, :])
        return np.exp(-lags - distances)


def along_and_across(layout: SeriesLayout, time: Floats, length: Floats, unused: float) -> tuple[Floats, Floats]:
    """Values for the correlation time and length, (n, …), as those for the scale and the length of a `Series`."""
    channels = layout.channels
    channel = layout.readings.channel
    along = np.where(channels.in_time[channel], time.T, np.where(channels.along_space[channel], length.T, unused))
    across = np.where((channels.in_space & ~channels.along_space)[channel], length.T, unused)
    return along.T, across.T


def _coordinates(values: Floats, period: float) -> Floats:
    """Coordinates that are equal where the points are one, as the two ends of a periodic axis are."""
    values = _without_round_off(np.nan_to_num(values))
    first = values.min(initial=np.inf)
    return np.where(values - first >= period * (1 - _SAME_VALUE), first, values)


def _without_round_off(values: Floats) -> Floats:
    """Values that differ only by round-off become the least of them."""
    distinct, index = np.unique(values, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > _SAME_VALUE * np.abs(distinct)
    return np.asarray(distinct[is_new][np.cumsum(is_new) - 1][index])
