"""Text files: from bytes to rows of cells."""

import codecs
import csv
from collections.abc import Set

from fsmcli.data.rows import SEARCHED_ROWS, Rows, find_header, is_comment, is_data
from fsmcli.data.source import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Source, quote
from fsmcli.errors import InputError
from fsmcli.spec.schema.data import TableFile

_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "whitespace"}
"""In order of preference: a file with semicolons may also hold commas and spaces, but seldom the reverse."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_CHARACTER_SETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined"}
_SAMPLE_CHARACTERS = 2**18
"""Of the lines on which each delimiter is tried."""
_MAX_LINE = 64 * MAX_COLUMNS


def read_text(source: Source, options: TableFile, content: bytes, expected: Set[str]) -> Rows:
    """The rows of a text file. `expected` holds folded header names, which help to find the delimiter."""
    source.refuse_options(options, ["sheet"], "a text file")
    text, encoding = _decode(source, content, options.encoding)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    source.limit(text.count("\n"), MAX_ROWS, "lines")
    skipped = options.lines_to_skip
    lines = text.split("\n")[skipped:]
    source.limit(max(map(len, lines), default=0), _MAX_LINE, "characters in one line")
    if options.delimiter:
        delimiter = {"tab": "\t", "whitespace": " "}.get(options.delimiter, options.delimiter)
    else:
        delimiter = _detect_delimiter(lines, expected)
    if delimiter == " ":
        lines = list(map(_single_spaced, lines))
    source.limit(sum(line.count(delimiter) for line in lines) + len(lines), MAX_CELLS, "cells")
    if '"' in text:
        lines = [line.replace('"', "") if is_comment(line) else line for line in lines]
    rows = Rows([], [], f"text, {encoding}, {_DELIMITERS[delimiter]}-separated", delimiter)
    _fill(source, rows, lines, skipped)
    return rows


def _decode(source: Source, content: bytes, given: str | None) -> tuple[str, str]:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding, errors = marked or given or "", "strict"
    if not encoding:
        encoding, errors = _unmarked_encoding(source, content), "replace"
    fix = f"Save it as UTF-8, or set {source.option('encoding')} to one such as cp1252."
    try:
        if codecs.lookup(encoding).name in _NOT_CHARACTER_SETS:
            raise LookupError(encoding)
        text = content.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        raise source.error(f"the file is not valid {encoding}", fix, line) from None
    except (LookupError, ValueError):
        raise source.error(f"{quote(encoding)} is not a text encoding", fix) from None
    if "\0" in text:
        raise source.error("the file is damaged, or is not a table", "Save it as CSV, xlsx, .npy, HDF5 or NetCDF-4.")
    return text.lstrip("\ufeff"), encoding.removesuffix("-sig")


def _unmarked_encoding(source: Source, content: bytes) -> str:
    # Digits in UTF-16 have a zero in every other byte.
    for encoding, high_bytes in (("utf-16-le", content[1:4096:2]), ("utf-16-be", content[:4096:2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    text = content.decode("utf-8", "replace")
    if invalid := text.count("\ufffd"):
        accented = len(text) - len(text.encode("ascii", "ignore")) - invalid
        encoding = "utf-8" if accented >= invalid else "cp1252"
        source.note(f"not UTF-8 throughout; read as {encoding} (see {source.option('encoding')})")
        return encoding
    return "utf-8"


def _single_spaced(line: str) -> str:
    return " ".join(line.split())


def _detect_delimiter(lines: list[str], expected: Set[str]) -> str:
    """The delimiter that uncovers the header or, failing that, splits the most lines into numbers."""
    sample, size = [], 0
    for line in lines[:SEARCHED_ROWS]:
        sample.append(line.replace('"', ""))
        if (size := size + len(line)) > _SAMPLE_CHARACTERS:
            break

    def merit(delimiter: str) -> tuple[int, int]:
        split = (line.split(None if delimiter == " " else delimiter) for line in sample)
        cells = [tuple(row) for row in split if len(row) > 1]
        return find_header(Rows(cells, [], "", delimiter), expected)[0], sum(map(is_data, cells))

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    return best if any(merits[best]) else ","


def _fill(source: Source, rows: Rows, lines: list[str], skipped: int) -> None:
    reader = csv.reader((line + "\n" for line in lines), delimiter=rows.delimiter, skipinitialspace=True)
    done = 0
    try:
        for row in reader:
            if reader.line_num > done + 1:
                _check_quoted_lines(source, lines[done : reader.line_num], rows.delimiter, skipped + done + 1)
            if row and (row[0].strip() or "".join(row).strip()):
                rows.cells.append(tuple(row))
                rows.lines.append(skipped + done + 1)
            done = reader.line_num
    except csv.Error:
        raise _open_quote(source, skipped + done + 1) from None


def _check_quoted_lines(source: Source, record: list[str], delimiter: str, line: int) -> None:
    """A cell may span lines, but a stray quotation mark must not swallow rows of data."""
    later = (text.split(delimiter) for text in record[1:])
    if any(len(row) > 1 and is_data(tuple(row[:-1])) and '"' not in row[0] for row in later):
        raise _open_quote(source, line)
    list(csv.reader(record, delimiter=delimiter, skipinitialspace=True, strict=True))


def _open_quote(source: Source, line: int) -> InputError:
    return source.error("a quotation mark is not closed, or a cell is far too long", "Close or remove the mark.", line)
