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
from fsmcli.solvers.compiled.solves import SolveRequest, starts_of, tables_of
from fsmcli.solvers.compiled.workspace import NO_STEP_LIMIT, width_for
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
    steps: Ints
    """Of each solve."""


class AllRuns:
    """The solves of one list of readings, prepared for any control.

    Once a call has taken long enough, later ones share the solves among threads. That changes no bit of the results.
    """

    def __init__(self, solves: Sequence[SolveRequest], observables: Observables, column_of: Ints) -> None:
        """Solves with the same integrator follow each other. `column_of` has each control's column of the Jacobian."""
        self._solves = solves
        self.solve_count = len(solves)
        self.column_count = sum(len(solve.columns) for solve in solves)
        """The tangents of all the solves."""
        self._starts = starts_of(tuple(each.initial for solve in solves for each in solve.conditions), len(column_of))
        self._start_values, arrays = self._starts.new_results()
        arrays |= tables_of(solves, self._starts, column_of)
        jacobian = observables.jacobian
        self._results = Predicted(
            np.zeros(len(arrays["reading_rows"])),
            np.zeros((len(arrays["slot_times"]), len(jacobian.indptr) - 1)),
            np.zeros(len(solves), np.int64),
        )
        self._arrays = arrays | vars(self._results) | {"row_starts": jacobian.indptr, "columns": jacobian.indices}
        self._observation = _observation_code(observables)
        self._numbers = {
            "jacobian_width": int(column_of.max()) + 1,
            "parameter_count": self._starts.parameter_count,
            "observation_function": self._observation.addresses[0],
            "observation_size": len(jacobian.indptr) - 1,
        }
        self._shares: dict[tuple[bool, int], list[list[_Share]]] = {}
        self._seconds = {False: 0.0, True: 0.0}
        """The work of the last call without tangents, and of the last with them."""

    def predict(self, control: Floats, jacobian: Floats | None, near: Predicted | None = None) -> Predicted | None:
        """With a `jacobian` full of zeros, it fills that too.

        It is None if a run fails, or needs far more steps than it did `near` here, or if a reading is not finite.
        """
        has_tangents = jacobian is not None
        self._starts.evaluate(control, self._start_values)
        step_limit = NO_STEP_LIMIT if near is None else trial_step_limit(max(near.steps.tolist()))
        threads = min(self.solve_count, int(self._seconds[has_tangents] / _LEAST_SECONDS_PER_THREAD))
        threads = min(threads, machine.threads()) if threads > 1 else 1
        if (has_tangents, threads) not in self._shares:
            self._shares[has_tangents, threads] = self._divided(has_tangents, threads)
        began = perf_counter()
        has_succeeded = _run(self._shares[has_tangents, threads], jacobian, step_limit)
        self._seconds[has_tangents] = threads * (perf_counter() - began)
        if not has_succeeded:
            return None
        results = self._results
        return Predicted(results.values.copy(), results.observed.copy(), results.steps.copy())

    def _divided(self, has_tangents: bool, threads: int) -> list[list["_Share"]]:
        """For each thread, its share of the solves of each integrator: solve i goes to thread i mod `threads`."""
        shares: list[list[_Share]] = [[] for _ in range(threads)]
        time_counts = np.diff(self._arrays["time_starts"])
        numbers = self._numbers | {"has_tangents": has_tangents, "solve_stride": threads}
        for integrator, members in groupby(range(self.solve_count), lambda index: self._solves[index].integrator):
            assert isinstance(integrator, CompiledIntegrator)
            indices = list(members)
            width = width_for(max(len(self._solves[index].columns) for index in indices) if has_tangents else 0)
            for first in indices[:threads]:
                blocks = aligned(time_counts[indices].max(), integrator.system.size, width * LANES)
                solves = range(first, indices[-1] + 1, threads)
                shares[first % threads].append(_Share(integrator, solves, blocks, self._arrays, numbers))
        return shares


def all_runs(solves: Sequence[SolveRequest], observables: Observables, column_of: Ints) -> AllRuns | None:
    """None unless the kernel can make these runs from start to end by itself."""
    for solve in solves:
        integrator = solve.integrator
        if not isinstance(integrator, CompiledIntegrator) or not integrator.restarts_are_fixed:
            return None
        columns = len(solve.columns)
        if columns > BATCH_COLUMNS or 8 * len(solve.times) * integrator.system.size * (1 + columns) > CHUNK_BYTES:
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

    def __init__(
        self,
        integrator: CompiledIntegrator,
        solves: range,
        blocks: Floats,
        arrays: dict[str, Any],
        numbers: dict[str, int],
    ) -> None:
        self._workspace = integrator.workspace_of_thread(blocks.shape[2] // LANES, solves.start % solves.step)
        self._first_solve = solves.start
        self._predictions = predictions = Predictions(end_solve=solves.stop, **numbers)
        observation = np.zeros(predictions.observation_size + len(arrays["columns"]))
        predictions.point(blocks=blocks, observation=observation, **arrays)
        self._addresses = (self._workspace.address, ctypes.addressof(predictions))

    def begin(self, jacobian: Floats | None, step_limit: int) -> None:
        self._predictions.next_solve = self._first_solve
        if jacobian is not None:
            self._predictions.point(jacobian=jacobian)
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
