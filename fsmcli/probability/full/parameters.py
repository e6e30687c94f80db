"""From the model's K N values to each reading's θ: its mean and the parameters of its noise."""

from dataclasses import dataclass, replace

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.probability.families.counts import LEAST_MEAN
from fsmcli.probability.families.family import MEAN, SCALE

# A value that is below zero by less than this share of the largest of its kind is the solver's error in a zero.
_ROUND_OFF = 1e-8
# A reading that is certain to be below its limit is put this many scales below it.
_FAR = 1e30


@dataclass(frozen=True, eq=False)
class Resolved:
    """θ of N readings at one prediction, and its derivatives by the model's values."""

    theta: Floats
    """(3 or more, N). It is a valid one in every row, whatever the model gave."""
    slopes: Floats
    """(K, N): the derivative of the mean, and of the logarithm of each other parameter, by the model's own value."""
    coupling: Floats
    """(N,): the derivative of the log scale by the mean."""
    is_negative: Bools
    """Of the shape of θ: where the model gave a value below zero that must not be."""
    is_zero: Bools
    """The same for zero, or for a mean that has no logarithm."""
    is_certain: Bools
    """(N,): the readings for which that means only that they are below their limit."""
    margins: Floats
    """(N,): the mean of each count as the model gave it, which may be negative, and ∞ for other readings."""

    @property
    def is_valid(self) -> Bools:
        """Which readings have a distribution."""
        return np.asarray(~self.is_negative.any(axis=0) & (~self.is_zero.any(axis=0) | self.is_certain))


@dataclass(frozen=True, eq=False)
class NoiseParameters:
    """The rule for θ. The scale follows the combined error model, scale² = sd² + floor² + (relative · mean)²."""

    count: int
    """K."""
    stated: Floats
    """(3 or more, N): the parameters that are constants, and NaN where the model gives them."""
    relative: Floats
    floor: Floats
    is_count: Bools
    lower: Floats
    """The lower limit of each reading, or −∞."""

    def take(self, rows: Bools) -> "NoiseParameters":
        return NoiseParameters(
            self.count,
            self.stated[:, rows],
            self.relative[rows],
            self.floor[rows],
            self.is_count[rows],
            self.lower[rows],
        )

    def held(self, theta: Floats) -> "NoiseParameters":
        """The rule that keeps all but the means at these values."""
        stated = theta.copy()
        stated[MEAN] = np.nan
        return replace(self, stated=stated, relative=np.zeros_like(self.relative), floor=np.zeros_like(self.floor))

    def with_scale(self, rows: Bools, scale: float) -> "NoiseParameters":
        stated = self.stated.copy()
        stated[SCALE, rows] = scale
        return replace(self, stated=stated)

    def resolve(self, values: Floats) -> Resolved:
        """`values`, (K N,), are the model's."""
        count = self.count
        from_model = np.isnan(self.stated[:count])
        given = self.stated.copy()
        np.copyto(given[:count], values.reshape(count, -1), where=from_model)
        has_no_logarithm = np.isnan(given[MEAN])
        given[MEAN, has_no_logarithm] = -_FAR

        margins = np.where(self.is_count, given[MEAN], np.inf)
        is_negative = given < 0
        is_negative[MEAN] &= self.is_count
        if is_negative.any():
            sizes = np.abs(given)
            sizes[MEAN] = np.where(self.is_count, np.maximum(sizes[MEAN], 1), 0)
            given[is_negative & (-given <= _ROUND_OFF * sizes.max(axis=1, keepdims=True))] = 0
            is_negative &= given < 0

        theta = given.copy()
        theta[SCALE] = np.hypot(np.hypot(given[SCALE], self.floor), self.relative * given[MEAN])
        is_zero = theta < LEAST_MEAN
        is_zero[MEAN] = has_no_logarithm
        theta[is_zero] = 1 / _FAR
        theta[MEAN] = np.where(self.is_count, np.maximum(given[MEAN], LEAST_MEAN), given[MEAN])
        is_certain = (has_no_logarithm | is_zero[SCALE]) & (given[MEAN] < self.lower) & ~self.is_count

        slopes = np.ones(from_model.shape)
        slopes[SCALE:] = from_model[SCALE:] * given[SCALE:count] / theta[SCALE:count] ** 2
        coupling = (self.relative / theta[SCALE]) ** 2 * given[MEAN]
        return Resolved(theta, slopes, coupling, is_negative, is_zero, is_certain, margins)
