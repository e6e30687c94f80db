"""A part of a full likelihood: some readings whose noise is independent of all the others."""

from abc import ABC, abstractmethod

import numpy as np

from fsmcli.hints import Bools, Floats, Ints


class Root(ABC):
    """A square root R of the information that n readings have about their own θ, so that it is RᵀR.

    It maps arrays of shape (K, n, k) to the same shape. θ is the mean, and the logarithms of the other parameters.
    """

    @abstractmethod
    def apply(self, changes: Floats) -> Floats:
        """R @ changes."""

    @abstractmethod
    def transpose(self, residuals: Floats) -> Floats:
        """Rᵀ @ residuals."""

    @abstractmethod
    def blocks(self) -> Floats | None:
        """Each reading's own block of RᵀR, (K, K, n). None if leaving a reading out is not as simple as that."""

    def among(self, usable: Bools) -> "Root":
        """The root if only some of the readings are made. That matters only if they share noise."""
        return self

    def mean_effects(self, residuals: Floats) -> Floats:
        """(n, k): each reading's term of the leverage, for whitened changes. It is a square if R couples no two."""
        return np.asarray(residuals[0] ** 2)


class Part(ABC):
    """The joint density of n readings, given θ, (3 or more, n): the mean of each, and the parameters of its noise.

    Scores have the shape of θ, and are by the mean and by the logarithms of the others. `count` is K, the number of
    the leading parameters that may vary.
    """

    @abstractmethod
    def log_density(self, observed: Floats, theta: Floats) -> float:
        """log p(z | θ)."""

    @abstractmethod
    def score(self, observed: Floats, theta: Floats) -> Floats:
        """The gradient of `fitted_log_density` by θ."""

    @abstractmethod
    def value_score(self, observed: Floats, theta: Floats) -> Floats:
        """Its gradient by z, (n,), less any terms that do not depend on θ."""

    @abstractmethod
    def misfit(self, observed: Floats, theta: Floats) -> float:
        """Half the deviance: how much larger the log density would be with the best means."""

    @abstractmethod
    def information(self, theta: Floats, count: int) -> Root:
        """The root of the expected Fisher information."""

    @abstractmethod
    def scoring(self, observed: Floats, theta: Floats, count: int, *, expected: bool) -> tuple[Root, Floats]:
        """A root R, and the residual r, (K, n), for which Rᵀ r is the score.

        R is that of the `expected` information, or else of any curvature that serves a descent better.
        """

    @abstractmethod
    def sample(self, theta: Floats, generator: np.random.Generator) -> Floats:
        """One draw of z, (n,)."""

    @abstractmethod
    def standardised(self, observed: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        """Residuals, (n,), that are independent and standard normal if θ is true."""

    @abstractmethod
    def sd(self, theta: Floats) -> Floats:
        """The size of each reading's noise, (n,)."""

    @abstractmethod
    def take(self, rows: Bools) -> "Part":
        """The part for some of its readings, for a rough fit. It may ignore their correlation."""

    def fitted_log_density(self, observed: Floats, theta: Floats) -> float:
        """What a descent maximises. It differs from the log density only while kinks are rounded."""
        return self.log_density(observed, theta)

    def rounded(self) -> "Part":
        """The part with which a descent starts."""
        return self

    def sharpened(self, observed: Floats, theta: Floats) -> "Part":
        """The part for the next descent, after one that ended at θ."""
        return self


Parts = tuple[tuple[Ints, Part], ...]
"""Each part with its rows among all the readings."""
