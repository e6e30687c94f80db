"""States, tangents and adjoints by an adaptive solver, one segment after another."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property, lru_cache
from math import ceil

import numpy as np

from fsmcli.activity import Activity, tracked
from fsmcli.hints import Floats
from fsmcli.model.system import Start, System
from fsmcli.solvers.adaptive.cvodes import Settings
from fsmcli.solvers.adaptive.restarts import must_follow_states, unfelt_in_time
from fsmcli.solvers.adaptive.segment_solver import STEP_LIMIT, Methods, SegmentSolver
from fsmcli.solvers.integrator import (
    CHUNK_BYTES,
    ERROR_IS_CONTROLLED,
    Capabilities,
    Integrator,
    IntegratorSource,
    ObservationOperator,
    StepCheck,
    Trajectory,
)
from fsmcli.solvers.segments import Segment, split
from fsmcli.solvers.trajectory import BaseTrajectory, read_tangents, run_label
from fsmcli.solvers.transition_error import ACCEPTED_TRANSITION_ERROR, transition_error
from fsmcli.solvers.transitions import Advance, Transitions, transitions_of_run

# A trial run may take this many times the steps of its reference run, and at least this many steps. At a pole of the
# equations a solver does not fail, but creeps on until it reaches its limit.
_TRIAL_STEP_FACTOR = 4
_MIN_TRIAL_STEPS = 3000
# This many tangents are integrated together. More would save little of the state's cost, and overflow the cache.
_BATCH_COLUMNS = 64
# Tangents add little to the cost of a run if they have at most this many values, or this many columns.
_CHEAP_TANGENT_VALUES = 4000
_CHEAP_TANGENT_COLUMNS = 8
# Runs by extrapolation of an autonomous system take about a millisecond, with so few states and steps of the pilot run.
_CHEAP_RUN_STATES = 2
_CHEAP_RUN_STEPS = 1000
# A run takes some hundreds of steps, each of which costs as much as a hundred sparse products with the Jacobian.
_PRODUCTS_PER_RUN = 5e4
# When the solver's error passes this fraction of the noise, a fit is repeated at the tightest tolerance.
_MAX_ERROR_TO_NOISE = 3e-7
_TIGHTEST_RTOL = 1e-13
_CACHED_SPLITS = 32
# A transition is tested by a second run if its width is below this many times the solver's resolution in time.
_TESTED_WIDTH = 1e5


class AdaptiveIntegrator:
    """An integrator that chooses its steps to meet a tolerance, by CVODES or by Gragg–Bulirsch–Stoer extrapolation.

    Tangents solve the forward sensitivity equations along with the state, under the same error control. Adjoints
    solve the continuous adjoint equations. So both are exact to the tolerance, and not to round-off. The solver is
    restarted at every switch of the equations, and within every steep transition.
    """

    def __init__(
        self,
        system: System,
        settings: Settings,
        scales: Floats | None,
        control_count: int,
        *,
        extrapolate: bool = False,
        rtol_is_given: bool = False,
        pilot_steps: int = 0,
    ) -> None:
        """`scales` holds the typical size of each state. With None, atol is in the user's units.

        With `extrapolate`, small runs try the extrapolation method before CVODES.
        """
        self.system = system
        self.methods = Methods(system, settings, scales, extrapolate)
        self._settings = settings
        self._control_count = control_count
        self._extrapolate = extrapolate
        self._rtol_is_given = rtol_is_given
        self._pilot_steps = pilot_steps
        self._cached_split = lru_cache(maxsize=_CACHED_SPLITS)(self._split)
        self._transitions_by_key: dict[bytes, Transitions] = {}
        self.further_restarts = np.empty(0)
        """Times at which every run restarts, besides the switches and the transitions."""
        self.follows_states = False
        """Whether every run first looks for transitions that depend on a state, which takes a run of its own."""

    @property
    def description(self) -> str:
        method = "CVODES (BDF)" if self._settings.stiff else "CVODES (Adams)"
        if self._extrapolate:
            method = f"extrapolation or {method}"
        description = f"{method}, rtol {self._settings.rtol:g}"
        if self.follows_states:
            description += ", restarted in steep transitions"
        return description

    @cached_property
    def capabilities(self) -> Capabilities:
        size = self.system.size
        columns = self._control_count
        is_short = size <= _CHEAP_RUN_STATES and self._pilot_steps <= _CHEAP_RUN_STEPS
        return Capabilities(
            has_adjoint=True,
            controls_error=True,
            cheap_tangents=size * columns <= _CHEAP_TANGENT_VALUES or columns <= _CHEAP_TANGENT_COLUMNS,
            cheap_runs=self._extrapolate and is_short and self.system.autonomous,
        )

    @property
    def accuracy(self) -> float:
        return self._settings.rtol

    @property
    def column_cost(self) -> float:
        jacobian = self.system.jacobian
        return _PRODUCTS_PER_RUN * (len(jacobian.indices) + self.system.size)

    def solve(self, start: Start, times: Floats, start_time: float | None = None) -> "AdaptiveTrajectory":
        if start_time is None:
            start_time = self.system.forcing.start
        return AdaptiveTrajectory(self, start, times, start_time)

    def check(self, starts: Sequence[Start]) -> StepCheck:
        return ERROR_IS_CONTROLLED

    def check_stability(self, estimate: Start) -> None:
        """Do nothing: error control keeps every run stable."""

    def refined(self, source: IntegratorSource, estimate: Start, signal_to_noise: float | None) -> Integrator | None:
        """The integrator with the tightest tolerance, if the data are so precise that this one's error would show, and
        one that follows the states, if the estimate has a steep transition in a state."""
        finer: Integrator = self
        may_tighten = not self._rtol_is_given and self.system.symbols.scalar_code
        if may_tighten and signal_to_noise is not None and signal_to_noise * self.accuracy > _MAX_ERROR_TO_NOISE:
            finer = source.with_tolerance(_TIGHTEST_RTOL)
        if isinstance(finer, AdaptiveIntegrator):
            finer = finer.suiting([estimate])
        if finer is self:
            return None
        return finer

    def suiting(self, starts: Iterable[Start]) -> "AdaptiveIntegrator":
        """This integrator, or one that follows the states if a run from `starts` nears a steep transition in one."""
        if self.follows_states or self.system.step_arguments.along_run is None:
            return self
        if not any(must_follow_states(self.system, self._advance(start), start, self.accuracy) for start in starts):
            return self
        following = copy(self)
        following.follows_states = True
        return following

    def transition_warning(self, start: Start) -> str | None:
        transitions = self._all_transitions(start) if self.follows_states else self.transitions_in_time(start)
        forcing = self.system.forcing
        resolution = max(self.accuracy * (forcing.end - forcing.start), forcing.instant)
        is_wide = transitions.width > _TESTED_WIDTH * resolution
        if transitions.warning or is_wide or not len(transitions.times):
            return transitions.warning
        reference = copy(self)
        reference.further_restarts = transitions.subdivided(2)
        error = transition_error(self.system, self, reference, start, transitions)
        if error <= ACCEPTED_TRANSITION_ERROR:
            return None
        return (
            f"The transition near t = {transitions.steepest:.6g} is too steep for {self.description}: the states or "
            f"their sensitivities are wrong by about {error:.1%}. Widen it, or try a lower solver.rtol."
        )

    def transitions_in_time(self, start: Start) -> Transitions:
        """The transitions that depend on no state. Runs share them while their parameters do not move them."""
        key = self.system.step_arguments.key(start.parameters)
        if key not in self._transitions_by_key:
            if len(self._transitions_by_key) == _CACHED_SPLITS:
                self._transitions_by_key.clear()
            self._transitions_by_key[key] = unfelt_in_time(self.system, start, self.accuracy)
        return self._transitions_by_key[key]

    def _all_transitions(self, start: Start) -> Transitions:
        forcing = self.system.forcing
        return transitions_of_run(self.system, self._advance(start), start, forcing.start, forcing.end)

    def _advance(self, start: Start) -> Advance:
        return SegmentSolver(self.methods, start.parameters).states

    def segments(self, restarts: Floats, start_time: float, times: Floats, columns: int) -> list[Segment]:
        """The segments of a run with `columns` tangents, none of which gives more than CHUNK_BYTES of values."""
        max_times = max(1, CHUNK_BYTES // (8 * self.system.size * (1 + columns)))
        return self._cached_split(restarts.tobytes(), start_time, times.tobytes(), min(max_times, len(times)))

    def _split(self, switches: bytes, start_time: float, times: bytes, max_times: int) -> list[Segment]:
        return list(split(self.system.forcing, np.frombuffer(switches), start_time, np.frombuffer(times), max_times))


class AdaptiveTrajectory(BaseTrajectory):
    """A trajectory of `AdaptiveIntegrator`. In its arrays of values, row 0 is the state and the rest are tangents."""

    def __init__(self, integrator: AdaptiveIntegrator, start: Start, times: Floats, start_time: float) -> None:
        super().__init__(start, times, start_time)
        self._integrator = integrator
        self._solver = SegmentSolver(integrator.methods, start.parameters)
        self._size = len(start.state)
        self._unknown_count = len(integrator.methods.unknown_indices)
        self._kept_states: list[Floats] | None = None
        """The states of the first run with tangents, which spare a run of the states alone."""
        self.steps = 0
        """The solver's steps across all the segments so far."""

    def limit_work(self, reference: Trajectory) -> None:
        if isinstance(reference, AdaptiveTrajectory):
            steps = max(_MIN_TRIAL_STEPS, _TRIAL_STEP_FACTOR * reference._solver.most_steps_taken)
            # The limit is a power of two, so that runs share a solver.
            self._solver.step_limit = min(STEP_LIMIT, 1 << steps.bit_length())

    def states(self) -> Iterator[Floats]:
        if self._kept_states is not None:
            return iter(self._kept_states)
        no_seeds = np.empty((self._size + self._unknown_count, 0))
        return (values[:, 0] for _, values in self._run(no_seeds) if len(values))

    def tangents(self, seeds: Floats, operator: ObservationOperator, *, squares: bool = False) -> Iterator[Floats]:
        size = self._size
        capabilities = self._integrator.capabilities
        states_fit = 8 * size * len(self._times) <= CHUNK_BYTES
        keep_states = capabilities.cheap_tangents and states_fit and self._kept_states is None
        states = []
        for segment, values in self._run(seeds):
            if not len(values):
                continue
            if keep_states:
                states.append(values[:, 0].copy())
            tangents = np.empty((len(values), *seeds.shape))
            tangents[:, :size] = values[:, 1:].transpose(0, 2, 1)
            tangents[:, size:] = seeds[size:]
            rows = operator.rows(segment.first_time, values[:, 0], self._start.parameters)
            yield read_tangents(operator, segment.first_time, rows, tangents, squares)
        if keep_states:
            self._kept_states = states

    def adjoint(self, weights: Floats, operator: ObservationOperator) -> Floats:
        """Run forwards to keep the state at the start of each segment, and then go back through the segments."""
        size = self._size
        segments = self._segments(weights.shape[1])
        checkpoints = [self._start.state]
        for segment in segments[:-1]:
            checkpoints.append(self._solver.states(segment, checkpoints[-1])[-1])

        adjoint = np.zeros((size + self._unknown_count, weights.shape[1]))
        backwards = list(zip(segments[::-1], checkpoints[::-1], strict=True))
        for segment, state in tracked(backwards, run_label(weights.shape[1], "adjoint")):
            jumps = self._adjoint_jumps(segment, state, weights, operator)
            jumps[-1] += adjoint
            adjoint = jumps[0]
            adjoint[size:] = jumps[:, size:].sum(axis=0)
            state_jumps = jumps[1:, :size]
            columns = np.flatnonzero(state_jumps.any(axis=(0, 1))).tolist()
            for column in tracked(columns, "Adjoints of this segment"):
                adjoint[:, column] += self._solver.adjoint(segment, state, state_jumps[..., column])
        return adjoint

    def _adjoint_jumps(self, segment: Segment, state: Floats, weights: Floats, operator: ObservationOperator) -> Floats:
        """What the weighted readings add to the adjoint at a segment's start and stops, (1 + stops, n + q, k)."""
        states = self._solver.states(segment, state)
        read_at = list(segment.read_at)
        first = segment.first_time
        rows = operator.rows(first, states[read_at], self._start.parameters)
        segment_weights = weights[operator.offsets[first] : operator.offsets[first + len(read_at)]]
        row_count = self._size + self._unknown_count
        jumps = np.zeros((len(states), row_count, weights.shape[1]))
        np.add.at(jumps, read_at, rows.apply_transpose(segment_weights, len(read_at), row_count))
        return jumps

    @cached_property
    def _restarts(self) -> Floats:
        """The switches, and the times within steep transitions."""
        integrator = self._integrator
        system = integrator.system
        if integrator.follows_states and system.step_arguments.along_run:
            found = transitions_of_run(system, self._solver.states, self._start, self._start_time, self._times[-1])
        else:
            found = integrator.transitions_in_time(self._start)
        switches = system.switch_times(self._start.parameters)
        if not len(found.times):
            return switches
        return np.unique(np.concatenate([switches, found.times, integrator.further_restarts]))

    def _segments(self, columns: int) -> list[Segment]:
        return self._integrator.segments(self._restarts, self._start_time, self._times, columns)

    def _run(self, seeds: Floats) -> Iterator[tuple[Segment, Floats]]:
        """Each segment, with the state and tangents at the times that are read in it, (times, 1 + k, n)."""
        values = np.concatenate([self._start.state[None], seeds[: self._size].T])
        parameter_seeds = seeds[self._size :].T
        columns = seeds.shape[1]
        segments = self._segments(columns)
        solves = len(segments) * max(1, ceil(columns / _BATCH_COLUMNS))
        with Activity(run_label(columns), solves, solver=self._integrator.description) as activity:
            for segment in segments:
                reached = self._advance_in_batches(segment, values, parameter_seeds, activity)
                self.steps += self._solver.last_steps
                values = reached[-1]
                yield segment, reached[list(segment.read_at)]

    def _advance_in_batches(
        self, segment: Segment, values: Floats, parameter_seeds: Floats, activity: Activity
    ) -> Floats:
        """(1 + k, n) → (1 + stops, 1 + k, n). Every batch integrates the state, and the first batch's is returned."""
        columns = len(parameter_seeds)
        first_batch = self._solver.advance(segment, values[: 1 + _BATCH_COLUMNS], parameter_seeds[:_BATCH_COLUMNS])
        activity.advance()
        if columns <= _BATCH_COLUMNS:
            return first_batch
        parts = [first_batch]
        for first in range(_BATCH_COLUMNS, columns, _BATCH_COLUMNS):
            batch = np.arange(first, min(first + _BATCH_COLUMNS, columns))
            reached = self._solver.advance(segment, values[np.r_[0, batch + 1]], parameter_seeds[batch])
            parts.append(reached[:, 1:])
            activity.advance()
        return np.concatenate(parts, axis=1)
