"""Predictions of a set of readings and their Jacobian, over one run for each set of conditions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli import machine
from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Linearization, Readings, Weights
from fsmcli.model.forcing import Forcing
from fsmcli.model.initial import InitialConditions
from fsmcli.model.noise import NoiseModel
from fsmcli.model.observables import Observables
from fsmcli.sensitivity.observation_operator import Schedule
from fsmcli.solvers.adaptive.integrator import AdaptiveTrajectory
from fsmcli.solvers.integrator import AdjointUnavailable, Integrator

# Columns are carried in batches of about this size, a multiple of what two threads' blocks hold.
BATCH_BYTES = 2**26
_BATCH_MULTIPLE = 64


@dataclass(frozen=True)
class Machinery:
    """All that turns a control into readings."""

    forcing: Forcing
    starts: InitialConditions
    integrator: Integrator
    observables: Observables
    linear: bool

    def batches(self, columns: int, rows: int = 0) -> list[slice]:
        rows = max(rows, self.observables.symbols.varied.numel())
        size = max(1, BATCH_BYTES // (8 * rows * _BATCH_MULTIPLE)) * _BATCH_MULTIPLE
        return [slice(first, min(first + size, columns)) for first in range(0, columns, size)]


@dataclass(frozen=True)
class _Run:
    rows: Ints
    conditions: Floats
    schedule: Schedule


class ModelPredictor:
    def __init__(self, machinery: Machinery, readings: Readings) -> None:
        self.machinery, self.size = machinery, len(readings)
        self.logs = machinery.observables.logs[readings.channel]
        self._readings, self.runs = readings, []
        order = np.lexsort([readings.time, *readings.conditions.T])
        changes = 1 + np.flatnonzero(np.diff(readings.conditions[order], axis=0).any(axis=1))
        for rows in np.split(order, changes):
            schedule = Schedule(machinery.observables, machinery.forcing, readings.take(rows))
            self.runs.append(_Run(rows, readings.conditions[rows[0]], schedule))
        self._last: ModelLinearization | None = None
        self._joint: ModelLinearization | None = None
        self.shared: list[Floats] = []
        """The Jacobian of a linear model, once it is known."""

    def predict(self, control: Floats) -> Floats:
        return self._at(control).values

    def linearize(
        self, control: Floats, *, lazy: bool = False, near: Linearization | None = None
    ) -> "ModelLinearization":
        if lazy or not self.machinery.integrator.capabilities.cheap_tangents:
            return self._at(control, near)
        # Adaptive steps differ with and without tangents, and values must not depend on earlier calls.
        if self._joint is None or not np.array_equal(self._joint.control, control):
            fresh = ModelLinearization(self, control.copy(), near)
            fresh.matrix()
            self._joint = fresh
        self._last = self._joint
        return self._joint

    def noise(self, control: Floats) -> Weights:
        model = self._noise_model
        return model.at(*self._at(control).plain) if model.follows_prediction else model.fixed()

    @cached_property
    def _noise_model(self) -> NoiseModel:
        return NoiseModel(self.machinery.observables, self._readings)

    def _at(self, control: Floats, near: Linearization | None = None) -> "ModelLinearization":
        if self._last is None or not np.array_equal(self._last.control, control):
            self._last = ModelLinearization(self, control.copy(), near)
        return self._last


class ModelLinearization:
    def __init__(self, predictor: ModelPredictor, control: Floats, near: Linearization | None) -> None:
        # No reference back to the predictor: a cycle would keep large Jacobians until the collector runs.
        self.control, self._machinery, self._size, self._logs = (
            control,
            predictor.machinery,
            predictor.size,
            predictor.logs,
        )
        self._matrix = (
            predictor.shared
            if self._machinery.linear and not self._machinery.integrator.capabilities.cheap_tangents
            else []
        )
        starts = [self._machinery.starts.at(control, run.conditions) for run in predictor.runs]
        self._runs = [
            (run, start, self._machinery.integrator.solve(start, run.schedule.times))
            for run, start in zip(predictor.runs, starts, strict=True)
        ]
        if isinstance(near, ModelLinearization):
            for (*_, trajectory), (*_, other) in zip(self._runs, near._runs, strict=True):
                if isinstance(trajectory, AdaptiveTrajectory) and isinstance(other, AdaptiveTrajectory):
                    trajectory.limit_work(other)

    @cached_property
    def plain(self) -> Floats:
        """(2, N): the values before any log, and the mean magnitude of each one's observable."""
        result = np.empty((2, self._size))
        for run, start, trajectory in self._runs:
            first = 0
            for states in trajectory.states():
                low, high = run.schedule.offsets[[first, first + len(states)]]
                result[:, run.rows[low:high]] = run.schedule.values(first, states, start.parameters)
                first += len(states)
        return result

    @cached_property
    def values(self) -> Floats:
        """NaN where the log of a value that is not positive is asked for."""
        values: Floats = self.plain[0].copy()
        if self._logs.any():
            values[self._logs] = np.log(np.where(values > 0, values, np.nan)[self._logs])
        return values

    def matrix(self) -> Floats:
        if not self._matrix:
            rows, columns = self._size, len(self.control)
            machine.require_memory(8.0 * rows * columns, "unknowns", "the Jacobian", "Use fewer readings or unknowns.")
            matrix = np.empty((rows, columns))
            if (
                2 * rows >= columns
                or self._machinery.integrator.capabilities.cheap_tangents
                or not self._fill_by_sweeps(matrix)
            ):
                for batch in self._machinery.batches(columns):
                    self._tangents(unit_columns(columns, batch), matrix[:, batch])
            self._matrix.append(matrix)
        return self._matrix[0]

    def apply(self, directions: Floats) -> Floats:
        result = np.empty((self._size, directions.shape[1]))
        for batch in self._machinery.batches(directions.shape[1]):
            self._tangents(directions[:, batch], result[:, batch])
        return result

    def transpose(self, weights: Floats) -> Floats:
        try:
            return self._sweep(weights)
        except AdjointUnavailable:
            return self.matrix().T @ weights

    def _fill_by_sweeps(self, matrix: Floats) -> bool:
        try:
            for batch in self._machinery.batches(len(matrix)):
                matrix[batch] = self._sweep(unit_columns(len(matrix), batch)).T
        except AdjointUnavailable:
            return False
        return True

    def _sweep(self, weights: Floats) -> Floats:
        result = np.zeros((len(self.control), weights.shape[1]))
        for batch in self._machinery.batches(weights.shape[1], self._size):
            for run, start, trajectory in self._runs:
                result[:, batch] += self._machinery.starts.gather(
                    start, trajectory.adjoint(weights[run.rows, batch], run.schedule)
                )
        return result

    def vector_jacobian_product(self, weights: Floats) -> Floats:
        return self._matrix[0].T @ weights if self._matrix else self.transpose(weights)

    def _tangents(self, directions: Floats, result: Floats) -> None:
        for run, start, trajectory in self._runs:
            first = 0
            for part in trajectory.tangents(self._machinery.starts.seeds(start, directions), run.schedule):
                result[run.rows[first : first + len(part)]] = part
                first += len(part)


def unit_columns(size: int, columns: slice) -> Floats:
    """Some columns of the identity."""
    return np.eye(size, columns.stop - columns.start, -columns.start)
