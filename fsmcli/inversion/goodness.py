"""Goodness of fit: Pearson's χ² test where the noise is stated, and the share of the variance that is explained."""

from dataclasses import dataclass

import numpy as np

from fsmcli.inversion.objective import Point
from fsmcli.inversion.reweighting import LEAST_FREEDOM, freedom_of


@dataclass(frozen=True)
class Goodness:
    """A figure that does not apply is None. Without a stated noise there is no test, and the residuals give an sd."""

    reduced_chi2: float | None
    p_value: float | None
    noise_sd: float | None
    r_squared: float | None


def goodness_of_fit(point: Point, *, noise_known: bool) -> Goodness:
    data = point.objective.data
    estimated = data.likelihood.estimated
    reduced_chi2 = p_value = noise_sd = r_squared = None
    if estimated.any() and noise_known:
        noise_sd = float(point.weights.sd[estimated][0])
    chi2, freedom = stated_misfit(point)
    if freedom >= LEAST_FREEDOM:
        from scipy.special import chdtrc

        reduced_chi2 = chi2 / freedom
        p_value = float(chdtrc(freedom, chi2))
    weights_are_known = noise_known or estimated.all()
    if weights_are_known and (total := data.total_sum_of_squares(point.weights)):
        r_squared = 1 - point.chi2 / total
    return Goodness(reduced_chi2, p_value, noise_sd, r_squared)


def stated_misfit(point: Point) -> tuple[float, float]:
    """χ² of the rows with a stated noise, and its degrees of freedom."""
    rows = ~point.objective.likelihood.estimated
    if not rows.any():
        return 0.0, 0.0
    return float(np.sum(point.residual[rows] ** 2)), max(0.0, freedom_of(point, rows))


def unexplained_share(point: Point) -> float:
    """Of the variance of the data. It is 0 if all the noise is stated, as χ² then judges the fit better."""
    data = point.objective.data
    total = data.total_sum_of_squares(point.weights) if data.likelihood.estimated.any() else 0.0
    return point.chi2 / total if total else 0.0


def misfit_is_high(chi2: float, freedom: float) -> bool:
    """Whether χ² is twice what the noise explains, and some five standard deviations above it."""
    freedom = max(freedom, 1.0)
    return bool(chi2 > max(2 * freedom, freedom + 5 * np.sqrt(2 * freedom) + 8))
