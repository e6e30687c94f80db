"""The predictor of a small model, whose values and Jacobian come from one call of the compiled integrator."""

from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Linearization, Readings
from fsmcli.logarithms import log_slopes
from fsmcli.sensitivity.predictor import (
    KeptMatrix,
    ModelLinearization,
    ModelParts,
    ModelPredictor,
    Request,
    RunPlan,
)
from fsmcli.solvers.compiled.predictions import AllRuns, Predicted, all_runs
from fsmcli.solvers.compiled.solves import ReadingRequest, SolveRequest
from fsmcli.solvers.diagnosis import DeferredError


class _Task(NamedTuple):
    """What the kernel is asked for, and how its results belong to the readings."""

    runs: AllRuns
    slot: Ints
    """Each reading's row of `Predicted.observed`."""
    channel: Ints


class OneCallPredictor(ModelPredictor):
    """A `ModelPredictor` that leaves all its runs to the kernel, if the model's integrators can do them by themselves.

    Conditions that differ only in parameters of the observables, such as a scale, share one integration.
    """

    def __init__(self, parts: ModelParts, readings: Readings) -> None:
        super().__init__(parts, readings)
        by_states: dict[int, list[RunPlan]] = {}
        for plan in self._request.plans:
            by_states.setdefault(parts.first_with_same_states[plan.condition], []).append(plan)
        treatments = {treatment: position for position, treatment in enumerate(parts.integrators)}
        groups = sorted(by_states.values(), key=lambda plans: treatments[plans[0].treatment])
        solves = [self._solve_of(plans) for plans in groups]
        runs = all_runs(solves, parts.observables, self._request.compression.column_of)
        self._task = None
        if runs:
            self._task = _Task(runs, _slots(list(chain.from_iterable(groups))), readings.channel)

    def _solve_of(self, plans: list[RunPlan]) -> SolveRequest:
        readings = []
        for plan in plans:
            schedule = plan.schedule
            readings.append(ReadingRequest(plan.initial, schedule.times, schedule.offsets, schedule.entries, plan.rows))
        treatment = plans[0].treatment
        columns = plans[0].initial.columns_behind(treatment.parameters)
        return SolveRequest(self._parts.integrators[treatment], columns, readings)

    def _fresh(self, control: Floats, near: Linearization | None) -> ModelLinearization:
        if self._task is None:
            return super()._fresh(control, near)
        reference = near.predicted if isinstance(near, _OneCallLinearization) else None
        return _OneCallLinearization(self._request, control.copy(), self._task, reference)


def _slots(plans: list[RunPlan]) -> Ints:
    """Each reading's index among the times of all these plans."""
    slots = np.empty(sum(len(plan.rows) for plan in plans), np.int64)
    first = 0
    for plan in plans:
        schedule = plan.schedule
        slots[plan.rows] = first + np.repeat(np.arange(len(schedule.times)), np.diff(schedule.offsets))
        first += len(schedule.times)
    return slots


class _OneCallLinearization(ModelLinearization):
    """`transpose` is still made run by run, and so is `apply` for a single run."""

    def __init__(self, request: Request, control: Floats, task: _Task, reference: Predicted | None) -> None:
        super().__init__(request, control, KeptMatrix())
        self._task = task
        self._reference = reference
        self.predicted: Predicted | None = None
        """The first call's results, which give the values."""

    @cached_property
    def untransformed(self) -> Floats:
        predicted = self._first_call()
        self._counter.state_runs += predicted.solves
        return predicted.values

    @cached_property
    def mean_magnitudes(self) -> Floats:
        task = self._task
        return self._parts.observables.mean_magnitudes(self._first_call().observed, task.slot, task.channel)

    def vector_jacobian_product(self, weights: Floats) -> Floats:
        return self.jacobian().transpose(weights)

    def _form_entries(self) -> Floats:
        matrix = self._request.compression.zeros()
        predicted = self._call(matrix)
        self._counter.tangent_runs += predicted.columns
        if self._request.log_units.any():
            matrix *= log_slopes(predicted.values, self._request.log_units)[:, None]
        return matrix

    def _first_call(self) -> Predicted:
        return self.predicted or self._call(None)

    def _call(self, jacobian: Floats | None) -> Predicted:
        predicted = self._task.runs.predict(self.control, jacobian, near=self._reference)
        if predicted is None:
            raise DeferredError(self._find_failure)
        self.predicted = self.predicted or predicted
        return predicted

    def _find_failure(self) -> NumericalError:
        """Repeat the runs one by one, as they then say where they fail."""
        one_by_one = ModelLinearization(self._request, self.control, KeptMatrix())
        try:
            _ = one_by_one.values
            one_by_one.jacobian()
        except NumericalError as error:
            return error
        return NumericalError("The solver needs far more steps here than it did nearby. Try another first guess.")
