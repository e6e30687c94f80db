"""Event location: the first time at which the margin of a guard turns negative.

The margins and their slopes are followed along the integrator's steps. A change of sign would miss a crossing that
begins and ends within one step, so a step in which a margin may dip to 0 is divided first (after Shampine, Gladwell and
Brankin 1991). The crossing is then found by Newton's method, within a bracket.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Bools, Floats
from fsmcli.model.events.functions import Point
from fsmcli.model.events.hybrid import Events
from fsmcli.model.system import Start
from fsmcli.solvers.integrator import Integrator
from fsmcli.solvers.transitions import phase_of

# A doubtful step is divided at these fractions. They are uneven, so that they alias no oscillation.
_FRACTIONS = np.array([0.11, 0.24, 0.35, 0.49, 0.62, 0.73, 0.88])
# A step may span so many radians of a wave, or as much of the phase of a pulse.
_LARGEST_TURN = 1.5
# A dip is not looked for in a margin below this share of its largest value, which is the solver's noise. A value
# counts in full as the largest if it lasts for the second share of the span.
_LEAST_NOISE = 1e-10
_LASTING = 1e-3
# A margin may stray below 0 by so many times the tolerance, as a share of its largest value.
_NOISE_TO_ACCURACY = 30
# Steps are divided no further once they are as short as this many instants, or once a piece has so many samples.
_SHORTEST_STEP = 32
_MOST_SAMPLES = 2**20
# Newton's method ends with a step of Euler's, once that is shorter than this share of the first bracket.
_LAST_STEP = 1e-8
_NEWTON_ITERATIONS = 40
# A singular crossing is left out of its leg by this share of the leg, or by so many times the solver's tolerance.
_LEAST_GAP = 3e-7
_GAP_TO_ACCURACY = 3e3
_LARGEST_GAP = 1e-3
# A margin that drops at once by less than this share of its largest value shows only round-off.
_LEAST_LEAP = 1e-3
# Over that step, a margin keeps half its slope if its root is double, and a quarter if it comes from a pole.
_LEAST_SLOPE = 1 / 3
# A crossing is singular if the slope changes by more than this share within that gap.
_SINGULAR_CHANGE = 0.1


@dataclass(frozen=True)
class Stop:
    """Where a search ended."""

    point: Point
    guard: int | None = None
    """The guard whose margin has reached 0. There is none at the end of the search, or where an input jumps."""
    approach: Point | None = None
    """A point just before, if the solution is singular at the crossing: it blows up, or arrives with a slope of 0."""
    has_leapt: bool = False
    """Whether the margin has turned negative without passing 0, as at a pole."""


class Levels(NamedTuple):
    """What one run knows of the size of each margin, (g,)."""

    slack: Floats
    """How far it may stray below 0, by the error of its last crossing, until it has once been above that much."""
    peaks: Floats
    """Its largest value so far."""
    accuracy: float
    """That of the integrator."""

    @property
    def noise(self) -> Floats:
        """The solver's error in each margin."""
        return max(_LEAST_NOISE, _NOISE_TO_ACCURACY * self.accuracy) * self.peaks

    def is_noise(self, margins: Floats, slopes: Floats) -> Bools:
        """A margin that decays towards 0 is carried across by the solver's error, and the equations push it back."""
        return (margins < 0) & (margins > -self.noise) & (slopes > 0)


class _Samples(NamedTuple):
    """Points at increasing times, with their margins and slopes, (times, g)."""

    times: Floats
    states: Floats
    margins: Floats
    slopes: Floats

    def take(self, rows: slice | np.ndarray) -> "_Samples":
        return _Samples(*(values[rows] for values in self))

    def joined(self, other: "_Samples") -> "_Samples":
        return _Samples(*map(np.concatenate, zip(self, other, strict=True)))


def keeps_its_slope(events: Events, point: Point, guard: int) -> bool:
    """Whether a falling margin is as near to 0 as its slope suggests. That of log(x) > 1 is not, at a tiny x."""
    margin, slope = events.margins_and_slopes(point).reshape(2, -1)[:, guard]
    if not margin > 0:
        return True
    distance = -margin / slope
    ahead = Point(point.time + distance, point.state + distance * events.velocity(point), point.parameters)
    return not events.margins_and_slopes(ahead).reshape(2, -1)[1, guard] > _LEAST_SLOPE * slope


