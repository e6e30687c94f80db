"""Iteratively reweighted least squares: rounds of descents, between which the weights and the tuned priors settle."""

from dataclasses import dataclass

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.interfaces import Prediction
from fsmcli.inversion import lbfgs
from fsmcli.inversion.descent import Iterate
from fsmcli.inversion.evidence import PriorTuner
from fsmcli.inversion.objective import Objective, Point
from fsmcli.inversion.options import FitOptions
from fsmcli.inversion.restarts import minimise, search
from fsmcli.probability.likelihood import Likelihood
from fsmcli.probability.prior import Prior

_MOST_ROUNDS = 40
# The weights have settled when no sd changes by more than this share.
_SETTLED_SD = 1e-7
_SETTLED_FIELD_SD = 1e-2
# The priors have settled when tuning them gains less log evidence than this.
_SETTLED_EVIDENCE = 0.05
# The solver's error is known only to about this factor.
_ERROR_MARGIN = 10
# An sd is estimated only from residuals that have this many degrees of freedom.
_LEAST_FREEDOM = 0.5
# Under a narrower prior, a mode starts at most this many standard deviations from 0.
_MOST_DEVIATIONS = 4
_TINY = 1e-300


@dataclass(frozen=True)
class Rounds:
    """Where the last round ended, and why."""

    point: Point
    histories: tuple[tuple[Iterate, ...], ...]
    """The iterates of each round. Costs can be compared only within a round."""
    converged: bool
    reason: str

    @property
    def iterates(self) -> list[Iterate]:
        """Those of all rounds, in order."""
        return [iterate for history in self.histories for iterate in history]


def fit_in_rounds(objective: Objective, start: Floats, options: FitOptions) -> Rounds:
    """Fit from the control `start`. With stated, constant noise and no `prior: auto`, there is one round."""
    tuner = PriorTuner(objective.prior)
    objective = _with_first_priors(objective, start, tuner)
    descent = search(objective, objective.prior.to_whitened(start), options)
    histories = [descent.history]
    for _ in range(_MOST_ROUNDS):
        point = descent.point
        likelihood = _implied_likelihood(point, options)
        prior = _implied_prior(point, tuner)
        if likelihood is objective.likelihood and prior is objective.prior:
            return Rounds(point, tuple(histories), descent.converged, descent.reason)
        if not (descent.converged or prior.tuned):
            return Rounds(point, tuple(histories), False, descent.reason)
        v = point.v if prior is objective.prior else _carried_over(point, prior)
        objective = objective.with_likelihood(likelihood).with_prior(prior)
        descent = minimise(objective, v, options)
        histories.append(descent.history)
    reason = f"the weights or priors did not settle in {_MOST_ROUNDS} rounds"
    return Rounds(descent.point, tuple(histories), False, reason)


def reweighted(objective: Objective, prediction: Prediction) -> Likelihood:
    """The objective's likelihood, with the rows whose noise follows the prediction brought up to date."""
    likelihood = objective.likelihood.reweighted(prediction)
    usable = likelihood.usable(prediction)
    if not usable.all():
        row = int(np.argmin(usable))
        readings = objective.data.readings
        channels = objective.problem.model.channels
        name = channels[readings.channel[row]].observable
        cause = f"'{name}' is predicted to be 0 at t = {readings.time[row]:g}, so its relative noise is 0"
        raise bad_input(f"observe.{name}.noise", cause, "Add an absolute part, as in {relative: 0.1, sd: 0.01}.")
    return likelihood


def common_sd(point: Point) -> float | None:
    """The sd of the rows with no stated noise, from their residuals; None if the fit leaves them no freedom."""
    rows = point.objective.likelihood.estimated
    information = point.information
    leverage = None if rows.all() else information.leverage()
    fitted = information.fitted * rows.mean() if leverage is None else leverage[rows].sum()
    freedom = rows.sum() - fitted
    if freedom < _LEAST_FREEDOM:
        return None
    squares = max(float(np.sum(point.residual[rows] ** 2)), (point.resolution / _ERROR_MARGIN) ** 2, _TINY)
    return float(point.weights.sd[rows][0] * np.sqrt(squares / freedom))


def _with_first_priors(objective: Objective, start: Floats, tuner: PriorTuner) -> Objective:
    """Tune the priors as far as that needs no fit."""
    if tuner.lacks_size(start):
        point = objective.at(objective.prior.to_whitened(start))
        objective = objective.with_prior(tuner.sized(point))
    if objective.prior.tuned and objective.quadratic:
        point = objective.at(objective.prior.to_whitened(start))
        prior, _ = tuner.tune(point)
        objective = objective.with_prior(prior)
    return objective


def _implied_prior(point: Point, tuner: PriorTuner) -> Prior:
    """The prior that this fit implies. It is the point's own, if that has settled."""
    if not point.prior.tuned:
        return point.prior
    prior, gain = tuner.tune(point)
    return point.prior if gain < _SETTLED_EVIDENCE else prior


def _implied_likelihood(point: Point, options: FitOptions) -> Likelihood:
    """The likelihood that this fit implies. It is the point's own, if that has settled."""
    objective = point.objective
    likelihood = objective.likelihood
    if likelihood.follows_prediction.any():
        likelihood = reweighted(objective, objective.predictor.predict(point.control))
    # One sd that is common to all rows moves no estimate, unless there are priors to weigh the data against.
    estimated = likelihood.estimated
    if estimated.any() and (not estimated.all() or point.prior.priors) and (sd := common_sd(point)):
        likelihood = likelihood.with_common_sd(sd)

    tolerance = _SETTLED_FIELD_SD if objective.controls.has_field else _SETTLED_SD
    tolerance = max(tolerance, _ERROR_MARGIN * objective.accuracy)
    if options.method == "lbfgs":
        tolerance = max(tolerance, lbfgs.TOLERANCE)
    weights = likelihood.weights(point.linearization)
    if np.allclose(weights.sd, point.weights.sd, rtol=tolerance, atol=0):
        return objective.likelihood
    return likelihood


def _carried_over(point: Point, prior: Prior) -> Floats:
    """The estimate in a new prior's variables, without the modes that the new prior rules out."""
    old_sd = point.prior.sd
    v = point.v * old_sd / prior.sd
    limit = np.maximum(np.abs(point.v), _MOST_DEVIATIONS)
    return np.where(prior.sd < old_sd, np.clip(v, -limit, limit), v)
