"""log det G and ∂c/∂z at many pairs of times, for a few scalar controls.

The matrices are tiny and the pairs are many, so the pairs run along the last axis of every array.
"""

from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.linear.rank import has_full_rank, rank_tolerance
from fsmcli.placement.pairs.sensitivities import WeightedSensitivities
from fsmcli.placement.pairs.series import SeriesPairs
from fsmcli.probability.weights import Weights

# Values in one working array: the several that are in use then stay in the processor's cache.
_BATCH_VALUES = 2**15
# With fewer pairs in a batch, the cost of each NumPy call would outweigh the gain from the cache.
_MIN_BATCH_PAIRS = 16
# The measured time of one pair, for each output and each entry of G.
_SECONDS_PER_ENTRY = 1e-8


@dataclass(frozen=True)
class ScalarPairs:
    """Evaluates pairs out of T times, for m outputs and p scalar controls.

    For the weighted sensitivities A = W S of both times, (2m, p), the Fisher information is G = AᵀA, and
    ∂c/∂z = G⁻¹ Sᵀ R⁻¹ = A⁺ W (Ahmed, San, Lakshmivarahan and Lewis 2023). Both come from a QR factorisation of A,
    since forming G would halve the digits. A prior adds one row to A.
    """

    weighted_sensitivities: Floats
    """W S, as (p, K m, T)."""
    slopes: Floats
    """∂r/∂z of each row, which for Gaussian noise is 1/sd, as (K, m, T)."""
    correlation: Weights
    """The noise of the outputs at one time, with unit sd."""
    least_scale: Floats
    """(p, T): the least norm that a column is scaled by, so that round-off is not taken for information."""
    prior_sd: Floats
    """(p,), infinite without a prior."""
    tolerance: float
    """The rank tolerance."""
    norm_only: bool
    """Whether to return the Frobenius norm of ∂c/∂z in place of the matrix."""
    series: SeriesPairs | None
    series_changes: Floats

    @classmethod
    def of(cls, sensitivities: WeightedSensitivities, *, norm_only: bool) -> "ScalarPairs":
        """This runs the tangent model once for each control."""
        problem = sensitivities.problem
        pieces = list(sensitivities.along(np.eye(problem.controls.size)))
        weighted = np.concatenate([values for _, values, _ in pieces])
        return cls(
            weighted_sensitivities=np.ascontiguousarray(weighted.T),
            slopes=np.ascontiguousarray(np.moveaxis(sensitivities.slopes, 0, -1)),
            correlation=sensitivities.correlation,
            least_scale=np.ascontiguousarray(sensitivities.least_scale.T),
            prior_sd=np.sqrt(problem.prior.prior_variance(problem.control)),
            tolerance=rank_tolerance(problem.model.accuracy),
            norm_only=norm_only,
            series=sensitivities.series,
            series_changes=np.concatenate([changes for _, _, changes in pieces]),
        )

    @property
    def seconds_per_pair(self) -> float:
        """A rough estimate."""
        size, outputs, _ = self.weighted_sensitivities.shape
        return float(_SECONDS_PER_ENTRY * outputs * size**2)

    def __call__(self, first: Ints, second: Ints) -> dict[str, Floats]:
        """Each quantity by name, at the pairs of these indices of times, with the pairs along the first axis."""
        size, outputs, _ = self.weighted_sensitivities.shape
        batch_size = max(_MIN_BATCH_PAIRS, _BATCH_VALUES // (size * outputs))
        batches = []
        for start in range(0, len(first), batch_size):
            batch = slice(start, start + batch_size)
            batches.append(self._evaluate(first[batch], second[batch]))
        return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}

    def _evaluate(self, first: Ints, second: Ints) -> dict[str, Floats]:
        columns = _at_both_times(self.weighted_sensitivities, first, second)
        least_scale = np.sqrt(self.least_scale.take(first, -1) ** 2 + self.least_scale.take(second, -1) ** 2)
        size, readings, pairs = columns.shape
        if self.series is not None:
            series_rows, series_root = self.series.whiten(self.series_changes, first, second)
            columns = np.concatenate([columns, series_rows.T], axis=1)
        log_det, inverse = pseudo_inverse(columns, least_scale, self.tolerance)
        quantities = {"log_det": log_det}

        with_prior = np.flatnonzero(np.isfinite(self.prior_sd))
        if len(with_prior):
            prior_rows = np.zeros((size, len(with_prior), pairs))
            prior_rows[with_prior, np.arange(len(with_prior))] = 1 / self.prior_sd[with_prior, None]
            stacked = np.concatenate([columns, prior_rows], axis=1)
            log_det_posterior, inverse = pseudo_inverse(stacked, least_scale, self.tolerance)
            quantities["log_det_posterior"] = log_det_posterior
        of_series = inverse[:, readings:]
        inverse = inverse[:, :readings]

        # A⁺ W, where W divides each reading by its sd and then removes the correlation of the outputs at one time.
        if self.correlation.groups:
            by_output = inverse.reshape(2 * size, -1, pairs).swapaxes(0, 1)
            by_output = self.correlation.whiten_transpose(by_output)
            inverse = by_output.swapaxes(0, 1).reshape(inverse.shape)
        depth, outputs, _ = self.slopes.shape
        by_row = inverse * _at_both_times(self.slopes.reshape(depth * outputs, -1), first, second)
        sensitivity = by_row
        if depth > 1:
            sensitivity = by_row.reshape(size, 2, depth, outputs, pairs).sum(axis=2).reshape(size, -1, pairs)
        if self.series is not None:
            in_series = np.append(self.series.outputs, outputs + self.series.outputs)
            sensitivity[:, in_series] = series_root.by_observed(of_series.T).T
        if self.norm_only:
            quantities["estimate_sensitivity_norm"] = np.sqrt(np.sum(sensitivity**2, axis=(0, 1)))
        else:
            quantities["estimate_sensitivity"] = np.ascontiguousarray(np.moveaxis(sensitivity, -1, 0))
        return quantities


