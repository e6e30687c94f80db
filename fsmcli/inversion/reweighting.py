"""The noise that a fit implies: relative noise at its predictions, and one common sd from its residuals."""

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Bools, Floats
from fsmcli.interfaces import Prediction
from fsmcli.inversion.objective import ERROR_MARGIN, Objective, Point
from fsmcli.probability.likelihood import Likelihood

LEAST_FREEDOM = 0.5
"""An sd is estimated only from residuals that have this many degrees of freedom."""
SET_ASIDE_SHARE = 1e-4
"""Rows that are set aside have at most this share of the precision that the stated rows have, in any direction."""
# The stated rows say nothing of a direction in which they have less than this share of the precision.
_LEAST_STATED_SHARE = 1e-6
# Weights that change by less than this share of their previous change settle well without help.
_FAST_CONTRACTION = 0.3
# The limits of a relaxation factor.
_LEAST_FACTOR = 0.02
_LARGEST_FACTOR = 2.0
_TINY = 1e-300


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


def noise_freedom(point: Point) -> float:
    """The degrees of freedom that the fit leaves to the rows with no stated noise."""
    likelihood = point.objective.likelihood
    return 0.0 if likelihood.is_set_aside else freedom_of(point, likelihood.estimated)


def freedom_of(point: Point, rows: Bools) -> float:
    """The degrees of freedom that the fit leaves to some rows: their number less their leverage."""
    information = point.information
    leverage = None if rows.all() else information.shares()
    fitted = information.fitted * rows.mean() if leverage is None else leverage[rows].sum()
    return float(rows.sum() - fitted)


def common_sd(point: Point) -> float | None:
    """The sd of the rows with no stated noise, from their residuals; None if the fit leaves them no freedom."""
    rows = point.objective.likelihood.estimated
    freedom = noise_freedom(point)
    if freedom < LEAST_FREEDOM:
        return None
    squares = max(float(np.sum(point.residual[rows] ** 2)), (point.resolution / ERROR_MARGIN) ** 2, _TINY)
    return float(point.weights.sd[rows][0] * np.sqrt(squares / freedom))


def without_overruling_rows(point: Point) -> Likelihood | None:
    """Set aside rows of unknown noise that the fit follows at the expense of rows with a stated noise; None if none do.

    Such rows leave no residual, so nothing checks them. Their sd is raised until they weigh next to nothing in each
    direction that the stated rows determine. They still determine the other directions.
    """
    likelihood = point.objective.likelihood
    rows = likelihood.estimated
    if likelihood.is_set_aside or rows.all() or not rows.any() or noise_freedom(point) >= LEAST_FREEDOM:
        return None
    information = point.information
    root = information.seen / np.sqrt(information.spectrum.values)
    _, singular_values, directions = np.linalg.svd(root[rows], full_matrices=False)
    own_shares = singular_values**2
    stated_shares = np.sum((root[~rows] @ directions.T) ** 2, axis=0)
    prior_shares = 1 - own_shares - stated_shares
    is_overruled = stated_shares > np.maximum(prior_shares, _LEAST_STATED_SHARE)
    if not is_overruled.any():
        return None
    ratio = np.max(own_shares[is_overruled] / stated_shares[is_overruled])
    sd = point.weights.sd[rows][0] * np.sqrt(ratio / SET_ASIDE_SHARE)
    # It is rounded up, so that the costs of different starts can be compared.
    return likelihood.set_aside(10 ** np.ceil(np.log10(sd)))


def common_sd_moves_estimate(objective: Objective) -> bool:
    """One sd that is common to all rows moves no estimate, unless there are priors to weigh the data against."""
    estimated = objective.likelihood.estimated
    return bool(estimated.any() and (not estimated.all() or not objective.prior.is_flat))


class AitkenRelaxation:
    """Makes the fixed-point iteration of the weights converge where it would flip between two states, or creep.

    Each round goes only a share ω of the way from the weights that it used to those that its fit implies, in log sd.
    ω is the secant estimate of Irons and Tuck (1969), which is exact for a linear iteration in one variable.
    """

    def __init__(self) -> None:
        self._factor = 1.0
        self._last_change: Floats | None = None

    def next_likelihood(self, point: Point, implied: Likelihood) -> Likelihood:
        """The likelihood for the round after the one that ended at `point`."""
        change = np.log(implied.weights(point.linearization).sd / point.weights.sd)
        last = self._last_change
        self._last_change = change
        if last is None:
            return implied
        if self._factor == 1 and np.linalg.norm(change) < _FAST_CONTRACTION * np.linalg.norm(last):
            return implied
        difference = change - last
        secant = -self._factor * float(last @ difference) / max(float(difference @ difference), _TINY)
        # A negative estimate says that the iteration is moving away from a fixed point, towards another.
        self._factor = float(np.clip(secant, _LEAST_FACTOR, _LARGEST_FACTOR)) if secant > 0 else 1.0
        return implied.with_sd(point.weights.sd * np.exp(self._factor * change))
