"""Products and factorisations of stacks of small matrices, one block for each candidate."""

import numpy as np

from fsmcli.hints import Floats, Ints


def multiply(blocks: Floats, matrix: Floats) -> Floats:
    """blocks @ matrix, (n, b, r) by (r, k), as one large product."""
    product = blocks.reshape(-1, blocks.shape[2]) @ matrix
    return product.reshape(*blocks.shape[:2], matrix.shape[1])


def gather(rows: Floats, owner: Ints, candidates: int, height: int | None = None) -> Floats:
    """Rows (n, r) in a block for each owner, (candidates, height, r), which is padded with rows of zeros."""
    sizes = np.bincount(owner, minlength=candidates)
    blocks = np.zeros((candidates, sizes.max() if height is None else height, rows.shape[1]))
    blocks[np.arange(blocks.shape[1]) < sizes[:, None]] = rows[np.argsort(owner, kind="stable")]
    return blocks


def triangular_factor(rows: Floats) -> Floats:
    """The triangular R with RᵀR = rowsᵀ rows, from a QR factorisation."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def inverse_root(rows: Floats) -> Floats:
    """L with L Lᵀ = (rowsᵀ rows)⁻¹. The longest rows go first, which keeps the digits of the short ones."""
    order = np.argsort(-np.linalg.norm(rows, axis=1), kind="stable")
    return np.asarray(np.linalg.inv(triangular_factor(rows[order])))
