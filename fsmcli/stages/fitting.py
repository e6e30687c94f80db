"""One fit of a spec's model to observations, with its uncertainty."""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.interfaces import Readings
from fsmcli.inversion.fit import Fit, Fitter, Options, common_sd
from fsmcli.inversion.objective import Point, Setting
from fsmcli.inversion.observations import Observations
from fsmcli.linear.information import Information
from fsmcli.sensitivity.forward_model import ModelView
from fsmcli.solvers.adaptive.integrator import AdaptiveIntegrator
from fsmcli.solvers.fixed.explicit import ExplicitRungeKutta
from fsmcli.solvers.integrator import Integrator
from fsmcli.stages.context import Context

LEVEL = 0.95
"""Of every interval."""

# Data this precise (signal over noise, times the solver's tolerance) are refitted with the finest tolerance.
_TOO_PRECISE, _FINEST_RTOL = 3e-7, 1e-13


@dataclass(frozen=True)
class Estimate:
    view: ModelView
    fit: Fit
    point: Point
    """The fit's last point, weighted by the noise that was estimated there."""
    observations: Observations
    """With those weights."""
    noise_known: bool
    """False if the noise was to be estimated, and the fit left no residual to do it from."""

    @property
    def control(self) -> Floats:
        return self.point.control

    @property
    def information(self) -> Information:
        return self.point.information

    @cached_property
    def std(self) -> Floats:
        return self.information.std if self.noise_known else np.full(len(self.control), np.nan)

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the residuals."""
        return max(0.0, round(len(self.point.residual) - self.information.fitted, 6))

    @cached_property
    def quantile(self) -> float:
        """Half an interval, in standard deviations: Student's t where the noise is estimated."""
        if not (self.observations.estimated.any() and self.noise_known):
            return NormalDist().inv_cdf((1 + LEVEL) / 2)
        from scipy.special import stdtrit

        return float(stdtrit(self.freedom * self.observations.estimated.mean(), (1 + LEVEL) / 2))

    @cached_property
    def interval(self) -> Floats:
        """(2, p), inside the bounds; symmetric in the logarithm on a log scale."""
        prior, control = self.point.objective.prior, self.control
        reach = np.outer([-1, 1], self.quantile * self.std)
        ends = np.where(prior.logs, control * np.exp(reach / prior.slope(control) * prior.logs), control + reach)
        return np.clip(ends, *prior.limits)

    @property
    def on_bound(self) -> Bools:
        low, high = self.point.objective.prior.bounds
        return (self.point.v <= low) | (self.point.v >= high)

    @cached_property
    def residual(self) -> Floats:
        """z − h, unweighted."""
        return self.observations.value - self.point.jacobian.linearization.values


class Fitting:
    """Fits at fixed readings. What does not depend on the observed values is done once for them all."""

    def __init__(self, context: Context, readings: Readings) -> None:
        self._context, self._readings = context, readings
        self._fitters: dict[str, tuple[ModelView, Fitter]] = {}

    def fit(self, observations: Observations, start: Floats | None = None) -> Estimate:
        """From the background, unless a `start` is given."""
        context = self._context
        view, fitter = self._fitter(context.view.machinery.integrator)
        start = view.controls.background if start is None else start
        estimate = _finish(view, fitter.fit(observations, context.prior, start), observations)
        if (finer := self._finer_flow(estimate)) is None:
            return estimate
        view, fitter = self._fitter(finer)
        first, objective = estimate.fit, estimate.fit.point.objective
        fit = fitter.fit(replace(observations, noise=objective.noise), objective.prior, estimate.control)
        polished = isinstance(finer, AdaptiveIntegrator)  # the cost moved by no more than the solver's error
        rounds = first.rounds if polished else (*first.rounds, *fit.rounds)
        return _finish(view, replace(fit, rounds=rounds), observations)

    def _fitter(self, integrator: Integrator) -> tuple[ModelView, Fitter]:
        if integrator.description not in self._fitters:
            context, options = self._context, self._context.spec.invert
            view = context.view.using(integrator=integrator)
            predictor = view.select(self._readings)
            setting = Setting(
                predictor, view.accuracy, view.linear, options.truncate, context.matrix_free, context.progress
            )
            choices = Options(options.method, options.max_iterations, options.windows, context.tuned)
            self._fitters[integrator.description] = view, Fitter(setting, view.select, choices)
        return self._fitters[integrator.description]

    def _finer_flow(self, estimate: Estimate) -> Integrator | None:
        """A better integrator, if the one that suited the first guess does not suit the estimate."""
        dynamics, solver, integrator = (
            self._context.dynamics,
            self._context.spec.solver,
            estimate.view.machinery.integrator,
        )
        if (
            isinstance(integrator, AdaptiveIntegrator)
            and not solver.rtol
            and estimate.noise_known
            and estimate.fit.converged
        ):
            precision = estimate.point.jacobian.signal / np.sqrt(len(self._readings))
            if precision * integrator.accuracy > _TOO_PRECISE and dynamics.symbols.scalar_code:
                return self._finest
        elif isinstance(integrator, ExplicitRungeKutta) and not (
            dynamics.discrete or solver.step or integrator.system.jacobian.affine
        ):
            finer = dynamics.integrator_for(solver, dynamics.starts.at(estimate.control))
            return None if finer.description == integrator.description else finer
        return None

    @cached_property
    def _finest(self) -> Integrator:
        return self._context.dynamics.integrator_for(
            self._context.spec.solver.model_copy(update={"rtol": _FINEST_RTOL})
        )


def _finish(view: ModelView, fit: Fit, observations: Observations) -> Estimate:
    point, known = fit.point, True
    if observations.estimated.any():
        sd = common_sd(point, observations)
        known = sd is not None or bool(point.objective.prior.priors and not observations.estimated.all())
        if sd is not None and observations.estimated.all() and not point.objective.prior.priors:
            point = point.reweighted(replace(point.objective.noise, sd=np.full(len(point.residual), sd)))
    return Estimate(view, fit, point, replace(observations, noise=point.objective.noise), known)
