"""Iteratively reweighted least squares: rounds of descents, between which the weights and the tuned priors settle."""

from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats
from fsmcli.inversion import lbfgs
from fsmcli.inversion.descent import Descent, Iterate
from fsmcli.inversion.evidence import PriorTuner
from fsmcli.inversion.objective import Objective, Point
from fsmcli.inversion.options import FitOptions
from fsmcli.inversion.restarts import minimise, search
from fsmcli.inversion.reweighting import AitkenRelaxation, common_sd, common_sd_moves_estimate, reweighted
from fsmcli.probability.likelihood import Likelihood
from fsmcli.probability.prior import Prior

_MOST_ROUNDS = 60
# The weights have settled when no sd changes by more than this share.
_SETTLED_SD = 1e-7
_SETTLED_FIELD_SD = 1e-2
# The priors have settled when tuning them gains less log evidence than this.
_SETTLED_EVIDENCE = 0.05
# The solver's error is known only to about this factor.
_ERROR_MARGIN = 10
# Under a narrower prior, a mode starts at most this many standard deviations from 0.
_MOST_DEVIATIONS = 4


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
    relaxation = AitkenRelaxation()
    weights_may_move = True
    for _ in range(_MOST_ROUNDS):
        point = descent.point
        likelihood = _implied_likelihood(point, options)
        prior = _implied_prior(point, tuner)
        if likelihood is objective.likelihood and prior is objective.prior:
            return Rounds(point, tuple(histories), descent.converged, descent.reason)
        if not (descent.converged or prior.tuned):
            return Rounds(point, tuple(histories), False, descent.reason)
        v = point.v
        if prior is objective.prior:
            likelihood = relaxation.next_likelihood(point, likelihood)
        else:
            v = _carried_over(point, prior)
            relaxation = AitkenRelaxation()
        objective = objective.with_likelihood(likelihood).with_prior(prior)
        scoring = _with_moving_weights(objective, point, v, options) if weights_may_move else None
        weights_may_move = scoring is not None
        if scoring:
            histories.append(scoring.history)
            v = scoring.point.v
            objective = objective.with_likelihood(likelihood.with_sd(scoring.point.weights.sd))
        descent = minimise(objective, v, options)
        histories.append(descent.history)
    reason = f"the weights or priors did not settle in {_MOST_ROUNDS} rounds"
    return Rounds(descent.point, tuple(histories), False, reason)


def _with_moving_weights(objective: Objective, near: Point, start: Floats, options: FitOptions) -> Descent | None:
    """Fisher scoring of the quasi-likelihood, which reaches a fixed point that plain rounds may be repelled from.

    It is None if no weights can move, or if it fails, as it may where a reading has the wrong sign.
    """
    following = objective.likelihood.following(near.linearization)
    if following is objective.likelihood:
        return None
    descent = minimise(objective.with_likelihood(following), start, options)
    return descent if descent.converged else None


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
    if common_sd_moves_estimate(objective) and (sd := common_sd(point)):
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
