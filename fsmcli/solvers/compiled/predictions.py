"""The readings of all the runs of an experiment, and their Jacobian, from one call of the kernel for each thread.

On a small model a run takes tens of microseconds, which is less than the Python that would prepare and read it.
"""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from fsmcli import machine
from fsmcli.hints import Floats, Ints
from fsmcli.model.llvm import MachineCode, Untranslatable
from fsmcli.model.observables import Observables
from fsmcli.solvers.compiled.equations import scalar_arguments, values_and_derivatives
from fsmcli.solvers.compiled.integrator import BATCH_COLUMNS, CompiledIntegrator, trial_step_limit
from fsmcli.solvers.compiled.layout import LANES, Predictions, Status, aligned
from fsmcli.solvers.compiled.solves import SolveRequest, StartValues, first_positions, starts_of, tables_of
from fsmcli.solvers.compiled.workspace import NO_STEP_LIMIT, Workspace, width_for
from fsmcli.solvers.integrator import CHUNK_BYTES

_CACHED_MODELS = 4
# Each thread must have this many seconds of work, as starting one takes a tenth of a millisecond.
_LEAST_SECONDS_PER_THREAD = 1e-3


@dataclass(frozen=True)
class Predicted:
    """What one call gives, beside the Jacobian."""

    values: Floats
    """(N,), before any logarithm."""
    observed: Floats
    """h at each time of each condition."""
    most_steps: int
    """Of any solve."""
    solves: int
    """How many had to be made."""
    columns: int
    """The controls of those together."""


class AllRuns:
    """The solves of one list of readings, prepared for any control.

    A solve is not repeated while its own controls stay the same. Once a call has taken long enough, later ones share
    the solves among threads. Neither changes a bit of the results.
    """

    def __init__(self, solves: Sequence[SolveRequest], observables: Observables, column_of: Ints) -> None:
        """Solves with the same integrator follow each other. `column_of` has each control's column of the Jacobian."""
        self._solves = solves
        starts = starts_of(tuple(each.initial for solve in solves for each in solve.conditions), len(column_of))
        self._start_values = StartValues(starts)
        arrays = self._start_values.arrays | tables_of(solves, starts, column_of)
        jacobian = observables.jacobian
        self._values = np.zeros(len(arrays["reading_rows"]))
        self._observed = np.zeros((len(arrays["slot_times"]), len(jacobian.indptr) - 1))
        arrays |= {"values": self._values, "observed": self._observed}
        self._arrays = arrays | {"row_starts": jacobian.indptr, "columns": jacobian.indices}
        self._observation = _observation_code(observables)
        self._numbers = {
            "jacobian_width": int(column_of.max()) + 1,
            "parameter_count": starts.parameter_count,
            "observation_function": self._observation.addresses[0],
            "observation_size": len(jacobian.indptr) - 1,
        }
        self._batches: dict[bool, _Batch] = {}
        """The solves without tangents, and with them."""

    def predict(self, control: Floats, jacobian: Floats | None, near: Predicted | None = None) -> Predicted | None:
        """With a `jacobian` full of zeros, it fills that too.

        It is None if a run fails, or needs far more steps than it did `near` here, or if a reading is not finite.
        """
        has_tangents = jacobian is not None
        if has_tangents not in self._batches:
            self._batches[has_tangents] = _Batch(self._solves, self._arrays, self._numbers, has_tangents)
        batch = self._batches[has_tangents]
        self._start_values.update(control)
        step_limit = NO_STEP_LIMIT if near is None else trial_step_limit(near.most_steps)
        if not batch.run(control, jacobian, step_limit):
            return None
        return Predicted(self._values.copy(), self._observed.copy(), max(batch.steps.tolist()), *batch.work())


