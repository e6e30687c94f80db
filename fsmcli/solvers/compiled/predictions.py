"""The readings of all the runs of an experiment, and their Jacobian, from one call of the kernel.

On a small model a run takes tens of microseconds, which is less than the Python that would prepare and read it.
"""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.model.initial import InitialConditions
from fsmcli.model.llvm import MachineCode, Untranslatable
from fsmcli.model.observables import Observables
from fsmcli.solvers.compiled.equations import scalar_arguments, values_and_derivatives
from fsmcli.solvers.compiled.integrator import BATCH_COLUMNS, CompiledIntegrator, trial_step_limit
from fsmcli.solvers.compiled.intervals import interval_table
from fsmcli.solvers.compiled.layout import LANES, Predictions, aligned
from fsmcli.solvers.compiled.workspace import NO_STEP_LIMIT, Workspace, width_for
from fsmcli.solvers.integrator import CHUNK_BYTES, Integrator

_CACHED_MODELS = 4


class RunRequest(NamedTuple):
    """The readings of one run, in the order of their times."""

    conditions: Floats
    """The values of the parameters that tell the runs apart."""
    times: Floats
    offsets: Ints
    """The readings of time i are offsets[i] to offsets[i + 1]."""
    entries: Ints
    """For each reading, its entry of the observation function h."""
    rows: Ints
    """For each reading, its place among the readings of all the runs."""


@dataclass(frozen=True)
class Predicted:
    """What one call gives."""

    readings: Floats
    """(N, 1 + k): each value before any logarithm, and then its derivatives, if they were asked for."""
    observed: Floats
    """h at each time of each run."""
    steps: Ints
    """Of each run."""


class AllRuns:
    """The runs of one list of readings, prepared for any control."""

    def __init__(
        self,
        integrator: CompiledIntegrator,
        initial: InitialConditions,
        observables: Observables,
        requests: Sequence[RunRequest],
    ) -> None:
        self._integrator = integrator
        self._functions = _compiled_ends(integrator, initial, observables)
        self._requests = requests
        forcing = integrator.system.forcing
        self._intervals = []
        for request in requests:
            start = initial.at(initial.control, request.conditions)
            restarts = integrator.restarts(start, forcing.start, request.times[-1])
            self._intervals.append(interval_table(forcing, restarts, forcing.start, request.times[-1]))
        self._calls: dict[int, _Call] = {}
        self._control_count = len(initial.control)

    def predict(self, control: Floats, *, with_jacobian: bool, near: Predicted | None = None) -> Predicted | None:
        """None if a run fails, or needs far more steps than it did `near` here, or if a reading is not finite."""
        columns = self._control_count if with_jacobian else 0
        if columns not in self._calls:
            self._calls[columns] = _Call(self._integrator, self._functions, self._requests, self._intervals, columns)
        step_limit = NO_STEP_LIMIT if near is None else trial_step_limit(max(near.steps.tolist()))
        return self._calls[columns](control, step_limit)


def all_runs(
    integrator: Integrator, initial: InitialConditions, observables: Observables, requests: Sequence[RunRequest]
) -> AllRuns | None:
    """None unless the kernel can make these runs from start to end by itself."""
    if not isinstance(integrator, CompiledIntegrator) or not integrator.restarts_are_fixed:
        return None
    columns = len(initial.control)
    longest = max(len(request.times) for request in requests)
    if columns > BATCH_COLUMNS or 8 * longest * integrator.system.size * (1 + columns) > CHUNK_BYTES:
        return None
    try:
        return AllRuns(integrator, initial, observables, requests)
    except Untranslatable:
        return None


