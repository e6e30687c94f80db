"""Event iteration: all that happens at one instant of a run, in its order, until nothing more does."""

from collections import Counter, defaultdict, deque
from typing import NamedTuple

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Bools, Floats
from fsmcli.model.events.functions import Point
from fsmcli.model.events.hybrid import Action, Events
from fsmcli.model.switches import MAX_SWITCHES
from fsmcli.model.system import Start
from fsmcli.solvers.events.agenda import Agenda
from fsmcli.solvers.events.saltation import (
    Arrival,
    Assignment,
    Delay,
    Drift,
    Evaluation,
    Factor,
    Projection,
    delay_gradients,
)
from fsmcli.solvers.events.search import Levels, Stop, keeps_its_slope
from fsmcli.solvers.integrator import Integrator

# A crossing is known to about this share of the time since the start, as the solver's error adds up.
LOCATION_ERROR = 1e-9
# At one instant, a mode may change and an event may be triggered so many times.
_MOST_REPEATS = 50
# A mode chatters if so many of its changes come at a pace that would make a million in the span.
_WATCHED_CHANGES = 200
_LEAST_INTERVAL = 1e-6
# Two guards are one surface if the gradients of their times agree to this share.
_SAME_SURFACE = 1e-6
# A crossing that comes within so many instants of the last event has no time of its own.
_AT_ONCE = 64

_NO_DELAY = Delay(np.empty(0))


class _Triggered(NamedTuple):
    """An event whose condition has turned true, and which waits for its turn."""

    condition: int
    action: Action
    evaluation: Evaluation | None
    """Its new values, if they are those of the trigger."""


