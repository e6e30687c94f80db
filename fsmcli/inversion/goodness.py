"""Goodness of fit: Pearson's χ² test where the noise is stated, and the share of the variance that is explained."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fsmcli.interfaces import Readings
from fsmcli.inversion.objective import Point
from fsmcli.inversion.reweighting import LEAST_FREEDOM, freedom_of
from fsmcli.probability.grouping import groups_of

# No model explains the variance of replicates. A fit to them is poor only if its misfit is this many times as large.
_SHARE_OF_REPLICATES = 2


@dataclass(frozen=True)
class Goodness:
    """A figure that does not apply is None. Without a stated noise there is no test, and the residuals give an sd."""

    reduced_chi2: float | None
    p_value: float | None
    noise_sd: float | None
    r_squared: float | None


def goodness_of_fit(point: Point, *, noise_known: bool) -> Goodness:
    data = point.objective.data
    estimated = data.likelihood.shares_scale
    reduced_chi2 = p_value = noise_sd = r_squared = None
    if estimated.any() and noise_known:
        noise_sd = float(point.weights.sd[estimated][0])
    chi2, freedom = stated_misfit(point)
    if freedom >= LEAST_FREEDOM:
        from scipy.special import chdtrc

        reduced_chi2 = chi2 / freedom
        p_value = float(chdtrc(freedom, chi2))
    weights_are_known = noise_known or estimated.all()
    weights = point.weights.of_means()
    if weights_are_known and (total := data.total_sum_of_squares(weights)):
        residual = point.residual
        if data.likelihood.is_full:
            residual = weights.whiten(data.deviations(point.linearization))
        r_squared = 1 - float(residual @ residual) / total
    return Goodness(reduced_chi2, p_value, noise_sd, r_squared)


@dataclass(frozen=True)
class Criteria:
    """The log-likelihood without priors, and the information criteria of Akaike (1974) and Schwarz (1978)."""

    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None


def information_criteria(point: Point, *, noise_known: bool) -> Criteria:
    """An sd that comes from the residuals is a parameter too, and has its maximum-likelihood value.

    With a field, the parameters are counted by what the data determine of them.
    """
    if not noise_known:
        return Criteria()
    objective = point.objective
    data = objective.data
    likelihood = data.likelihood
    rows = likelihood.estimated
    if rows.any():
        sd = point.weights.sd[rows][0] * np.sqrt(np.mean(point.residual[rows] ** 2))
        likelihood = likelihood.with_common_sd(sd)
    value = replace(data, likelihood=likelihood).log_likelihood(objective.problem.model, point.linearization)
    if not math.isfinite(value):
        return Criteria()
    count = point.information.fitted if objective.controls.has_field else len(point.v)
    count += bool(likelihood.shares_scale.any())
    return Criteria(value, 2 * count - 2 * value, count * math.log(len(data.value)) - 2 * value)


def stated_misfit(point: Point) -> tuple[float, float]:
    """χ² of the rows with a stated noise, and its degrees of freedom."""
    rows = ~point.objective.likelihood.has_fitted_noise
    if not rows.any():
        return 0.0, 0.0
    return float(np.sum(point.standardised[rows] ** 2)), max(0.0, freedom_of(point, rows))


def unexplained_share(point: Point) -> float:
    """Of the variance of the data. It is 0 if all the noise is stated, as χ² then judges the fit better."""
    data = point.objective.data
    if not (data.likelihood.has_fitted_noise & ~data.likelihood.is_count).any():
        return 0.0
    weights = point.weights.of_means()
    if data.likelihood.is_full:
        # Outliers and limits would distort the data's own variance, so it is put together from its two parts.
        fitted = data.value - data.deviations(point.linearization)
        total = point.chi2 + replace(data, value=fitted).total_sum_of_squares(weights)
    else:
        total = data.total_sum_of_squares(weights)
    share = point.chi2 / total if total else 0.0
    if share < _SHARE_OF_REPLICATES and _has_only_replicates(data.readings):
        return 0.0
    return share


def _has_only_replicates(readings: Readings) -> bool:
    """Whether each channel is read at one time and place of one run, so that its variance is all noise."""
    settings = groups_of(readings.channel, readings.condition, readings.time, readings.point)
    return len(np.unique(settings)) == len(np.unique(readings.channel))


def misfit_is_high(chi2: float, freedom: float) -> bool:
    """Whether χ² is twice what the noise explains, and some five standard deviations above it."""
    freedom = max(freedom, 1.0)
    return bool(chi2 > max(2 * freedom, freedom + 5 * np.sqrt(2 * freedom) + 8))
