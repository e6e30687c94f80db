"""The leading eigenpairs of a positive semi-definite operator, by block Lanczos."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats, Progress, no_progress

# Two threads' worth of the tangent kernel, twice.
BLOCK = 64
# An eigenpair has converged when its residual is this share of its eigenvalue, or a tenth of the floor.
_RESIDUAL = 1e-4
# Columns whose Gram matrix is conditioned like this come out orthogonal to 1e-6, and a second pass mends that.
_CHOLESKY = 1e-10
_LABEL = "Leading directions"


@dataclass(frozen=True)
class Eigenpairs:
    values: Floats
    """Decreasing."""
    vectors: Floats
    """(size, rank), orthonormal."""
    remainder: float
    """An estimate of the largest eigenvalue that is left out."""
    converged: bool
    """False if `max_rank` ended the search."""


def leading_eigenpairs(
    product: Callable[[Floats], Floats],
    size: int,
    *,
    floor: float = 0.0,
    relative: float = 0.0,
    max_rank: int,
    start: Floats | None = None,
    progress: Progress = no_progress,
) -> Eigenpairs:
    """All pairs above max(floor, relative × the largest), from a space of at most `max_rank` vectors.

    With `start`, the result spans those columns and keeps every pair of the space, however small.
    """
    generator, limit = (np.random.default_rng(0), min(size, max(max_rank, 0 if start is None else start.shape[1])))
    basis, projected, used = np.empty((limit, size)), np.zeros((limit, limit)), 0
    pending = generator.standard_normal((size, BLOCK))
    if start is not None:
        pending = np.column_stack([start, pending[:, : BLOCK - start.shape[1] % BLOCK]])
    while True:
        block = _orthonormal(pending[:, : limit - used], basis[:used], generator)
        new, used = slice(used, used + block.shape[1]), used + block.shape[1]
        basis[new] = block.T
        pending = product(block)
        projected[:used, new] = basis[:used] @ pending
        pending = pending - basis[:used].T @ projected[:used, new]
        values, vectors = np.linalg.eigh(projected[:used, :used], "U")
        values, vectors = values[::-1], vectors[:, ::-1]
        threshold = max(floor, relative * values[0])
        wanted = int(np.count_nonzero(values > threshold))
        residuals = np.sqrt(np.abs(np.sum(vectors[new] * (pending.T @ pending @ vectors[new]), axis=0)))
        settled = np.all(residuals <= np.maximum(_RESIDUAL * values, floor / 10), where=values > threshold)
        # A value that repeats as often as the block is wide may repeat more often than the space can show.
        spans = values[:wanted][: max(0, wanted - BLOCK + 1)] - values[BLOCK - 1 : wanted]
        repeats = used < size and (
            np.any(spans <= 1e-8 * values[BLOCK - 1 : wanted]) and _fresh(product, basis[:used], generator) > threshold
        )
        converged = used == size or bool(settled and used - wanted >= BLOCK // 2 and not repeats)
        progress(_LABEL, limit if converged else used, limit)
        if converged or used == limit:
            break
    rank = wanted if start is None else used
    remainder = max(
        values[wanted] if wanted < used else 0.0, 0.0 if converged else np.linalg.norm(pending.T @ pending, 2) ** 0.5
    )
    return Eigenpairs(values[:rank], _rotated(basis, vectors[:, :rank]), float(remainder), converged)


def _orthonormal(block: Floats, basis: Floats, generator: np.random.Generator) -> Floats:
    """Orthonormal columns, in order, that are orthogonal to the rows of `basis`."""
    norms = np.linalg.norm(block, axis=0)
    block = block / np.where(norms > 0, norms, 1)
    for _ in range(2):  # the second pass removes what round-off lets back in
        block, triangle = _qr(block - basis.T @ (basis @ block))
        spent = np.abs(np.diag(triangle)) < 1e-10
        block[:, spent] = generator.standard_normal((len(block), np.count_nonzero(spent)))
    return _orthonormal(block, basis, generator) if spent.any() else block


def _qr(block: Floats) -> tuple[Floats, Floats]:
    """Through the Cholesky factor where the columns are far from dependent: matrix products are much quicker."""
    gram = block.T @ block
    least, largest = np.linalg.eigvalsh(gram)[[0, -1]]
    if least <= _CHOLESKY * largest:
        return np.linalg.qr(block)
    triangle = np.asarray(np.linalg.cholesky(gram, upper=True), float)
    return block @ np.linalg.inv(triangle), triangle


def _fresh(product: Callable[[Floats], Floats], basis: Floats, generator: np.random.Generator) -> float:
    """The size of the eigenvalues outside the space, from one random vector."""
    probe = _orthonormal(generator.standard_normal((basis.shape[1], 1)), basis, generator)
    image = product(probe)
    image = image - basis.T @ (basis @ image)
    return float(np.sum(image**2) / max(abs(np.sum(probe * image)), 1e-12 * np.linalg.norm(image), 1e-300))


def _rotated(basis: Floats, vectors: Floats) -> Floats:
    """basisᵀ @ vectors, written over the basis, which may be most of the memory in use."""
    used, rank = vectors.shape
    for first in range(0, basis.shape[1], 4096):
        columns = slice(first, first + 4096)
        basis[:rank, columns] = vectors.T @ basis[:used, columns]
    return basis[:rank].T
