"""The timed events of one run, in the order in which they fire."""

from typing import NamedTuple

import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.events.functions import Point
from fsmcli.model.events.hybrid import Events


class TimedEvent(NamedTuple):
    """One firing of the event at `position` in `model.events`."""

    position: int
    gradient: Floats
    """∂time/∂(unknown parameters), (q,)."""
    columns: Floats
    """The values from its row of a table."""


class Agenda:
    """A queue of firings. Those within round-off of one time keep the order of the spec, and of a table's rows.

    Events at the start of the span belong to a run that starts there. At any later start they are over.
    """

    def __init__(self, events: Events, start: Point) -> None:
        self._instant = instant = events.forcing.instant
        earliest = start.time + instant
        if start.time == events.forcing.start:
            earliest = start.time - instant
        times = []
        firings = []
        for position, timetable in events.timetables.items():
            found = timetable.firings(start.parameters[: events.parameter_count])
            if not timetable.moves:  # A time that moves must be smooth in the unknowns.
                found = found._replace(times=events.forcing.as_typed(found.times))
            for row in np.flatnonzero((found.times >= earliest) & np.isfinite(found.times)):
                times.append(found.times[row])
                firings.append(TimedEvent(position, found.gradients[row], found.columns[row]))
        in_order = np.sort(times)
        distinct = in_order[np.diff(in_order, prepend=-np.inf) > instant]
        shared_times = distinct[np.searchsorted(distinct, times, side="right") - 1]
        last_to_first = np.argsort(shared_times, kind="stable")[::-1]
        self._times: list[float] = shared_times[last_to_first].tolist()
        self._firings: list[TimedEvent] = [firings[index] for index in last_to_first]

    @property
    def next_time(self) -> float:
        """It is infinite if no event is left."""
        return self._times[-1] if self._times else np.inf

    def due(self, time: float) -> int | None:
        """The position in `model.events` of the next event, if its time has come."""
        if self.next_time > time + self._instant:
            return None
        return self._firings[-1].position

    def pop(self) -> TimedEvent:
        self._times.pop()
        return self._firings.pop()
