"""The Cholesky factor of the correlation of series, at a cost that is linear in their length."""

from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats, Ints
from fsmcli.machine import require_memory
from fsmcli.probability.grouping import run_numbers
from fsmcli.probability.series import Series

# Beyond this many correlation times, a correlation is below round-off.
_MEMORY = 40.0
# A matrix of up to this size, or with more than this share of its entries in one triangle, is treated as dense.
_SMALL = 250
_DENSE_SHARE = 0.15
# What is held at once for each entry of a dense and of a sparse correlation matrix, while it is factorised.
_DENSE_BYTES = 40
_SPARSE_BYTES = 120
# The diagonal of the inverse of a sparse correlation matrix may take this many multiplications: a few seconds.
_PRECISION_WORK = 2e9
# It is found for this many entries of the identity at a time.
_BATCH_ENTRIES = 2**21


class SeriesRoot:
    """The lower triangular L with L Lᵀ = C, the correlation matrix of some `Series`. Neither is ever formed.

    L⁻¹ turns noise into its innovations: the errors of predicting each reading from all those before it, as in the
    Kalman filter, in units of their own standard deviation. It does so in two steps.

    1. Each station is differenced, dᵢ = (uᵢ − ρᵢ u_previous) / √(1 − ρᵢ²), as by Prais and Winsten (1954). That is all
       for a series with one station.
    2. Two differences are then correlated only if their intervals overlap. Where every time reads every station, that
       leaves one dense factor for all the times. With gaps, it leaves a sparse matrix whose factor has no fill-in and
       no more entries in a column than there are stations (compare Ansley, 1979).

    All arrays are in the order of the layout, (n,) or (n, k).
    """

    def __init__(self, series: Series) -> None:
        self.series = series
        layout = series.layout
        self._later = np.flatnonzero(layout.previous >= 0)
        self._earlier = layout.previous[self._later]
        self.lag = np.full(len(layout), np.inf)
        """The distance from the station's previous reading, in units of the scale."""
        self.lag[self._later] = (layout.position - layout.position[layout.previous])[self._later]
        self.lag /= series.scale
        self.decay = np.exp(-self.lag)
        """ρ."""
        self.renewal = np.sqrt(-np.expm1(-2 * self.lag))
        """√(1 − ρ²)."""
        if not np.all(self.renewal > 0):
            raise _singular()
        self._panels: list[tuple[Ints, Floats]] = []
        self._ragged = np.arange(0)
        self._ragged_factor: Any = None
        """Of the series with gaps: a sparse array, or a dense one if they are short."""
        if layout.site.any():
            self._factorise_differences()

    def solve(self, values: Floats) -> Floats:
        """L⁻¹ @ values."""
        differences = values.astype(float)
        differences[self._later] -= (values[self._earlier].T * self.decay[self._later]).T
        return self._decorrelate((differences.T / self.renewal).T, transposed=False)

    def solve_transpose(self, values: Floats) -> Floats:
        """L⁻ᵀ @ values."""
        scaled = (self._decorrelate(values.astype(float), transposed=True).T / self.renewal).T
        scaled[self._earlier] -= (scaled[self._later].T * self.decay[self._later]).T
        return np.asarray(scaled)

    def multiply(self, values: Floats) -> Floats:
        """L @ values."""
        from scipy.linalg import solve_banded

        mixed = values.astype(float)
        for rows, factor in self._panels:
            mixed[rows.T] = np.tensordot(factor, mixed[rows.T], 1)
        if self._ragged_factor is not None:
            mixed[self._ragged] = self._ragged_factor @ mixed[self._ragged]
        order = self.series.layout.by_station
        bands = [np.ones(len(order)), np.roll(-self.decay[order], -1)]
        mixed[order] = solve_banded((1, 0), bands, (mixed.T * self.renewal).T[order], check_finite=False)
        return mixed

    @cached_property
    def log_diagonal(self) -> Floats:
        """log Lᵢᵢ, (n,). The sum is half of log det C."""
        logs = np.log(self.renewal)
        for rows, factor in self._panels:
            logs[rows] += np.log(factor.diagonal())
        if self._ragged_factor is not None:
            logs[self._ragged] += np.log(self._ragged_factor.diagonal())
        return np.asarray(logs)

    def precision(self) -> Floats | None:
        """The diagonal of C⁻¹, or None if that would take too long."""
        ragged = self._ragged
        size = len(self.renewal)
        if self._ragged_factor is not None and len(ragged) * (self._ragged_factor.size + size) > _PRECISION_WORK:
            return None
        diagonal = 1 / self.renewal**2
        diagonal[self._earlier] += (self.decay / self.renewal)[self._later] ** 2
        for rows, factor in self._panels:
            diagonal[rows] *= np.sum(np.linalg.inv(factor) ** 2, axis=0)
        if len(ragged):
            for columns in np.array_split(ragged, 1 + size * len(ragged) // _BATCH_ENTRIES):
                identity = np.arange(size)[:, None] == columns
                diagonal[columns] = np.sum(self.solve(identity.astype(float)) ** 2, axis=0)
        return np.asarray(diagonal)

    def _decorrelate(self, values: Floats, *, transposed: bool) -> Floats:
        """The second step or its transpose, in place."""
        for rows, factor in self._panels:
            block = values[rows.T]
            columns = block.reshape(len(factor), -1)
            solved = _substitute(factor, columns, transposed=transposed)
            values[rows.T] = solved.reshape(block.shape)
        if self._ragged_factor is not None:
            values[self._ragged] = _substitute(self._ragged_factor, values[self._ragged], transposed=transposed)
        return values

    def _factorise_differences(self) -> None:
        layout = self.series.layout
        has_gaps = np.zeros(len(layout.stations), dtype=bool)
        has_gaps[layout.series_index[~layout.is_complete[layout.slice_index]]] = True
        by_pattern = defaultdict(list)
        for index in np.flatnonzero(~has_gaps & (layout.stations > 1)):
            rows = np.arange(layout.starts[index], layout.starts[index + 1]).reshape(-1, layout.stations[index])
            by_pattern[self.series.length[rows[0, 0]], layout.site[rows[0]].tobytes()].append(rows)
        for slices in by_pattern.values():
            first = slices[0][0]
            _require_room(_DENSE_BYTES * len(first) ** 2)
            self._panels.append((np.concatenate(slices), cholesky(self.series.correlations(first, first))))
        self._ragged = np.flatnonzero(has_gaps[layout.series_index])
        if len(self._ragged):
            self._ragged_factor = _cholesky_of_entries(len(self._ragged), *self._ragged_correlations())

    def _ragged_correlations(self) -> tuple[Ints, Ints, Floats]:
        """The entries below the diagonal of the correlation matrix of the differences, in the series with gaps."""
        layout = self.series.layout
        rows = self._ragged
        counts: Ints = rows - self._first_overlapping()[rows]
        _require_room(_SPARSE_BYTES * float(counts.sum()))
        ends = np.cumsum(counts)
        later = run_numbers(np.append(0, ends))
        earlier: Ints = later - (ends[later] - np.arange(len(later), dtype=int))
        lags, distances = self.series.separations(rows[later], rows[earlier])
        previous = layout.previous[rows[later]]
        since_previous = layout.position[rows[earlier]] - layout.position[previous]
        since_previous = np.where(previous >= 0, since_previous / self.series.scale[previous], np.inf)
        overlap = np.minimum(since_previous, self.lag[rows[earlier]])
        covariances = np.exp(-lags - distances) * -np.expm1(-2 * overlap)
        values = covariances / (self.renewal[rows[later]] * self.renewal[rows[earlier]])
        return later, earlier, values

    def _first_overlapping(self) -> Ints:
        """For each reading, the first of its series that is after its station's previous one, and is remembered."""
        layout = self.series.layout
        series_start = layout.starts[layout.series_index]
        after_previous = layout.slice_starts[layout.slice_index[layout.previous] + 1]
        first = np.where(layout.previous >= 0, after_previous, series_start)
        # One clock runs through all the series, in correlation times, and skips what is forgotten.
        steps = np.diff(layout.position, prepend=layout.position[0]) / self.series.scale
        clock = np.cumsum(np.clip(steps, 0, 2 * _MEMORY))
        return np.maximum(first, np.searchsorted(clock, clock - _MEMORY))


def cholesky(correlations: Floats) -> Floats:
    """The lower factors of one or more correlation matrices."""
    try:
        return np.asarray(np.linalg.cholesky(correlations), dtype=float)
    except np.linalg.LinAlgError:
        raise _singular() from None


def _substitute(factor: Any, values: Floats, *, transposed: bool) -> Floats:
    """Solve with a lower triangular factor, dense or sparse, or with its transpose."""
    if isinstance(factor, np.ndarray):
        from scipy.linalg import solve_triangular

        return np.asarray(solve_triangular(factor, values, trans=int(transposed), lower=True, check_finite=False))
    from scipy.sparse.linalg import spsolve_triangular

    return np.asarray(spsolve_triangular(factor.T if transposed else factor, values, lower=not transposed))


def _cholesky_of_entries(size: int, rows: Ints, columns: Ints, values: Floats) -> Any:
    """The factor of the correlation matrix with these entries below its diagonal.

    A sparse one comes from SuperLU, which gives L D Lᵀ if it neither reorders nor pivots.
    """
    if size <= _SMALL or len(values) > _DENSE_SHARE * size**2:
        dense = np.eye(size)
        dense[rows, columns] = values
        return cholesky(dense)
    from scipy.sparse import csc_array, diags_array, eye_array
    from scipy.sparse.linalg import splu

    lower = csc_array((values, (rows, columns)), shape=(size, size))
    matrix = csc_array(lower + lower.T + eye_array(size))
    try:
        factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        raise _singular() from None
    pivots = factors.U.diagonal()
    if not np.all(pivots > 0) or np.any(factors.perm_r != np.arange(len(pivots))):
        raise _singular()
    return csc_array(factors.L @ diags_array(np.sqrt(pivots)))


def _require_room(size: float) -> None:
    require_memory(size, "observe", "the noise of so many correlated points", "Observe fewer, with `at` or `every`.")


def _singular() -> NumericalError:
    return NumericalError(
        "The correlation matrix of the noise is singular: its correlation_time or correlation_length is too long "
        "beside the spacing of the readings, or beside a periodic domain. Shorten it, or give it an upper bound."
    )
