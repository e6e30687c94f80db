"""The stretches between switches, which an adaptive solver takes one at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.forcing import Clock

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

    def clock_ends(self, clock: Clock) -> Floats:
        """The clock just inside each end, where a switch is on the segment's side. It is linear between them."""
        margin = min(clock.instant, self.length / 4)
        return clock.read(np.array([self.start + margin, self.start + self.length - margin]))


def split(clock: Clock, switches: Floats, times: Floats, most: int) -> Iterator[Segment]:
    """Cover the span up to the last of `times`, with at most `most` of them in a segment."""
    ends = np.union1d(switches[switches < times[-1]], np.append(times[most - 1 :: most], times[-1]))
    start, first = clock.start, 0
    for end in ends.tolist():
        last = int(np.searchsorted(times, end + clock.instant, side="right"))
        length, read = end - start, times[first:last]
        if length <= clock.instant:
            yield Segment(start, 0.0, (), first, (0,) * len(read))
        else:
            # Absolute round-off near t = 0 is tiny, so log-spaced early times stay apart.
            moved = read - start > 4 * np.spacing(abs(start)) + (clock.instant if start > clock.start else 0)
            fractions = np.minimum((read - start) / length, 1.0)
            stops = np.union1d(fractions[moved], [1.0])
            picks = np.where(moved, np.searchsorted(stops, fractions) + 1, 0)
            yield Segment(start, length, tuple(stops.tolist()), first, tuple(picks.tolist()))
            start = end
        first = last


def longest_step(clock: Clock) -> float:
    """A bound that keeps a solver at rest from striding over a smooth pulse of forcing."""
    return max(clock.step, _LONGEST_STEP * (clock.end - clock.start))
