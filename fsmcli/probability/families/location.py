"""Symmetric noise of some scale s around the prediction m: Gaussian, Laplace and Student's."""

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy.special import erfcx, log_ndtr, polygamma, stdtr

from fsmcli.hints import Floats
from fsmcli.probability.families.family import (
    LEAST_PROBABILITY,
    MEAN,
    PARAMETERS,
    SCALE,
    SHAPE,
    Family,
    diagonal,
    stacked,
    stretch,
)
from fsmcli.probability.families.stirling import HALF_LOG_2PI, remainder, remainder_slope

# The exp-sinh rule of Takahasi and Mori (1974) on (0, ∞). It gives the information in a tail to about eight digits.
_SPACING = 1 / 16
_ABSCISSAE = np.arange(-54, 62) * _SPACING
_NODES = np.exp(np.pi / 2 * np.sinh(_ABSCISSAE))
_WEIGHTS = _SPACING * np.pi / 2 * np.cosh(_ABSCISSAE) * _NODES
# This much is taken off the stretch of a scale's curvature, so that ordinary residuals do not change it.
_ORDINARY_STRETCH = 1.5
# With more degrees of freedom, the closed form of their information cancels, and its series is used.
_MANY_DEGREES = 1e3
# Each descent rounds the kinks over this share of the previous width.
_NARROWING = 0.1
# Outside a rounded kink the density has no curvature. A descent takes this share of that of a bounding parabola.
_OUTER_CURVATURE = 0.3


class LocationScale(Family):
    """p(z) = f(u) / s with u = (z − m) / s, for an even density f. A subclass describes f, given its `shape`."""

    @abstractmethod
    def _log_standard(self, u: Floats, shape: Floats) -> Floats:
        """log f(u)."""

    @abstractmethod
    def _slope(self, u: Floats, shape: Floats) -> Floats:
        """−∂ log f / ∂u."""

    @abstractmethod
    def _weight(self, u: Floats, shape: Floats) -> Floats:
        """The curvature that a descent takes for that slope."""

    @abstractmethod
    def _log_survival(self, u: Floats, shape: Floats) -> Floats:
        """The logarithm of the integral of f from u to infinity."""

    @abstractmethod
    def _standard_information(self, shape: Floats) -> Floats:
        """The information where s = 1."""

    @abstractmethod
    def _draw(self, shape: Floats, generator: np.random.Generator) -> Floats:
        """Draws of u."""

    def log_density(self, value: Floats, theta: Floats) -> Floats:
        return np.asarray(self._log_standard(_standardised(value, theta), theta[SHAPE]) - np.log(theta[SCALE]))

    def score(self, value: Floats, theta: Floats) -> Floats:
        u = _standardised(value, theta)
        slope = self._slope(u, theta[SHAPE])
        return stacked(slope / theta[SCALE], u * slope - 1)

    def value_score(self, value: Floats, theta: Floats) -> Floats:
        return np.asarray(-self._slope(_standardised(value, theta), theta[SHAPE]) / theta[SCALE])

    def information(self, theta: Floats) -> Floats:
        return _in_units(self._standard_information(theta[SHAPE]), theta)

    def information_between(self, lower: Floats, upper: Floats, theta: Floats) -> Floats:
        """By symmetry the interval is taken on the positive side, where a small result is no difference of large."""
        start = _standardised(lower, theta)
        end = _standardised(upper, theta)
        is_mirrored = end < -start
        between = self._information_above(np.where(is_mirrored, -end, start), theta[SHAPE])
        between -= self._information_above(np.where(is_mirrored, -start, end), theta[SHAPE])
        return _in_units(np.where(is_mirrored, _mirrored(between), between), theta)

    def curvature(self, value: Floats, theta: Floats) -> Floats:
        u = _standardised(value, theta)
        shape = theta[SHAPE]
        matrices = self._standard_information(shape)
        matrices[MEAN, MEAN] = self._weight(u, shape) / theta[SCALE] ** 2
        matrices[SCALE, SCALE] *= np.maximum(stretch(u * self._slope(u, shape)) - _ORDINARY_STRETCH, 1)
        return matrices

    def log_tail(self, limit: Floats, side: int, theta: Floats) -> Floats:
        return self._log_survival(side * _standardised(limit, theta), theta[SHAPE])

    def tail_score(self, limit: Floats, side: int, theta: Floats) -> Floats:
        u = side * _standardised(limit, theta)
        hazard = self._hazard(u, theta[SHAPE])
        return stacked(side * hazard / theta[SCALE], u * hazard)

    def sample(self, theta: Floats, generator: np.random.Generator) -> Floats:
        return np.asarray(theta[MEAN] + theta[SCALE] * self._draw(theta[SHAPE], generator))

    def sd(self, theta: Floats) -> Floats:
        """The scale."""
        return np.asarray(theta[SCALE])

    def _hazard(self, u: Floats, shape: Floats) -> Floats:
        return np.asarray(np.exp(self._log_standard(u, shape) - self._log_survival(u, shape)))

    def _information_above(self, start: Floats, shape: Floats) -> Floats:
        """The integral of f times the squared score, from each `start` to infinity, where s = 1."""
        rows = np.isfinite(start)
        distance = np.abs(start[rows])
        theta = stacked(np.zeros(len(distance)), np.ones(len(distance)), shape[rows])[:, :, None]
        width = 1 / self._hazard(distance, shape[rows])[:, None]
        u = distance[:, None] + width * _NODES
        scores = self.score(u, theta)
        masses = width * _WEIGHTS * np.exp(self.log_density(u, theta))
        tails = np.zeros((PARAMETERS, PARAMETERS, len(start)))
        tails[:, :, rows] = np.einsum("inq,jnq->ijn", scores * masses, scores)
        return np.where(start < 0, self._standard_information(shape) - _mirrored(tails), tails)


