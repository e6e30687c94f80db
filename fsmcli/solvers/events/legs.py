"""A run with events, as a chain of legs on which the equations are smooth."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.model.events.functions import Point
from fsmcli.model.events.hybrid import Events
from fsmcli.model.system import Start
from fsmcli.solvers.events.firing import Firing
from fsmcli.solvers.events.saltation import Factor
from fsmcli.solvers.events.search import Search, Stop
from fsmcli.solvers.integrator import Integrator, Trajectory
from fsmcli.solvers.transitions import Stretch

# So many legs are searched for steep transitions when a solver is chosen or checked.
_MOST_STRETCHES = 200


@dataclass
class Leg:
    """The run from one event to the next."""

    jump: list[Factor]
    """The factors of the saltation matrix at its start."""
    origin: Point
    read: range
    """Which of the run's times lie in it."""
    times: Floats
    """Those times, and then its end unless it is the last leg."""
    end: float
    """The time of the next event."""
    stop: Stop | None = None
    """Where it ends, once that is known."""
    trajectory: Trajectory | None = None

    @property
    def is_last(self) -> bool:
        return len(self.times) == len(self.read)

    @property
    def is_singular(self) -> bool:
        """Whether its times end just short of a crossing at which the solution is singular."""
        return self.stop is not None and self.stop.approach is not None


class Legs:
    """The legs of one run. Each is planned when it is first asked for, so timed events cost no run of their own."""

    def __init__(self, events: Events, integrator: Integrator, start: Point, times: Floats) -> None:
        self._integrator = integrator
        self._keeps_runs = integrator.capabilities.cheap_tangents
        self._planner = _plan(events, integrator, start, times)
        self._failure: NumericalError | None = None
        self.planned: list[Leg] = []
        self.reference: Legs | None = None
        """A run whose work bounds that of this one."""

    def __iter__(self) -> Iterator[Leg]:
        for index in count():
            if index == len(self.planned):
                self._plan_next()
            leg = self.planned[index]
            yield leg
            if leg.is_last:
                return

    def trajectory(self, index: int) -> Trajectory:
        """The inner integrator's run of a leg."""
        leg = self.planned[index]
        if leg.trajectory is None:
            time, state, parameters = leg.origin
            leg.trajectory = self._integrator.solve(Start(state, parameters), leg.times, time)
            self._limit_work(index, leg.trajectory)
        return leg.trajectory

    def release(self, index: int, end_state: Floats | None = None) -> None:
        """Note where a leg has ended. The run of a large model is then dropped, as it holds Jacobians."""
        leg = self.planned[index]
        if leg.stop is None and not leg.is_last:
            if end_state is None:
                end_state = self.trajectory(index).end_state()
            leg.stop = Stop(Point(leg.end, end_state.copy(), leg.origin.parameters))
        if not self._keeps_runs:
            leg.trajectory = None

    def _limit_work(self, index: int, trajectory: Trajectory) -> None:
        """Only a leg of about the same length tells how much work this one should be."""
        if self.reference is None or index >= len(self.reference.planned):
            return
        ours = self.planned[index]
        theirs = self.reference.planned[index]
        if theirs.trajectory and ours.end - ours.origin.time <= 2 * (theirs.end - theirs.origin.time):
            trajectory.limit_work(theirs.trajectory)

    def _plan_next(self) -> None:
        if self._failure:
            raise self._failure
        if self.planned:
            self.release(len(self.planned) - 1)
        try:
            self.planned.append(next(self._planner))
        except NumericalError as error:
            self._failure = error
            raise


def sampled_stretches(events: Events, integrator: Integrator, start: Start) -> list[Stretch]:
    """The legs of a whole run, or some of them. If the run fails, those before the failure."""
    forcing = events.forcing
    stretches = []
    legs = Legs(events, integrator, Point(forcing.start, start.state, start.parameters), np.array([forcing.end]))
    try:
        for leg in legs:
            stretches.append(Stretch(Start(leg.origin.state, leg.origin.parameters), leg.origin.time, leg.end))
    except NumericalError:  # The run itself reports this.
        if not stretches:
            return [Stretch(start, forcing.start, forcing.end)]
    return stretches[:: 1 + len(stretches) // _MOST_STRETCHES]


def _plan(events: Events, integrator: Integrator, start: Point, times: Floats) -> Iterator[Leg]:
    """Each leg must have its stop before the next is asked for."""
    instant = events.forcing.instant
    last_time = float(times[-1])
    firing = Firing(events, integrator, start)
    stop = Stop(firing.point)
    first = 0
    while True:
        jump = firing.settle(stop)
        origin = firing.point
        next_time = firing.agenda.next_time
        is_over = origin.time >= last_time - instant
        if is_over or (next_time > last_time + instant and not events.can_cross):
            yield Leg(jump, origin, range(first, len(times)), np.maximum(times[first:], origin.time), last_time)
            return
        end = min(next_time, last_time)
        found = None
        solved_until = end
        # A reading at the time of an event sees the state after it, also if round-off puts it a little before.
        read_until = end - instant
        if events.can_cross:
            found = Search(events, integrator, origin, firing.levels).until(end)
            end = found.point.time
            solved_until = (found.approach or found.point).time
            read_until = solved_until - instant
            if found.guard is not None and events.follows_state[events.modes.of_guard[found.guard]]:
                read_until = min(read_until, end - firing.location_error(end))
        stop_index = min(max(first, int(np.searchsorted(times, read_until))), len(times) - 1)
        own_times = np.append(np.maximum(times[first:stop_index], origin.time), solved_until)
        leg = Leg(jump, origin, range(first, stop_index), own_times, end, found)
        yield leg
        assert leg.stop is not None
        stop = leg.stop
        first = stop_index
