"""States and tangents from the compiled kernel."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from fsmcli.activity import tracked
from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.model.system import Start, System
from fsmcli.solvers.compiled.equations import CompiledEquations
from fsmcli.solvers.compiled.intervals import interval_table
from fsmcli.solvers.compiled.workspace import NO_STEP_LIMIT, Tolerances, Workspace, width_for
from fsmcli.solvers.diagnosis import DeferredError, failed_step, failed_tangent
from fsmcli.solvers.error_controlled import ErrorControlledIntegrator
from fsmcli.solvers.integrator import CHUNK_BYTES, Capabilities, ObservationOperator, Trajectory
from fsmcli.solvers.segments import Segment
from fsmcli.solvers.trajectory import BaseTrajectory, read_tangents, run_label
from fsmcli.solvers.transitions import Advance, Transitions

BATCH_COLUMNS = 127
"""This many tangents are integrated together. More would save little of the state's cost, and overflow the cache."""

# A trial run may take this many times the steps of its reference run, and at least this many steps. At a pole of the
# equations a solver does not fail, but creeps on until it reaches its limit.
_TRIAL_STEP_FACTOR = 10
_MIN_TRIAL_STEPS = 20_000
# The cause of a failure is looked for within this fraction of the span after the last step.
_DIAGNOSIS_REACH = 1e-8


class CompiledIntegrator(ErrorControlledIntegrator):
    """Variable-order Adams and NDF methods in machine code, for ODEs and for algebraic equations of index 1.

    The solver moves between the two families as a run turns stiff or ceases to be (Petzold 1983; Shampine and Reichelt
    1997). The tangents come from the staggered direct method, and every value of every tangent is under error control.
    """

    method = "Adams/NDF"

    def __init__(
        self, equations: CompiledEquations, tolerances: Tolerances, control_count: int, *, rtol_is_given: bool
    ) -> None:
        super().__init__(equations.system, tolerances.rtol, control_count, rtol_is_given)
        self.new_workspace = partial(Workspace, equations, tolerances)
        """The width of a block → a `Workspace` that nothing else uses."""
        self.workspace = cache(self.new_workspace)
        """The same, but shared by the runs that end before they give anything."""
        self.workspace_of_thread = cache(lambda width, thread: self.new_workspace(width))
        """The same for `predictions.py`, whose runs may be narrower than their workspace."""
        self.no_seeds = np.empty((self.system.size + len(self.system.symbols.unknown_indices), 0))
        self.has_cheap_runs = False
        self.has_cheap_tangents = super().capabilities.cheap_tangents

    @property
    def capabilities(self) -> Capabilities:
        return replace(super().capabilities, cheap_runs=self.has_cheap_runs)

    @property
    def restarts_are_fixed(self) -> bool:
        """Whether the times at which a run restarts are the same whatever the unknowns are."""
        return not self.follows_states and self._feels_time

    def solve(self, start: Start, times: Floats, start_time: float | None = None) -> "CompiledTrajectory":
        if start_time is None:
            start_time = self.system.forcing.start
        return CompiledTrajectory(self, start, times, start_time)

    def advance(self, start: Start) -> Advance:
        def states(segment: Segment, state: Floats) -> Floats:
            times = segment.start + segment.length * np.array((0, *segment.stops))
            intervals = interval_table(self.system.forcing, np.empty(0), segment.start, times[-1])
            return self.blocks(replace(start, state=state), self.no_seeds, intervals, times)[0][..., 0]

        return states

    def transitions_in_time(self, start: Start) -> Transitions:
        if self._feels_time:
            return Transitions()
        return super().transitions_in_time(start)

    def blocks(
        self, start: Start, seeds: Floats, intervals: Floats, times: Floats, step_limit: int = NO_STEP_LIMIT
    ) -> tuple[Floats, int]:
        """The state and the tangents at the times, (times, n, 1 + k), and the number of steps."""
        workspace = self.workspace(width_for(seeds.shape[1]))
        blocks = workspace.set_task(start, seeds, intervals, times, step_limit)
        if workspace.integrate():
            return blocks, workspace.run.steps
        time, state = workspace.reached()
        if not seeds.shape[1]:
            raise self.failure(time, state, start.parameters)

        def diagnose() -> NumericalError:
            try:
                self.blocks(start, self.no_seeds, intervals, times, step_limit)
            except NumericalError as error:
                return error
            return failed_tangent(self.system, time, state, start.parameters)

        raise DeferredError(diagnose)

    def failure(self, time: float, state: Floats, parameters: Floats) -> NumericalError:
        """The error of a run of the state that got no further than this."""
        forcing = self.system.forcing
        reach = _DIAGNOSIS_REACH * (forcing.end - forcing.start)
        return DeferredError(partial(failed_step, self.system, time, state, parameters, reach))

    @cached_property
    def _feels_time(self) -> bool:
        """Whether error control feels all that depends on time. Its first step is short enough for any decay."""
        return self.system.step_arguments.all_recede_from(self.system.forcing.start)


def trial_step_limit(reference_steps: int) -> int:
    """The steps that a trial run may take, if a run nearby has taken so many."""
    return max(_MIN_TRIAL_STEPS, _TRIAL_STEP_FACTOR * reference_steps)


