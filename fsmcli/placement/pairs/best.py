"""The best pair of times in a sweep's grid, by exhaustive search."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fsmcli.hints import Bools, Floats

# The first of these quantities that has a value anywhere is the criterion. Its sign is + where larger is better.
_CRITERIA = {"posterior_variance": -1, "log_det_posterior": 1, "log_det": 1, "kept": 1}
# The grid may be on disk, and is read this many cells at a time.
_BLOCK_CELLS = 2**20
# Merits that differ by less than this share are tied. Those of (t1, t2) and (t2, t1) differ by round-off.
_TIE = 1e-12


@dataclass(frozen=True)
class BestPair:
    """The cell of the grid that is best, and the name of the quantity that it is best in."""

    criterion: str
    row: int
    column: int


def best_pair(
    quantities: Mapping[str, Any], t1: Floats, t2: Floats, window: Sequence[float] | None = None
) -> BestPair | None:
    """The best pair with both times in the `window`, or None if no pair determines the controls.

    The `quantities` are arrays of shape (t1, t2), in memory or on disk. Of tied pairs, the first in C order is taken.
    """
    start, end = window or (-np.inf, np.inf)
    allowed_rows = (start <= t1) & (t1 <= end)
    allowed_columns = (start <= t2) & (t2 <= end)
    for criterion in _CRITERIA:
        if criterion in quantities:
            best = _search(quantities, criterion, allowed_rows, allowed_columns)
            if best:
                return best
    return None


def _search(
    quantities: Mapping[str, Any], criterion: str, allowed_rows: Bools, allowed_columns: Bools
) -> BestPair | None:
    best = None
    merit_to_beat = -np.inf
    block_height = max(1, _BLOCK_CELLS // len(allowed_columns))
    for top in range(0, len(allowed_rows), block_height):
        rows = slice(top, top + block_height)
        merit = _merit(quantities, criterion, rows)
        allowed = np.outer(allowed_rows[rows], allowed_columns)
        merit[np.isnan(merit) | ~allowed] = -np.inf
        highest = merit.max()
        if highest > merit_to_beat:
            margin = _TIE * abs(highest)
            row, column = np.argwhere(merit >= highest - margin)[0]
            best = BestPair(criterion, top + int(row), int(column))
            merit_to_beat = highest + margin
    return best


def _merit(quantities: Mapping[str, Any], criterion: str, rows: slice) -> Floats:
    """The criterion in some rows of the grid, such that larger is better."""
    merit: Floats = _CRITERIA[criterion] * quantities[criterion][rows]
    if criterion == "kept":
        # Among equal counts of directions, the least ∂c/∂z wins. This term lies within ±½, so it only breaks ties.
        merit -= np.arctan(np.log(quantities["estimate_sensitivity_norm"][rows])) / np.pi
    return merit