class Normal(LocationScale):
    """The Gaussian distribution, whose scale is its standard deviation."""

    def _log_standard(self, u: Floats, shape: Floats) -> Floats:
        return -u * u / 2 - HALF_LOG_2PI

    def _slope(self, u: Floats, shape: Floats) -> Floats:
        return u

    def _weight(self, u: Floats, shape: Floats) -> Floats:
        return np.ones_like(u)

    def _log_survival(self, u: Floats, shape: Floats) -> Floats:
        return np.asarray(log_ndtr(-u))

    def _hazard(self, u: Floats, shape: Floats) -> Floats:
        return np.asarray(np.sqrt(2 / np.pi) / erfcx(u / np.sqrt(2)))

    def _standard_information(self, shape: Floats) -> Floats:
        return diagonal(np.ones_like(shape), 2.0)

    def _draw(self, shape: Floats, generator: np.random.Generator) -> Floats:
        return generator.standard_normal(len(shape))


class Laplace(LocationScale):
    """The double exponential distribution, f(u) = ½ exp(−|u|), whose fit is that of least absolute deviations."""

    has_kink = True

    def exact(self) -> "Laplace":
        return Laplace()

    def rounded(self) -> "RoundedLaplace":
        return RoundedLaplace()

    def _log_standard(self, u: Floats, shape: Floats) -> Floats:
        return np.asarray(-np.abs(u) - np.log(2))

    def _slope(self, u: Floats, shape: Floats) -> Floats:
        return np.sign(u)

    def _weight(self, u: Floats, shape: Floats) -> Floats:
        return 1 / np.maximum(np.abs(u), 1)

    def _log_survival(self, u: Floats, shape: Floats) -> Floats:
        return np.where(u > 0, -u - np.log(2), np.log1p(-np.exp(-np.abs(u)) / 2))

    def _standard_information(self, shape: Floats) -> Floats:
        return diagonal(np.ones_like(shape), 1.0)

    def _draw(self, shape: Floats, generator: np.random.Generator) -> Floats:
        return generator.laplace(size=len(shape))


