"""Independent readings of one family, which may be censored."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri_exp

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.probability.families.counts import LEAST_MEAN
from fsmcli.probability.families.family import ABOVE, BELOW, MEAN, PARAMETERS, Family
from fsmcli.probability.full.part import Part, Root

# What a pivot keeps of its diagonal entry, where the information about a reading's parameters is singular.
_LEAST_PIVOT = 1e-12
# The expectations of this many readings are taken at once, which bounds the memory of the quadrature.
_BATCH = 2048
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Independent(Part):
    """Readings that are independent, and of which only the side is known beyond their limits (Tobin, 1958).

    An observed value below `lower` or above `upper` is censored. It then counts by the probability of that whole tail.
    """

    family: Family
    lower: Floats
    """(n,), and −∞ where there is no limit."""
    upper: Floats

    def log_density(self, observed: Floats, theta: Floats) -> float:
        return float(self._with_tails(self.family.log_density(observed, theta), observed, theta).sum())

    def fitted_log_density(self, observed: Floats, theta: Floats) -> float:
        return float(self._with_tails(self.family.fitted_log_density(observed, theta), observed, theta).sum())

    def score(self, observed: Floats, theta: Floats) -> Floats:
        scores = self.family.score(observed, theta)
        for rows, limit, side in self._censored(observed):
            scores[:, rows] = self.family.tail_score(limit, side, theta[:, rows])
        return _with_entries(scores, len(theta), axes=1)

    def value_score(self, observed: Floats, theta: Floats) -> Floats:
        return np.where((observed < self.lower) | (observed > self.upper), 0, self.family.value_score(observed, theta))

    def misfit(self, observed: Floats, theta: Floats) -> float:
        saturated = theta.copy()
        saturated[MEAN] = np.maximum(observed, LEAST_MEAN) if self.family.is_discrete else observed
        changes = self.family.log_density(observed, theta) - self.family.log_density(observed, saturated)
        return max(0.0, -float(self._with_tails(changes, observed, theta).sum()))

    def information(self, theta: Floats, count: int) -> "TriangularRoot":
        """With limits it is that of the values between them, and of the events of a value beyond each."""
        family = self.family.exact()
        matrices = np.empty((PARAMETERS, PARAMETERS, theta.shape[1]))
        has_limit = np.isfinite(self.lower) | np.isfinite(self.upper)
        for rows in _batches(~has_limit):
            matrices[:, :, rows] = family.information(theta[:, rows])
        for rows in _batches(has_limit):
            matrices[:, :, rows] = family.information_between(self.lower[rows], self.upper[rows], theta[:, rows])
        for limits, side in ((self.lower, BELOW), (self.upper, ABOVE)):
            for rows in _batches(np.isfinite(limits)):
                scores = family.tail_score(limits[rows], side, theta[:, rows])
                probability = np.exp(family.log_tail(limits[rows], side, theta[:, rows]))
                matrices[:, :, rows] += probability * scores * scores[:, None]
        return TriangularRoot(_with_entries(matrices, count, axes=2))

    def scoring(self, observed: Floats, theta: Floats, count: int, *, expected: bool) -> tuple[Root, Floats]:
        """In a descent, a censored reading of the cost c has the curvature of Gauss–Newton for a residual √(2 c)."""
        scores = self.score(observed, theta)
        if expected:
            root = self.information(theta, count)
        else:
            is_zero = self.family.is_discrete & (observed < self.lower) & (self.lower <= 1)  # The count `<1` is 0.
            matrices = self.family.curvature(np.where(is_zero, 0, observed), theta)
            for rows, limit, side in self._censored(np.where(is_zero, self.lower, observed)):
                cost = -self.family.log_tail(limit, side, theta[:, rows])
                own = scores[:PARAMETERS, rows]
                matrices[:, :, rows] = own / np.maximum(2 * cost, _TINY) * own[:, None]
            root = TriangularRoot(_with_entries(matrices, count, axes=2))
        return root, root.residual(scores[:count])

    def sample(self, theta: Floats, generator: np.random.Generator) -> Floats:
        return self.family.sample(theta, generator)

    def standardised(self, observed: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        """The randomised quantile residuals of Dunn and Smyth (1996)."""
        family = self.family
        value = observed
        if family.is_discrete:
            value = np.rint(observed)
        below = family.log_tail(value, BELOW, theta)
        above = family.log_tail(value, ABOVE, theta)
        if family.is_discrete:
            shares = _even_shares(len(value), generator)
            mass = family.log_density(value, theta)
            below = np.logaddexp(below, mass + np.log(shares))
            above = np.logaddexp(above, mass + np.log1p(-shares))
        residuals = np.sign(above - below) * ndtri_exp(np.minimum(below, above))
        for rows, limit, side in self._censored(observed):
            shares = _even_shares(len(limit), generator)
            residuals[rows] = -side * ndtri_exp(family.log_tail(limit, side, theta[:, rows]) + np.log(shares))
        return np.asarray(residuals)

    def sd(self, theta: Floats) -> Floats:
        return self.family.sd(theta)

    def take(self, rows: Bools) -> "Independent":
        return Independent(self.family.rounded(), self.lower[rows], self.upper[rows])

    def rounded(self) -> "Independent":
        return replace(self, family=self.family.rounded())

    def sharpened(self, observed: Floats, theta: Floats) -> "Independent":
        return replace(self, family=self.family.sharpened(observed, theta))

    def _censored(self, observed: Floats) -> Iterator[tuple[Bools, Floats, int]]:
        """For each side that has censored readings: their rows, their limits, and the side."""
        if (rows := observed < self.lower).any():
            yield rows, self.lower[rows], BELOW
        if (rows := observed > self.upper).any():
            yield rows, self.upper[rows], ABOVE

    def _with_tails(self, logs: Floats, observed: Floats, theta: Floats) -> Floats:
        """`logs`, in which the entries of censored readings have become the logarithms of their probabilities."""
        for rows, limit, side in self._censored(observed):
            logs[rows] = self.family.log_tail(limit, side, theta[:, rows])
        return logs


class TriangularRoot(Root):
    """The Cholesky factor of each independent reading's information. Only its first row involves the mean."""

    def __init__(self, matrices: Floats) -> None:
        """`matrices` are (K, K, n), and may be singular."""
        self._matrices = matrices
        self._factor = factor = np.zeros_like(matrices)
        self._inverse_pivots = np.zeros(matrices.shape[1:])
        for row in range(len(matrices)):
            rest = matrices[row, row:] - np.einsum("in,ijn->jn", factor[:row, row], factor[:row, row:])
            pivot = np.sqrt(np.maximum(rest[0], _LEAST_PIVOT * np.abs(matrices[row, row])))
            np.divide(1, pivot, out=self._inverse_pivots[row], where=pivot > 0)
            factor[row, row:] = rest * self._inverse_pivots[row]
            factor[row, row] = pivot

    def apply(self, changes: Floats) -> Floats:
        return np.asarray(np.einsum("ijn,jnk->ink", self._factor, changes))

    def transpose(self, residuals: Floats) -> Floats:
        return np.asarray(np.einsum("ijn,ink->jnk", self._factor, residuals))

    def residual(self, score: Floats) -> Floats:
        """The r for which Rᵀ r is the score. Both are (K, n)."""
        residual = np.zeros_like(score)
        for row in range(len(score)):
            earlier = np.einsum("in,in->n", self._factor[:row, row], residual[:row])
            residual[row] = (score[row] - earlier) * self._inverse_pivots[row]
        return residual

    def blocks(self) -> Floats:
        return self._matrices


def _even_shares(count: int, generator: np.random.Generator) -> Floats:
    """Uniform draws that are evenly spread, so that chance alone makes no reading look like an outlier."""
    return (generator.permutation(count) + 0.5) / count


def _with_entries(values: Floats, count: int, axes: int) -> Floats:
    """Cut to `count` entries of θ along the first axes, or filled up with zeros for those that no family has."""
    if count <= PARAMETERS:
        return values[(slice(count),) * axes]
    return np.pad(values, [(0, count - PARAMETERS)] * axes + [(0, 0)])


def _batches(chosen: Bools) -> Iterator[Ints]:
    rows = np.flatnonzero(chosen)
    for first in range(0, len(rows), _BATCH):
        yield rows[first : first + _BATCH]
