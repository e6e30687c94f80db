"""The prior densities of single values, as PEtab has them (Schmiester et al., 2021).

Each is written in its own variable x, which is the unknown or its natural logarithm, and acts on every entry of an
unknown by itself. Its negative log is a smooth part, plus `kink_slope` × |x − mode|.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from fsmcli.hints import Floats


class Density(ABC):
    """A density with one mode. Constant terms of its negative log are left out."""

    of_log: bool = False
    """Whether x is the logarithm of the unknown."""
    informs: bool = True
    """Whether it limits the variance of an unknown otherwise than by bounds."""

    @property
    @abstractmethod
    def mode(self) -> Floats | float:
        """The x at which the negative log is least."""

    @property
    @abstractmethod
    def spread(self) -> float:
        """The standard deviation of x, or what stands for it."""

    @property
    def kink_slope(self) -> float:
        return 0.0

    @property
    def has_pole(self) -> bool:
        """Whether the density of the value is infinite at 0."""
        return False

    @abstractmethod
    def smooth_part(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """That of the negative log, and its first two derivatives."""

    def information(self, x: Floats) -> Floats:
        """What it adds to the precision of an estimate at x. It is the curvature, unless that is not positive."""
        return self.smooth_part(x)[2]

    @abstractmethod
    def distribution(self, stats: Any) -> Any:
        """That of x, from the module `scipy.stats`, which is slow to import."""

    def negative_log(self, x: Floats) -> Floats:
        return self.smooth_part(x)[0] + self.kink_slope * np.abs(x - self.mode)

    def _inverse_mean_square(self, distance: Floats) -> Floats:
        """1 / the mean squared distance of the draws from a point that is `distance` from their centre.

        At the centre it is the precision of the prior, and it fades where the data have overruled the prior.
        """
        return 1 / (self.spread**2 + distance**2)


@dataclass(frozen=True, eq=False)
class _Centred(Density):
    """A symmetric density."""

    centre: Floats
    scale: float
    of_log: bool = False

    @property
    def mode(self) -> Floats | float:
        return self.centre


class Normal(_Centred):
    """The normal density."""

    @property
    def spread(self) -> float:
        return self.scale

    def smooth_part(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        z = (x - self.centre) / self.scale
        return z**2 / 2, z / self.scale, np.full(len(x), self.scale**-2)

    def distribution(self, stats: Any) -> Any:
        return stats.norm(self.centre, self.scale)


class Laplace(_Centred):
    """The double exponential density, whose posterior mode is the lasso (Tibshirani, 1996)."""

    @property
    def spread(self) -> float:
        return math.sqrt(2) * self.scale

    @property
    def kink_slope(self) -> float:
        return 1 / self.scale

    def smooth_part(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        zeros = np.zeros(len(x))
        return zeros, zeros, zeros

    def information(self, x: Floats) -> Floats:
        return self._inverse_mean_square(x - self.centre)

    def distribution(self, stats: Any) -> Any:
        return stats.laplace(self.centre, self.scale)


class Cauchy(_Centred):
    """The Cauchy density. It has no variance, so the inverse of its Fisher information, 2 scale², stands for that."""

    @property
    def spread(self) -> float:
        return math.sqrt(2) * self.scale

    def smooth_part(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        z = (x - self.centre) / self.scale
        share = 1 / (1 + z**2)
        return np.log1p(z**2), 2 * z * share / self.scale, 2 * share * (2 * share - 1) / self.scale**2

    def information(self, x: Floats) -> Floats:
        return np.maximum(super().information(x), self._inverse_mean_square(x - self.centre))

    def distribution(self, stats: Any) -> Any:
        return stats.cauchy(self.centre, self.scale)


@dataclass(frozen=True)
class Gamma(Density):
    """The gamma density, x^(shape − 1) exp(−x / scale). The exponential and χ² densities are special cases."""

    shape: float
    scale: float

    @property
    def mode(self) -> float:
        return max(self.shape - 1, 0) * self.scale

    @property
    def spread(self) -> float:
        return math.sqrt(self.shape) * self.scale

    @property
    def has_pole(self) -> bool:
        return self.shape < 1

    def smooth_part(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        power = self.shape - 1
        if not power:
            return x / self.scale, np.full(len(x), 1 / self.scale), np.zeros(len(x))
        return x / self.scale - power * np.log(x), 1 / self.scale - power / x, power / x**2

    def information(self, x: Floats) -> Floats:
        if self.shape > 1:
            return super().information(x)
        return self._inverse_mean_square(x - self.shape * self.scale)

    def distribution(self, stats: Any) -> Any:
        return stats.gamma(self.shape, scale=self.scale)


@dataclass(frozen=True)
class Rayleigh(Density):
    """The Rayleigh density, x exp(−x² / (2 scale²))."""

    scale: float

    @property
    def mode(self) -> float:
        return self.scale

    @property
    def spread(self) -> float:
        return math.sqrt(2 - math.pi / 2) * self.scale

    def smooth_part(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        precision = self.scale**-2
        return precision * x**2 / 2 - np.log(x), precision * x - 1 / x, precision + 1 / x**2

    def distribution(self, stats: Any) -> Any:
        return stats.rayleigh(scale=self.scale)


@dataclass(frozen=True)
class Uniform(Density):
    """The flat density between two values of x, which the unknown must have as bounds."""

    low: float
    high: float
    of_log: bool = False
    informs = False

    @property
    def mode(self) -> float:
        return self.low

    @property
    def spread(self) -> float:
        return (self.high - self.low) / math.sqrt(12)

    def smooth_part(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        zeros = np.zeros(len(x))
        return zeros, zeros, zeros

    def distribution(self, stats: Any) -> Any:
        return stats.uniform(self.low, self.high - self.low)


@dataclass(frozen=True)
class Exponentiated(Density):
    """The density of the value e^x, where x has another density: log-normal, log-Laplace or log-uniform.

    The change of variables divides the density by the value, which adds x to the negative log and moves its mode.
    """

    inner: Density
    of_log = True

    @property
    def informs(self) -> bool:  # type: ignore[override]
        return self.inner.informs

    @property
    def mode(self) -> Floats | float:
        """With a kink it is the kink, although the density may rise again towards a value of 0."""
        if isinstance(self.inner, Normal):
            return self.inner.centre - self.inner.scale**2
        return self.inner.mode

    @property
    def spread(self) -> float:
        return self.inner.spread

    @property
    def kink_slope(self) -> float:
        return self.inner.kink_slope

    @property
    def has_pole(self) -> bool:
        return 0 < self.kink_slope < 1

    def smooth_part(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        value, slope, curvature = self.inner.smooth_part(x)
        return value + x, slope + 1, curvature

    def information(self, x: Floats) -> Floats:
        return self.inner.information(x)

    def distribution(self, stats: Any) -> Any:
        return self.inner.distribution(stats)
