"""Rows of cells as a file holds them, and the search for the header among them."""

import re
from collections.abc import Set
from dataclasses import dataclass
from typing import NamedTuple

from fsmcli.data.censoring import LIMIT_SIGN
from fsmcli.data.names import normalize, trim

Row = tuple[str, ...]

WHITESPACE = " "
"""The delimiter that stands for any run of spaces and tabs."""
MAX_SEARCHED_ROWS = 1000
"""How far down a header is looked for. Instruments write preambles of a few hundred lines."""
MIN_HEADER_MATCHES = 2
"""A row with this many of the expected names, such as the time and one more, is a header and not a title."""
RECALCULATE = "open the file in a spreadsheet, recalculate all (Ctrl+Alt+F9; in LibreOffice Ctrl+Shift+F9) and save it"
"""Saving alone is not enough, because LibreOffice keeps the results that are stored."""

_NUMBER_OR_DATE = re.compile(rf"(?:{LIMIT_SIGN})?[-+−]?[.,]?\d[-+−\d.,:/eEdDTZ ]*")
_COMMENT_MARKER = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)+")
"""A comment starts with #, % or //. Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments."""


class WorkbookNumber(str):
    """The text of a cell that a workbook stores as a number. The table's decimal mark does not apply to it."""


class UncomputedFormula(str):
    """The text of a workbook's formula that has no result. It stands where a number would, and is never read as one."""


@dataclass(frozen=True)
class Rows:
    """The rows of a file that are not blank. They may differ in length, and include titles and comments."""

    cells: list[Row]
    lines: list[int]
    """The line number of each row, counted from 1."""
    description: str
    """The file's format in words, such as "text, utf-8, comma-separated"."""
    delimiter: str = ""
    """The character between cells. It is empty for a workbook."""


class HeaderMatch(NamedTuple):
    """The row that is most likely the header, and how many of the expected names it holds."""

    position: int | None
    """The index of the row, or None if no row holds an expected name."""
    matches: int


def is_value(cell: str) -> bool:
    """Tell whether a cell looks like a number, a limit or a date."""
    return isinstance(cell, UncomputedFormula) or _NUMBER_OR_DATE.fullmatch(trim(cell)) is not None


def starts_with_number(text: str) -> bool:
    """Tell whether a digit comes first, after any sign or decimal point, as in a mistyped number."""
    return text.lstrip("+-.")[:1].isdigit()


def is_comment(text: str) -> bool:
    return _COMMENT_MARKER.match(text) is not None


def is_data(row: Row) -> bool:
    """Tell whether a row holds a number or a date and is not a comment."""
    return any(map(is_value, row)) and not is_comment(row[0])


def header_names(row: Row, delimiter: str) -> Row:
    """Read a row as column names, without a leading `#` or `Data:`."""
    first_cell = row[0]
    if marker := _COMMENT_MARKER.match(first_cell):
        first_cell = first_cell[marker.end() :]
    names = (trim(first_cell), *map(trim, row[1:]))
    if delimiter == WHITESPACE:
        return _names_from_words(names)
    return names


def _names_from_words(words: Row) -> Row:
    """Join a bracketed unit to the word before it, as in "time (h)", and drop leading labels such as "Data:"."""
    names: list[str] = []
    for word in filter(None, words):
        if names and word[0] in "([":
            names[-1] += f" {word}"
        elif names or not word.endswith(":"):
            names.append(word)
    return tuple(names)


def find_header(rows: Rows, expected: Set[str]) -> HeaderMatch:
    """Find the row that holds the most of the `expected` names, which are given in normalized form.

    The search ends where data follow a row with at least `MIN_HEADER_MATCHES` names. Of two rows with equally
    many names the later one wins, since titles come first, unless data lie between them. A comment never wins
    such a tie against a plain row.
    """
    best_position = None
    best_matches = 0
    best_is_plain = False
    best_width = 0
    data_follow_best = False
    for position, row in enumerate(rows.cells[:MAX_SEARCHED_ROWS]):
        if not data_follow_best and is_data(row):
            data_follow_best = len(row) == best_width or is_value(row[0])
        if data_follow_best and best_matches >= MIN_HEADER_MATCHES:
            break
        names = header_names(row, rows.delimiter)
        matches = len(expected & set(map(normalize, names)))
        if matches == 0:
            continue
        is_plain = not is_comment(row[0])
        score = (matches, is_plain)
        best_score = (best_matches, best_is_plain)
        if score > best_score or (score == best_score and not data_follow_best):
            best_position = position
            best_matches = matches
            best_is_plain = is_plain
            best_width = len(names)
            data_follow_best = False
    return HeaderMatch(best_position, best_matches)


def row_above_data(rows: Rows) -> int | None:
    """Return the position of the row just above the first row of numbers, or None if there is no such row."""
    for position, row in enumerate(rows.cells[:MAX_SEARCHED_ROWS]):
        if is_data(row) and _is_at_least_half_values(row):
            if position == 0:
                return None
            return position - 1
    return None


def _is_at_least_half_values(row: Row) -> bool:
    filled_cells = [cell for cell in row if cell]
    values = [cell for cell in filled_cells if is_value(cell)]
    return 2 * len(values) >= len(filled_cells)