@dataclass(frozen=True, eq=False)
class RoundedLaplace(Laplace):
    """Laplace noise in the method of multipliers (Rockafellar, 1976), which finds a minimum on the kinks exactly.

    |u| is replaced by the greatest of g u − ½ ε (g − g₀)² over |g| ≤ 1, a shifted Huber function that is nowhere above
    |u|. After each descent the multipliers g₀ become its slopes, and ε falls. At the end it equals |u| at the estimate,
    which therefore maximises the true density.
    """

    width: float = 1.0
    """ε."""
    multipliers: Floats = field(default_factory=lambda: np.zeros(1))
    """g₀, (n,)."""

    def fitted_log_density(self, value: Floats, theta: Floats) -> Floats:
        u = _standardised(value, theta)
        slope = self._slope(u, theta[SHAPE])
        return np.asarray(self.width / 2 * (slope - self.multipliers) ** 2 - slope * u - np.log(2 * theta[SCALE]))

    def sharpened(self, value: Floats, theta: Floats) -> "RoundedLaplace":
        return RoundedLaplace(_NARROWING * self.width, self._slope(_standardised(value, theta), theta[SHAPE]))

    def _slope(self, u: Floats, shape: Floats) -> Floats:
        return np.clip(self.multipliers + u / self.width, -1, 1)

    def _weight(self, u: Floats, shape: Floats) -> Floats:
        distance = np.abs(u + self.width * self.multipliers)
        return np.where(distance <= self.width, 1, _OUTER_CURVATURE) / np.maximum(distance, self.width)


class Student(LocationScale):
    """Student's t distribution with ν degrees of freedom, as a model of outliers (Lange, Little and Taylor, 1989)."""

    def score(self, value: Floats, theta: Floats) -> Floats:
        scores = super().score(value, theta)
        df = theta[SHAPE]
        square = _standardised(value, theta) ** 2
        of_constant = np.log1p(1 / df) - 1 / (df + 1) + remainder_slope((df + 1) / 2) - remainder_slope(df / 2)
        scores[SHAPE] = df / 2 * (of_constant - np.log1p(square / df)) + (df + 1) / 2 * square / (df + square)
        return scores

    def tail_score(self, limit: Floats, side: int, theta: Floats) -> Floats:
        scores = super().tail_score(limit, side, theta)
        scores[SHAPE] = self._tail_difference(limit, side, theta, SHAPE)
        return scores

    def _log_standard(self, u: Floats, shape: Floats) -> Floats:
        constant = (shape * np.log1p(1 / shape) - 1) / 2 + remainder((shape + 1) / 2) - remainder(shape / 2)
        return np.asarray(constant - HALF_LOG_2PI - (shape + 1) / 2 * np.log1p(u * u / shape))

    def _slope(self, u: Floats, shape: Floats) -> Floats:
        return u * self._weight(u, shape)

    def _weight(self, u: Floats, shape: Floats) -> Floats:
        """That of the EM algorithm."""
        return (shape + 1) / (shape + u * u)

    def _log_survival(self, u: Floats, shape: Floats) -> Floats:
        distance = np.abs(u)
        tail = stdtr(shape, -distance)
        far = np.maximum(distance, 1)
        asymptote = self._log_standard(far, shape) + np.log(far / shape + 1 / far)
        log_tail = np.where(tail > LEAST_PROBABILITY, np.log(np.maximum(tail, LEAST_PROBABILITY)), asymptote)
        return np.where(u > 0, log_tail, np.log1p(-tail))

    def _standard_information(self, shape: Floats) -> Floats:
        df, index = np.unique(shape, return_inverse=True)
        trigammas = polygamma(1, df / 2) - polygamma(1, (df + 1) / 2)
        of_shape = df**2 / 4 * trigammas - df * (df + 5) / (2 * (df + 1) * (df + 3))
        of_shape = np.where(df < _MANY_DEGREES, of_shape, (3.5 - 13 / df) / df**2)
        matrices = diagonal((df + 1) / (df + 3), 2 * df / (df + 3), of_shape)
        matrices[SCALE, SHAPE] = matrices[SHAPE, SCALE] = -2 * df / ((df + 1) * (df + 3))
        return matrices[:, :, index]

    def _draw(self, shape: Floats, generator: np.random.Generator) -> Floats:
        return generator.standard_t(shape)


def _standardised(value: Floats, theta: Floats) -> Floats:
    return np.asarray((value - theta[MEAN]) / theta[SCALE])


def _scaled_mean(matrices: Floats, factor: Floats | float) -> Floats:
    """The information with the score of the mean multiplied by a factor."""
    scaled = matrices.copy()
    scaled[MEAN] *= factor
    scaled[:, MEAN] *= factor
    return scaled


def _in_units(matrices: Floats, theta: Floats) -> Floats:
    return _scaled_mean(matrices, 1 / theta[SCALE])


def _mirrored(matrices: Floats) -> Floats:
    """The information of the values −u, from that of the values u."""
    return _scaled_mean(matrices, -1.0)