class _CompiledEnds:
    """The two ends of a run as machine code: from the control to its start, and from a state to the observables."""

    def __init__(self, integrator: CompiledIntegrator, initial: InitialConditions, observables: Observables) -> None:
        system = integrator.system
        control = ca.SX.sym("control", len(initial.control))
        conditions = ca.SX.sym("conditions", len(initial.condition_indices))
        state, parameters, seeds = initial.as_graphs(control, conditions)
        seed_rows, seed_columns = seeds.sparsity().get_triplet()
        self.start_rows = np.array([*range(system.size), *seed_rows], dtype=np.int64)
        self.start_columns = 1 + np.array([-1] * system.size + seed_columns, dtype=np.int64)
        """With `start_rows`, the place in `Run.start` of each result of the start function after the parameters."""
        self.parameter_count = parameters.numel()
        start = ca.densify(ca.vertcat(parameters, state, *seeds.nonzeros()))

        arguments = scalar_arguments(system)
        observation = values_and_derivatives(observables.values, observables.jacobian, arguments)
        self.jacobian = observables.jacobian
        self.observation_length = observation.numel()
        functions = [
            ca.Function("start", [conditions, control, ca.SX(0, 1)], [start]),
            ca.Function("observation", arguments, [observation]),
        ]
        self.code = MachineCode(functions, optimise=False)
        self._new_workspace = integrator.new_workspace
        self._workspaces: dict[int, Workspace] = {}

    def workspace(self, columns: int) -> Workspace:
        """The one for so many tangents. Only the start function writes to its `start`, so the zeros there stay."""
        if columns not in self._workspaces:
            workspace = self._workspaces[columns] = self._new_workspace(width_for(columns))
            workspace.run.point(parameters=np.zeros(self.parameter_count + len(self.start_rows)))
        return self._workspaces[columns]


_compiled_ends = lru_cache(maxsize=_CACHED_MODELS)(_CompiledEnds)


class _Call:
    """The `Predictions` structure for one number of tangents."""

    def __init__(
        self,
        integrator: CompiledIntegrator,
        ends: _CompiledEnds,
        requests: Sequence[RunRequest],
        intervals: Sequence[Floats],
        columns: int,
    ) -> None:
        system = integrator.system
        self._workspace = ends.workspace(columns)
        row_length = width_for(columns) * LANES
        time_counts = [len(request.times) for request in requests]
        self._predictions = predictions = Predictions()
        self._addresses = (self._workspace.address, ctypes.addressof(predictions))
        predictions.start_function, predictions.observation_function = ends.code.addresses
        predictions.run_count = len(requests)
        predictions.condition_size = len(requests[0].conditions)
        predictions.parameter_count = ends.parameter_count
        predictions.start_count = len(ends.start_rows) if columns else system.size
        predictions.observation_size = len(ends.jacobian.indptr) - 1

        times = np.concatenate([request.times for request in requests])
        rows = np.concatenate([request.rows for request in requests])
        readings = aligned(len(rows), row_length)
        self._readings = readings[:, : 1 + columns]
        self._control = np.zeros(ends.start_columns.max())
        self._observed = np.zeros((len(times), predictions.observation_size))
        self._steps = np.zeros(len(requests), np.int64)
        predictions.point(control=self._control, observed=self._observed, steps=self._steps, readings=readings)
        predictions.point(
            blocks=aligned(max(time_counts), system.size, row_length),
            conditions=np.array([request.conditions for request in requests], dtype=float),
            start_positions=ends.start_rows * row_length + ends.start_columns,
            interval_starts=_starts([len(table) for table in intervals]),
            intervals=np.concatenate(intervals),
            time_starts=_starts(time_counts),
            times=times,
            forcings=system.forcing.read(times),
            row_starts=ends.jacobian.indptr,
            columns=ends.jacobian.indices,
            observation=np.zeros(ends.observation_length),
            reading_starts=_starts(np.concatenate([np.diff(request.offsets) for request in requests])),
            reading_entries=np.concatenate([request.entries for request in requests]),
            reading_rows=rows,
        )
        predictions.has_tangents = columns > 0

    def __call__(self, control: Floats, step_limit: int) -> Predicted | None:
        workspace = self._workspace
        self._control[:] = control
        self._predictions.next_run = 0
        workspace.run.step_limit = step_limit
        workspace.run.is_under_way = False
        if not workspace.until_done(workspace.kernel.predict_all, *self._addresses):
            return None
        return Predicted(self._readings.copy(), self._observed.copy(), self._steps.copy())


def _starts(counts: Sequence[int] | Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
