"""`fit`: from an inverse problem to an estimate.

The layers of a fit, from the outside in, are `multistart`, a refit with a finer solver, `rounds`, `restarts`,
`descent`, `trust_region` and `subproblem`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fsmcli.errors import FsmError
from fsmcli.hints import Floats, Progress, no_progress
from fsmcli.interfaces import ForwardModel, Readings, Work
from fsmcli.inversion.cautions import cautions
from fsmcli.inversion.estimate import Estimate
from fsmcli.inversion.multistart import Attempt, best_attempt, count_at_minimum, first_guesses
from fsmcli.inversion.objective import Objective
from fsmcli.inversion.options import FitOptions
from fsmcli.inversion.rounds import fit_in_rounds
from fsmcli.probability.likelihood import Observations
from fsmcli.probability.prior import Prior
from fsmcli.problem import InverseProblem

RunStarts = Callable[["Fitter", Observations, list[Floats]], list[Attempt]]
"""Calls `Fitter.attempt` for each start, in any way, and returns the attempts in the order of the starts."""


@dataclass(frozen=True)
class FitResult:
    """An estimate, with what it took to find it."""

    estimate: Estimate
    attempts: tuple[Attempt, ...]
    """The outcome of each start. It is empty if there was only one."""
    work: Work
    """The runs of the model that the search made in this process."""

    @property
    def starts_at_minimum(self) -> int:
        return count_at_minimum(self.attempts, self.estimate.rounds.point)

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """The warnings about the estimate itself. Finding them may take further runs of the model."""
        return cautions(self.estimate)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a user must know before trusting this fit."""
        if self.attempts and self.starts_at_minimum == 1:
            count = len(self.attempts)
            advice = f"Only one of {count} starts reached the best fit, so more starts may find a better one."
            return (advice, *self.cautions)
        return self.cautions


def fit(problem: InverseProblem, options: FitOptions, progress: Progress = no_progress) -> FitResult:
    """Find the mode of the posterior of a problem that has data, from the first guess of its controls."""
    assert problem.data is not None
    return Fitter(problem, problem.data.readings, options, progress).fit(problem.data)


def _one_after_another(fitter: "Fitter", observations: Observations, starts: list[Floats]) -> list[Attempt]:
    return [fitter.attempt(observations, start) for start in starts]


class Fitter:
    """Fits at fixed readings. What does not depend on the observed values is done once for all of them."""

    def __init__(
        self, problem: InverseProblem, readings: Readings, options: FitOptions, progress: Progress = no_progress
    ) -> None:
        self._problem = problem
        self._readings = readings
        self._options = options
        self._progress = progress
        self._objectives: dict[str, Objective] = {}
        """One without data for each solver that has been used, by its description."""

    def fit(self, observations: Observations, run_starts: RunStarts = _one_after_another) -> FitResult:
        """The best of several starts is fitted again, for its history and its uncertainty."""
        model = self._problem.model
        work_before = model.work
        attempts = []
        start = model.controls.background
        if self._options.starts > 1:
            attempts = run_starts(self, observations, first_guesses(self._problem.prior, self._options))
            start = best_attempt(attempts).start
        estimate = self._fit_from(observations, start, self._options)
        return FitResult(estimate, tuple(attempts), model.work - work_before)

    def attempt(self, observations: Observations, start: Floats) -> Attempt:
        """One start of a multistart fit. The user's own guess gets a full fit, so that more starts never do worse."""
        is_random = not np.array_equal(start, self._problem.controls.background)
        try:
            estimate = self._fit_from(observations, start, replace(self._options, exploring=is_random))
        except FsmError:
            return Attempt.failed(start)
        objective = estimate.rounds.point.objective
        negative_log = estimate.cost + objective.likelihood.log_normaliser()
        return Attempt(start, estimate.control, negative_log, estimate.converged)

    def _fit_from(self, observations: Observations, start: Floats, options: FitOptions) -> Estimate:
        """Fit, and fit again if the solver that suited the first guess does not suit the estimate."""
        model = self._problem.model
        first = fit_in_rounds(self._objective(model, self._problem.prior, observations), start, options)
        estimate = Estimate.of(first)
        finer = model.refined(estimate.control, _signal_to_noise(estimate))
        if finer is None:
            return estimate
        ended = first.point.objective
        second = fit_in_rounds(self._objective(finer, ended.prior, ended.data), estimate.control, options)
        histories = first.histories
        # A tighter tolerance moves the cost by no more than the solver's error, which is not worth a history.
        if not finer.adaptive:
            histories += second.histories
        return Estimate.of(replace(second, histories=histories))

    def _objective(self, model: ForwardModel, prior: Prior, observations: Observations) -> Objective:
        if model.description not in self._objectives:
            problem = replace(self._problem, model=model, data=None)
            predictor = model.select(self._readings)
            self._objectives[model.description] = Objective(problem, predictor, self._options.truncate, self._progress)
        return self._objectives[model.description].with_prior(prior).with_data(observations)


def _signal_to_noise(estimate: Estimate) -> float | None:
    """The root mean square of the predictions in units of their noise, if the fit has settled that."""
    if not (estimate.noise_known and estimate.converged):
        return None
    jacobian = estimate.point.jacobian
    return float(jacobian.signal / np.sqrt(len(estimate.residual)))
