"""States, tangents and adjoints by CVODES, one segment after another."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from math import ceil

import numpy as np

from fsmcli.activity import Activity, tracked
from fsmcli.hints import Floats
from fsmcli.model.system import Start, System
from fsmcli.solvers.adaptive.cvodes import Cvodes
from fsmcli.solvers.adaptive.segment_solver import STEP_LIMIT, SegmentSolver
from fsmcli.solvers.adaptive.survey import Accuracy, Survey
from fsmcli.solvers.error_controlled import ErrorControlledIntegrator
from fsmcli.solvers.integrator import CHUNK_BYTES, ObservationOperator, Trajectory
from fsmcli.solvers.segments import Segment, split
from fsmcli.solvers.trajectory import BaseTrajectory, read_tangents, run_label
from fsmcli.solvers.transitions import Advance
from fsmcli.solvers.walks import walk_in_windows

# A trial run may take this many times the steps of its reference run, and at least this many steps. At a pole of the
# equations a solver does not fail, but creeps on until it reaches its limit.
_TRIAL_STEP_FACTOR = 4
_MIN_TRIAL_STEPS = 3000
# This many tangents are integrated together. More would save little of the state's cost, and overflow the cache.
_BATCH_COLUMNS = 64
_CACHED_SPLITS = 32
# CVODES does not show its steps, so a walk has this many times in the span, or more where they need more steps.
_WALK_SAMPLES = 256
_WALK_STEPS = 1024


class AdaptiveIntegrator(ErrorControlledIntegrator):
    """CVODES, for large systems and as a reference for the compiled integrator.

    Tangents solve the forward sensitivity equations along with the state, under the same error control. Adjoints
    solve the continuous adjoint equations. So both are exact to the tolerance, and not to round-off. Each run
    takes its method and its scales from its own `Survey`.
    """

    def __init__(
        self, system: System, accuracy: Accuracy, guess: Start, control_count: int, *, rtol_is_given: bool
    ) -> None:
        super().__init__(system, accuracy.rtol, control_count, rtol_is_given)
        self._cvodes = Cvodes(system)
        self._wanted = accuracy
        self._cached_split = lru_cache(maxsize=_CACHED_SPLITS)(self._split)
        self.is_stiff_at_guess = self._survey_of_span(guess).is_stiff

    @property
    def method(self) -> str:
        return "CVODES (BDF)" if self.is_stiff_at_guess else "CVODES (Adams)"

    def solve(self, start: Start, times: Floats, start_time: float | None = None) -> "AdaptiveTrajectory":
        if start_time is None:
            start_time = self.system.forcing.start
        return AdaptiveTrajectory(self, start, times, start_time)

    def advance(self, start: Start) -> Advance:
        tuning = self._survey_of_span(start).tuning(self._wanted, self.system.forcing.end)
        return SegmentSolver(self._cvodes, start.parameters, tuning, STEP_LIMIT).states

    def segment_solver(
        self, start: Start, restarts: Floats, start_time: float, times: Floats, step_limit: int
    ) -> SegmentSolver:
        """The solver that suits this run."""
        survey = Survey(self._cvodes, start, _edges(start_time, restarts, times[-1]), step_limit)
        first_reading = times[times > start_time].min(initial=times[-1])
        return SegmentSolver(self._cvodes, start.parameters, survey.tuning(self._wanted, first_reading), step_limit)

    def segments(self, restarts: Floats, start_time: float, times: Floats, columns: int) -> list[Segment]:
        """The segments of a run with `columns` tangents, none of which gives more than CHUNK_BYTES of values."""
        max_times = max(1, CHUNK_BYTES // (8 * self.system.size * (1 + columns)))
        return self._cached_split(restarts.tobytes(), start_time, times.tobytes(), min(max_times, len(times)))

    def _split(self, switches: bytes, start_time: float, times: bytes, max_times: int) -> list[Segment]:
        return list(split(self.system.forcing, np.frombuffer(switches), start_time, np.frombuffer(times), max_times))

    def _survey_of_span(self, start: Start) -> Survey:
        """It restarts only at the times that are known without a run."""
        forcing = self.system.forcing
        restarts = np.union1d(self.system.switch_times(start.parameters), self.transitions_in_time(start).times)
        return Survey(self._cvodes, start, _edges(forcing.start, restarts, forcing.end), STEP_LIMIT)


def _edges(start: float, restarts: Floats, end: float) -> Floats:
    return np.concatenate([[start], restarts[(restarts > start) & (restarts < end)], [end]])


class AdaptiveTrajectory(BaseTrajectory):
    """A trajectory of `AdaptiveIntegrator`. In its arrays of values, row 0 is the state and the rest are tangents."""

    def __init__(self, integrator: AdaptiveIntegrator, start: Start, times: Floats, start_time: float) -> None:
        super().__init__(start, times, start_time)
        self._integrator = integrator
        self._step_limit = STEP_LIMIT
        self._size = len(start.state)
        self._unknown_count = len(integrator.system.symbols.unknown_indices)
        self._kept_states: list[Floats] | None = None
        """The states of the first run with tangents, which spare a run of the states alone."""

    def limit_work(self, reference: Trajectory) -> None:
        if isinstance(reference, AdaptiveTrajectory):
            steps = max(_MIN_TRIAL_STEPS, _TRIAL_STEP_FACTOR * reference._solver.most_steps_taken)
            # The limit is a power of two, so that runs share a solver.
            self._step_limit = min(STEP_LIMIT, 1 << steps.bit_length())

    def states(self) -> Iterator[Floats]:
        if self._kept_states is not None:
            return iter(self._kept_states)
        no_seeds = np.empty((self._size + self._unknown_count, 0))
        return (values[:, 0] for _, values in self._run(no_seeds) if len(values))

    def walk(self) -> Iterator[tuple[Floats, Floats]]:
        forcing = self._integrator.system.forcing
        spacing = (max(forcing.end, self._times[-1]) - forcing.start) / _WALK_SAMPLES
        return walk_in_windows(self._brief_run, forcing, self._start, (self._start_time, self._times[-1]), spacing)

    def _brief_run(self, start: Start, times: Floats, start_time: float) -> Trajectory:
        """A run that gives up soon, where a shorter one would serve a walk better."""
        run = self._integrator.solve(start, times, start_time)
        run._step_limit = _WALK_STEPS
        return run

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
        return self._integrator.restarts(self._start, self._start_time, self._times[-1])

    @cached_property
    def _solver(self) -> SegmentSolver:
        return self._integrator.segment_solver(
            self._start, self._restarts, self._start_time, self._times, self._step_limit
        )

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
