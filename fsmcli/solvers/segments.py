"""The stretches between switches, which an adaptive solver takes one at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.forcing import Forcing

# Where time enters the equations, no step may cross more than one output step, or than this share of the span.
_LONGEST_STEP = 1e-3


@dataclass(frozen=True)
class Segment:
    start: float
    length: float
    fractions: tuple[float, ...]
    """Where to stop, increasing to 1. Empty if the segment has no length."""
    first: int
    """The number of the first time that is read in it."""
    picks: tuple[int, ...]
    """For each time read, its index into (start, *stops)."""

    def clock_ends(self, forcing: Forcing) -> Floats:
        """The forcing just inside each end, where a switch is on the segment's side. It is linear between them."""
        margin = min(forcing.instant, self.length / 4)
        return forcing.read(np.array([self.start + margin, self.start + self.length - margin]))


def split(forcing: Forcing, switches: Floats, times: Floats, most: int) -> Iterator[Segment]:
    """Cover the span up to the last of `times`, with at most `most` of them in a segment."""
    ends = np.union1d(switches[switches < times[-1]], np.append(times[most - 1 :: most], times[-1]))
    start, first = forcing.start, 0
    for end in ends.tolist():
        last = int(np.searchsorted(times, end + forcing.instant, side="right"))
        length, read = end - start, times[first:last]
        if length <= forcing.instant:
            yield Segment(start, 0.0, (), first, (0,) * len(read))
        else:
            # Absolute round-off near t = 0 is tiny, so log-spaced early times stay apart.
            moved = read - start > 4 * np.spacing(abs(start)) + (forcing.instant if start > forcing.start else 0)
            fractions = np.minimum((read - start) / length, 1.0)
            stops = np.union1d(fractions[moved], [1.0])
            picks = np.where(moved, np.searchsorted(stops, fractions) + 1, 0)
            yield Segment(start, length, tuple(stops.tolist()), first, tuple(picks.tolist()))
            start = end
        first = last


def longest_step(forcing: Forcing) -> float:
    """A bound that keeps a solver at rest from striding over a smooth pulse of forcing."""
    return max(forcing.step, _LONGEST_STEP * (forcing.end - forcing.start))
