"""What a pair of times tells of many controls: the rank, the regularised ∂c/∂z and the posterior variance.

The controls are c = background + B v, for k variables v whose priors, where they have any, are N(0, I).
"""

from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Bools, Floats, Ints

# As in a fit, a control is determined if no more than this share of it lies in directions that are dropped.
_LEAK = 1e-4
# An eigenvalue this far below the largest has no correct digit.
_ROUND_OFF = 1e-15


@dataclass(frozen=True)
class Basis:
    """B, as far as a sweep needs it."""

    owner: Ints
    """(k,): variables with one owner, as a field's are, share one scale."""
    has_prior: Bools
    in_field: Bools
    metric: Floats
    """BᵀB, (k, k)."""
    field_metric: Floats
    """The same over the nodes of the fields with priors, or else of all fields, divided by their number."""
    outside: float
    """The mean prior variance at those nodes of the modes that B leaves out."""
    complete: bool


@dataclass(frozen=True)
class FieldPairs:
    """Each array is (T, rows, k). Only its product with its own transpose matters, so rows ≤ k."""

    plain: Floats
    """W S, on a basis that no prior has scaled."""
    rows: Floats
    """W S B."""
    pulls: Floats
    """R⁻¹ S B."""
    floor: Floats
    """(T, k): the least norm that a column is scaled by."""
    basis: Basis
    tolerance: float
    truncate: float | None

    @property
    def cost(self) -> float:
        """Rough seconds for one pair."""
        return pair_cost(*self.rows.shape[1:])

    def __call__(self, first: Ints, second: Ints) -> dict[str, Floats]:
        """Each quantity at the pairs of these indices of times."""
        found = [self._pair(sorted(pair)) for pair in zip(first, second, strict=True)]
        return {name: np.array([each[name] for each in found], dtype=float) for name in found[0]}

    def _pair(self, times: list[int]) -> dict[str, float]:
        basis, size = self.basis, len(self.basis.owner)
        floor = np.hypot(*self.floor[times])
        plain = self.plain[times].reshape(-1, size)
        plain_scale = self._scale(plain, floor, np.zeros(size, dtype=bool))
        cut = (self.truncate or self.tolerance) ** 2
        if priors := basis.has_prior.any():
            rows = self.rows[times].reshape(-1, size)
            scale = self._scale(rows, floor, basis.has_prior)
            spectrum = np.linalg.eigvalsh(_smaller_gram(plain / plain_scale)).astype(float)
            values, vectors = _posterior(rows / scale, basis.has_prior / scale**2, cut)
        else:
            scale = plain_scale
            spectrum, values, vectors = _leading(plain / scale, cut)
        rank = int(np.count_nonzero(spectrum > self.tolerance**2 * _top(spectrum)))
        regular = rank == size and basis.complete
        found = {
            "log_det": np.log(spectrum).sum() + 2 * np.log(plain_scale).sum() if regular else np.nan,
            "rank": rank,
            "kept": len(values),
        }
        directions = vectors / scale[:, None]
        seen = self.pulls[times].reshape(-1, size) @ directions / values
        norm = np.sqrt(np.vdot(directions.T @ basis.metric @ directions, seen.T @ seen))
        determined = self._determined(vectors)
        found["estimate_sensitivity_norm"] = norm if determined else np.nan
        if priors and basis.in_field.any():
            found["posterior_variance"] = self._variance(directions, values) if determined else np.nan
        return found

    def _scale(self, rows: Floats, floor: Floats, has_prior: Bools) -> Floats:
        """The column norms by which a fit judges the same matrix."""
        owner = self.basis.owner
        squares = (np.bincount(owner, np.einsum("ij,ij->j", rows, rows)) / np.bincount(owner))[owner]
        with_prior = np.sqrt(1 + squares * ~self.basis.in_field)
        scale = np.where(has_prior, with_prior, np.maximum(np.sqrt(squares), floor))
        return np.where(scale > 0, scale, 1)

    def _determined(self, vectors: Floats) -> bool:
        """Whether every variable is either regularised or within the directions that are kept."""
        basis = self.basis
        bare = vectors[~basis.has_prior & ~(basis.in_field & bool(self.truncate))]
        return bool(vectors.size and np.all(1 - np.einsum("ij,ij->i", bare, bare) < _LEAK**2))

    def _variance(self, directions: Floats, values: Floats) -> float:
        basis = self.basis
        shares = np.einsum("ij,ij->j", directions, basis.field_metric @ directions)
        # A direction that was left out has only its prior.
        partial = len(values) < len(directions) and basis.has_prior[basis.in_field].all()
        unseen = np.trace(basis.field_metric) - shares.sum() if partial else 0
        return float(shares @ (1 / values) + max(unseen, 0) + basis.outside)


def pair_cost(outputs: int, size: int) -> float:
    """Rough seconds for one pair: an eigendecomposition of the smaller side, and products with a metric."""
    side = min(2 * outputs, size)
    return 2e-4 + 6e-10 * side**3 + 1e-10 * side * size**2


def _top(spectrum: Floats) -> float:
    """The largest eigenvalue of a scaled Gramian, which is near 1 or above unless all is round-off."""
    return max(float(spectrum[-1]), 1e-6)


def _smaller_gram(matrix: Floats) -> Floats:
    return matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix


def _leading(matrix: Floats, cut: float) -> tuple[Floats, Floats, Floats]:
    """The eigenvalues of AᵀA, increasing; those above `cut` times the largest; and their vectors."""
    spectrum, vectors = np.linalg.eigh(_smaller_gram(matrix))
    kept = spectrum > cut * _top(spectrum)
    values, vectors = spectrum[kept], vectors[:, kept]
    is_wide = len(matrix) < matrix.shape[1]
    return spectrum, values, matrix.T @ vectors / np.sqrt(values) if is_wide else vectors


def _posterior(matrix: Floats, ridge: Floats, cut: float) -> tuple[Floats, Floats]:
    """Eigenpairs of AᵀA + diag(ridge). If that is AᵀA + I, those that no reading sees may be left out."""
    if np.all(ridge == 1):
        _, values, vectors = _leading(matrix, _ROUND_OFF)
        return values + 1, vectors
    values, vectors = np.linalg.eigh(matrix.T @ matrix + np.diag(ridge))
    kept = values > max(cut, _ROUND_OFF * values[-1])
    return values[kept], vectors[:, kept]
