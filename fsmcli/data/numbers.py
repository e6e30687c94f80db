"""Cells as numbers: decimal marks, thousands and missing values."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from fsmcli.data.names import trim
from fsmcli.data.rows import Stored
from fsmcli.data.source import quote
from fsmcli.data.table import Table
from fsmcli.hints import Floats

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "--", "–", "—", "."})

_OTHER_MARK = {".": ",", ",": "."}
_MAX_LENGTH = 400
"""Of a number. The largest double, written out, has 309 digits."""
_PLAIN = str.maketrans("−–dD\u00a0\u202f\u2009'’", "--ee     ")
"""Typeset minus signs, Fortran's exponent, and the spaces and apostrophes that group thousands."""
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?P<group>[ {other}])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class BadCell(ValueError):
    """A cell cannot be read. The arguments are the cause and the fix."""


class NumberReader:
    """Reads some columns of a table, which share one decimal mark.

    Bad cells are reported to the table's source, whose `check` raises them together.
    """

    def __init__(
        self, table: Table, columns: Iterable[int], decimal: str | None, missing: Sequence[str] | None
    ) -> None:
        """`missing` holds the user's markers, or is None where there is no such option."""
        self.table = table
        self._source = table.source
        self._cells = {index: table.column(index) for index in columns}
        self._given = decimal is not None
        self._mark = decimal or self._detect_mark()
        self._has_markers = missing is not None
        self._words = MISSING | {marker.strip().casefold() for marker in missing or ()}
        self._codes = numeric_markers(missing or ())

    def cells(self, index: int) -> list[str]:
        return self._cells[index]

    def is_missing(self, cell: str) -> bool:
        return trim(cell).casefold() in self._words

    def read(self, index: int) -> Floats:
        """A column, with NaN for missing cells and infinity for those reported as bad."""
        cells = self._cells[index]
        values = self._read_plain(cells)
        if values is None:
            values = np.full(len(cells), np.inf)
            self._source.report(self.table.title(index), self._read_each(cells, values))
        values[np.isin(values, self._codes)] = np.nan
        return values

    def _read_plain(self, cells: list[str]) -> Floats | None:
        """The quick way, for a column of ordinary numbers and ordinary gaps."""
        text = "\n".join(cells)
        if not self._mark or "_" in text or _OTHER_MARK[self._mark] in text:
            return None
        gaps = {*self._words, "NA", "NaN"}
        if self._mark == "," or not gaps.isdisjoint(cells):
            cells = ["nan" if cell in gaps else cell.replace(",", ".") for cell in cells]
        with suppress(ValueError):
            values = np.fromiter(map(float, cells), np.float64, len(cells))
            if not np.isinf(values).any():
                return values
        return None

    def _read_each(self, cells: list[str], values: Floats) -> Iterator[tuple[int, str, str]]:
        for row, cell in enumerate(cells):
            try:
                values[row] = math.nan if self.is_missing(cell) else self._parse(cell)
            except BadCell as error:
                yield self.table.lines[row], f"{quote(cell)} {error.args[0]}", error.args[1]

    def _parse(self, cell: str) -> float:
        text = _plain(cell)
        mark = "." if isinstance(cell, Stored) else self._mark
        decimal = self._source.option("decimal")
        if not self._given and _AMBIGUOUS.fullmatch(text) and text[-4] != mark:
            raise BadCell(
                f"is ambiguous: '{text[-4]}' may be a decimal mark or group thousands", f'Set {decimal} to "." or ",".'
            )
        mark = mark or "."
        found = _NUMBER[mark].fullmatch(text)
        if found is None and _NUMBER[_OTHER_MARK[mark]].fullmatch(text):
            raise BadCell(
                f"does not fit the table's decimal mark, '{mark}'", f"Use one mark throughout, or set {decimal}."
            )
        if found is None:
            raise BadCell("is not a number", self._fix_for(text))
        if found["group"]:
            text = text.replace(found["group"], "")
            if not self._given:
                self._source.note(f"read '{found['group']}' in numbers as grouping thousands")
        if math.isinf(value := float(text.replace(",", "."))):
            raise BadCell("is too large", "Correct it.")
        return value

    def _fix_for(self, text: str) -> str:
        if text.startswith("="):
            return "A formula needs a stored result: open the file in a spreadsheet and save it."
        if self._has_markers:
            return f"Correct it, or list it in {self._source.option('missing')} to skip it."
        return "Correct it."

    def _detect_mark(self) -> str | None:
        """The mark that the unambiguous cells use most, or None where no cell settles it."""
        has_commas = any("," in "".join(cells) for cells in self._cells.values())
        if not has_commas and self.table.delimiter != ";":
            return "."
        votes = {mark: self._count_sure(mark) for mark in _OTHER_MARK}
        if votes[","] > votes["."]:
            self._source.note("read ',' as the decimal mark")
            return ","
        return "." if votes["."] else None

    def _count_sure(self, mark: str, enough: int = 1000) -> int:
        """How many cells are numbers under this decimal mark only."""
        other, count = _OTHER_MARK[mark], 0
        for cells in self._cells.values():
            for cell in cells:
                if (mark in cell or cell.count(other) > 1) and not isinstance(cell, Stored):
                    text = _plain(cell)
                    count += bool(_NUMBER[mark].fullmatch(text) and not _NUMBER[other].fullmatch(text))
                    if count == enough:
                        return count
        return count


def numeric_markers(markers: Iterable[str]) -> list[float]:
    """The markers of a missing value that are numbers, so that -999 also stands for -999.0."""
    return [float(marker) for marker in markers if _NUMBER["."].fullmatch(marker) and not {" ", ","} & set(marker)]


def _plain(cell: str) -> str:
    return trim(cell).removeprefix("'").translate(_PLAIN) if len(cell) <= _MAX_LENGTH else ""
