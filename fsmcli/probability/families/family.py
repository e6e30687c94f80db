"""What a full likelihood needs to know of the distribution of one reading."""

from abc import ABC, abstractmethod

import numpy as np

from fsmcli.hints import Floats

MEAN = 0
SCALE = 1
"""The sd, or the dispersion of a count."""
SHAPE = 2
"""The degrees of freedom."""
PARAMETERS = 3

BELOW = -1
ABOVE = 1
LEAST_PROBABILITY = 1e-280
"""Below it, a distribution function is near underflow, and its asymptotic form is used."""
# A difference of the fourth order with this step, in a logarithm, is good to about twelve digits.
_LOG_STEP = 1e-3


class Family(ABC):
    """A density p(z | θ) of one reading, for n readings at once.

    θ, (3, n), holds the `MEAN`, the `SCALE` and the `SHAPE`. A family ignores those that it does not have. Scores,
    (3, n), and information matrices, (3, 3, n), are by the mean and by the logarithms of the other two.
    """

    is_discrete = False
    has_kink = False

    @abstractmethod
    def log_density(self, value: Floats, theta: Floats) -> Floats:
        """log p(z | θ)."""

    @abstractmethod
    def score(self, value: Floats, theta: Floats) -> Floats:
        """The gradient of `fitted_log_density` by θ."""

    @abstractmethod
    def value_score(self, value: Floats, theta: Floats) -> Floats:
        """Its derivative by z, less any terms that do not depend on θ."""

    @abstractmethod
    def information(self, theta: Floats) -> Floats:
        """The expected Fisher information."""

    @abstractmethod
    def information_between(self, lower: Floats, upper: Floats, theta: Floats) -> Floats:
        """The part of that expectation which is due to the values from `lower` to `upper`."""

    @abstractmethod
    def curvature(self, value: Floats, theta: Floats) -> Floats:
        """What a descent takes for the information. Where z is far from the mean, it gives steps of a better length."""

    @abstractmethod
    def log_tail(self, limit: Floats, side: int, theta: Floats) -> Floats:
        """log P(z < limit) for the side `BELOW`, and log P(z > limit) for `ABOVE`."""

    @abstractmethod
    def tail_score(self, limit: Floats, side: int, theta: Floats) -> Floats:
        """The gradient of `log_tail` by θ."""

    @abstractmethod
    def sample(self, theta: Floats, generator: np.random.Generator) -> Floats:
        """One draw of each reading."""

    @abstractmethod
    def sd(self, theta: Floats) -> Floats:
        """The size of the noise, in the units of the reading."""

    def fitted_log_density(self, value: Floats, theta: Floats) -> Floats:
        """What a descent maximises. It differs from the log density only while a kink is rounded."""
        return self.log_density(value, theta)

    def exact(self) -> "Family":
        """The family with nothing rounded, which suits any number of readings."""
        return self

    def rounded(self) -> "Family":
        """The family with which a descent starts."""
        return self

    def sharpened(self, value: Floats, theta: Floats) -> "Family":
        """The family for the next descent, after one that ended at θ."""
        return self

    def _tail_difference(self, limit: Floats, side: int, theta: Floats, parameter: int) -> Floats:
        """The derivative of `log_tail` by the logarithm of a parameter, where it has no closed form."""

        def at(steps: int) -> Floats:
            moved = theta.copy()
            moved[parameter] *= np.exp(steps * _LOG_STEP)
            return self.log_tail(limit, side, moved)

        return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * _LOG_STEP)


def diagonal(*entries: Floats | float) -> Floats:
    """Matrices, (3, 3, n), whose diagonals start with these entries. The first of them is an array."""
    matrices = np.zeros((PARAMETERS, PARAMETERS, np.size(entries[0])))
    for index, entry in enumerate(entries):
        matrices[index, index] = entry
    return matrices


def stacked(*entries: Floats) -> Floats:
    """Scores, (3, …), that start with these entries."""
    scores = np.zeros((PARAMETERS, *np.broadcast_shapes(*(entry.shape for entry in entries))))
    for index, entry in enumerate(entries):
        scores[index] = entry
    return scores


def stretch(ratio: Floats) -> Floats:
    """(q − 1) / log q, and 1 for q < 1.

    Where a mean or a variance is too small by the factor q, Fisher scoring adds q − 1 to its logarithm. With the
    curvature raised by this factor, it adds log q.
    """
    excess = np.maximum(ratio - 1, np.finfo(float).eps)
    return np.asarray(excess / np.log1p(excess))