class CompiledTrajectory(BaseTrajectory):
    """A trajectory of `CompiledIntegrator`."""

    def __init__(self, integrator: CompiledIntegrator, start: Start, times: Floats, start_time: float) -> None:
        super().__init__(start, times, start_time)
        self._integrator = integrator
        self._system: System = integrator.system
        self._size = len(start.state)
        self._tangent_size = len(integrator.no_seeds)
        self._step_limit = NO_STEP_LIMIT
        self._most_steps_taken = 0
        self._kept_jacobian: tuple[ObservationOperator | None, list[Floats]] = (None, [])
        self._kept_states: list[Floats] | None = None
        """The states of the first run with tangents, which spare a run of the states alone."""

    def limit_work(self, reference: Trajectory) -> None:
        if isinstance(reference, CompiledTrajectory):
            self._step_limit = trial_step_limit(reference._most_steps_taken)

    def states(self) -> Iterator[Floats]:
        if self._kept_states is not None:
            return iter(self._kept_states)
        return (blocks[..., 0].copy() for _, blocks in self._run(self._integrator.no_seeds))

    def tangents(self, seeds: Floats, operator: ObservationOperator, *, squares: bool = False) -> Iterator[Floats]:
        for first, states, tangents in self._whole_tangents(seeds):
            rows = operator.rows(first, states, self._start.parameters)
            yield read_tangents(operator, first, rows, tangents, squares)

    def tangents_then_end(self, seeds: Floats, operator: ObservationOperator | None) -> Generator[Floats, None, Floats]:
        """The whole tangents are at hand, so those at the end need not be read as further rows."""
        end = seeds
        for first, states, tangents in self._whole_tangents(seeds):
            end = tangents[-1]
            if operator is not None and (count := min(len(states), len(operator.offsets) - 1 - first)) > 0:
                rows = operator.rows(first, states[:count], self._start.parameters)
                if len(rows.indptr) > 1:
                    yield rows.apply(tangents)
        return end

    def adjoint(self, weights: Floats, operator: ObservationOperator) -> Floats:
        """At these sizes, the tangents of all n + q seeds cost no more than a run backwards would."""
        adjoint = np.zeros((self._tangent_size, weights.shape[1]))
        first = 0
        for readings in self._jacobian(operator):
            adjoint += readings.T @ weights[first : first + len(readings)]
            first += len(readings)
        return adjoint

    def walk(self) -> Iterator[tuple[Floats, Floats]]:
        integrator = self._integrator
        end = self._times[-1:]
        intervals = interval_table(self._system.forcing, self._restarts, self._start_time, end[0])
        workspace = integrator.new_workspace(width_for(0))
        workspace.set_task(self._start, integrator.no_seeds, intervals, end, self._step_limit)
        yield from workspace.walk()
        if not workspace.is_complete:
            raise integrator.failure(*workspace.reached(), self._start.parameters)

    def _jacobian(self, operator: ObservationOperator) -> Iterable[Floats]:
        """The tangents of all the seeds. They are kept if they are small, as adjoints are often asked for in turn."""
        if operator is self._kept_jacobian[0]:
            return self._kept_jacobian[1]
        pieces = self.tangents(np.eye(self._tangent_size), operator)
        if 8 * operator.offsets[-1] * self._tangent_size > CHUNK_BYTES:
            return pieces
        self._kept_jacobian = (operator, list(pieces))
        return self._kept_jacobian[1]

    @cached_property
    def _restarts(self) -> Floats:
        return self._integrator.restarts(self._start, self._start_time, self._times[-1])

    def _whole_tangents(self, seeds: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """Pieces of the run: the index of the first time, the states (times, n), and the tangents (times, n + q, k)."""
        states_fit = 8 * self._size * len(self._times) <= CHUNK_BYTES
        keep_states = self._integrator.has_cheap_tangents and states_fit and self._kept_states is None
        kept = []
        for first, blocks in self._run(seeds):
            states = blocks[..., 0].copy()
            if keep_states:
                kept.append(states)
            tangents = np.empty((len(blocks), *seeds.shape))
            tangents[:, : self._size] = blocks[..., 1:]
            tangents[:, self._size :] = seeds[self._size :]
            yield first, states, tangents
        if keep_states:
            self._kept_states = kept

    def _run(self, seeds: Floats) -> Iterator[tuple[int, Floats]]:
        """Pieces of no more than CHUNK_BYTES: the index of the first time, and the blocks (times, n, 1 + k)."""
        start = self._start
        start_time = self._start_time
        count = max(1, CHUNK_BYTES // (8 * self._tangent_size * (1 + seeds.shape[1])))
        for first in tracked(range(0, len(self._times), count), run_label(seeds.shape[1])):
            times = self._times[first : first + count]
            intervals = interval_table(self._system.forcing, self._restarts, start_time, times[-1])
            blocks = self._blocks_in_batches(start, seeds, intervals, times)
            yield first, blocks
            if first + count < len(self._times):
                start = replace(start, state=blocks[-1, :, 0])
                start_time = times[-1]
                seeds = np.vstack([blocks[-1, :, 1:], seeds[self._size :]])

    def _blocks_in_batches(self, start: Start, seeds: Floats, intervals: Floats, times: Floats) -> Floats:
        """Every batch of tangents integrates the state, and the first batch's is returned."""
        parts = []
        for first in range(0, max(1, seeds.shape[1]), BATCH_COLUMNS):
            batch = seeds[:, first : first + BATCH_COLUMNS]
            blocks, steps = self._integrator.blocks(start, batch, intervals, times, self._step_limit)
            self._most_steps_taken = max(self._most_steps_taken, steps)
            parts.append(blocks[..., 1:] if first else blocks)
        return np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]
