"""Parsing cells as numbers, with decimal marks, thousands separators and missing values."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fsmcli.data.censoring import LimitCells, split_limits
from fsmcli.data.names import trim
from fsmcli.data.rows import RECALCULATE, WorkbookNumber
from fsmcli.data.source import LineProblem, quote
from fsmcli.data.table import Table
from fsmcli.hints import Bools, Floats

MISSING_MARKERS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "--", "–", "—", "."})
"""The cells that always mean a missing value, in lower case."""

_NOT_A_NUMBER = "is not a number"
_OTHER_MARK = {".": ",", ",": "."}
_MAX_NUMBER_LENGTH = 400
"""A longer cell is not a number. The largest double, written out, has 309 digits."""
_MAX_COUNTED_CELLS = 1000
"""The count of cells in favour of a decimal mark stops here, so that detection stays quick for a long table."""
_TO_PLAIN_CHARACTERS = str.maketrans("−–dD\u00a0\u202f\u2009'’", "--ee     ")
"""Replaces typeset minus signs, Fortran's exponent letter, and the spaces and apostrophes that group thousands."""
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")
"""In a number such as 1,234 the mark may be a decimal mark or a thousands separator."""


def _number_pattern(mark: str) -> re.Pattern[str]:
    """Match a number with this decimal mark. A space or the other mark may separate the thousands."""
    sign = r"[-+]?"
    digit_ahead = rf"(?=[{mark}]?\d)"
    grouped_digits = rf"[1-9]\d{{0,2}}(?P<separator>[ {_OTHER_MARK[mark]}])\d{{3}}(?:(?P=separator)\d{{3}})*"
    fraction = rf"(?:[{mark}]\d*)?"
    exponent = r"(?:[eE][-+]?\d+)?"
    return re.compile(rf"{sign}{digit_ahead}(?:\d*|{grouped_digits}){fraction}{exponent}")


_NUMBER_BY_MARK = {mark: _number_pattern(mark) for mark in _OTHER_MARK}


class BadCell(ValueError):
    """A cell cannot be read. `cause` continues a sentence that starts with the cell, as in "is not a number"."""

    def __init__(self, cause: str, fix: str) -> None:
        super().__init__(cause, fix)
        self.cause = cause
        self.fix = fix

    def located(self, cell: str, line: int) -> LineProblem:
        """Complete the problem with the text of the cell and its line."""
        return LineProblem(line, f"{quote(cell)} {self.cause}", self.fix)


