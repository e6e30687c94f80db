"""log det G and ∂c/∂z for many pairs of times at once, from the Jacobian, so that no digits are squared away.

The matrices are tiny and the pairs are many, so the pairs run along the last axis of every array.
"""

from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Weights

# Values in one working array: the several that are in use then stay in the processor's cache.
_CACHED_VALUES = 2**15
_LEAST_PAIRS = 16


@dataclass(frozen=True)
class ScalarPairs:
    """A = W S at each of T times, for m outputs and p controls."""

    rows: Floats
    """A, as (p, m, T)."""
    weights: Floats
    """1/sd, as (m, T)."""
    correlation: Weights
    """Of the outputs at one time, with unit sd."""
    floor: Floats
    """(p, T): the least norm that a column is scaled by, so that round-off is not taken for information."""
    prior_sd: Floats
    """(p,), infinite without a prior."""
    tolerance: float
    whole: bool
    """Whether to return ∂c/∂z itself, or its norm."""

    @property
    def cost(self) -> float:
        """Rough seconds for one pair."""
        size, outputs, _ = self.rows.shape
        return float(1e-8 * outputs * size**2)

    def __call__(self, first: Ints, second: Ints) -> dict[str, Floats]:
        """Each quantity at the pairs of these indices of times, with the pairs along the first axis."""
        stride = max(_LEAST_PAIRS, _CACHED_VALUES // self.rows[..., 0].size)
        cuts = [slice(start, start + stride) for start in range(0, len(first), stride)]
        parts = [self._some(first[cut], second[cut]) for cut in cuts]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _some(self, first: Ints, second: Ints) -> dict[str, Floats]:
        def paired(values: Floats) -> Floats:
            return np.concatenate([values.take(first, -1), values.take(second, -1)], axis=-2)

        columns = paired(self.rows)
        floor = np.sqrt(self.floor.take(first, -1) ** 2 + self.floor.take(second, -1) ** 2)
        size, readings, count = columns.shape
        log_det, inverse = pseudo_inverse(columns, floor, self.tolerance)
        found = {"log_det": log_det}
        if len(priors := np.flatnonzero(np.isfinite(self.prior_sd))):
            ridge = np.zeros((size, len(priors), count))
            ridge[priors, np.arange(len(priors))] = 1 / self.prior_sd[priors, None]
            stacked = np.concatenate([columns, ridge], axis=1)
            found["log_det_posterior"], inverse = pseudo_inverse(stacked, floor, self.tolerance)
            inverse = inverse[:, :readings]
        if self.correlation.groups:
            by_output = inverse.reshape(2 * size, -1, count).swapaxes(0, 1)
            inverse = self.correlation.whiten_transpose(by_output).swapaxes(0, 1).reshape(inverse.shape)
        sensitivity = inverse * paired(self.weights)
        if self.whole:
            return found | {"estimate_sensitivity": np.ascontiguousarray(np.moveaxis(sensitivity, -1, 0))}
        return found | {"estimate_sensitivity_norm": np.sqrt(np.sum(sensitivity**2, axis=(0, 1)))}


def pseudo_inverse(columns: Floats, floor: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """log det AᵀA (pairs,) and A⁺ (p, N, pairs), of A given by its `columns` (p, N, pairs).

    With its columns scaled, A = QR by Gram–Schmidt, done twice, and A⁺ = R⁻¹Qᵀ. Both are NaN where the
    scaled A has a condition number, in the Frobenius norm, above 1/`tolerance`.
    """
    size, readings, count = columns.shape
    if readings < size:
        return np.full(count, np.nan), np.full(columns.shape, np.nan)
    scale = np.maximum(np.sqrt(np.einsum("pnk,pnk->pk", columns, columns)), floor)
    q, r = columns / scale[:, None], np.zeros((size, size, count))
    for j in range(size):
        for _ in range(2 if j else 0):
            along = np.einsum("ink,nk->ik", q[:j], q[j])
            q[j] -= np.einsum("ink,ik->nk", q[:j], along)
            r[j, :j] += along
        r[j, j] = np.sqrt(np.einsum("nk,nk->k", q[j], q[j]))
        q[j] /= r[j, j]
    for j in reversed(range(size)):
        if j + 1 < size:
            q[j] -= np.einsum("ink,ik->nk", q[j + 1 :], r[j + 1 :, j])
        q[j] /= r[j, j]
    regular = size * np.einsum("pnk,pnk->k", q, q) * tolerance**2 < 1
    scale = np.where(regular, scale, np.nan)
    q /= scale[:, None]
    return 2 * np.log(np.einsum("ppk->pk", r) * scale).sum(axis=0), q
