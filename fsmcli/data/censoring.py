"""Cells that give a limit in place of a value, such as `<0.5` and `>100`."""

import re
from collections.abc import Callable

import numpy as np

from fsmcli.data.names import trim
from fsmcli.hints import Bools, Ints

BELOW = -1
ABOVE = 1

_SIDE_BY_SIGN = dict.fromkeys("<≤⩽≦＜", BELOW) | dict.fromkeys(">≥⩾≧＞", ABOVE)
LIMIT_SIGN = rf"[{''.join(_SIDE_BY_SIGN)}]=?\s*"
"""The pattern of what stands before a limit."""
_LIMIT = re.compile(rf"'?(?P<sign>{LIMIT_SIGN})(?P<limit>[-+−–]?[.,]?\d.*)")
_STRICT = re.compile("'?[<>＜＞](?!=)")
_NAME_OF_LIMIT = r"(?:[lu]?lo[dq]|[mi]?dl|[mlr]?ql|rl|limit)"
_SIDE_BY_WORDS = {
    re.compile(rf"blo?[qd]|blloq|b[dq]l|n\.?d\.?|not detected|(?:[<≤]=?|below)\s*{_NAME_OF_LIMIT}"): BELOW,
    re.compile(rf"alo?q|auloq|a[dq]l|(?:[>≥]=?|above)\s*{_NAME_OF_LIMIT}"): ABOVE,
}


def split_limits(cells: list[str], is_missing: Callable[[str], bool]) -> tuple[list[str], Ints]:
    """Return the cells without the signs before their limits, and the side of each: `BELOW`, 0 or `ABOVE`."""
    sides = np.zeros(len(cells), dtype=np.int64)
    text = "".join(cells)
    if not any(sign in text for sign in _SIDE_BY_SIGN):
        return cells, sides
    numbers = list(cells)
    for row, cell in enumerate(cells):
        match = _LIMIT.fullmatch(trim(cell))
        if match and not is_missing(cell):
            numbers[row] = match["limit"]
            sides[row] = _SIDE_BY_SIGN[match["sign"][0]]
    return numbers, sides


def includes_limit(cells: list[str]) -> Bools:
    """Return which of these censored cells allow the limit itself, as `≤5` does. That matters for a count."""
    return np.array([_STRICT.match(trim(cell)) is None for cell in cells], dtype=bool)


def side_of_words(cell: str) -> int:
    """Return `BELOW` for a cell such as `BLQ` or `<LOD`, `ABOVE` for one such as `>ULOQ`, and otherwise 0."""
    words = trim(cell).casefold()
    for pattern, side in _SIDE_BY_WORDS.items():
        if pattern.fullmatch(words):
            return side
    return 0
