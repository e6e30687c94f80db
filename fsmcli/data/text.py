"""Splitting a delimited text file, such as a CSV file, into rows of cells."""

import csv
from collections.abc import Iterator, Set
from typing import NamedTuple

from fsmcli.data.encoding import decode
from fsmcli.data.rows import MAX_SEARCHED_ROWS, WHITESPACE, Row, Rows, find_header, is_comment, is_data
from fsmcli.data.source import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Source
from fsmcli.spec.schema.data import TableFile

_DELIMITER_NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", WHITESPACE: "whitespace"}
"""The order breaks ties: a file with semicolons may also hold commas and spaces, but seldom the reverse."""
_DELIMITER_BY_OPTION = {"tab": "\t", "whitespace": WHITESPACE}
"""The spec gives these two delimiters by name, and the others as the character itself."""
_SAMPLED_CHARACTERS = 2**18
"""Each delimiter is tried on about this much text, so that detection stays quick for a wide table."""
_MAX_LINE_LENGTH = 64 * MAX_COLUMNS
"""This allows 64 characters for each cell of the widest table."""
_DOS_END_OF_FILE = "\x1a"


class _DelimiterScore(NamedTuple):
    """The evidence for a delimiter. Scores compare by the header first, and then by the rows of data."""

    header_matches: int
    data_rows: int


def read_text(source: Source, options: TableFile, content: bytes, expected: Set[str]) -> Rows:
    """Read the rows of a text file. `expected` holds normalized header names, which help to find the delimiter."""
    source.refuse_options(options, ["sheet"], "a text file")
    text, encoding = decode(source, content, options.encoding)
    text = _normalize_line_endings(text)
    source.check_limit(text.count("\n"), MAX_ROWS, "lines")
    lines = text.split("\n")[options.lines_to_skip :]
    longest_line = max(map(len, lines), default=0)
    source.check_limit(longest_line, _MAX_LINE_LENGTH, "characters in one line")

    if options.delimiter:
        delimiter = _DELIMITER_BY_OPTION.get(options.delimiter, options.delimiter)
    else:
        delimiter = _detect_delimiter(lines, expected)
    if delimiter == WHITESPACE:
        lines = [WHITESPACE.join(line.split()) for line in lines]
    cell_count = sum(line.count(delimiter) for line in lines) + len(lines)
    source.check_limit(cell_count, MAX_CELLS, "cells")
    if '"' in text:
        # A quotation mark in a comment must not open a quoted cell.
        lines = [line.replace('"', "") if is_comment(line) else line for line in lines]

    cells = []
    line_numbers = []
    for position, row in _parse_csv(source, lines, delimiter, expected, options.lines_to_skip):
        # The first cell nearly always shows that a row is not blank, which saves joining the cells.
        if row and (row[0].strip() or "".join(row).strip()):
            cells.append(tuple(row))
            line_numbers.append(options.lines_to_skip + position + 1)
    description = f"text, {encoding}, {_DELIMITER_NAMES[delimiter]}-separated"
    return Rows(cells, line_numbers, description, delimiter)


def _normalize_line_endings(text: str) -> str:
    # The first of these endings comes from converting a file to Windows line endings twice.
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    return text.rstrip(_DOS_END_OF_FILE)


def _detect_delimiter(lines: list[str], expected: Set[str]) -> str:
    """Choose the delimiter that reveals the header or, failing that, splits the most lines into numbers."""
    sample = []
    sampled_characters = 0
    for line in lines[:MAX_SEARCHED_ROWS]:
        sample.append(line.replace('"', ""))
        sampled_characters += len(line)
        if sampled_characters > _SAMPLED_CHARACTERS:
            break
    scores = {delimiter: _score_delimiter(delimiter, sample, expected) for delimiter in _DELIMITER_NAMES}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if scores[best] == _DelimiterScore(header_matches=0, data_rows=0):
        return ","
    return best


def _score_delimiter(delimiter: str, lines: list[str], expected: Set[str]) -> _DelimiterScore:
    separator = None if delimiter == WHITESPACE else delimiter
    split_lines = (line.split(separator) for line in lines)
    cells = [tuple(row) for row in split_lines if len(row) > 1]
    header = find_header(Rows(cells, lines=[], description="", delimiter=delimiter), expected)
    # A title such as "Run 3" is no evidence for white space.
    data_rows = [row for row in cells[header.position :] if is_data(row)]
    return _DelimiterScore(header.matches, len(data_rows))


def _parse_csv(
    source: Source, lines: list[str], delimiter: str, expected: Set[str], skipped_lines: int
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row, with the index of the line on which it starts.

    A quotation mark that is never closed is an error in a row of data. A line of prose just loses its marks.
    """
    position = 0
    while position < len(lines):
        start = position
        remaining_lines = (lines[index] + "\n" for index in range(start, len(lines)))
        reader = csv.reader(remaining_lines, delimiter=delimiter, skipinitialspace=True)
        try:
            for row in reader:
                end = start + reader.line_num
                if end > position + 1:
                    _check_multiline_row(lines[position:end], delimiter)
                yield position, row
                position = end
        except csv.Error:
            if '"' not in lines[position] or not _is_prose(lines, position, delimiter, expected):
                cause = "a quotation mark is not closed, or a cell is far too long"
                raise source.error(cause, "Close or remove the mark.", skipped_lines + position + 1) from None
            lines[position] = lines[position].replace('"', "")


def _check_multiline_row(lines: list[str], delimiter: str) -> None:
    """Raise csv.Error if a stray quotation mark has joined rows of data into one cell, or is never closed."""
    for line in lines[1:]:
        cells = line.split(delimiter)
        if len(cells) > 1 and is_data(tuple(cells[:-1])) and '"' not in cells[0]:
            raise csv.Error("a row of data lies within a cell")
    list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))


def _is_prose(lines: list[str], position: int, delimiter: str, expected: Set[str]) -> bool:
    """Tell whether a line holds no number, or stands above the header."""
    if not is_data(_split_without_quotes(lines[position], delimiter)):
        return True
    top_rows = [_split_without_quotes(line, delimiter) for line in lines[:MAX_SEARCHED_ROWS]]
    header = find_header(Rows(top_rows, lines=[], description="", delimiter=delimiter), expected)
    return header.position is not None and position < header.position


def _split_without_quotes(line: str, delimiter: str) -> Row:
    return tuple(line.replace('"', "").split(delimiter))
