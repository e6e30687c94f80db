"""The rows of PEtab's tables, with their cells by column name."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fsmcli.data.names import find_positions, normalize, suggest_nearest, trim
from fsmcli.data.rows import Rows, find_header, header_names, is_comment
from fsmcli.data.source import MAX_BYTES, Source, counted, escape, quote
from fsmcli.data.table import make_rectangular, read_rows
from fsmcli.importing.files import read_regular_file
from fsmcli.importing.petab.formulas import IDENTIFIER, NUMBER
from fsmcli.importing.place import Place
from fsmcli.spec.schema.data import TableFile

_EMPTY = ("", "nan", "NaN", "NAN")


@dataclass(frozen=True)
class Row:
    """One row. A cell that is empty or NaN is not in `cells`."""

    file: str
    line: int
    cells: dict[str, str]

    def place(self, column: str) -> Place:
        return Place(self.file, self.line, escape(column))

    def text(self, column: str) -> str:
        """A cell that must be filled."""
        if column not in self.cells:
            raise self.place(column).error("the cell is empty", "Fill it in.")
        return self.cells[column]

    def identifier(self, column: str) -> str:
        text = self.text(column)
        if not IDENTIFIER.fullmatch(text):
            fix = "Use letters, digits and _, and do not start with a digit."
            raise self.place(column).error(f"{quote(text)} is not an identifier", fix)
        return text

    def number(self, column: str, default: float | None = None) -> float:
        """A number, which may be infinite. With a `default`, the cell may be empty."""
        if default is not None and column not in self.cells:
            return default
        return self._number(column, self.text(column))

    def parts(self, column: str) -> list[str]:
        """The values that semicolons divide a cell into."""
        if column not in self.cells:
            return []
        return [trim(part) for part in self.cells[column].split(";")]

    def numbers(self, column: str) -> list[float]:
        return [self._number(column, part) for part in self.parts(column)]

    def choice(self, column: str, choices: Collection[str], default: str | None = None) -> str:
        """One of some words, in any letter case."""
        if default is not None and column not in self.cells:
            return default
        text = self.text(column)
        for choice in choices:
            if choice.casefold() == text.casefold():
                return choice
        raise self.place(column).error(f"{quote(text)} cannot be translated", f"Choose from: {', '.join(choices)}.")

    def _number(self, column: str, text: str) -> float:
        value = as_number(text)
        if math.isnan(value):
            raise self.place(column).error(f"{quote(text)} is not a number", "Write it as in 1234.5 or 1e-3.")
        return value


def as_number(text: str) -> float:
    """The number that a text is, or else NaN."""
    plain = text.replace("−", "-")
    digits = plain[1:] if plain.startswith(("+", "-")) else plain
    if NUMBER.fullmatch(digits) or digits.lower() in ("inf", "infinity"):
        return float(plain)
    return math.nan


def read_tables(
    paths: Sequence[Path], required: Sequence[str], optional: Sequence[str], warnings: list[str]
) -> Iterator[Row]:
    """The rows of several files of one kind. Columns that are neither `required` nor `optional` keep their names."""
    for path in paths:
        source = Source(str(path), "")
        with Place(str(path)).blamed():
            content = read_regular_file(path, MAX_BYTES)
        yield from _table(source, content, required, optional)
        warnings += source.notes


def by_id(rows: Iterator[Row], column: str) -> Mapping[str, Row]:
    """The rows by the text in one column. Several files may repeat a row, but not contradict it."""
    found: dict[str, Row] = {}
    for row in rows:
        earlier = found.setdefault(row.text(column), row)
        if earlier.cells != row.cells:
            cause = f"{quote(row.text(column))} is also on line {earlier.line} of {earlier.file}, with other values"
            raise row.place(column).error(cause, "Keep one of the two.")
    return found


def _split(source: Source, content: bytes, expected: set[str]) -> Rows:
    """The format has tabs. Another delimiter is looked for only if tabs give no header."""
    if source.format_of(content) == "text":
        rows = read_rows(source, TableFile(file=source.file, delimiter="tab"), content, expected)
        if find_header(rows, expected).matches:
            return rows
    return read_rows(source, TableFile(file=source.file), content, expected)


def _table(source: Source, content: bytes, required: Sequence[str], optional: Sequence[str]) -> Iterator[Row]:
    """A row may hold only words, so none is taken for units or a remark, as it would be among data."""
    expected = set(map(normalize, (*required, *optional)))
    rows = _split(source, content, expected)
    position = find_header(rows, expected).position or 0
    header_line = rows.lines[position]
    header = list(header_names(rows.cells[position], rows.delimiter))
    for name, count in Counter(filter(None, header)).items():
        if count > 1:
            raise source.error(f"there are {count} columns {quote(name)}", "Keep one.", header_line)
    found = find_positions(source, {name: [name] for name in (*required, *optional)}, header, header_line)
    for name in required:
        if name not in found:
            raise source.error(f"there is no column '{name}'", suggest_nearest(name, header), header_line)
    for name, index in found.items():
        header[index] = name
    body = [index for index in range(position + 1, len(rows.cells)) if not is_comment(rows.cells[index][0])]
    if skipped := len(rows.cells) - position - 1 - len(body):
        source.note(f"skipped {counted(skipped, 'comment line')}")
    lines = np.array(rows.lines, dtype=np.int64)[body]
    rectangle = make_rectangular(source, [rows.cells[index] for index in body], lines, len(header), rows.delimiter)
    for line, cells in zip(lines.tolist(), rectangle, strict=True):
        filled = {
            name: cell for name, cell in zip(header, map(trim, cells), strict=True) if name and cell not in _EMPTY
        }
        yield Row(source.file, line, filled)
