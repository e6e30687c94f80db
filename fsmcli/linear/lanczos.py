"""The leading eigenpairs of a positive semi-definite operator M, by block Lanczos (Golub and Underwood 1977).

The Krylov space grows by one block at a time, with full reorthogonalisation and no restart. For its orthonormal
basis Q, the eigenpairs (θ, y) of QᵀMQ give the Ritz pairs (θ, Qy), which approximate those of M.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats, Progress, no_progress

BLOCK = 64
"""The number of vectors in a block: enough to fill two threads of the tangent kernel twice."""
# A Ritz pair has converged when its residual is this share of its eigenvalue, or a tenth of the floor.
_RESIDUAL_TOLERANCE = 1e-4
# Ritz values that differ by no more than this share count as one repeated eigenvalue.
_REPEAT_TOLERANCE = 1e-8
# A unit column that keeps less than this length after orthogonalisation adds no new direction.
_BREAKDOWN_LENGTH = 1e-10
# Cholesky QR needs this ratio of the least to the largest eigenvalue of the Gram matrix. The columns then come out
# orthogonal to 1e-6, and a second pass mends that.
_CHOLESKY_RATIO = 1e-10
# The basis is rotated this many entries at a time, which keeps the working copy small.
_ROTATION_BATCH = 4096
_PROGRESS_LABEL = "Leading directions"

Product = Callable[[Floats], Floats]
"""The operator M, applied to the columns of a (size, k) block."""


@dataclass(frozen=True)
class Eigenpairs:
    """The approximation M ≈ vectors diag(values) vectorsᵀ, and what it leaves out."""

    values: Floats
    """(rank,), decreasing."""
    vectors: Floats
    """(size, rank), orthonormal."""
    remainder: float
    """An estimate of the largest eigenvalue that is left out."""
    converged: bool
    """False if `max_rank` ended the search."""


def leading_eigenpairs(
    product: Product,
    size: int,
    *,
    floor: float = 0.0,
    relative: float = 0.0,
    max_rank: int,
    start: Floats | None = None,
    progress: Progress = no_progress,
) -> Eigenpairs:
    """All eigenpairs above max(floor, relative × the largest), from a space of at most `max_rank` vectors.

    With `start`, (size, k), the result spans those columns and keeps every Ritz pair of the space, however small.
    """
    if start is not None:
        max_rank = max(max_rank, start.shape[1])
    capacity = min(size, max_rank)
    space = _KrylovSpace(product, size, capacity, start)
    while True:
        space.extend()
        values, vectors = space.ritz_pairs()
        threshold = max(floor, relative * values[0])
        wanted = int(np.count_nonzero(values > threshold))
        if space.dimension == size:
            converged = True
        else:
            allowed_residuals = np.maximum(_RESIDUAL_TOLERANCE * values, floor / 10)
            accurate = bool(np.all(space.residual_norms(vectors) <= allowed_residuals, where=values > threshold))
            # Ritz values rise as the space grows. Half a block of them below the threshold shows that it was passed.
            oversampled = space.dimension - wanted >= BLOCK // 2
            misses_copies = _repeats_for_a_block(values[:wanted]) and space.eigenvalue_outside() > threshold
            converged = accurate and oversampled and not misses_copies
        progress(_PROGRESS_LABEL, capacity if converged else space.dimension, capacity)
        if converged or space.dimension == capacity:
            break

    remainder = values[wanted] if wanted < space.dimension else 0.0
    remainder = max(remainder, 0.0 if converged else space.residual_block_norm())
    rank = wanted if start is None else space.dimension
    return Eigenpairs(values[:rank], space.into_ritz_vectors(vectors[:, :rank]), float(remainder), converged)


def _repeats_for_a_block(values: Floats) -> bool:
    """Whether `BLOCK` of these decreasing values are equal.

    A Krylov space shows at most one block of copies of an eigenvalue, so the operator may have more of them.
    """
    lasts = values[BLOCK - 1 :]
    firsts = values[: len(lasts)]
    return bool(np.any(firsts - lasts <= _REPEAT_TOLERANCE * lasts))


class _KrylovSpace:
    """An orthonormal basis Q of a block Krylov space of M, and the projection QᵀMQ."""

    def __init__(self, product: Product, size: int, capacity: int, start: Floats | None) -> None:
        self.dimension = 0
        self._product = product
        self._generator = np.random.default_rng(0)
        # Qᵀ: each basis vector is a row, so that the part in use is contiguous.
        self._basis = np.empty((capacity, size))
        # Only the upper triangle of QᵀMQ is filled.
        self._projection = np.zeros((capacity, capacity))
        self._last_block = slice(0, 0)
        # The part of M × (the last block) that lies outside the space. The next block is made from it.
        self._residual_block = self._generator.standard_normal((size, BLOCK))
        if start is not None:
            padding = BLOCK - start.shape[1] % BLOCK
            self._residual_block = np.column_stack([start, self._residual_block[:, :padding]])

    def extend(self) -> None:
        """Add one block to the basis, at the cost of one product."""
        room = len(self._basis) - self.dimension
        block = self._orthonormalised(self._residual_block[:, :room])
        new = slice(self.dimension, self.dimension + block.shape[1])
        self._basis[new] = block.T
        self._last_block = new
        self.dimension = new.stop

        basis = self._basis[: self.dimension]
        image = self._product(block)
        self._projection[: self.dimension, new] = basis @ image
        self._residual_block = image - basis.T @ self._projection[: self.dimension, new]

    def ritz_pairs(self) -> tuple[Floats, Floats]:
        """The eigenvalues θ of QᵀMQ, decreasing, and its eigenvectors y as columns."""
        values, vectors = np.linalg.eigh(self._projection[: self.dimension, : self.dimension], "U")
        return values[::-1], vectors[:, ::-1]

    def residual_norms(self, vectors: Floats) -> Floats:
        """‖MQy − θQy‖ for each eigenvector y. Only the last block has an image outside the space."""
        last_rows = vectors[self._last_block]
        gram = self._residual_block.T @ self._residual_block
        return np.asarray(np.sqrt(np.abs(np.sum(last_rows * (gram @ last_rows), axis=0))))

    def residual_block_norm(self) -> float:
        """The 2-norm of the part of MQ that lies outside the space."""
        return float(np.linalg.norm(self._residual_block.T @ self._residual_block, 2) ** 0.5)

    def eigenvalue_outside(self) -> float:
        """An estimate ‖Mx‖² / xᵀMx of the largest eigenvalues outside the space, from one random x outside it."""
        basis = self._basis[: self.dimension]
        probe = self._orthonormalised(self._generator.standard_normal((basis.shape[1], 1)))
        image = self._product(probe)
        image = image - basis.T @ (basis @ image)
        # The two lower limits keep the quotient finite where the image is round-off or zero.
        rayleigh_quotient = max(abs(np.sum(probe * image)), 1e-12 * np.linalg.norm(image), 1e-300)
        return float(np.sum(image**2) / rayleigh_quotient)

    def into_ritz_vectors(self, vectors: Floats) -> Floats:
        """Q @ vectors. It overwrites the basis, which may be most of the memory in use."""
        rank = vectors.shape[1]
        for first in range(0, self._basis.shape[1], _ROTATION_BATCH):
            entries = slice(first, first + _ROTATION_BATCH)
            self._basis[:rank, entries] = vectors.T @ self._basis[: self.dimension, entries]
        return self._basis[:rank].T

    def _orthonormalised(self, block: Floats) -> Floats:
        """The columns made orthonormal, in order, and orthogonal to the space. Random ones replace dependent ones."""
        basis = self._basis[: self.dimension]
        norms = np.linalg.norm(block, axis=0)
        block = block / np.where(norms > 0, norms, 1)
        for _ in range(2):  # The second pass removes what round-off lets back in.
            block, triangle = _qr(block - basis.T @ (basis @ block))
            dependent = np.abs(np.diag(triangle)) < _BREAKDOWN_LENGTH
            block[:, dependent] = self._generator.standard_normal((len(block), np.count_nonzero(dependent)))
        if dependent.any():
            return self._orthonormalised(block)
        return block


def _qr(block: Floats) -> tuple[Floats, Floats]:
    """Q and R by Cholesky QR, which needs only matrix products, or by Householder QR for nearly dependent columns."""
    gram = block.T @ block
    eigenvalues = np.linalg.eigvalsh(gram)
    if eigenvalues[0] <= _CHOLESKY_RATIO * eigenvalues[-1]:
        return np.linalg.qr(block)
    triangle = np.asarray(np.linalg.cholesky(gram, upper=True), float)
    return block @ np.linalg.inv(triangle), triangle
