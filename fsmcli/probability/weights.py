"""The weights that turn readings into independent ones of unit variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.probability.series import Series

Correlated = tuple[Ints, Floats]
"""Sets of correlated rows, (sets, size), and the Cholesky factor of the correlation that they share, (size, size)."""


@dataclass(frozen=True, eq=False)
class Weights:
    """A root W of the Fisher information that N readings have about their own predictions.

    For Gaussian noise of covariance R, WᵀW = R⁻¹. Here W = C⁻¹ diag(1 / sd), where C Cᵀ is the correlation matrix,
    which is block diagonal.
    """

    sd: Floats
    """(N,). A reading that cannot be used has an sd of exactly 0, and gets the weight 0, never infinity."""
    groups: tuple[Correlated, ...] = ()

    @property
    def rows(self) -> int:
        """The number of rows of W."""
        return len(self.sd)

    @property
    def ties_conditions(self) -> bool:
        """Whether W mixes the readings of different conditions."""
        return False

    @property
    def usable(self) -> Bools:
        return self.sd > 0

    @property
    def series(self) -> Series | None:
        """The readings whose noise is correlated in time or in space. Only a full likelihood has any."""
        return None

    @property
    def is_correlated(self) -> bool:
        return bool(self.groups) or self.series is not None

    def without_series(self) -> "Weights":
        """The weights under which the readings of the series count for nothing."""
        if self.series is None:
            return self
        sd = self.sd.copy()
        sd[self.series.layout.rows] = 0
        return replace(self, sd=sd)

    def whiten(self, values: Floats) -> Floats:
        """W @ values, for (N,) or (N, k)."""
        scaled = (values.T * self._inverse_sd).T
        return _multiply_in_place(self._inverse_factors, scaled)

    def in_noise_units(self, predictions: Floats) -> Floats:
        """How large the predictions are beside their noise."""
        return self.whiten(predictions)

    def whiten_transpose(self, values: Floats) -> Floats:
        """Wᵀ @ values, for (N,) or (N, k)."""
        transposed = [(rows, inverse.T) for rows, inverse in self._inverse_factors]
        mixed = _multiply_in_place(transposed, values.copy())
        return (mixed.T * self._inverse_sd).T

    def by_observed(self, residuals: Floats) -> Floats:
        """(∂r/∂z)ᵀ @ residuals, (rows, k) → (N, k), for the working residual r and the observed values z."""
        return self.whiten_transpose(residuals)

    def leverage_terms(self, changes: Floats) -> Floats:
        """For whitened changes along k directions of unit variance, each one's part of each leverage, (N, k)."""
        if not self.groups:
            return changes**2
        return self.colour(changes) * self.whiten_transpose(changes)

    def own_factors(self) -> tuple[Floats, Floats]:
        """Each reading's own block of W, (K, K, N), and of ∂r/∂z, (K, N), before any correlation is removed."""
        return self._inverse_sd[None, None], self._inverse_sd[None]

    def of_means(self) -> "Weights":
        """The weights of Gaussian noise that has this size and these groups, and no series and no parameter."""
        return self

    def log_normaliser(self) -> float:
        """½ log det 2πR, which the log density of Gaussian noise has beside −½ χ²."""
        of_groups = sum(len(rows) * np.log(np.diag(factor)).sum() for rows, factor in self.groups)
        return float(np.log(np.sqrt(2 * np.pi) * self.sd).sum() + of_groups)

    def colour(self, normal: Floats) -> Floats:
        """W⁻¹ @ normal, for (N,) or (N, k). Independent standard normal draws become a draw from N(0, R)."""
        return (self.sd * _multiply_in_place(self.groups, normal.copy()).T).T

    def precision(self) -> Floats:
        """The diagonal of WᵀW."""
        diagonal = self._inverse_sd**2
        for rows, inverse in self._inverse_factors:
            diagonal[rows] *= np.sum(inverse**2, axis=0)
        return diagonal

    def join(self, other: "Weights") -> "Weights":
        """The weights of these readings followed by others that are independent of them."""
        shifted = tuple((rows + len(self.sd), factor) for rows, factor in other.groups)
        return Weights(np.concatenate([self.sd, other.sd]), self.groups + shifted)

    @cached_property
    def _inverse_sd(self) -> Floats:
        return np.divide(1.0, self.sd, out=np.zeros_like(self.sd), where=self.usable)

    @cached_property
    def _inverse_factors(self) -> list[Correlated]:
        return [(rows, np.linalg.inv(factor).astype(float)) for rows, factor in self.groups]


def _multiply_in_place(blocks: Sequence[Correlated], values: Floats) -> Floats:
    """Multiply each set of rows by its block of a block-diagonal matrix."""
    for rows, matrix in blocks:
        values[rows] = np.einsum("ij,gj...->gi...", matrix, values[rows], optimize=True)
    return values