class Search:
    """One search, from a point at which every mode is right."""

    def __init__(self, events: Events, integrator: Integrator, origin: Point, levels: Levels) -> None:
        """The search updates `levels`."""
        self._events = events
        self._integrator = integrator
        self._origin = origin
        self._levels = levels
        self._slack = levels.slack
        self._instant = events.forcing.instant
        self._knots = events.knots
        self._peaks = levels.peaks

    def until(self, end: float) -> Stop:
        # A run towards a steady state goes far beyond the span, where times are coarser.
        self._instant = replace(self._events.forcing, end=max(end, self._events.forcing.end)).instant
        with np.errstate(all="ignore"):  # A margin may be undefined, and is then taken not to cross.
            return self._until(end)

    def _until(self, end: float) -> Stop:
        origin = self._origin
        samples = self._sample(np.array([origin.time]), origin.state[None])
        steps = self._steps(end)
        earlier: list[_Samples] = []
        while True:
            try:
                piece = next(steps, None)
            except NumericalError:
                stop = self._crossing_at_failure(samples.take(slice(-1, None)))
                if stop is None:
                    raise
                return self._with_approach(stop, [*earlier, samples])
            if piece is None:
                return Stop(Point(end, samples.states[-1], origin.parameters))
            earlier = [samples]
            samples = self._resolved(samples.take(slice(-1, None)).joined(piece))
            has_crossed = self._violations(samples)[-1].any()
            self._slack[np.any(samples.margins > self._slack, axis=0)] = 0
            if has_crossed:
                stop = self._locate(samples.take(slice(-2, -1)), samples.take(slice(-1, None)))
                if self._is_singular(stop):
                    return self._with_approach(stop, [*earlier, samples])
                return stop

    def _steps(self, end: float) -> Iterator[_Samples]:
        time, state, parameters = self._origin
        for times, states in self._integrator.solve(Start(state, parameters), np.array([end]), time).walk():
            is_new = np.diff(np.maximum(times, time), prepend=time) > 0
            if is_new.any():
                yield self._sample(times[is_new], states[is_new])
                time = times[-1]

    def _sample(self, times: Floats, states: Floats) -> _Samples:
        values = self._events.margins_and_slopes.along(times, states, self._origin.parameters)
        count = len(self._slack)
        margins = values[:, :count]
        slopes = values[:, count:]
        self._note_peaks(margins, slopes)
        margins[self._levels.is_noise(margins, slopes)] = 0
        return _Samples(times, states, margins, slopes)

    def _note_peaks(self, margins: Floats, slopes: Floats) -> None:
        """A value counts in full only if it lasts, which one beside a pole or a blow-up does not."""
        forcing = self._events.forcing
        lifetimes = margins / np.abs(slopes)
        sizes = margins * np.minimum(1, lifetimes / (_LASTING * (forcing.end - forcing.start)))
        counts = np.isfinite(sizes) & (margins > 0) & ~np.logical_or.accumulate(margins < -self._slack)
        np.maximum(self._peaks, sizes.max(axis=0, where=counts, initial=0), out=self._peaks)

    def _solve(self, origin: _Samples, times: Floats) -> _Samples:
        start = Start(origin.states[0], self._origin.parameters)
        trajectory = self._integrator.solve(start, times, float(origin.times[0]))
        return self._sample(times, np.concatenate(list(trajectory.states())))

    def _violations(self, samples: _Samples) -> Bools:
        has_cleared = np.logical_or.accumulate(samples.margins > self._slack)
        violations: Bools = samples.margins < np.where(has_cleared, 0, -self._slack)
        violations[0] = False
        return violations

    def _resolved(self, samples: _Samples) -> _Samples:
        """The samples up to the first violation, with as many more as it takes to leave no doubt between them."""
        while True:
            violations = self._violations(samples)
            rows = np.flatnonzero(violations.any(axis=1))
            if len(rows):
                samples = samples.take(slice(rows[0] + 1))
            times = self._further_times(samples, violations[: len(samples.times)])
            if not len(times):
                return samples
            if len(samples.times) + len(times) > _MOST_SAMPLES:
                raise NumericalError(
                    f"Near t = {times[0]:.6g} a condition in {', '.join(dict.fromkeys(self._events.modes.keys))} "
                    f"oscillates too fast to be followed. Shorten `time`, or average the oscillation."
                )
            before = int(np.searchsorted(samples.times, times[0])) - 1
            try:
                samples = samples.joined(self._solve(samples.take(slice(before, before + 1)), times))
            except NumericalError:  # The solution is about to blow up.
                return samples
            samples = samples.take(np.argsort(samples.times))

    def _further_times(self, samples: _Samples, violations: Bools) -> Floats:
        times = samples.times
        widths = np.diff(times)
        left = samples.margins[:-1]
        right = samples.margins[1:]
        left_rise = widths[:, None] * samples.slopes[:-1]
        right_rise = widths[:, None] * samples.slopes[1:]
        noise = _LEAST_NOISE * self._peaks
        # A parabola stays above its two tangents, which meet halfway. The defect is what a parabola cannot explain.
        defect = np.abs((left_rise + right_rise) / 2 - (right - left))
        dips_on_left = (left_rise < 0) & (left + left_rise / 2 < 0)
        dips_on_right = (right_rise > 0) & (right - right_rise / 2 < 0) & (left > noise)
        larger = np.maximum(left, right)
        may_dip = (dips_on_left | dips_on_right | (defect > larger)) & (larger > noise)
        may_dip |= np.isnan(left) != np.isnan(right)
        may_cross_again = (left_rise > 0) | (right_rise > 0) | (defect > (left - right) / 2)
        is_doubtful = np.where(violations[1:], may_cross_again, may_dip).any(axis=1)
        is_doubtful |= self._skips_phases(samples)
        is_doubtful &= widths > _SHORTEST_STEP * self._instant
        divisions = times[:-1][is_doubtful, None] + widths[is_doubtful, None] * _FRACTIONS
        knots = self._knots[slice(*np.searchsorted(self._knots, times[[0, -1]], side="right"))]
        further = np.concatenate([divisions.ravel(), knots, knots - 2 * self._instant])
        return np.setdiff1d(further[further > times[0]], times)

    def _skips_phases(self, samples: _Samples) -> Bools:
        """Which steps may hold a whole wave or pulse, of which the margins at their ends would show nothing."""
        phases = self._events.phases
        if phases is None:
            return np.zeros(len(samples.times) - 1, dtype=bool)
        values, slopes = np.hsplit(phases.with_slopes.along(samples.times, samples.states, self._origin.parameters), 2)
        halves = np.diff(samples.times)[:, None] / 2
        hull = np.stack([values[:-1], values[:-1] + halves * slopes[:-1], values[1:] - halves * slopes[1:], values[1:]])
        hull[..., phases.angle_count :] = phase_of(hull[..., phases.angle_count :])
        skips: Bools = np.any(np.ptp(hull, axis=0) > _LARGEST_TURN, axis=1)
        return skips

    def _locate(self, low: _Samples, high: _Samples) -> Stop:
        """The first crossing between two samples. Every trial is solved for from the first, as one step would be."""
        origin = low
        tolerance = _LAST_STEP * (high.times[0] - low.times[0]) + self._instant
        if stop := self._departure_from_rest(low, high):
            return stop
        trial = low
        iterations = 0
        while high.times[0] - low.times[0] > 4 * self._instant:
            distances = self._distances(trial, high.margins[0] < -self._slack)
            guard = int(np.argmin(distances))
            if abs(distances[guard]) <= tolerance and keeps_its_slope(self._events, self._point(trial), guard):
                return self._stop_after(trial, float(distances[guard]), guard)
            time = trial.times[0] + distances[guard]
            iterations += 1
            if not low.times[0] < time < high.times[0] or iterations > _NEWTON_ITERATIONS:
                time = (low.times[0] + high.times[0]) / 2
            try:
                trial = self._solve(origin, np.array([time]))
            except NumericalError:  # This run ends a little sooner than the first one did.
                high = high._replace(times=np.array([time]))
                origin = low
                continue
            if np.any(trial.margins < -self._slack):
                high = trial
            else:
                low = trial
        return self._stop_in_bracket(low, high)

    def _distances(self, sample: _Samples, candidates: Bools) -> Floats:
        """How long the margins of the candidates would take to run out at their present slopes."""
        distances = -(sample.margins[0] + self._slack) / sample.slopes[0]
        is_falling = (sample.slopes[0] < 0) & np.isfinite(sample.slopes[0]) & np.isfinite(distances)
        return np.where(candidates & is_falling, distances, np.inf)

    def _departure_from_rest(self, low: _Samples, high: _Samples) -> Stop | None:
        """The origin itself, if a margin and its slope are 0 there, and it is negative straight afterwards."""
        is_resting = (low.margins[0] == 0) & (low.slopes[0] == 0) & (high.margins[0] < -self._slack)
        if low.times[0] != self._origin.time or not is_resting.any():
            return None
        soon = low.times + _LAST_STEP * (high.times - low.times) + 4 * self._instant
        has_left = is_resting & (self._solve(low, soon).margins[0] < 0)
        if not has_left.any():
            return None
        return Stop(self._origin, int(np.argmax(has_left)))

    def _stop_after(self, sample: _Samples, distance: float, guard: int) -> Stop:
        point = self._point(sample)
        distance = max(distance, self._origin.time - point.time)
        state = point.state + distance * np.nan_to_num(self._events.velocity(point), posinf=0, neginf=0)
        return Stop(Point(point.time + distance, state, point.parameters), guard)

    def _stop_in_bracket(self, low: _Samples, high: _Samples) -> Stop:
        """The bracket is a few instants wide."""
        candidates = high.margins[0] < -self._slack
        distances = self._distances(low, candidates)
        guard = int(np.argmin(distances))
        if distances[guard] <= _SHORTEST_STEP * self._instant:
            return self._stop_after(low, float(distances[guard]), guard)
        # A step that ends at a knot leaves the algebraic states as they were before it, so that knot may be `low`.
        if np.any((low.times[0] - self._instant <= self._knots) & (self._knots <= high.times[0])):
            return Stop(self._point(high))
        guard = int(np.argmax(candidates))
        drop = low.margins[0, guard] - high.margins[0, guard]
        return Stop(self._point(high), guard, has_leapt=not drop <= _LEAST_LEAP * self._peaks[guard])

    def _crossing_at_failure(self, last: _Samples) -> Stop | None:
        """The solver cannot get past a crossing at which the solution blows up or leaves its domain."""
        distances = self._distances(last, np.ones(len(self._slack), dtype=bool))
        guard = int(np.argmin(distances))
        if distances[guard] > self._gap(float(last.times[0])):
            return None
        return self._stop_after(last, float(distances[guard]), guard)

    def _gap(self, time: float) -> float:
        share = min(max(_LEAST_GAP, _GAP_TO_ACCURACY * self._integrator.accuracy), _LARGEST_GAP)
        return share * (time - self._origin.time)

    def _is_singular(self, stop: Stop) -> bool:
        gap = self._gap(stop.point.time)
        if stop.guard is None or stop.has_leapt or gap <= self._instant:
            return False
        time, state, _ = stop.point
        states = np.stack([state, state - gap * self._events.velocity(stop.point)])
        slope, earlier_slope = self._sample(np.full(2, time), states).slopes[:, stop.guard]
        return not abs(earlier_slope - slope) < _SINGULAR_CHANGE * abs(slope)

    def _with_approach(self, stop: Stop, pieces: list[_Samples]) -> Stop:
        time = stop.point.time - self._gap(stop.point.time)
        origin = self._sample(np.array([self._origin.time]), self._origin.state[None])
        for samples in pieces:
            count = int(np.searchsorted(samples.times, time))
            if count:
                origin = samples.take(slice(count - 1, count))
        return Stop(stop.point, stop.guard, self._point(self._solve(origin, np.array([time]))))

    def _point(self, sample: _Samples) -> Point:
        return Point(float(sample.times[0]), sample.states[0], self._origin.parameters)
