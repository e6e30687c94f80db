"""A basis of the whitened variables that keeps, of a large unknown, only the directions that readings inform."""

import numpy as np

from fsmcli.hints import Bools, Floats, Progress
from fsmcli.interfaces import Controls
from fsmcli.linear.jacobian import WhitenedJacobian
from fsmcli.linear.lanczos import leading_eigenpairs

LEAST_RANK = 32
"""An unknown with no more entries than this is kept whole, and a larger one may have at least this many columns."""
# A direction is dropped if all the readings together add less than this share to its prior's information,
_NEGLIGIBLE = 1e-2
# or, without a prior, less than this share of what they add to the best informed direction.
_NEGLIGIBLE_WITHOUT_PRIOR = 1e-8


def large_unknowns(controls: Controls) -> list[bool]:
    """For each unknown, whether an informed basis truncates it."""
    return [unknown.size > LEAST_RANK for unknown in controls.unknowns]


def informed_basis(jacobian: WhitenedJacobian, max_rank: int, gradients: Floats | None, progress: Progress) -> Floats:
    """An orthonormal basis, (p, r), of the likelihood-informed subspace (Cui et al. 2014). No column mixes unknowns.

    The subspace is spanned by the leading eigenvectors of AᵀA within the large unknowns, which share `max_rank` of
    them. It also holds `gradients`, (q, p), so that the variances of those q functions of the control are right.
    """
    prior = jacobian.prior
    controls = prior.controls
    is_large = large_unknowns(controls)
    in_large = controls.spread(is_large) > 0
    rank = max(max_rank // sum(is_large), LEAST_RANK)
    # The constant keeps a direction for an unknown about which the readings say next to nothing.
    constant = in_large.astype(float)[:, None]
    spanning = [_leading_eigenvectors(jacobian, in_large, rank, progress), constant]
    if gradients is not None:
        spanning.append(prior.transpose(jacobian.control, gradients.T))
    directions = np.hstack(spanning)

    blocks = []
    for unknown, truncated in zip(controls.unknowns, is_large, strict=True):
        if truncated:
            blocks.append(np.linalg.qr(directions[unknown.span]).Q)
        else:
            blocks.append(np.eye(unknown.size))
    return _block_diagonal(blocks)


def _leading_eigenvectors(jacobian: WhitenedJacobian, in_large: Bools, max_rank: int, progress: Progress) -> Floats:
    """Those of AᵀA, with the other controls held fixed. They come from tangent and adjoint runs alone."""
    prior = jacobian.prior
    weights = jacobian.weights
    linearization = jacobian.linearization
    mask = in_large.astype(float)[:, None]

    def product(vectors: Floats) -> Floats:
        control_changes = prior.apply(jacobian.control, mask * vectors)
        whitened = weights.whiten(linearization.apply(control_changes))
        gradients = linearization.transpose(weights.whiten_transpose(whitened))
        return np.asarray(mask * prior.transpose(jacobian.control, gradients))

    if prior.has_prior[in_large].all():
        floor = _NEGLIGIBLE
        relative = 0.0
    else:
        floor = 0.0
        relative = _NEGLIGIBLE_WITHOUT_PRIOR
    pairs = leading_eigenpairs(product, len(mask), floor=floor, relative=relative, max_rank=max_rank, progress=progress)
    return pairs.vectors


def _block_diagonal(blocks: list[Floats]) -> Floats:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))
