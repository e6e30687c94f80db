"""The segments of a run: the intervals between switches, on which the equations are smooth.

An adaptive solver is restarted on each segment, so that it never steps over a jump in the equations.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.compiled import Symbolic
from fsmcli.model.forcing import Forcing

# Where time enters the equations, a step may be as long as one output step, or as this fraction of the span.
_LONGEST_STEP_FRACTION = 1e-3
# A time within this many units in the last place of a segment's start is read at the start.
_ROUND_OFF_ULPS = 4


@dataclass(frozen=True)
class Segment:
    """One interval of a run, with the stops at which the solver must report its values."""

    start: float
    length: float
    stops: tuple[float, ...]
    """Fractions of the length, increasing to 1. There are none if the segment has no length."""
    first_time: int
    """The index, among the times of the run, of the first time that is read in this segment."""
    read_at: tuple[int, ...]
    """For each time that is read, 0 for the start of the segment, or i + 1 for stop i."""

    def forcing_line(self, forcing: Forcing) -> Floats:
        """The constants of `forcing_along`: a margin as a fraction of the length, and the forcing that far inside each
        end, on this segment's side of any switch."""
        margin = min(forcing.instant, self.length / 4)
        ends = forcing.read(np.array([self.start + margin, self.start + self.length - margin]))
        return np.append(margin / self.length, ends)


def forcing_along(position: Symbolic, line: Symbolic) -> Symbolic:
    """The forcing at a fraction of a segment, from its `forcing_line`. It is linear, and held within the margins."""
    margin = line[0]
    first, last = ca.vertsplit_n(line[1:], 2)
    fraction = (position - margin) / (1 - 2 * margin)
    return first + ca.fmin(ca.fmax(fraction, 0), 1) * (last - first)


def split(forcing: Forcing, switches: Floats, start_time: float, times: Floats, max_times: int) -> Iterator[Segment]:
    """Cover the interval from `start_time` to the last of `times`, with at most `max_times` of them in a segment."""
    inside = (switches > start_time) & (switches < times[-1])
    ends = np.union1d(switches[inside], np.append(times[max_times - 1 :: max_times], times[-1]))
    start = start_time
    first = 0
    for end in ends.tolist():
        last = int(np.searchsorted(times, end + forcing.instant, side="right"))
        if end - start <= forcing.instant:
            yield Segment(start, 0.0, (), first, (0,) * (last - first))
        else:
            yield _segment(forcing, start, end, times[first:last], first)
            start = end
        first = last


def _segment(forcing: Forcing, start: float, end: float, times: Floats, first_time: int) -> Segment:
    # Round-off near t = 0 is tiny, so log-spaced early times stay apart. A switch is known only to an instant.
    resolution = _ROUND_OFF_ULPS * np.spacing(abs(start))
    if start != forcing.start:
        resolution += forcing.instant
    after_start = times - start > resolution
    length = end - start
    fractions = np.minimum((times - start) / length, 1.0)
    stops = np.union1d(fractions[after_start], [1.0])
    read_at = np.where(after_start, np.searchsorted(stops, fractions) + 1, 0)
    return Segment(start, length, tuple(stops.tolist()), first_time, tuple(read_at.tolist()))


def longest_step(forcing: Forcing) -> float:
    """A bound on the step, which keeps a solver whose state is at rest from stepping over a smooth pulse of forcing."""
    return max(forcing.step, _LONGEST_STEP_FRACTION * (forcing.end - forcing.start))
