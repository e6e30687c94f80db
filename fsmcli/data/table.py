"""A rectangular table with named columns, from the rows of a text file or a workbook."""

from collections.abc import Collection, Iterable, Set
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from fsmcli.data.censoring import side_of_words
from fsmcli.data.names import normalize, trim
from fsmcli.data.rows import (
    WHITESPACE,
    Row,
    Rows,
    find_header,
    header_names,
    is_comment,
    is_value,
    row_above_data,
    starts_with_number,
)
from fsmcli.data.source import MAX_CELLS, MAX_COLUMNS, LineProblem, Source, counted, escape, listing
from fsmcli.data.text import read_text
from fsmcli.hints import Bools, Ints
from fsmcli.spec.schema.data import TableFile


@dataclass(frozen=True)
class Table:
    """Rows of data of equal length, under a header. The cells are still text."""

    source: Source
    header: Row
    """The name of each column, or "" for a column without a name."""
    header_line: int | None
    """The line number of the header, or None if the file has no header."""
    cells: list[Row]
    lines: Ints
    """The line number of each row."""
    delimiter: str
    description: str
    """The file's format and the place of its header, in words."""

    def column(self, index: int) -> list[str]:
        return list(map(itemgetter(index), self.cells))

    def title(self, index: int) -> str:
        """Return what a message calls a column: its name, or else its number."""
        return escape(self.header[index]) or f"column {index + 1}"

    def filled_columns(self, excluding: Collection[int] = ()) -> list[int]:
        """Return the indices of the columns in which at least one cell is not blank."""
        candidates = (index for index in range(len(self.header)) if index not in excluding)
        return [index for index in candidates if any(trim(row[index]) for row in self.cells)]

    def note_ignored(self, columns: Collection[int]) -> None:
        """Warn that these columns, if there are any, were not read."""
        if columns:
            self.source.note(f"ignored {counted(len(columns), 'column')}: {listing(map(self.title, columns))}")

    def report_cells(self, column: int, is_bad: Bools, cause: str, fix: str) -> None:
        """Report the same problem for each cell of a column where `is_bad`, of shape (rows,), is true."""
        problems = (LineProblem(line, cause, fix) for line in self.lines[is_bad])
        self.source.report(self.title(column), problems)


def read_rows(source: Source, options: TableFile, content: bytes, expected: Set[str]) -> Rows:
    """Read the rows of a text file or a workbook. `expected` holds normalized header names."""
    file_format = source.format_of(content)
    if file_format == "text":
        rows = read_text(source, options, content, expected)
    elif file_format == "xlsx":
        from fsmcli.data.workbook import read_workbook

        rows = read_workbook(source, options, content, expected)
    else:
        raise source.error("the file holds arrays, and a table is needed here", "Save it as CSV or xlsx.")
    if rows.cells:
        return rows
    if options.skip or options.header:
        raise source.error("the file is empty below the lines that are skipped")
    raise source.error("the file is empty")


def read_table(source: Source, options: TableFile, content: bytes, expected_names: Iterable[str]) -> Table:
    """Read a table. Unless the options settle it, the header is the row with the most of `expected_names`."""
    if options.names:
        rows = read_rows(source, options, content, expected=set())
        return build_table(source, rows, header_position=None, names=options.names)
    expected = set(map(normalize, expected_names))
    rows = read_rows(source, options, content, expected)
    if options.header:
        # The lines above the stated header have been skipped.
        return build_table(source, rows, header_position=0)
    return build_table(source, rows, _header_position(source, rows, expected))


def _header_position(source: Source, rows: Rows, expected: Set[str]) -> int:
    """Choose the row with the expected names, or else the row above the numbers, or else the first row."""
    position = find_header(rows, expected).position
    if position is None:
        position = row_above_data(rows)
    if position is not None:
        return position
    if any(map(is_value, rows.cells[0])):
        raise source.error(
            "the table has no header",
            f"Add a line of column names, or list them in {source.option('names')}.",
            rows.lines[0],
        )
    return 0


