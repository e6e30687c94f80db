"""The integrator of a model with events, which wraps that of its equations."""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.model.events.functions import Point
from fsmcli.model.events.hybrid import Events
from fsmcli.model.system import Start
from fsmcli.solvers.events import with_modes
from fsmcli.solvers.events.legs import Leg, Legs
from fsmcli.solvers.events.saltation import Arrival, Drift
from fsmcli.solvers.integrator import (
    AdjointUnavailable,
    Capabilities,
    Integrator,
    ObservationOperator,
    Rows,
    Trajectory,
)
from fsmcli.solvers.trajectory import NO_ROWS, BaseTrajectory
from fsmcli.solvers.wrapper import WrappingIntegrator


class EventIntegrator(WrappingIntegrator):
    """Sensitivity analysis of a hybrid system (Galán, Feehery and Barton 1999), above any other integrator.

    The inner integrator runs from one event to the next. At each event the state jumps, and the tangents are multiplied
    by the saltation matrix, which accounts for the change of the event's time. Adjoints go back through its transpose.
    """

    def __init__(self, events: Events, inner: Integrator) -> None:
        super().__init__(inner)
        self.events = events

    @property
    def capabilities(self) -> Capabilities:
        return replace(self.inner.capabilities, cheap_runs=False)

    def inner_start(self, start: Start) -> Start:
        return with_modes(self.events, start)

    def solve(self, start: Start, times: Floats, start_time: float | None = None) -> "EventTrajectory":
        if start_time is None:
            start_time = self.events.forcing.start
        return EventTrajectory(self, start, times, start_time)


class EventTrajectory(BaseTrajectory):
    """A trajectory of `EventIntegrator`. Its tangents and adjoints have a further row, for δτ of the latest event."""

    def __init__(self, integrator: EventIntegrator, start: Start, times: Floats, start_time: float) -> None:
        super().__init__(start, times, start_time)
        self._controls_error = integrator.capabilities.controls_error
        self._legs = Legs(integrator.events, integrator.inner, Point(start_time, start.state, start.parameters), times)

    def limit_work(self, reference: Trajectory) -> None:
        if isinstance(reference, EventTrajectory):
            self._legs.reference = reference._legs
            reference._legs.reference = None  # Or every run of a fit would be kept.

    def jump_times(self) -> Floats:
        return np.unique([leg.origin.time for leg in self._legs if leg.jump])

    def integral_jumps(self, seeds: Floats) -> Iterator[tuple[float, Floats]]:
        """An integral drifts at an event as a state does whose velocity is the integrand."""
        tangents = np.vstack([seeds, np.zeros(seeds.shape[1])])
        for index, leg in enumerate(self._legs):
            terms = []
            for factor in leg.jump:
                factor.forward(tangents)
                if isinstance(factor, Arrival | Drift):
                    terms.append(factor.sign * np.outer(factor.events.integrands(factor.point), tangents[-1]))
            if terms:
                yield leg.origin.time, np.sum(terms, axis=0)
            if not leg.is_last:
                tangents[:-1] = self._legs.trajectory(index).tangents_to_end(tangents[:-1].copy()).end
            self._legs.release(index)

    def states(self) -> Iterator[Floats]:
        for index, leg in enumerate(self._legs):
            if not leg.read:
                continue
            remaining = len(leg.read)
            for states in self._legs.trajectory(index).states():
                if remaining > 0:
                    yield states[:remaining]
                remaining -= len(states)
            self._legs.release(index, states[-1])

    def tangents(self, seeds: Floats, operator: ObservationOperator, *, squares: bool = False) -> Iterator[Floats]:
        tangents = np.vstack([seeds, np.zeros(seeds.shape[1])])
        approach = None
        for index, leg in enumerate(self._legs):
            _jump_forward(leg, tangents, approach)
            own = _LegOperator(operator, leg, self._start.parameters)
            trajectory = self._legs.trajectory(index)
            if leg.is_last:
                yield from trajectory.tangents(tangents[:-1], own, squares=squares)
            else:
                pieces = trajectory.tangents_then_end(tangents[:-1].copy(), own)
                tangents[:-1] = yield from _squared(pieces, own.offsets) if squares else pieces
            approach = own.end_state if leg.is_singular else None
            self._legs.release(index)

    def adjoint(self, weights: Floats, operator: ObservationOperator) -> Floats:
        legs = list(self._legs)
        if self._controls_error and any(leg.is_singular for leg in legs):
            raise AdjointUnavailable  # A backward run would start from another state than the saltation matrix has.
        adjoints = np.empty(0)
        for index, leg in reversed(list(enumerate(legs))):
            own = _LegOperator(operator, leg, self._start.parameters)
            own_weights = weights[operator.offsets[leg.read.start] : operator.offsets[leg.read.stop]]
            trajectory = self._legs.trajectory(index)
            if leg.is_last:
                adjoints = np.vstack([trajectory.adjoint(own_weights, own), np.zeros(weights.shape[1])])
            else:
                adjoints[:-1] = trajectory.adjoint_from_end(adjoints[:-1], own_weights, own)
            self._legs.release(index)
            for factor in reversed(leg.jump):
                factor.backward(adjoints)
        return adjoints[:-1]


def _squared(pieces: Generator[Floats, None, Floats], offsets: Ints) -> Generator[Floats, None, Floats]:
    """The sums of squares over the readings of each time. What `pieces` returns is passed on."""
    first = 0
    while True:
        try:
            piece = next(pieces)
        except StopIteration as finished:
            end: Floats = finished.value
            return end
        starts = offsets[(offsets >= first) & (offsets < first + len(piece))]
        if len(starts):
            yield np.add.reduceat(piece**2, starts - first)
        first += len(piece)


def _jump_forward(leg: Leg, tangents: Floats, approach: Floats | None) -> None:
    """Near a singularity, δτ needs the velocity at the state of the very run that gave the tangents: `approach`."""
    for position, factor in enumerate(leg.jump):
        if position == 0 and approach is not None and isinstance(factor, Arrival):
            replace(factor, point=factor.point._replace(state=approach)).forward(tangents)
        else:
            factor.forward(tangents)


class _LegOperator:
    """The part of an observation operator that lies in one leg. It reads nothing at the end, but notes the state."""

    def __init__(self, operator: ObservationOperator, leg: Leg, parameters: Floats) -> None:
        """`parameters` are the model's own, without the modes."""
        self._operator = operator
        self._read = leg.read
        self._parameters = parameters
        indices = np.minimum(leg.read.start + np.arange(len(leg.times) + 1), leg.read.stop)
        self.offsets: Ints = operator.offsets[indices] - operator.offsets[leg.read.start]
        self.needs_states = operator.needs_states or leg.is_singular
        self.end_state = leg.origin.state

    def rows(self, first: int, states: Floats, parameters: Floats) -> Rows:
        if len(states):
            self.end_state = states[-1]
        count = min(len(states), len(self._read) - first)
        if count <= 0:
            return NO_ROWS
        return self._operator.rows(self._read.start + first, states[:count], self._parameters)