class _Batch:
    """All the solves, either with their tangents or without, and the results that they last had."""

    def __init__(
        self, solves: Sequence[SolveRequest], arrays: dict[str, Any], numbers: dict[str, int], has_tangents: bool
    ) -> None:
        self._solves = solves
        self._numbers = numbers | {"has_tangents": has_tangents}
        self._column_counts = np.diff(arrays["column_starts"])
        self._widths = [width_for(count if has_tangents else 0) for count in self._column_counts.tolist()]
        size = len(solves[0].conditions[0].initial.guess.state)
        block_starts = first_positions(np.diff(arrays["time_starts"]) * size * self._widths)
        self.steps = np.zeros(len(solves), np.int64)
        self._is_stale = np.ones(len(solves), np.int64)
        own = {"blocks": aligned(block_starts[-1], LANES), "steps": self.steps, "is_stale": self._is_stale}
        self._arrays = arrays | own | {"block_starts": block_starts}
        self._controls = np.concatenate([solve.columns for solve in solves])
        self._solve_of = np.repeat(np.arange(len(solves)), self._column_counts)
        self._last_values: Floats | None = None
        """Those of `_controls` in the last call, if that succeeded."""
        self._seconds_per_solve = 0.0
        self._shares: dict[int, list[list[_Share]]] = {}

    def run(self, control: Floats, jacobian: Floats | None, step_limit: int) -> bool:
        """Return False if a solve fails."""
        values = control[self._controls]
        self._is_stale[:] = self._last_values is None
        if self._last_values is not None:
            self._is_stale[self._solve_of[values != self._last_values]] = True
        self._last_values = None
        count = int(np.count_nonzero(self._is_stale))
        threads = min(count, int(count * self._seconds_per_solve / _LEAST_SECONDS_PER_THREAD))
        threads = min(threads, machine.threads()) if threads > 1 else 1
        if threads not in self._shares:
            self._shares[threads] = self._divided(threads)
        began = perf_counter()
        if not _run(self._shares[threads], jacobian, step_limit):
            return False
        if count:
            self._seconds_per_solve = threads * (perf_counter() - began) / count
        self._last_values = values
        return True

    def work(self) -> tuple[int, int]:
        """The solves that the last call made, and the controls of them all."""
        return int(np.count_nonzero(self._is_stale)), int(self._is_stale.dot(self._column_counts))

    def _divided(self, threads: int) -> list[list["_Share"]]:
        """For each thread, its share of the solves of each integrator: solve i goes to thread i mod `threads`."""
        shares: list[list[_Share]] = [[] for _ in range(threads)]
        for integrator, members in groupby(range(len(self._solves)), lambda index: self._solves[index].integrator):
            assert isinstance(integrator, CompiledIntegrator)
            indices = list(members)
            width = max(self._widths[index] for index in indices)
            for first in indices[:threads]:
                workspace = integrator.workspace_of_thread(width, first % threads)
                solves = range(first, indices[-1] + 1, threads)
                shares[first % threads].append(_Share(workspace, solves, self._arrays, self._numbers))
        return shares


def all_runs(solves: Sequence[SolveRequest], observables: Observables, column_of: Ints) -> AllRuns | None:
    """None unless the kernel can make these runs from start to end by itself."""
    size = 0
    for solve in solves:
        integrator = solve.integrator
        if not isinstance(integrator, CompiledIntegrator) or not integrator.restarts_are_fixed:
            return None
        size += 8 * len(solve.times) * integrator.system.size * (1 + len(solve.columns))
        if len(solve.columns) > BATCH_COLUMNS or size > CHUNK_BYTES:
            return None
    try:
        return AllRuns(solves, observables, column_of)
    except Untranslatable:
        return None


@lru_cache(maxsize=_CACHED_MODELS)
def _observation_code(observables: Observables) -> MachineCode:
    arguments = scalar_arguments(observables.values)
    observation = values_and_derivatives(observables.values, observables.jacobian, arguments)
    return MachineCode([ca.Function("observation", arguments, [observation])], optimise=False)


class _Share:
    """The solves of one integrator that one thread makes, as a `Predictions` structure."""

    def __init__(self, workspace: Workspace, solves: range, arrays: dict[str, Any], numbers: dict[str, int]) -> None:
        self._workspace = workspace
        self._first_solve = solves.start
        self._predictions = predictions = Predictions(end_solve=solves.stop, solve_stride=solves.step, **numbers)
        predictions.point(observation=np.zeros(predictions.observation_size + len(arrays["columns"])), **arrays)
        self._addresses = (self._workspace.address, ctypes.addressof(predictions))

    def begin(self, jacobian: Floats | None, step_limit: int) -> None:
        self._predictions.next_solve = self._first_solve
        if jacobian is not None:
            self._predictions.lend("jacobian", jacobian)
        self._workspace.run.step_limit = step_limit
        self._workspace.run.is_under_way = False

    def go_on(self) -> Status:
        """Work until the next pause."""
        return self._workspace.until_pause(self._workspace.kernel.predict_all, *self._addresses)

    def finish(self) -> bool:
        return self._workspace.until_done(self._workspace.kernel.predict_all, *self._addresses)


def _run(by_thread: list[list[_Share]], jacobian: Floats | None, step_limit: int) -> bool:
    """Return False if a solve fails."""
    for shares in by_thread:
        for share in shares:
            share.begin(jacobian, step_limit)
    if len(by_thread) == 1:
        return all(share.finish() for share in by_thread[0])
    from concurrent.futures import ThreadPoolExecutor
    from threading import Event

    must_stop = Event()

    def work(shares: list[_Share]) -> bool:
        for share in shares:
            status = Status.PAUSED
            while status == Status.PAUSED and not must_stop.is_set():
                status = share.go_on()
            if status != Status.DONE:
                must_stop.set()
                return False
        return True

    with ThreadPoolExecutor(len(by_thread) - 1) as pool:
        try:
            others = pool.map(work, by_thread[1:])
            return all([work(by_thread[0]), *others])
        finally:
            must_stop.set()  # After a Ctrl-C, the other threads end at their next pause.
