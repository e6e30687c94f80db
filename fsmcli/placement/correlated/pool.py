"""The sensitivities of the readings that share noise: those of the candidates, and those of the data beside them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.placement.blocks import gather
from fsmcli.placement.constraints import Design
from fsmcli.probability.grouping import run_starts
from fsmcli.probability.series import Series, SeriesLayout
from fsmcli.probability.series_information import SeriesInformation, Varying
from fsmcli.probability.series_root import SeriesRoot

# The sensitivities of two readings' log sd are the same if they differ by less than this share.
_SAME_SLOPE = 1e-10

DATA = -1
"""The owner of a reading that has been made already."""


@dataclass(frozen=True, eq=False)
class SeriesPool:
    """n readings with correlated noise, in the order of their layout, and their sensitivities in r coordinates."""

    series: Series
    owner: Ints
    """(n,): the candidate to which each belongs, or `DATA`."""
    mean: Floats
    """(n, r): the sensitivity of the prediction, in units of the sd."""
    noise: Floats
    """(n, 3, k): that of the log sd, the log scale and the log length, along the k directions that change any."""
    noise_axes: Floats
    """(k, r): those directions."""

    @classmethod
    def of(cls, series: Series, owner: Ints, changes: Floats) -> Self:
        """`changes` are as `JointWeights.series_changes` gives them."""
        noise = changes[:, 1:] if changes.shape[1] > 1 else np.zeros((len(owner), 3, 0))
        changes_noise = np.flatnonzero(noise.any(axis=(0, 1)))
        return cls(series, owner, changes[:, 0], noise[:, :, changes_noise], np.eye(changes.shape[2])[changes_noise])

    @property
    def layout(self) -> SeriesLayout:
        return self.series.layout

    @cached_property
    def data(self) -> Ints:
        """The readings that have been made."""
        return np.flatnonzero(self.owner == DATA)

    @property
    def is_product(self) -> bool:
        """Whether this one series is of stations that are one candidate each and are read at the same times."""
        layout = self.layout
        if len(self.data) or not layout.is_complete.all():
            return False
        owners = self.owner.reshape(-1, layout.stations[0])
        return bool(np.all(owners == owners[0])) and len(np.unique(owners[0])) == owners.shape[1]

    def by_series(self) -> list[Self]:
        return [self.take(np.arange(start, stop)) for start, stop in pairwise(self.layout.starts.tolist())]

    def take(self, members: Ints | Bools) -> Self:
        series = self.series.take(members)
        return replace(
            self, series=series, owner=self.owner[members], mean=self.mean[members], noise=self.noise[members]
        )

    def of_candidates(self, candidates: Ints) -> Self:
        """The pool of a subset of the candidates, which is listed in increasing order, and is numbered anew."""
        kept = self.take((self.owner == DATA) | np.isin(self.owner, candidates))
        owner = np.where(kept.owner == DATA, DATA, np.searchsorted(candidates, kept.owner))
        return replace(kept, owner=owner).screened()

    def transformed(self, axes: Floats) -> Self:
        """In other coordinates, in which a Jacobian J becomes J @ axes."""
        return replace(self, mean=self.mean @ axes, noise_axes=self.noise_axes @ axes)

    def screened(self) -> Self:
        """Without the data that tell nothing of any candidate's noise, once the rest of the data are given."""
        offered = np.flatnonzero(self.owner != DATA)
        first, last = self.neighbours(self.data, offered, offered)
        size = len(self.data) + 1
        is_near = np.cumsum(np.bincount(first, minlength=size) - np.bincount(last, minlength=size))[:-1] > 0
        return self.take(np.union1d(offered, self.data[is_near]))

    def neighbours(self, known: Ints, first: Ints, last: Ints) -> tuple[Ints, Ints]:
        """For stretches of series from the readings `first` to `last`, the slices of `known` that screen off the rest.

        By the Markov property they reach back, and forward, to the nearest position at which all the known stations
        of the series are read.
        """
        layout = self.layout
        known_layout = layout.take(known)
        start = np.searchsorted(known_layout.series, layout.series[first], side="left")
        stop = np.searchsorted(known_layout.series, layout.series[first], side="right")
        complete_starts = known_layout.slice_starts[:-1][known_layout.is_complete]
        complete_stops = known_layout.slice_starts[1:][known_layout.is_complete]
        complete = layout.slice_index[known[complete_starts]]
        before = np.append(0, complete_starts)[np.searchsorted(complete, layout.slice_index[first], side="right")]
        after = np.append(complete_stops, len(known))[np.searchsorted(complete, layout.slice_index[last], side="left")]
        return np.maximum(start, before), np.minimum(stop, after)

    def known_with(self, design: Design) -> Ints:
        """The data and the readings of a design. A reading that repeats another has the same noise, and is left out."""
        layout = self.layout
        known = np.flatnonzero(np.isin(self.owner, [DATA, *design]))
        return known[run_starts(layout.slice_index[known], layout.site[known])[:-1]]

    def rows(self, members: Ints) -> Floats:
        """Rows whose Gramian is the information in some readings together."""
        return np.concatenate(self.mean_and_noise_rows(members))

    def mean_and_noise_rows(self, members: Ints) -> tuple[Floats, Floats]:
        """Those of `rows` that hold the information in the predictions, and those for the noise itself."""
        nothing = self.mean[:0]
        if not len(members):
            return nothing, nothing
        root = SeriesRoot(self.series.take(members))
        whitened = root.solve(self.mean[members])
        if not len(self.noise_axes):
            return whitened, nothing
        information = SeriesInformation(root, self._varying)
        return whitened, information.apply(self.noise[members]) @ self.noise_axes

    def spanning_rows(self, candidates: int) -> Floats:
        """(candidates, b, r): rows that span all that designs can tell, and are about as long as a reading's own."""
        offered = np.flatnonzero(self.owner != DATA)
        rows = self.mean[offered, None]
        if len(self.noise_axes):
            rows = np.concatenate([rows, self.noise[offered] @ self.noise_axes], axis=1)
        return gather(rows.reshape(-1, rows.shape[2]), np.repeat(self.owner[offered], rows.shape[1]), candidates)

    @cached_property
    def _varying(self) -> Varying:
        sd, scale, length = (bool(self.noise[:, entry].any()) for entry in range(3))
        slopes = self.noise[:, 0]
        is_common = np.allclose(slopes, slopes[self.layout.starts[self.layout.series_index]], rtol=_SAME_SLOPE, atol=0)
        return Varying(sd=sd, sd_shape=not is_common, scale=scale, length=length)
