"""Rows of cells as a file holds them, and the search for the header among them."""

import re
from collections.abc import Set
from dataclasses import dataclass

from fsmcli.data.names import fold, trim

Row = tuple[str, ...]

SEARCHED_ROWS = 1000
"""How far down a header is looked for. Instruments write preambles of a few hundred lines."""
SURE_MATCHES = 2
"""A row with this many of the expected names, the time and one more, is no mere title."""

_VALUE = re.compile(r"[-+−]?[.,]?\d[-+−\d.,:/eEdDTZ ]*")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)+")
"""Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments."""


class Stored(str):
    """A number that a workbook holds as a number, so that no decimal mark applies to it."""


@dataclass(frozen=True)
class Rows:
    """The rows that are not blank, each with its line."""

    cells: list[Row]
    lines: list[int]
    description: str
    delimiter: str = ""
    """A space for any run of white space; empty for a workbook."""


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date."""
    return _VALUE.fullmatch(trim(cell)) is not None


def is_comment(text: str) -> bool:
    return _COMMENT.match(text) is not None


def is_data(row: Row) -> bool:
    return any(map(is_value, row)) and not is_comment(row[0])


def header_names(row: Row, delimiter: str) -> Row:
    """A row as column names, without a leading `#` or `Data:`."""
    marker = _COMMENT.match(row[0])
    names = [trim(row[0][marker.end() if marker else 0 :]), *map(trim, row[1:])]
    if delimiter != " ":
        return tuple(names)
    joined: list[str] = []
    for name in filter(None, names):
        if joined and name[0] in "([":
            joined[-1] += f" {name}"
        elif joined or not name.endswith(":"):
            joined.append(name)
    return tuple(joined)


def find_header(rows: Rows, expected: Set[str]) -> tuple[int, int | None]:
    """The row that has most of the expected names, in folded form: how many, and its position.

    The search ends where data follow a convincing header. Of equals the later one wins, since titles come
    first, but a comment never displaces a plain row.
    """
    best, position, width, has_data = (0, False), None, 0, False
    for index, row in enumerate(rows.cells[:SEARCHED_ROWS]):
        has_data = has_data or (is_data(row) and (len(row) == width or is_value(row[0])))
        if has_data and best[0] >= SURE_MATCHES:
            break
        names = header_names(row, rows.delimiter)
        merit = (len(expected & set(map(fold, names))), not is_comment(row[0]))
        if merit[0] and (merit > best or (merit == best and not has_data)):
            best, position, width, has_data = merit, index, len(names), False
    return best[0], position


def row_above_data(rows: Rows) -> int | None:
    """The position of the row just above the first one that is mostly numbers."""
    for index, row in enumerate(rows.cells[:SEARCHED_ROWS]):
        if is_data(row) and 2 * sum(map(is_value, row)) >= sum(map(bool, row)):
            return index - 1 if index else None
    return None
