"""Gaussian readings with a covariance that the spec gives, as a part of a full likelihood."""

from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.probability.families.family import MEAN
from fsmcli.probability.full.part import Part, Root
from fsmcli.probability.weights import Weights


@dataclass(frozen=True, eq=False)
class FixedCovariance(Part):
    """z ~ N(m, R), where R is constant and `weights` is the root of its inverse."""

    weights: Weights

    def log_density(self, observed: Floats, theta: Floats) -> float:
        return -self.misfit(observed, theta) - self.weights.log_normaliser()

    def score(self, observed: Floats, theta: Floats) -> Floats:
        scores = np.zeros_like(theta)
        scores[MEAN] = -self.value_score(observed, theta)
        return scores

    def value_score(self, observed: Floats, theta: Floats) -> Floats:
        return -self.weights.whiten_transpose(self._whitened(observed, theta))

    def misfit(self, observed: Floats, theta: Floats) -> float:
        return float(np.sum(self._whitened(observed, theta) ** 2)) / 2

    def information(self, theta: Floats, count: int) -> Root:
        return _MeanRoot(self.weights, count)

    def scoring(self, observed: Floats, theta: Floats, count: int, *, expected: bool) -> tuple[Root, Floats]:
        root = self.information(theta, count)
        return root, root.apply((observed - theta[:count])[:, :, None])[:, :, 0]

    def sample(self, theta: Floats, generator: np.random.Generator) -> Floats:
        return np.asarray(theta[MEAN] + self.weights.colour(generator.standard_normal(len(self.weights.sd))))

    def standardised(self, observed: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        return self._whitened(observed, theta)

    def sd(self, theta: Floats) -> Floats:
        return self.weights.sd

    def take(self, rows: Bools) -> "FixedCovariance":
        return FixedCovariance(Weights(self.weights.sd[rows]))

    def _whitened(self, observed: Floats, theta: Floats) -> Floats:
        return self.weights.whiten(observed - theta[MEAN])


@dataclass(frozen=True, eq=False)
class _MeanRoot(Root):
    """The root of readings that tell of their means alone."""

    weights: Weights
    count: int

    def apply(self, changes: Floats) -> Floats:
        return self._padded(self.weights.whiten(changes[MEAN]))

    def transpose(self, residuals: Floats) -> Floats:
        return self._padded(self.weights.whiten_transpose(residuals[MEAN]))

    def blocks(self) -> Floats:
        return self._padded(self._padded(self.weights.precision()))

    def mean_effects(self, residuals: Floats) -> Floats:
        return self.weights.leverage_terms(residuals[MEAN])

    def _padded(self, of_means: Floats) -> Floats:
        padded = np.zeros((self.count, *of_means.shape))
        padded[MEAN] = of_means
        return padded
