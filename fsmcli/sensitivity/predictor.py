"""Predictions of a set of readings and their Jacobian, from one run of the model for each condition."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli import machine
from fsmcli.activity import tracked
from fsmcli.hints import Bools, Floats, Ints
from fsmcli.interfaces import Linearization, Readings, Work
from fsmcli.model.initial import InitialConditions
from fsmcli.model.observables import Observables
from fsmcli.model.symbolic_model import SymbolicModel
from fsmcli.model.system import Start
from fsmcli.sensitivity.conditions import ConditionTable
from fsmcli.sensitivity.observation_operator import Schedule
from fsmcli.solvers.integrator import AdjointUnavailable, Integrator, Trajectory

# Columns are carried in batches of about this size, in a multiple of what two threads' blocks hold.
BATCH_BYTES = 2**26
_BATCH_MULTIPLE = 64
# An adjoint run costs about as much as this many tangent runs.
_ADJOINT_COST = 2


@dataclass
class WorkCounter:
    """The runs made so far, as in `Work`."""

    state_runs: int = 0
    tangent_runs: int = 0
    adjoint_runs: int = 0

    def total(self) -> Work:
        return Work(self.state_runs, self.tangent_runs, self.adjoint_runs)


@dataclass(frozen=True)
class ModelParts:
    """All that turns a control into readings."""

    symbolic: SymbolicModel
    initial: InitialConditions
    integrator: Integrator
    observables: Observables
    conditions: ConditionTable
    counter: WorkCounter

    @cached_property
    def linear(self) -> bool:
        """Whether the predictions are affine in the control."""
        return self.symbolic.affine and self.observables.affine

    @cached_property
    def cheap_tangents(self) -> bool:
        """Whether one run should give the values together with their whole Jacobian."""
        return self.integrator.capabilities.cheap_tangents

    def batches(self, columns: int, rows: int = 0) -> list[slice]:
        """Divide the columns, so that a batch of tangents, or of as many `rows`, takes little memory."""
        rows = max(rows, self.symbolic.tangent_size)
        size = max(1, BATCH_BYTES // (8 * rows * _BATCH_MULTIPLE)) * _BATCH_MULTIPLE
        return [slice(first, min(first + size, columns)) for first in range(0, columns, size)]


@dataclass(frozen=True)
class RunPlan:
    """The readings that are made under one condition."""

    rows: Ints
    conditions: Floats
    schedule: Schedule


@dataclass(frozen=True)
class _Run:
    """Those readings at one control."""

    rows: Ints
    schedule: Schedule
    start: Start
    trajectory: Trajectory


@dataclass
class KeptMatrix:
    """A Jacobian, once it has been formed. All the linearizations of a linear model share one."""

    matrix: Floats | None = None


class ModelPredictor:
    """The `Predictor` of a dynamical model. It remembers its last control, so that asking again costs no run."""

    def __init__(self, parts: ModelParts, readings: Readings) -> None:
        self._parts = parts
        observables = parts.observables
        self._logs = observables.logs[readings.channel]
        self._plans = []
        order = np.lexsort([readings.time, readings.condition])
        changes = 1 + np.flatnonzero(np.diff(readings.condition[order]))
        for rows in np.split(order, changes):
            conditions = parts.conditions.values[readings.condition[rows[0]]]
            schedule = Schedule(observables, parts.symbolic.forcing, readings.take(rows))
            self._plans.append(RunPlan(rows, conditions, schedule))
        self._last: ModelLinearization | None = None
        self._last_with_matrix: ModelLinearization | None = None
        self._shared = KeptMatrix()

    def predict(self, control: Floats) -> "ModelLinearization":
        return self.linearize(control, lazy=True)

    def linearize(
        self, control: Floats, *, lazy: bool = False, near: Linearization | None = None
    ) -> "ModelLinearization":
        if lazy or not self._parts.cheap_tangents:
            if self._last is None or not np.array_equal(self._last.control, control):
                self._last = self._fresh(control, near)
            return self._last
        # Adaptive steps differ with and without tangents, and the values must not depend on earlier calls.
        if self._last_with_matrix is None or not np.array_equal(self._last_with_matrix.control, control):
            linearization = self._fresh(control, near)
            linearization.matrix()
            self._last_with_matrix = linearization
        self._last = self._last_with_matrix
        return self._last

    def _fresh(self, control: Floats, near: Linearization | None) -> "ModelLinearization":
        parts = self._parts
        kept = self._shared if parts.linear and not parts.cheap_tangents else KeptMatrix()
        linearization = ModelLinearization(parts, self._plans, control.copy(), self._logs, kept)
        if isinstance(near, ModelLinearization):
            for run, reference in zip(linearization.runs, near.runs, strict=True):
                run.trajectory.limit_work(reference.trajectory)
        return linearization


class ModelLinearization:
    """The `Linearization` of a dynamical model: products with S are tangent runs, and with Sᵀ adjoint runs.

    It holds no reference to its predictor, as that cycle would keep large Jacobians until the collector runs.
    """

    def __init__(self, parts: ModelParts, plans: list[RunPlan], control: Floats, logs: Bools, kept: KeptMatrix) -> None:
        self.control = control
        self._plans = plans
        self._parts = parts
        self._counter = parts.counter
        self._initial = parts.initial
        self._logs = logs
        self._size = len(logs)
        self._kept = kept

    @cached_property
    def runs(self) -> list[_Run]:
        runs = []
        for plan in self._plans:
            start = self._initial.at(self.control, plan.conditions)
            trajectory = self._parts.integrator.solve(start, plan.schedule.times)
            runs.append(_Run(plan.rows, plan.schedule, start, trajectory))
        return runs

    @property
    def untransformed(self) -> Floats:
        values: Floats = self._values_and_means[0]
        return values

    @property
    def mean_magnitudes(self) -> Floats:
        magnitudes: Floats = self._values_and_means[1]
        return magnitudes

    @cached_property
    def values(self) -> Floats:
        values = self.untransformed.copy()
        if self._logs.any():
            positive = np.where(values > 0, values, np.nan)
            values[self._logs] = np.log(positive[self._logs])
        return values

    def matrix(self) -> Floats:
        if self._kept.matrix is None:
            self._kept.matrix = self._form_matrix()
        return self._kept.matrix

    def apply(self, directions: Floats) -> Floats:
        result = np.empty((self._size, directions.shape[1]))
        for batch in self._parts.batches(directions.shape[1]):
            self._run_tangents(directions[:, batch], result[:, batch])
        return result

    def transpose(self, weights: Floats) -> Floats:
        try:
            return self._run_adjoints(weights)
        except AdjointUnavailable:
            return self.matrix().T @ weights

    def vector_jacobian_product(self, weights: Floats) -> Floats:
        if self._kept.matrix is None:
            return self.transpose(weights)
        return self._kept.matrix.T @ weights

    @cached_property
    def _values_and_means(self) -> Floats:
        """(2, N): `untransformed` and `mean_magnitudes`."""
        result = np.empty((2, self._size))
        for run in self.runs:
            self._counter.state_runs += 1
            first = 0
            for states in run.trajectory.states():
                low, high = run.schedule.offsets[[first, first + len(states)]]
                result[:, run.rows[low:high]] = run.schedule.values(first, states, run.start.parameters)
                first += len(states)
        return result

    def _form_matrix(self) -> Floats:
        """Row by row if there are few readings, and otherwise column by column."""
        rows = self._size
        columns = len(self.control)
        machine.require_memory(8.0 * rows * columns, "unknowns", "the Jacobian", "Use fewer readings or unknowns.")
        matrix = np.empty((rows, columns))
        if _ADJOINT_COST * rows < columns and not self._parts.cheap_tangents:
            with suppress(AdjointUnavailable):
                for batch in tracked(self._parts.batches(rows), "Rows of the Jacobian"):
                    matrix[batch] = self._run_adjoints(unit_columns(rows, batch)).T
                return matrix
        for batch in tracked(self._parts.batches(columns), "Columns of the Jacobian"):
            self._run_tangents(unit_columns(columns, batch), matrix[:, batch])
        return matrix

    def _run_adjoints(self, weights: Floats) -> Floats:
        result = np.zeros((len(self.control), weights.shape[1]))
        for batch in self._parts.batches(weights.shape[1], self._size):
            for run in self.runs:
                self._counter.adjoint_runs += batch.stop - batch.start
                adjoints = run.trajectory.adjoint(weights[run.rows, batch], run.schedule)
                result[:, batch] += self._initial.gather(run.start, adjoints)
        return result

    def _run_tangents(self, directions: Floats, result: Floats) -> None:
        for run in self.runs:
            self._counter.tangent_runs += directions.shape[1]
            first = 0
            for part in run.trajectory.tangents(self._initial.seeds(run.start, directions), run.schedule):
                result[run.rows[first : first + len(part)]] = part
                first += len(part)


def unit_columns(size: int, columns: slice) -> Floats:
    """Some columns of the identity."""
    return np.eye(size, columns.stop - columns.start, -columns.start)
