"""The integrations and the readings of an experiment, as the tables that `kernel/predictions.py` reads."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.model.initial import InitialConditions
from fsmcli.solvers.compiled.integrator import CompiledIntegrator
from fsmcli.solvers.compiled.intervals import interval_table
from fsmcli.solvers.integrator import Integrator

_CACHED_EXPERIMENTS = 8


class ReadingRequest(NamedTuple):
    """The readings of one condition, in the order of their times."""

    initial: InitialConditions
    times: Floats
    offsets: Ints
    """The readings of time i are offsets[i] to offsets[i + 1]."""
    entries: Ints
    """For each reading, its entry of the observation function h."""
    rows: Ints
    """For each reading, its place among the readings of all the conditions."""


class SolveRequest(NamedTuple):
    """One integration, and the conditions whose states it gives."""

    integrator: Integrator
    columns: Ints
    """The controls that can change those states."""
    conditions: Sequence[ReadingRequest]

    @property
    def times(self) -> Floats:
        if len(self.conditions) == 1:
            return self.conditions[0].times
        return np.unique(np.concatenate([condition.times for condition in self.conditions]))


class Starts:
    """One function from the control to the parameters, the initial states and the seeds of some conditions."""

    def __init__(self, initials: tuple[InitialConditions, ...], control_count: int) -> None:
        control = ca.SX.sym("control", control_count)
        parameters = []
        states = []
        seeds = []
        self.seed_controls: list[Ints] = []
        """For each condition, the control of each non-zero of its seeds."""
        seed_counts = []
        for initial in initials:
            function = initial.rule.as_function
            numbers = (ca.DM(initial.parameters.tolist()), ca.DM(initial.given.tolist()))  # Arrays convert slowly.
            results = function.call([control[initial.columns.tolist(), 0], *numbers])
            parameters.append(results[0])
            states.append(results[1])
            seeds.append(ca.sparsity_cast(results[2], ca.Sparsity.dense(results[2].nnz(), 1)))
            pattern = function.sparsity_out(2)
            self.seed_controls.append(initial.columns[pattern.row()])
            seed_counts.append(np.diff(pattern.colind()))
        self.seed_starts = first_positions(np.concatenate(seed_counts))
        self.parameter_count = len(initials[0].parameters)
        self.ends = np.cumsum([len(initials) * self.parameter_count, len(initials) * len(initials[0].guess.state)])
        """Where the parameters end among the results, and where the states do."""
        self.function = ca.Function("starts", [control], [ca.vertcat(*parameters, *states, *seeds)])


class StartValues:
    """The results of `Starts` at the latest control, in arrays that keep their addresses."""

    def __init__(self, starts: Starts) -> None:
        function = starts.function
        self._control = np.zeros(function.nnz_in(0))
        results = np.empty(function.nnz_out(0))
        self.arrays = dict(zip(("parameters", "states", "seeds"), np.split(results, starts.ends), strict=True))
        """By their names in `Predictions`."""
        self._buffer, self._run = function.buffer()
        self._buffer.set_arg(0, self._control.data)
        self._buffer.set_res(0, results.data)

    def update(self, control: Floats) -> None:
        self._control[:] = control
        self._run()


starts_of = lru_cache(maxsize=_CACHED_EXPERIMENTS)(Starts)


def tables_of(solves: Sequence[SolveRequest], starts: Starts, column_of: Ints) -> dict[str, Any]:
    """The arrays of `Predictions` that are the same at every control and for every thread."""
    times = [solve.times for solve in solves]
    intervals = [_intervals(solve, each[-1]) for solve, each in zip(solves, times, strict=True)]
    conditions = [condition for solve in solves for condition in solve.conditions]
    forcings = []
    slot_times = []
    seed_lanes = []
    seed_controls = iter(starts.seed_controls)
    lane_of = np.zeros_like(column_of)
    for solve, own_times in zip(solves, times, strict=True):
        forcings.append(_compiled(solve).system.forcing.read(own_times))
        lane_of[solve.columns] = 1 + np.arange(len(solve.columns))
        for condition in solve.conditions:
            slot_times.append(own_times.searchsorted(condition.times))
            seed_lanes.append(lane_of[next(seed_controls)])
        lane_of[solve.columns] = 0
    return {
        "condition_starts": first_positions([len(solve.conditions) for solve in solves]),
        "interval_starts": first_positions([len(table) for table in intervals]),
        "intervals": np.concatenate(intervals),
        "time_starts": first_positions([len(each) for each in times]),
        "times": np.concatenate(times),
        "forcings": np.concatenate(forcings),
        "column_starts": first_positions([len(solve.columns) for solve in solves]),
        "carried_columns": column_of[np.concatenate([solve.columns for solve in solves])],
        "seed_starts": starts.seed_starts,
        "seed_columns": column_of[np.concatenate(starts.seed_controls)],
        "seed_lanes": np.concatenate(seed_lanes),
        "slot_starts": first_positions([len(each) for each in slot_times]),
        "slot_times": np.concatenate(slot_times).astype(np.int64),
        "reading_starts": first_positions(np.concatenate([np.diff(each.offsets) for each in conditions])),
        "reading_entries": np.concatenate([each.entries for each in conditions]),
        "reading_rows": np.concatenate([each.rows for each in conditions]),
    }


def first_positions(counts: Sequence[int] | Ints) -> Ints:
    """Where each of some consecutive groups begins, and where the last one ends."""
    positions = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=positions[1:])
    return positions


def _intervals(solve: SolveRequest, end: float) -> Floats:
    integrator = _compiled(solve)
    forcing = integrator.system.forcing
    restarts = integrator.restarts(solve.conditions[0].initial.guess, forcing.start, end)
    return interval_table(forcing, restarts, forcing.start, end)


def _compiled(solve: SolveRequest) -> CompiledIntegrator:
    assert isinstance(solve.integrator, CompiledIntegrator)
    return solve.integrator