class NumberReader:
    """Reads some columns of a table as numbers. The columns share one decimal mark.

    `decimal` is the user's decimal mark, or None to detect it. `missing` holds the user's markers of a missing
    value, or is None for a kind of file that has no such option. Bad cells are reported to the table's source,
    so the caller must call its `raise_reported` before using the numbers. A cell of the `censorable` columns may
    hold a limit, as in `<0.5`.
    """

    def __init__(
        self,
        table: Table,
        columns: Iterable[int],
        decimal: str | None,
        missing: Sequence[str] | None,
        censorable: Iterable[int] = (),
    ) -> None:
        self.table = table
        self._source = table.source
        self._columns = {index: table.column(index) for index in columns}
        self._has_missing_option = missing is not None
        user_markers = missing or ()
        self._missing_texts = MISSING_MARKERS | {marker.strip().casefold() for marker in user_markers}
        self._missing_numbers = numeric_markers(user_markers)
        self.limits: dict[int, LimitCells] = {}
        """For each censorable column, which of the numbers that are read are limits."""
        for index in censorable:
            self._columns[index], self.limits[index] = split_limits(self._columns[index], self.is_missing)
        self._is_mark_given = decimal is not None
        self.decimal_mark = decimal or self._detect_decimal_mark()

    @property
    def columns(self) -> list[int]:
        return list(self._columns)

    def cells(self, index: int) -> list[str]:
        return self._columns[index]

    def blank(self, index: int, rows: Iterable[int]) -> None:
        """Treat some cells of a column as empty, because the caller reads them itself."""
        cells = list(self._columns[index])
        for row in rows:
            cells[row] = ""
        self._columns[index] = cells

    def is_missing(self, cell: str) -> bool:
        return trim(cell).casefold() in self._missing_texts

    def read(self, index: int) -> Floats:
        """Read a column. Missing cells become NaN, and bad cells become infinity."""
        cells = self._columns[index]
        is_limit = np.zeros(len(cells), dtype=bool)
        if index in self.limits:
            is_limit = self.limits[index].side != 0
        values = None if is_limit.any() else self._read_quickly(cells)
        if values is None:
            values = np.full(len(cells), np.inf)
            self._source.report(self.table.title(index), self._parse_into(values, index, is_limit))
        values[np.isin(values, self._missing_numbers) & ~is_limit] = np.nan
        return values

    def _read_quickly(self, cells: list[str]) -> Floats | None:
        """Read a column with Python's `float`, or return None if any cell needs the full parser."""
        text = "\n".join(cells)
        # `float` would accept 1_0 as ten.
        if not self.decimal_mark or "_" in text or _OTHER_MARK[self.decimal_mark] in text:
            return None
        missing_texts = {*self._missing_texts, "NA", "NaN"}
        if self.decimal_mark == "," or not missing_texts.isdisjoint(cells):
            cells = ["nan" if cell in missing_texts else cell.replace(",", ".") for cell in cells]
        try:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None
        if np.isinf(values).any():
            return None
        return values

    def _parse_into(self, values: Floats, index: int, is_limit: Bools) -> Iterator[LineProblem]:
        """Fill in `values` cell by cell, and yield a problem for each bad cell."""
        for row, cell in enumerate(self._columns[index]):
            try:
                values[row] = math.nan if self.is_missing(cell) and not is_limit[row] else self._parse(cell)
            except BadCell as error:
                if index in self.limits and error.cause == _NOT_A_NUMBER:
                    error.fix += " A reading under a limit of detection is written as in <0.5."
                yield error.located(self.table.cells[row][index], self.table.lines[row])

    def _parse(self, cell: str) -> float:
        text = _plain_text(cell)
        known_mark = "." if isinstance(cell, WorkbookNumber) else self.decimal_mark
        if not self._is_mark_given:
            self._refuse_ambiguous(text, known_mark)
        mark = known_mark or "."
        number = _NUMBER_BY_MARK[mark].fullmatch(text)
        if number is None:
            raise self._explain_failure(text, mark)
        if separator := number["separator"]:
            text = text.replace(separator, "")
            if not self._is_mark_given:
                self._source.note(f"read '{separator}' in numbers as grouping thousands")
        value = float(text.replace(",", "."))
        if math.isinf(value):
            raise BadCell("is too large", "Correct it.")
        return value

    def _refuse_ambiguous(self, text: str, known_mark: str | None) -> None:
        """Refuse a number such as 1,234, unless its mark is known to be the decimal mark."""
        ambiguous = _AMBIGUOUS_NUMBER.fullmatch(text)
        if ambiguous and ambiguous["mark"] != known_mark:
            raise BadCell(
                f"is ambiguous: '{ambiguous['mark']}' may be a decimal mark or group thousands",
                f'Set {self._source.option("decimal")} to "." or ",".',
            )

    def _explain_failure(self, text: str, mark: str) -> BadCell:
        """Say why a text is not a number with this decimal mark, and what to do about it."""
        if _is_number(text, _OTHER_MARK[mark]):
            return BadCell(
                f"does not fit the table's decimal mark, '{mark}'",
                f"Use one mark throughout, or set {self._source.option('decimal')}.",
            )
        if text.startswith("="):
            fix = f"A formula needs a computed result: {RECALCULATE}."
        elif self._has_missing_option:
            fix = f"Correct it, or list it in {self._source.option('missing')} to skip it."
        else:
            fix = "Correct it."
        return BadCell(_NOT_A_NUMBER, fix)

    def _detect_decimal_mark(self) -> str | None:
        """Return the mark that the unambiguous cells use most, or None if no cell settles the question."""
        has_commas = any("," in "".join(cells) for cells in self._columns.values())
        # Semicolons suggest a European file, in which 1.234 may be a whole number even if no cell has a comma.
        if not has_commas and self.table.delimiter != ";":
            return "."
        point_count = self._count_unambiguous(".")
        comma_count = self._count_unambiguous(",")
        if comma_count > point_count:
            self._source.note("read ',' as the decimal mark")
            return ","
        if point_count > 0:
            return "."
        return None

    def _count_unambiguous(self, mark: str) -> int:
        """Count the cells that are numbers with this decimal mark, but not with the other mark."""
        other_mark = _OTHER_MARK[mark]
        count = 0
        for cells in self._columns.values():
            for cell in cells:
                # A repeated mark, as in 1,234,567, shows that the decimal mark is the opposite one.
                may_be_evidence = mark in cell or cell.count(other_mark) > 1
                if not may_be_evidence or isinstance(cell, WorkbookNumber):
                    continue
                text = _plain_text(cell)
                if _is_number(text, mark) and not _is_number(text, other_mark):
                    count += 1
                    if count == _MAX_COUNTED_CELLS:
                        return count
        return count


def numeric_markers(markers: Iterable[str]) -> list[float]:
    """Convert the markers of a missing value that are numbers, so that -999 also stands for -999.0."""
    numbers = []
    for marker in markers:
        number = _NUMBER_BY_MARK["."].fullmatch(marker)
        if number and not number["separator"]:
            numbers.append(float(marker))
    return numbers


def _is_number(text: str, decimal_mark: str) -> bool:
    return _NUMBER_BY_MARK[decimal_mark].fullmatch(text) is not None


def _plain_text(cell: str) -> str:
    """Rewrite a cell in the characters that the patterns of a number expect."""
    if len(cell) > _MAX_NUMBER_LENGTH:
        return ""
    # A leading apostrophe is a spreadsheet's way to mark a cell as text.
    text = trim(cell).removeprefix("'")
    return text.translate(_TO_PLAIN_CHARACTERS)
