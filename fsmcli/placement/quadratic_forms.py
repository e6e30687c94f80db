"""The matrices A F Fᵀ Aᵀ of all the candidates, kept up to date while a search changes F."""

from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats
from fsmcli.placement.blocks import multiply

# A change counts as of low rank if the probes miss less than this share of the largest norm so far.
_ROUND_OFF = 1e-11
# Updated forms are recomputed once they have shrunk by this factor, before they lose too many digits.
_SHRINKAGE = 1e-5
# An update is quicker than a direct product if F has at least this many columns for each probe.
_COLUMNS_PER_PROBE = 4
# A direct product takes the candidates in batches of this many entries, which keeps the working copy small.
_BATCH_ENTRIES = 2**20
# For blocks up to these sizes einsum is quicker than matmul, which makes one BLAS call for each block.
_EINSUM_ROWS_DIRECT = 3
_EINSUM_ROWS_UPDATE = 2


@dataclass(frozen=True, eq=False)
class _Latest:
    """The last result in a series of factors."""

    matrix: Floats
    """F Fᵀ."""
    forms: Floats
    largest_norm: float
    """The largest norm of F Fᵀ since the forms were computed directly. Their round-off is in proportion to it."""


class QuadraticForms:
    """A F Fᵀ Aᵀ, (n, b, b), for the rows A (n, b, r) of every candidate.

    With F Fᵀ = M⁻¹ this is the variance function of the design. An exchange of candidates changes F Fᵀ by a matrix
    of low rank. A randomised range finder (Halko, Martinsson and Tropp 2011) recovers that change, and the forms
    are then updated in O(n b² r) operations, where a direct product takes O(n b r²).
    """

    def __init__(self, rows: Floats) -> None:
        self._rows = rows
        self._latest: dict[str, _Latest] = {}
        _, readings, coordinates = rows.shape
        # An exchange swaps one candidate for another, and each changes the rank by twice its rows at most.
        self._probes = np.random.default_rng(0).standard_normal((coordinates, 4 * readings + 2))

    def __call__(self, series: str, factor: Floats) -> Floats:
        """The forms for `factor`, by an update of the last ones of this `series` if that is accurate."""
        if factor.shape[1] < _COLUMNS_PER_PROBE * self._probes.shape[1]:
            return self._direct(factor)
        matrix = factor @ factor.T
        norm = float(np.linalg.norm(matrix))
        latest = None
        if series in self._latest:
            latest = self._updated(self._latest[series], matrix, norm)
        if latest is None:
            latest = _Latest(matrix, self._direct(factor), norm)
        self._latest[series] = latest
        return latest.forms

    def _updated(self, previous: _Latest, matrix: Floats, norm: float) -> _Latest | None:
        change = matrix - previous.matrix
        basis = np.linalg.qr(change @ self._probes).Q
        core = basis.T @ change @ basis
        missed = np.linalg.norm(change - basis @ core @ basis.T)
        keeps_digits = norm > _SHRINKAGE * previous.largest_norm
        is_low_rank = missed < _ROUND_OFF * previous.largest_norm
        if not (keeps_digits and is_low_rank):
            return None
        projected = multiply(self._rows, basis)
        forms = previous.forms + _outer_products(multiply(projected, core), projected, _EINSUM_ROWS_UPDATE)
        return _Latest(matrix, forms, max(previous.largest_norm, norm))

    def _direct(self, factor: Floats) -> Floats:
        batches = min(len(self._rows), 1 + self._rows.size // _BATCH_ENTRIES)
        forms = []
        for rows in np.array_split(self._rows, batches):
            projected = multiply(rows, factor)
            forms.append(_outer_products(projected, projected, _EINSUM_ROWS_DIRECT))
        return np.concatenate(forms)


def _outer_products(left: Floats, right: Floats, einsum_rows: int) -> Floats:
    """left @ rightᵀ, block by block."""
    if left.shape[1] <= einsum_rows:
        return np.asarray(np.einsum("nik,njk->nij", left, right))
    return left @ right.swapaxes(1, 2)
