"""The predictor of a small model, whose values and Jacobian come from one call of the compiled integrator."""

from functools import cached_property

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Bools, Floats, Ints
from fsmcli.interfaces import Linearization, Readings
from fsmcli.sensitivity.observation_operator import log_slopes
from fsmcli.sensitivity.predictor import KeptMatrix, ModelLinearization, ModelParts, ModelPredictor, RunPlan
from fsmcli.solvers.compiled.predictions import AllRuns, Predicted, RunRequest, all_runs
from fsmcli.solvers.diagnosis import DeferredError


class OneCallPredictor(ModelPredictor):
    """A `ModelPredictor` that leaves all its runs to the kernel, if the model's integrator can do them by itself."""

    def __init__(self, parts: ModelParts, readings: Readings) -> None:
        super().__init__(parts, readings)
        requests = []
        self._channel = readings.channel
        self._time = np.empty(len(readings), np.int64)
        """Each reading's index among the times of all the runs."""
        first_time = 0
        for plan in self._plans:
            schedule = plan.schedule
            requests.append(RunRequest(plan.conditions, schedule.times, schedule.offsets, schedule.entries, plan.rows))
            self._time[plan.rows] = first_time + np.repeat(np.arange(len(schedule.times)), np.diff(schedule.offsets))
            first_time += len(schedule.times)
        self._all_runs = all_runs(parts.integrator, parts.initial, parts.observables, requests)

    def _fresh(self, control: Floats, near: Linearization | None) -> ModelLinearization:
        if self._all_runs is None:
            return super()._fresh(control, near)
        reference = near.predicted if isinstance(near, _OneCallLinearization) else None
        readings = (self._time, self._channel, self._logs)
        return _OneCallLinearization(self._parts, self._plans, control.copy(), readings, self._all_runs, reference)


class _OneCallLinearization(ModelLinearization):
    """Its products with S and Sᵀ are still made run by run."""

    def __init__(
        self,
        parts: ModelParts,
        plans: list[RunPlan],
        control: Floats,
        readings: tuple[Ints, Ints, Bools],
        runs: AllRuns,
        reference: Predicted | None,
    ) -> None:
        """`readings` holds the index of each one's time, its channel, and whether it is a logarithm."""
        self._time, self._channel, logs = readings
        super().__init__(parts, plans, control, logs, KeptMatrix())
        self._all_runs = runs
        self._reference = reference
        self.predicted: Predicted | None = None
        """The first call's results, which give the values."""

    @cached_property
    def untransformed(self) -> Floats:
        self._counter.state_runs += len(self._plans)
        return self._first_call().readings[:, 0].copy()

    @cached_property
    def mean_magnitudes(self) -> Floats:
        return self._parts.observables.mean_magnitudes(self._first_call().observed, self._time, self._channel)

    def vector_jacobian_product(self, weights: Floats) -> Floats:
        return self.matrix().T @ weights

    def _form_matrix(self) -> Floats:
        self._counter.tangent_runs += len(self._plans) * len(self.control)
        readings = self._call(with_jacobian=True).readings
        matrix = readings[:, 1:]
        if self._logs.any():
            matrix *= log_slopes(readings[:, 0], self._logs)[:, None]
        return matrix

    def _first_call(self) -> Predicted:
        return self.predicted or self._call(with_jacobian=False)

    def _call(self, *, with_jacobian: bool) -> Predicted:
        predicted = self._all_runs.predict(self.control, with_jacobian=with_jacobian, near=self._reference)
        if predicted is None:
            raise DeferredError(self._find_failure)
        self.predicted = self.predicted or predicted
        return predicted

    def _find_failure(self) -> NumericalError:
        """Repeat the runs one by one, as they then say where they fail."""
        one_by_one = ModelLinearization(self._parts, self._plans, self.control, self._logs, KeptMatrix())
        try:
            _ = one_by_one.values
            one_by_one.matrix()
        except NumericalError as error:
            return error
        return NumericalError("The solver needs far more steps here than it did nearby. Try another first guess.")
