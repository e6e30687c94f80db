"""Counts with the mean m: Poisson and negative binomial."""

from abc import abstractmethod

import numpy as np
from scipy.special import betainc, betaincc, digamma, gammainc, gammaincc, xlogy

from fsmcli.hints import Floats
from fsmcli.probability.families.family import (
    ABOVE,
    BELOW,
    LEAST_PROBABILITY,
    MEAN,
    SCALE,
    Family,
    diagonal,
    stacked,
    stretch,
)
from fsmcli.probability.families.stirling import HALF_LOG_2PI, remainder, remainder_slope

LEAST_MEAN = 1e-100
"""What stands for a mean of 0. Its square is still a number."""
# The information 1 / m takes the mean to be at least this, so that it does not magnify the solver's error in a zero.
_LEAST_RESOLVED_MEAN = 1e-10
# A count of 0 has no curvature, so a descent takes its mean to be at least this.
_LEAST_MEAN_OF_ZERO = 1e-2
# All but 1e-12 of the mass lies within so many standard deviations of the mean, and so many lengths of the tail.
_DEVIATIONS = 8
_TAIL_LENGTHS = 30
# An expectation sums this many counts. Any more are summed as an integral, by Gauss–Legendre in their logarithm.
_SUMMED = 96
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(_SUMMED)


class Count(Family):
    """A distribution of 0, 1, 2, … with the mean m and the variance m (1 + e m). A subclass gives the excess e."""

    is_discrete = True

    @abstractmethod
    def _excess(self, theta: Floats) -> Floats:
        """e."""

    @abstractmethod
    def _tail(self, first_above: Floats, side: int, theta: Floats) -> Floats:
        """The probability of the counts below `first_above`, or of all the others."""

    def score(self, value: Floats, theta: Floats) -> Floats:
        return stacked((value - theta[MEAN]) / self._variance(theta))

    def information(self, theta: Floats) -> Floats:
        return diagonal(1 / self._variance(_resolvable(theta)))

    def information_between(self, lower: Floats, upper: Floats, theta: Floats) -> Floats:
        theta = _resolvable(theta)
        mean = theta[MEAN]
        reach = _DEVIATIONS * self.sd(theta)
        first = np.ceil(np.maximum(np.maximum(lower, 0), mean - reach))
        tail_length = 1 + self._excess(theta) * mean
        last = np.floor(np.minimum(upper, np.maximum(mean, first) + reach + _TAIL_LENGTHS * tail_length))
        counts, weights = _quadrature(first, last)
        at_counts = theta[:, :, None]
        scores = self.score(counts, at_counts)
        masses = weights * np.exp(self.log_density(counts, at_counts))
        return np.asarray(np.einsum("inq,jnq->ijn", scores * masses, scores))

    def curvature(self, value: Floats, theta: Floats) -> Floats:
        mean = np.where(value > 0, theta[MEAN], np.maximum(theta[MEAN], _LEAST_MEAN_OF_ZERO))
        return diagonal(stretch(value / mean) / (mean * (1 + self._excess(theta) * mean)))

    def log_tail(self, limit: Floats, side: int, theta: Floats) -> Floats:
        """Far out, the probabilities fall as a geometric series."""
        first_above = _first_above(limit, side)
        tail = self._tail(np.maximum(first_above, 1), side, theta)
        logs = np.log(np.maximum(tail, LEAST_PROBABILITY))
        if (most := tail > 0.5).any():
            logs[most] = np.log1p(-self._tail(np.maximum(first_above[most], 1), -side, theta[:, most]))
        if (far := (tail < LEAST_PROBABILITY) & (first_above > 0)).any():
            edge = first_above[far] - (side == BELOW)
            logs[far] = self.log_density(edge, theta[:, far]) - np.log1p(-self._decay(edge, side, theta[:, far]))
        return np.where(first_above > 0, logs, 0.0 if side == ABOVE else -np.inf)

    def tail_score(self, limit: Floats, side: int, theta: Floats) -> Floats:
        """As the mean grows, probability crosses the limit at the rate n p(n) / m, where n is the first count above."""
        first_above = _first_above(limit, side)
        logs = self.log_tail(limit, side, theta)
        ratio = np.exp(self.log_density(first_above, theta) - logs)
        if (far := (logs < np.log(LEAST_PROBABILITY)) & (first_above > 0)).any():  # The logarithms cancel there.
            ratio[far] = 1 - self._decay(first_above[far] - (side == BELOW), side, theta[:, far])
            if side == BELOW:
                ratio[far] /= self._decay(first_above[far], BELOW, theta[:, far])
        return stacked(side * ratio * first_above / theta[MEAN])

    def sd(self, theta: Floats) -> Floats:
        return np.asarray(np.sqrt(self._variance(_resolvable(theta))))

    def _decay(self, count: Floats, side: int, theta: Floats) -> Floats:
        """The probability of the next count on that side, over that of this one."""
        upper = count + (side == ABOVE)
        excess = self._excess(theta)
        numerator = theta[MEAN] * (1 + excess * np.maximum(upper - 1, 0))
        denominator = upper * (1 + excess * theta[MEAN])
        return np.asarray(numerator / denominator if side == ABOVE else denominator / numerator)

    def _variance(self, theta: Floats) -> Floats:
        return np.asarray(theta[MEAN] * (1 + self._excess(theta) * theta[MEAN]))


