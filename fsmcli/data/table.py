"""A table with named columns, from a text file or a workbook."""

from collections.abc import Collection, Iterable, Set
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from fsmcli.data.names import fold, trim
from fsmcli.data.rows import Row, Rows, find_header, header_names, is_comment, is_value, row_above_data
from fsmcli.data.source import MAX_CELLS, MAX_COLUMNS, Source, counted, listing, quote
from fsmcli.data.text import read_text
from fsmcli.hints import Ints
from fsmcli.spec.schema.data import TableFile


@dataclass(frozen=True)
class Table:
    """Rows of equal length under a header."""

    source: Source
    header: Row
    header_line: int | None
    cells: list[Row]
    lines: Ints
    delimiter: str
    description: str

    def column(self, index: int) -> list[str]:
        return list(map(itemgetter(index), self.cells))

    def title(self, index: int) -> str:
        """What a message calls a column."""
        return quote(self.header[index])[1:-1] or f"column {index + 1}"

    def filled(self, besides: Collection[int] = ()) -> list[int]:
        """The columns that hold anything."""
        others = (index for index in range(len(self.header)) if index not in besides)
        return [index for index in others if any(trim(row[index]) for row in self.cells)]

    def note_ignored(self, columns: Collection[int]) -> None:
        if columns:
            self.source.note(f"ignored {counted(len(columns), 'column')}: {listing(map(self.title, columns))}")


def read_rows(source: Source, options: TableFile, content: bytes, expected: Set[str]) -> Rows:
    """The rows of a text file or a workbook. `expected` holds folded header names."""
    kind = source.format_of(content)
    if kind == "text":
        rows = read_text(source, options, content, expected)
    elif kind == "xlsx":
        from fsmcli.data.workbook import read_workbook

        rows = read_workbook(source, options, content, expected)
    else:
        raise source.error("the file holds arrays, and a table is needed here", "Save it as CSV or xlsx.")
    if not rows.cells:
        skipping = options.skip or options.header
        raise source.error("the file is empty" + (" below the lines that are skipped" if skipping else ""))
    return rows


def read_table(source: Source, options: TableFile, content: bytes, names: Iterable[str]) -> Table:
    """The table under the header that has most of `names`."""
    expected = set() if options.names else set(map(fold, names))
    rows = read_rows(source, options, content, expected)
    if options.names:
        return table_of(source, rows, None, options.names)
    position = 0 if options.header else find_header(rows, expected)[1]
    if position is None:
        position = row_above_data(rows)
    if position is None and any(map(is_value, rows.cells[0])):
        raise source.error(
            "the table has no header",
            f"Add a line of column names, or list them in {source.option('names')}.",
            rows.lines[0],
        )
    return table_of(source, rows, position or 0)


def table_of(source: Source, rows: Rows, position: int | None, names: Row = ()) -> Table:
    """The table under the row at `position`, or under `names` where no row is a header."""
    header, header_line, first = names, None, 0
    if position is not None:
        header = header_names(rows.cells[position], rows.delimiter)
        header_line, first = rows.lines[position], position + 1
        if any(is_value(row[0]) and len(row) > 1 for row in rows.cells[:position]):
            source.note(f"there are numbers above the header on line {header_line}; they were not read")
    kept = _body(source, rows, first, has_header=position is not None)
    if not kept:
        raise source.error("the table has no rows of data", "Put them under the header.", header_line)
    cells = [rows.cells[index] for index in kept]
    lines = np.array(rows.lines, dtype=np.int64)[kept]
    if not rows.delimiter:
        header += ("",) * (max(map(len, cells)) - len(header))
    source.limit(len(header), MAX_COLUMNS, "columns")
    source.limit(len(header) * len(cells), MAX_CELLS, "cells")
    if set(map(len, cells)) != {len(header)}:
        cells = _evened(source, cells, lines, len(header), rows.delimiter)
    description = f"{rows.description}, " + (f"header on line {header_line}" if header_line else "no header")
    return Table(source, header, header_line, cells, lines, rows.delimiter, description)


def _body(source: Source, rows: Rows, first: int, has_header: bool) -> list[int]:
    """The positions of the rows of data: not comments, a row of units or remarks at the foot."""
    cells = rows.cells
    kept = [i for i in range(first, len(cells)) if cells[i][0][:1].isdigit() or not is_comment(cells[i][0])]
    if comments := len(cells) - first - len(kept):
        source.note(f"skipped {counted(comments, 'comment line')}")
    if has_header and len(kept) > 1 and _is_words(cells[kept[0]]):
        source.note(f"skipped line {rows.lines[kept.pop(0)]}, taken for units: it holds no number")
    end = len(kept)
    while end > 1 and _is_remark(cells[kept[end - 1]], len(cells[kept[0]]), rows.delimiter):
        end -= 1
    if end < len(kept):
        source.note(f"skipped the text under the table, from line {rows.lines[kept[end]]}")
    return kept[:end]


def _is_words(row: Row) -> bool:
    return not any(map(is_value, row)) and not trim("".join(row)).lstrip("+-.")[:1].isdigit()


def _is_remark(row: Row, width: int, delimiter: str) -> bool:
    """Whether a row is one piece of prose."""
    if delimiter == " ":
        return len(row) != width and row[0].rstrip(":").isalpha() and not is_value(row[-1])
    return width > 1 and _is_words(row) and sum(bool(trim(cell)) for cell in row) == 1


def _evened(source: Source, cells: list[Row], lines: Ints, width: int, delimiter: str) -> list[Row]:
    """Rows of one length. Only empty cells at the end of a row are added or removed."""
    if delimiter == " ":
        fix = "Write NA in an empty cell, and put names with spaces in double quotes."
        uneven = (index for index, row in enumerate(cells) if len(row) != width)
    else:
        fix = "Name every column, and put a cell that holds the delimiter (1,5) in double quotes."
        uneven = (index for index, row in enumerate(cells) if trim("".join(row[width:])))
    cause = "the row has {} for " + counted(width, "column")
    source.report("", ((lines[i], cause.format(counted(len(cells[i]), "cell")), fix) for i in uneven))
    source.check()
    return [row[:width] + ("",) * (width - len(row)) for row in cells]
