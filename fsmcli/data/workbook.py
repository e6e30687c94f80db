"""Workbooks (.xlsx): from bytes to rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Set
from contextlib import closing, contextmanager
from datetime import date, time, timedelta
from typing import Any

import openpyxl

from fsmcli.data.names import offer
from fsmcli.data.rows import SURE_MATCHES, Row, Rows, Stored, find_header, is_data
from fsmcli.data.source import MAX_BYTES, MAX_CELLS, MAX_ROWS, Source, listing, quote
from fsmcli.errors import InputError
from fsmcli.spec.schema.data import TableFile

_BLOCK = 2**20
_MAX_TAGS = 20_000_000
"""Counted before parsing, since openpyxl holds a whole row, or all the shared text, in memory."""


def read_workbook(source: Source, options: TableFile, content: bytes, expected: Set[str]) -> Rows:
    """The rows of the sheet that the options name, or of the only one that holds the table."""
    source.refuse_options(options, ["encoding", "delimiter"], "a workbook")
    with _damage_reported(source):
        _inspect_archive(source, content)
        with closing(_load(content, results=True)) as book, closing(_load(content, results=False)) as formulas:
            titles = _titles(source, [sheet.title for sheet in book.worksheets], options.sheet)
            reader = _SheetReader(source, options.lines_to_skip)
            sheets = {title: reader.read(book[title], formulas[title]) for title in titles}
    return _choose(source, sheets, expected)


@contextmanager
def _damage_reported(source: Source) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it cannot keep; only the values matter here.
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own kinds.
        raise source.error(
            "the file is a damaged workbook, or a zip archive of another kind", "Save it as .xlsx or CSV."
        ) from error


def _inspect_archive(source: Source, content: bytes) -> None:
    """Refuse a small file that unpacks to a huge one. zipfile reads no more than a part's stated size."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        source.limit(sum(part.file_size for part in parts), MAX_BYTES, "bytes once unpacked")
        tags = 0
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile(part.filename)
            with archive.open(part) as stream:
                while block := stream.read(_BLOCK):
                    tags += block.count(b"<")
                    source.limit(tags, _MAX_TAGS, "XML tags (about four for each cell)")
                    if b"<!ENTITY" in block.replace(b"\0", b""):
                        raise source.error("the workbook defines XML entities", "Save it from a spreadsheet.")


def _load(content: bytes, results: bool) -> Any:
    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results, keep_links=False)


def _titles(source: Source, titles: list[str], wanted: str | None) -> list[str]:
    if wanted is None:
        return titles
    if wanted in titles:
        return [wanted]
    if wanted in map(str, range(1, len(titles) + 1)):
        return [titles[int(wanted) - 1]]
    raise source.error(f"there is no sheet {quote(wanted)}", offer(wanted, titles))


class _SheetReader:
    """Reads sheets, and counts the cells of them all against one limit."""

    def __init__(self, source: Source, skipped: int) -> None:
        self._source = source
        self._skipped = skipped
        self._cells = 0

    def read(self, sheet: Any, formulas: Any) -> Rows:
        # Some programs state a wrong size, which would cut rows off.
        sheet.reset_dimensions()
        rows, gaps = {}, {}
        for line, cells in enumerate(sheet.iter_rows(), 1):
            self._cells += len(cells)
            self._source.limit(self._cells, MAX_CELLS, "cells")
            self._source.limit(line, MAX_ROWS, "rows")
            if line > self._skipped and cells:
                rows[line] = [_text(cell.value) for cell in cells]
                if blank := [cell.column - 1 for cell in cells if _may_lack_result(cell)]:
                    gaps[line] = blank
        if gaps:
            _show_formulas(formulas, rows, gaps)
        kept: dict[int, Row] = {line: tuple(row) for line, row in rows.items() if "".join(row).strip()}
        return Rows(list(kept.values()), list(kept), f"xlsx, sheet {quote(sheet.title)}")


def _may_lack_result(cell: Any) -> bool:
    """Whether a cell is in the file but has no value, as a formula that was never computed."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "column")


def _show_formulas(sheet: Any, rows: dict[int, list[str]], gaps: dict[int, list[int]]) -> None:
    """Put formulas without results in their cells, so that they do not pass for missing values."""
    sheet.reset_dimensions()
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        for column in gaps.get(line, ()):
            if values[column] is not None:
                rows[line][column] = values[column] if isinstance(values[column], str) else "="


def _text(value: object) -> str:
    if value is None:
        return ""
    if type(value) in (int, float):
        return Stored(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)


def _choose(source: Source, sheets: dict[str, Rows], expected: Set[str]) -> Rows:
    """The one sheet with a convincing header; failing that, with numbers; failing that, with anything."""
    filled = {title: rows for title, rows in sheets.items() if rows.cells}
    titles = (
        [title for title, rows in filled.items() if find_header(rows, expected)[0] >= SURE_MATCHES]
        or [title for title, rows in filled.items() if any(map(is_data, rows.cells))]
        or list(filled)
    )
    if len(titles) > 1:
        raise source.error(
            f"the table could be on any of the sheets {listing(titles)}",
            f"Set {source.option('sheet')} to one of them.",
        )
    if len(filled) > 1:
        source.note(f"read the sheet {quote(titles[0])}, not {listing(t for t in filled if t != titles[0])}")
    return filled[titles[0]] if titles else Rows([], [], "xlsx")
