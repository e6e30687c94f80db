"""Cells that give a limit in place of a value, such as `<0.5`, `>100` and `BLQ`."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fsmcli.data.names import trim
from fsmcli.hints import Bools, Ints

BELOW = -1
ABOVE = 1

_SIDE_BY_SIGN = dict.fromkeys("<≤⩽≦＜", BELOW) | dict.fromkeys(">≥⩾≧＞", ABOVE)
LIMIT_SIGN = rf"[{''.join(_SIDE_BY_SIGN)}]=?\s*"
"""The pattern of what stands before a limit."""
_LIMIT = re.compile(rf"'?(?P<sign>{LIMIT_SIGN})(?P<limit>[-+−–]?[.,]?\d.*)")
_STRICT = re.compile("[<>＜＞](?!=)")
# Each of the words below has one of these letters, which no number has.
_MAY_HOLD_LIMIT = re.compile(f"[{''.join(_SIDE_BY_SIGN)}lLtT]")
_NAME_OF_LIMIT = r"(?:[lu]?lo[dq]|[mi]?dl|[mlr]?ql|rl|limit)"
# ND is not among these words, as it may also mean that nothing was measured.
_SIDE_BY_WORDS = {
    re.compile(rf"blo?[qd]|blloq|b[dq]l|not detected|(?:[<≤]=?|below)\s*{_NAME_OF_LIMIT}"): BELOW,
    re.compile(rf"alo?q|auloq|a[dq]l|(?:[>≥]=?|above)\s*{_NAME_OF_LIMIT}"): ABOVE,
}


class LimitCells(NamedTuple):
    """What the cells of one column say of limits. Each array has an entry for each row."""

    side: Ints
    """`BELOW`, `ABOVE`, or 0 for any other cell."""
    includes_limit: Bools
    """Whether the cell allows the limit itself, as `≤5` does. That matters for a count."""
    is_in_words: Bools
    """Whether it leaves the limit to the spec, as `BLQ` does."""


def split_limits(cells: list[str], is_missing: Callable[[str], bool]) -> tuple[list[str], LimitCells]:
    """Return the cells with only the number of each limit, which is 0 for one in words, and what the rest says."""
    count = len(cells)
    found = LimitCells(np.zeros(count, dtype=np.int64), np.zeros(count, dtype=bool), np.zeros(count, dtype=bool))
    if not _MAY_HOLD_LIMIT.search("".join(cells)):
        return cells, found
    numbers = list(cells)
    for row, cell in enumerate(cells):
        if not _MAY_HOLD_LIMIT.search(cell) or is_missing(cell):
            continue
        if match := _LIMIT.fullmatch(trim(cell)):
            numbers[row] = match["limit"]
            found.side[row] = _SIDE_BY_SIGN[match["sign"][0]]
            found.includes_limit[row] = not _STRICT.match(match["sign"])
        elif side := side_of_words(cell):
            numbers[row] = "0"
            found.side[row] = side
            found.is_in_words[row] = True
    return numbers, found


def side_of_words(cell: str) -> int:
    """Return `BELOW` for a cell such as `BLQ` or `<LOD`, `ABOVE` for one such as `>ULOQ`, and otherwise 0."""
    words = trim(cell).casefold()
    for pattern, side in _SIDE_BY_WORDS.items():
        if pattern.fullmatch(words):
            return side
    return 0