class Firing:
    """The discrete state of one run: its modes, the conditions that hold, and the timed events that are to come.

    Events at one instant fire by priority, and then in the order of the spec. Those that an event triggers follow
    it at once.
    """

    def __init__(self, events: Events, integrator: Integrator, start: Point) -> None:
        self._events = events
        self._integrator = integrator
        self._start_time = start.time
        self._factors: list[Factor] = []
        self.point = events.with_first_modes(*start)
        if events.algebraic_rows:
            self._make_consistent()
            self.point = events.with_first_modes(*self.point)
        self.agenda = Agenda(events, start)
        self._slack = np.zeros(len(events.modes.of_guard))
        self.levels = Levels(self._slack, np.zeros_like(self._slack), integrator.accuracy)
        self._held_at_start = np.zeros(len(events.conditional), dtype=bool)
        self._holds = self._conditions()
        self._repeats: Counter[object] = Counter()
        self._change_count = 0
        self._change_times: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_WATCHED_CHANGES))
        if start.time == events.forcing.start:
            self._apply_initial_values()

    def _apply_initial_values(self) -> None:
        """Keep from firing at the start what counts as true before it, and fire what holds but counts as false."""
        events = self._events
        if True in events.initially:
            holds = events.holds(events.with_modes(self.point, self.point.time)) != 0
            self._held_at_start = holds & [value is True for value in events.initially]
            self._holds = self._conditions()
        if False in events.initially:
            self._holds &= [value is not False for value in events.initially]
            self._cascade(np.zeros(len(events.modes.keys), dtype=bool))

    def location_error(self, time: float) -> float:
        """Within this distance of a crossing, a time is that of the crossing."""
        return self._events.forcing.instant + LOCATION_ERROR * (time - self._start_time)

    def settle(self, stop: Stop) -> list[Factor]:
        """Move to `stop`, fire all that is due there, and give the factors of the saltation matrix in their order."""
        is_at_once = stop.point.time - self.point.time <= _AT_ONCE * self._events.forcing.instant
        self.point = stop.point
        if stop.guard is not None and not stop.has_leapt:
            self._require_true_crossing(stop.guard)
        self._repeats.clear()
        if stop.guard is None:
            self._follow_inputs()
        elif stop.has_leapt:
            self._leap(stop.guard)
        elif stop.approach:
            self._cross([stop.guard], stop.approach, Arrival(self._events, stop.approach, stop.guard))
        elif is_at_once:
            self._cross_at_once(stop.guard)
        self._iterate(None if stop.approach or stop.has_leapt or is_at_once else stop.guard)
        factors = self._factors
        self._factors = []
        return factors

    def _require_true_crossing(self, guard: int) -> None:
        """A condition that turns true while its margin is still rising from the last crossing is lost in round-off."""
        events = self._events
        mode = events.modes.of_guard[guard]
        is_of_event = events.guard_order[guard] < len(events.actions)
        if is_of_event and self._repeats[mode] and self._margins_and_slopes(self.point)[1, guard] > 0:
            raise self._too_often(mode)

    def _iterate(self, located: int | None) -> None:
        events = self._events
        while True:
            arriving = self._arriving()
            if located is not None:
                arriving = sorted({*arriving, located})
                located = None
            due = self.agenda.due(self.point.time)
            if arriving and (due is None or events.guard_order[arriving[0]] < due):
                self._cross(self._same_surface(arriving), self.point, Arrival(events, self.point, arriving[0]))
            elif due is not None:
                self._fire_timed()
            else:
                return

    def _margins_and_slopes(self, point: Point) -> Floats:
        return self._events.margins_and_slopes(point).reshape(2, -1)

    def _arriving(self) -> list[int]:
        """The guards whose margins are falling, and are at 0 to within the error of a location."""
        if not self._events.can_cross:
            return []
        margins, slopes = self._margins_and_slopes(self.point)
        reach = self._slack - slopes * self.location_error(self.point.time)
        guards: list[int] = np.flatnonzero((slopes < 0) & np.isfinite(slopes) & (margins <= reach)).tolist()
        has_just_crossed = margins <= self._slack
        return [each for each in guards if has_just_crossed[each] or keeps_its_slope(self._events, self.point, each)]

    def _same_surface(self, guards: list[int]) -> list[int]:
        """Those that cross with the first however the control changes, as x > 1 does with x <= 1."""
        if len(guards) == 1:
            return guards
        gradients = delay_gradients(self._events, self.point, guards)
        is_same = np.isclose(gradients, gradients[0], rtol=_SAME_SURFACE, atol=0, equal_nan=True).all(axis=1)
        return [guard for guard, same in zip(guards, is_same, strict=True) if same]

    def _follow_inputs(self) -> None:
        """Change the modes that are wrong without a crossing, as where an input jumps."""
        if self._events.modes.keys and self._violated().any():
            self._factors.append(_NO_DELAY)
            self._cascade(self._violated())

    def _leap(self, guard: int) -> None:
        """Beside a pole the slope of a margin still gives δτ. At a finite jump, as that of atan2, nothing does."""
        events = self._events
        before = self.point
        margin, slope = self._margins_and_slopes(before)[:, guard]
        is_pole = abs(margin) < abs(slope) * _LEAST_INTERVAL * (events.forcing.end - events.forcing.start)
        self._factors.append(Arrival(events, before, guard) if is_pole else _NO_DELAY)
        self._cascade(self._violated())
        self._factors.append(Drift(events, self.point, -1))
        is_idle = np.array_equal(
            [before.state, events.velocity(before)], [self.point.state, events.velocity(self.point)]
        )
        if not (is_pole or is_idle):
            raise NumericalError(
                f"At t = {before.time:.6g} a condition in {events.modes.keys[events.modes.of_guard[guard]]} leaps over "
                f"its threshold, as atan2 does at its cut, so the sensitivities would be wrong. Write it with "
                f"functions that are continuous, as in y > 0 and x < 0."
            )

    def _fire_timed(self) -> None:
        position, gradient, columns = self.agenda.pop()
        moves = gradient.any()
        self._factors.append(Delay(gradient))
        if moves:
            self._factors.append(Drift(self._events, self.point, 1))
        self._cascade(self._act(self._evaluate(self._events.actions[position], columns)))
        if moves:
            self._factors.append(Drift(self._events, self.point, -1))

    def _cross_at_once(self, guard: int) -> None:
        """A margin that leaves 0 with a slope of 0 was set off by the last event, and shares its δτ."""
        slope = self._margins_and_slopes(self.point)[1, guard]
        if slope < 0:
            self._cross([guard], self.point, Arrival(self._events, self.point, guard))
        else:
            self._cross([guard], self.point, Drift(self._events, self.point, 1))

    def _cross(self, guards: list[int], approach: Point, arrival: Factor) -> None:
        events = self._events
        self._factors.append(arrival)
        crossed = events.modes.of_guard[guards]
        for mode in crossed.tolist():
            self._count_change(mode)
        error = self.location_error(self.point.time)
        slopes = self._margins_and_slopes(approach)[1, guards]
        arguments = events.arguments(self.point)
        self._set_modes(crossed, events.beyond(self.point)[guards])
        stale = _differ(events.arguments(self.point), arguments)

        # The new margin of each mode is at 0 too. That of `floor` is the nearer of its two.
        margins = np.abs(events.margins(self.point))
        for mode, slope in zip(crossed, slopes, strict=True):
            own = np.flatnonzero(events.modes.of_guard == mode)
            nearest = own[np.argmin(margins[own])]
            self._slack[own] = 0
            self._slack[nearest] = np.nan_to_num(margins[nearest] + abs(slope) * error, posinf=0)
        self._enter_domain(approach, error)
        self._cascade(stale)
        self._factors.append(Drift(events, self.point, -1))

    def _enter_domain(self, approach: Point, duration: float) -> None:
        """Go a little beyond the surface, if the new equations have no value or no derivative on it."""
        velocity = self._events.velocity
        if not np.isfinite(velocity.jacobian_at(self.point)).all():
            step = duration * np.nan_to_num(velocity(approach), posinf=0, neginf=0)
            self.point = self.point._replace(state=self.point.state + step)

    def _cascade(self, stale: Bools) -> None:
        """Bring the `stale` modes up to date, and fire the events whose conditions turn true, and so on."""
        waiting: list[_Triggered] = []
        while True:
            self._update_modes(stale)
            holds = self._conditions()
            waiting = [each for each in waiting if each.action.rules.persistent or holds[each.condition]]
            waiting += map(self._trigger, np.flatnonzero(holds & ~self._holds).tolist())
            self._holds = holds
            if not waiting:
                return
            waiting.sort(key=lambda each: -each.action.rules.priority)
            _, action, evaluation = waiting.pop(0)
            self._repeats[action] += 1
            if self._repeats[action] > _MOST_REPEATS:
                raise self._endless()
            stale = self._act(evaluation or self._evaluate(action, np.empty(0)))

    def _trigger(self, condition: int) -> _Triggered:
        action = self._events.actions[self._events.conditional[condition]]
        if action.rules.reads_at_trigger:
            return _Triggered(condition, action, self._evaluate(action, np.empty(0)))
        return _Triggered(condition, action, None)

    def _evaluate(self, action: Action, columns: Floats) -> Evaluation:
        """Fix the point from which an event takes its new values."""
        with_columns = self.point._replace(parameters=np.concatenate([self.point.parameters, columns]))
        evaluation = Evaluation(action, with_columns)
        self._factors.append(evaluation)
        return evaluation

    def _act(self, evaluation: Evaluation) -> Bools:
        """Change the state, and give the modes whose arguments that changes."""
        action = evaluation.action
        before = self.point
        state = before.state.copy()
        state[action.rows] = action.values(evaluation.point)
        if not np.isfinite(state).all():
            raise NumericalError(
                f"{action.key} gives a value that is not finite at t = {before.time:.6g}. Look for a division by 0, "
                f"or the log or the root of a negative number."
            )
        self._factors.append(Assignment(evaluation))
        self.point = before._replace(state=state)
        if not self._events.modes.keys:
            return action.resets
        return action.resets | _differ(self._events.arguments(self.point), self._events.arguments(before))

    def _update_modes(self, stale: Bools) -> None:
        """A mode whose argument has not changed keeps its value, which round-off would decide just after a crossing."""
        events = self._events
        while True:
            if events.algebraic_rows:
                self._make_consistent()
                stale = stale | self._violated()
            if not stale.any():
                return
            self._slack[stale[events.modes.of_guard]] = 0
            outcomes = np.nan_to_num(events.outcomes(self.point))
            changed = np.flatnonzero(stale & (outcomes != self.point.parameters[events.parameter_count :]))
            if not len(changed):
                return
            for mode in changed.tolist():
                self._count_change(mode)
            arguments = events.arguments(self.point)
            self._set_modes(changed, outcomes[changed])
            stale = _differ(events.arguments(self.point), arguments)

    def _violated(self) -> Bools:
        modes = self._events.modes
        violated = np.zeros(len(modes.keys), dtype=bool)
        if modes.keys:
            margins, slopes = self._margins_and_slopes(self.point)
            violated[modes.of_guard[(margins < -self._slack) & ~self.levels.is_noise(margins, slopes)]] = True
        return violated

    def _make_consistent(self) -> None:
        time, state, parameters = self.point
        state = self._integrator.solve(Start(state, parameters), np.array([time]), time).end_state()
        self.point = Point(time, state, parameters)
        self._factors.append(Projection(self._events, self.point))

    def _set_modes(self, modes: np.ndarray, values: Floats) -> None:
        parameters = self.point.parameters.copy()
        parameters[self._events.parameter_count + modes] = values
        self.point = self.point._replace(parameters=parameters)

    def _conditions(self) -> Bools:
        if not self._events.conditional:
            return np.empty(0, dtype=bool)
        holds: Bools = self._events.holds(self.point) != 0
        if self.point.time == self._start_time:
            holds |= self._held_at_start
        return holds

    def _count_change(self, mode: int) -> None:
        self._repeats[mode] += 1
        if self._repeats[mode] > 2 * _MOST_REPEATS + 2:
            if any(isinstance(each, Action) and count > 1 for each, count in self._repeats.items()):
                raise self._endless()
            raise self._sliding(mode)
        if self._repeats[mode] > 1:
            return
        forcing = self._events.forcing
        times = self._change_times[mode]
        times.append(self.point.time)
        self._change_count += 1
        shortest = _WATCHED_CHANGES * _LEAST_INTERVAL * (forcing.end - forcing.start)
        if self._change_count > MAX_SWITCHES or (len(times) == _WATCHED_CHANGES and times[-1] - times[0] < shortest):
            raise self._too_often(mode)

    def _endless(self) -> NumericalError:
        keys = [each.key for each, count in self._repeats.items() if isinstance(each, Action) and count > 1]
        return NumericalError(
            f"At t = {self.point.time:.6g} the model chatters: {' and '.join(keys)} would fire without end, and no "
            f"time passes. Let an event move the state clear of the conditions, or end the time span before that."
        )

    def _sliding(self, mode: int) -> NumericalError:
        return NumericalError(
            f"At t = {self.point.time:.6g} the solution starts to slide along the switch in "
            f"{self._events.modes.keys[mode]}: the equations on both sides drive it back to the switch, so it would "
            f"chatter without end. Smooth the switch, as in tanh(s / width), or give it a dead band with two events."
        )

    def _too_often(self, mode: int) -> NumericalError:
        return NumericalError(
            f"Near t = {self.point.time:.6g} the model chatters: {self._events.modes.keys[mode]} switches too often "
            f"to be followed. Its times may accumulate, as the bounces of a ball do (Zeno behaviour). End the time "
            f"span before that, bring the motion to rest with a further event, or widen the gap between thresholds."
        )


def _differ(first: Floats, second: Floats) -> Bools:
    differ: Bools = (first != second) & ~(np.isnan(first) & np.isnan(second))
    return differ