def _at_both_times(values: Floats, first: Ints, second: Ints) -> Floats:
    """(…, m, T) → (…, 2m, pairs): the outputs at the first time of each pair, and then those at the second."""
    return np.concatenate([values.take(first, -1), values.take(second, -1)], axis=-2)


def pseudo_inverse(columns: Floats, least_scale: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """log det AᵀA, (pairs,), and A⁺, (p, N, pairs), of the matrices A with these `columns`, (p, N, pairs).

    With its columns scaled, A = QR and A⁺ = R⁻¹Qᵀ. Both results are NaN where the scaled A lacks full rank.
    """
    size, readings, pairs = columns.shape
    if readings < size:
        return np.full(pairs, np.nan), np.full(columns.shape, np.nan)
    scale = np.maximum(np.sqrt(np.einsum("pnk,pnk->pk", columns, columns)), least_scale)
    # This one array holds the scaled Aᵀ, then Qᵀ, and at last R⁻¹Qᵀ.
    inverse = columns / scale[:, None]
    triangle = _gram_schmidt(inverse)
    _back_substitute(triangle, inverse)
    full_rank = has_full_rank(np.einsum("pnk,pnk->k", inverse, inverse), size, tolerance)
    scale = np.where(full_rank, scale, np.nan)
    inverse /= scale[:, None]
    log_det = 2 * np.log(np.einsum("ppk->pk", triangle) * scale).sum(axis=0)
    return log_det, inverse


def _gram_schmidt(columns: Floats) -> Floats:
    """Make the `columns`, (p, N, pairs), orthonormal in place, and return Rᵀ, (p, p, pairs).

    This is classical Gram–Schmidt with one reorthogonalisation, which keeps Q orthogonal to round-off.
    """
    size, _, pairs = columns.shape
    triangle = np.zeros((size, size, pairs))
    for j in range(size):
        if j > 0:
            for _ in range(2):
                projections = np.einsum("ink,nk->ik", columns[:j], columns[j])
                columns[j] -= np.einsum("ink,ik->nk", columns[:j], projections)
                triangle[j, :j] += projections
        triangle[j, j] = np.sqrt(np.einsum("nk,nk->k", columns[j], columns[j]))
        columns[j] /= triangle[j, j]
    return triangle


def _back_substitute(triangle: Floats, rows: Floats) -> None:
    """Replace `rows`, (p, N, pairs), with R⁻¹ @ rows, where `triangle` is Rᵀ."""
    size = len(rows)
    for j in reversed(range(size)):
        if j + 1 < size:
            rows[j] -= np.einsum("ink,ik->nk", rows[j + 1 :], triangle[j + 1 :, j])
        rows[j] /= triangle[j, j]