class Poisson(Count):
    """The Poisson distribution, in the saddle-point form of Loader (2000), which keeps the digits of large counts."""

    def log_density(self, value: Floats, theta: Floats) -> Floats:
        mean = theta[MEAN]
        return np.asarray(_log_peak(value) - _times_log_ratio(value, mean, value - mean) + (value - mean))

    def value_score(self, value: Floats, theta: Floats) -> Floats:
        return np.asarray(np.log(theta[MEAN]))

    def sample(self, theta: Floats, generator: np.random.Generator) -> Floats:
        return _poisson_draws(theta[MEAN], generator)

    def _excess(self, theta: Floats) -> Floats:
        return np.asarray(np.zeros_like(theta[MEAN]))

    def _tail(self, first_above: Floats, side: int, theta: Floats) -> Floats:
        function = gammainc if side == ABOVE else gammaincc
        return np.asarray(function(first_above, theta[MEAN]))


class NegativeBinomial(Count):
    """The negative binomial distribution with the variance m + m² / k (Lawless, 1987). The dispersion k is `SCALE`."""

    def log_density(self, value: Floats, theta: Floats) -> Floats:
        mean = theta[MEAN]
        k = theta[SCALE]
        half_deviance = _times_log_ratio(value, mean, value - mean) - _times_log_ratio(
            value + k, mean + k, value - mean
        )
        of_dispersion = remainder(value + k) - remainder(k) - np.log1p(value / k) / 2
        return np.asarray(_log_peak(value) - half_deviance + of_dispersion)

    def score(self, value: Floats, theta: Floats) -> Floats:
        scores = super().score(value, theta)
        mean = theta[MEAN]
        k = theta[SCALE]
        log_ratio = _times_log_ratio(value + k, mean + k, value - mean) / (value + k)
        of_gammas = value / (2 * k * (value + k)) + remainder_slope(value + k) - remainder_slope(k)
        scores[SCALE] = k * (log_ratio - (value - mean) / (mean + k) + of_gammas)
        return scores

    def value_score(self, value: Floats, theta: Floats) -> Floats:
        return np.asarray(digamma(value + theta[SCALE]) - np.log1p(theta[SCALE] / theta[MEAN]))

    def information(self, theta: Floats) -> Floats:
        """The mean and the dispersion are orthogonal. The information about k has no closed form."""
        matrices = super().information(theta)
        everywhere = np.full(theta.shape[1], np.inf)
        matrices[SCALE, SCALE] = self.information_between(-everywhere, everywhere, theta)[SCALE, SCALE]
        return matrices

    def curvature(self, value: Floats, theta: Floats) -> Floats:
        """For k it is what a Gaussian of the same variance would have, with room for an outlier's large score."""
        matrices = super().curvature(value, theta)
        share = theta[MEAN] / (theta[MEAN] + theta[SCALE])
        score = self.score(value, theta)[SCALE]
        matrices[SCALE, SCALE] = np.maximum(share**2 / 2, share * np.abs(score) / _DEVIATIONS)
        return matrices

    def tail_score(self, limit: Floats, side: int, theta: Floats) -> Floats:
        scores = super().tail_score(limit, side, theta)
        scores[SCALE] = self._tail_difference(limit, side, theta, SCALE)
        return scores

    def sample(self, theta: Floats, generator: np.random.Generator) -> Floats:
        return _poisson_draws(generator.gamma(theta[SCALE], theta[MEAN] / theta[SCALE]), generator)

    def _excess(self, theta: Floats) -> Floats:
        return np.asarray(1 / theta[SCALE])

    def _tail(self, first_above: Floats, side: int, theta: Floats) -> Floats:
        """Of the two forms, it takes that whose argument is the further from 1."""
        mean = theta[MEAN]
        k = theta[SCALE]
        by_mean, by_dispersion = (betainc, betaincc) if side == ABOVE else (betaincc, betainc)
        small_mean = by_mean(first_above, k, mean / (mean + k))
        return np.asarray(np.where(mean < k, small_mean, by_dispersion(k, first_above, k / (mean + k))))


def _resolvable(theta: Floats) -> Floats:
    raised = theta.copy()
    raised[MEAN] = np.maximum(theta[MEAN], _LEAST_RESOLVED_MEAN)
    return raised


def _first_above(limit: Floats, side: int) -> Floats:
    """The least count that is not in the tail below the limit, or that is in the tail above it."""
    return np.asarray(np.ceil(limit) if side == BELOW else np.floor(limit) + 1)


def _log_peak(value: Floats) -> Floats:
    """The logarithm of the Poisson probability of a count, if that is the mean."""
    positive = np.where(value > 0, value, 1)
    return np.where(value > 0, -np.log(positive) / 2 - HALF_LOG_2PI - remainder(positive), 0)


def _times_log_ratio(top: Floats, bottom: Floats, difference: Floats) -> Floats:
    """top log(top / bottom), with all its digits where the two are close."""
    share = difference / bottom
    return np.where(share > -0.5, top * np.log1p(np.maximum(share, -0.5)), xlogy(top, top / bottom))


def _poisson_draws(mean: Floats, generator: np.random.Generator) -> Floats:
    """Beyond 2⁵³, where NumPy soon refuses and every number is whole, the distribution is Gaussian."""
    largest = 2.0**53
    draws = generator.poisson(np.minimum(mean, largest)).astype(float)
    return np.where(mean > largest, mean + (draws - largest) * np.sqrt(mean / largest), draws)


def _quadrature(first: Floats, last: Floats) -> tuple[Floats, Floats]:
    """Counts and weights, both (n, q), for a sum of a smooth function over the counts from `first` to `last`."""
    summed = first[:, None] + np.arange(_SUMMED)
    start = first + _SUMMED - 0.5
    length = np.log(np.maximum(last + 0.5, start) / start)[:, None]
    integrated = start[:, None] * np.exp(length * (_ABSCISSAE + 1) / 2)
    weights = [summed <= last[:, None], length / 2 * _WEIGHTS * integrated]
    return np.hstack([summed, integrated]), np.hstack(weights)
