"""The precision P = AᵀA + (priors) of a linearised problem, scaled and diagonalised."""

from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Bools, Floats, Progress, no_progress
from fsmcli.linear.jacobian import WhitenedJacobian, fits_dense
from fsmcli.linear.lanczos import BLOCK, leading_eigenpairs

# A scaled singular value below this share of the largest counts as zero.
_RANK_TOLERANCE = 1e-7
GRAM_TOLERANCE = 1e-6
"""The same where the matrix is squared first, which halves its digits."""
# Data that add less than this to a prior's unit precision are left out of a low-rank factor.
_NEGLIGIBLE = 1e-2
_FACTOR_BYTES = 6e8
_MOST_RANK = 3000


@dataclass(frozen=True)
class Spectrum:
    """D⁻¹ P D⁻¹ ≈ V diag(values) Vᵀ + rest (I − V Vᵀ), with D = diag(scale)."""

    scale: Floats
    vectors: Floats
    """V, (p, rank)."""
    values: Floats
    """Decreasing and positive."""
    rest: float = 0.0
    """1 where the directions left out have only their priors; 0 where nothing determines them."""
    remainder: float | None = None
    """For a low-rank factor, the largest eigenvalue of the data's part that it leaves out."""
    converged: bool = True
    dropped: Floats | None = None
    """The eigenvalues that were found and are not kept, if all were found."""
    free: Bools | bool = True
    """The controls that may move. Only a spectrum with a `rest` needs to be told."""

    def solve(self, gradients: Floats, damping: float = 0.0) -> Floats:
        """(P + damping D²)⁻¹ @ gradients, (p, k), within the directions that are determined."""
        inverse = (self.free / self.scale)[:, None]
        scaled, outside = gradients * inverse, self.rest and 1 / (self.rest + damping)
        inside = (1 / (self.values + damping) - outside)[:, None] * (self.vectors.T @ scaled)
        return (self.vectors @ inside + outside * scaled) * inverse


def memory_needed(rows: int, columns: int) -> float:
    """Bytes for a Jacobian of this shape and its decomposition, with their working copies."""
    if fits_dense(rows, columns):
        return 8.0 * (3 * rows * columns + 3 * min(rows, columns) * columns)
    return min(_FACTOR_BYTES, 8.0 * columns**2) + 8.0 * BLOCK * (3 * rows + 6 * columns)


def rank_tolerance(accuracy: float) -> float:
    return max(_RANK_TOLERANCE, 10 * accuracy)


def decompose(
    jacobian: WhitenedJacobian,
    accuracy: float,
    *,
    truncate: float | None = None,
    scale: Floats | None = None,
    free: Bools | None = None,
    progress: Progress = no_progress,
) -> Spectrum:
    """By SVD, eigendecomposition or Lanczos, as the size allows. Controls outside `free` are held fixed."""
    rows, size = jacobian.shape
    scale = jacobian.scale if scale is None else scale
    inverse = 1 / scale if free is None else free / scale
    has_prior, tolerance = jacobian.prior.has_prior, rank_tolerance(accuracy)
    ridge = has_prior * inverse**2
    if jacobian.small:
        stacked = jacobian.matrix * inverse
        if has_prior.any():
            stacked = np.vstack([stacked, np.diag(np.sqrt(ridge))[has_prior]])
        singular, right = np.linalg.svd(np.linalg.qr(stacked, "r") if rows > 50 * size else stacked, False)[1:]
        return _kept(scale, singular**2, right.T, truncate or tolerance, bool(has_prior.any()), 1e-28)

    tolerance = max(tolerance, GRAM_TOLERANCE)
    # A sharp truncation keeps few directions, and Lanczos finds those sooner than a full decomposition.
    whole = jacobian.dense and (size <= _MOST_RANK or not has_prior.any() or bool(np.all(ridge == 1)))
    if not whole or (truncate and rows > size // 4):
        most = size // 3 if whole else min(_MOST_RANK, int(_FACTOR_BYTES / (8 * size)))
        factor = _low_rank(jacobian, scale, inverse, truncate or tolerance, most, progress)
        if factor.converged or not whole:
            return factor
    matrix = jacobian.matrix * inverse
    if rows < size and (np.all(ridge == 1) or not has_prior.any()):
        values, left = _eigen(matrix @ matrix.T)
        wide = _kept(scale, values, left, truncate or tolerance, False, 0)
        rest = float(has_prior.any())
        vectors = matrix.T @ (wide.vectors / np.sqrt(wide.values))
        return Spectrum(scale, vectors, wide.values + rest, rest, dropped=wide.dropped)
    precision = matrix.T @ matrix
    del matrix
    precision[np.diag_indices(size)] += ridge
    return _kept(scale, *_eigen(precision), truncate or tolerance, bool(has_prior.any()), 1e-15)


def _eigen(matrix: Floats) -> tuple[Floats, Floats]:
    from scipy.linalg import eigh

    values, vectors = eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def _kept(scale: Floats, values: Floats, vectors: Floats, cut: float, priors: bool, round_off: float) -> Spectrum:
    """With priors, a direction is judged against their unit precision, not against the best data."""
    least = max(cut**2, round_off * values[0]) if priors else cut**2 * max(values[0], 1e-6)
    rank = int(np.count_nonzero(values > least))
    return Spectrum(scale, np.ascontiguousarray(vectors[:, :rank]), values[:rank], dropped=values[rank:])


def _low_rank(
    jacobian: WhitenedJacobian, scale: Floats, inverse: Floats, cut: float, most: int, progress: Progress
) -> Spectrum:
    controls, has_prior = jacobian.prior.controls, jacobian.prior.has_prior
    ridge = has_prior * inverse**2
    # Where every field has a prior, the precision is the identity plus a matrix of low rank.
    rest = float(has_prior.any() and has_prior[controls.in_field].all())
    free = inverse > 0
    others = np.flatnonzero(free & (ridge != 1)) if rest else np.empty(0, dtype=int)
    shift = (free * (ridge - rest))[:, None]

    def product(block: Floats) -> Floats:
        return inverse[:, None] * jacobian.transpose(jacobian.apply(inverse[:, None] * block)) + shift * block

    start = np.zeros((len(scale), len(others)))
    start[others, np.arange(len(others))] = 1
    pairs = leading_eigenpairs(
        product,
        len(scale),
        floor=rest * _NEGLIGIBLE,
        relative=0.0 if rest else cut**2,
        max_rank=most,
        start=start if len(others) else None,
        progress=progress,
    )
    values = np.maximum(pairs.values + rest, cut**2 * rest)
    return Spectrum(scale, pairs.vectors, values, rest, pairs.remainder, pairs.converged, free=free)