def build_table(source: Source, rows: Rows, header_position: int | None, names: Row = ()) -> Table:
    """Make a table of the rows under the header. If no row is a header, the columns are called `names`."""
    if header_position is None:
        header = names
        header_line = None
        description = f"{rows.description}, no header"
    else:
        header = header_names(rows.cells[header_position], rows.delimiter)
        header_line = rows.lines[header_position]
        description = f"{rows.description}, header on line {header_line}"
        if any(is_value(row[0]) and len(row) > 1 for row in rows.cells[:header_position]):
            source.note(f"there are numbers above the header on line {header_line}; they were not read")

    positions = _data_positions(source, rows, header_position)
    if not positions:
        raise source.error("the table has no rows of data", "Put them under the header.", header_line)
    cells = [rows.cells[position] for position in positions]
    lines = np.array(rows.lines, dtype=np.int64)[positions]
    if not rows.delimiter:
        # In a workbook, a cell beyond the header is simply in a column without a name.
        unnamed_count = max(map(len, cells)) - len(header)
        header += ("",) * unnamed_count
    source.check_limit(len(header), MAX_COLUMNS, "columns")
    source.check_limit(len(header) * len(cells), MAX_CELLS, "cells")
    if set(map(len, cells)) != {len(header)}:
        cells = make_rectangular(source, cells, lines, len(header), rows.delimiter)
    return Table(source, header, header_line, cells, lines, rows.delimiter, description)


def _data_positions(source: Source, rows: Rows, header_position: int | None) -> list[int]:
    """Return the positions of the rows of data, without comments, a row of units or remarks under the table."""
    cells = rows.cells
    start = 0 if header_position is None else header_position + 1
    candidates = range(start, len(cells))
    # The test for a leading digit is only a short cut past the slower test for a comment.
    positions = [row for row in candidates if cells[row][0][:1].isdigit() or not is_comment(cells[row][0])]
    comment_count = len(candidates) - len(positions)
    if comment_count:
        source.note(f"skipped {counted(comment_count, 'comment line')}")

    if header_position is not None and len(positions) > 1 and _holds_only_words(cells[positions[0]]):
        units_position = positions.pop(0)
        source.note(f"skipped line {rows.lines[units_position]}, taken for units: it holds no number")

    end = len(positions)
    while end > 1 and _is_remark(cells[positions[end - 1]], len(cells[positions[0]]), rows.delimiter):
        end -= 1
    if end < len(positions):
        source.note(f"skipped the text under the table, from line {rows.lines[positions[end]]}")
    return positions[:end]


def _holds_only_words(row: Row) -> bool:
    return not any(is_value(cell) or side_of_words(cell) for cell in row) and not starts_with_number(trim("".join(row)))


def _is_remark(row: Row, table_width: int, delimiter: str) -> bool:
    """Tell whether a row is one piece of prose, such as "Source: lab book 7"."""
    if delimiter == WHITESPACE:
        starts_with_word = row[0].rstrip(":").isalpha()
        return len(row) != table_width and starts_with_word and not is_value(row[-1])
    if table_width <= 1 or not _holds_only_words(row):
        return False
    filled_cells = [cell for cell in row if trim(cell)]
    return len(filled_cells) == 1


def make_rectangular(source: Source, cells: list[Row], lines: Ints, width: int, delimiter: str) -> list[Row]:
    """Give every row `width` cells, by adding or removing empty cells at its end. Other mismatches are errors."""
    if delimiter == WHITESPACE:
        # Spaces cannot show which cell of a short row is the empty one.
        fix = "Write NA in an empty cell, and put names with spaces in double quotes."
        bad_rows = (index for index, row in enumerate(cells) if len(row) != width)
    else:
        fix = "Name every column, and put a cell that holds the delimiter (1,5) in double quotes."
        bad_rows = (index for index, row in enumerate(cells) if trim("".join(row[width:])))
    problems = (
        LineProblem(lines[row], f"the row has {counted(len(cells[row]), 'cell')} for {counted(width, 'column')}", fix)
        for row in bad_rows
    )
    source.report("", problems)
    source.raise_reported()
    return [row[:width] + ("",) * (width - len(row)) for row in cells]
