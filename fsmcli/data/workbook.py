"""Reading the rows of cells in a workbook (.xlsx)."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Set
from contextlib import closing, contextmanager
from datetime import date, time, timedelta
from typing import Any, NamedTuple

import openpyxl

from fsmcli.data.formulas import Formulas, awaits_calculation, is_computed
from fsmcli.data.names import suggest_nearest
from fsmcli.data.rows import (
    MIN_HEADER_MATCHES,
    RECALCULATE,
    Rows,
    UncomputedFormula,
    WorkbookNumber,
    find_header,
    is_data,
)
from fsmcli.data.source import MAX_BYTES, MAX_CELLS, MAX_ROWS, Source, listing, quote
from fsmcli.errors import InputError
from fsmcli.spec.schema.data import TableFile

_BLOCK_BYTES = 2**20
"""The archive is inspected in blocks of this size, so that it is never unpacked in memory at once."""
_MAX_TAGS = 20_000_000
"""XML tags are counted before parsing, since openpyxl holds a whole row, or all the shared text, in memory."""


def read_workbook(source: Source, options: TableFile, content: bytes, expected: Set[str]) -> Rows:
    """Read the sheet that the options name, or else the only sheet that holds a table.

    `expected` holds normalized header names, which help to find that sheet.
    """
    source.refuse_options(options, ["encoding", "delimiter"], "a workbook")
    with _report_damage(source):
        _inspect_archive(source, content)
        with closing(_open_workbook(content, stored_results=False)) as workbook:
            all_titles = [sheet.title for sheet in workbook.worksheets]
            titles = _titles_to_read(source, all_titles, options.sheet)
            reader = _SheetReader(source, options.lines_to_skip)
            sheets = {title: reader.read(workbook[title]) for title in titles}
        doubts = _insert_results(content, sheets)
    rows = {title: _filled_rows(title, sheet) for title, sheet in sheets.items()}
    chosen = _choose_sheet(source, rows, expected)
    if chosen is None:
        return Rows(cells=[], lines=[], description="xlsx")
    if doubts.get(chosen):
        source.note(f"{doubts[chosen]}. If in doubt, {RECALCULATE}")
    return rows[chosen]


@contextmanager
def _report_damage(source: Source) -> Iterator[None]:
    """Turn the exceptions of the libraries into one error that says that the workbook is damaged."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it cannot keep; only the values matter here.
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl share no narrower base class.
        raise source.error(
            "the file is a damaged workbook, or a zip archive of another kind", "Save it as .xlsx or CSV."
        ) from error


def _inspect_archive(source: Source, content: bytes) -> None:
    """Refuse a small file that would expand to a huge one when it is unpacked or parsed."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        # The stated sizes can be trusted, because zipfile reads no more than a part's stated size.
        source.check_limit(sum(part.file_size for part in parts), MAX_BYTES, "bytes once unpacked")
        tag_count = 0
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile(part.filename)
            with archive.open(part) as stream:
                while block := stream.read(_BLOCK_BYTES):
                    tag_count += block.count(b"<")
                    source.check_limit(tag_count, _MAX_TAGS, "XML tags (about four for each cell)")
                    # Without its zero bytes, XML in UTF-16 can be searched like ASCII.
                    if b"<!ENTITY" in block.replace(b"\0", b""):
                        raise source.error("the workbook defines XML entities", "Save it from a spreadsheet.")


def _open_workbook(content: bytes, stored_results: bool) -> Any:
    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=stored_results, keep_links=False)


def _titles_to_read(source: Source, titles: list[str], wanted: str | None) -> list[str]:
    """Select the sheet that is wanted by its title or its number, or every sheet if the user chose none."""
    if wanted is None:
        return titles
    if wanted in titles:
        return [wanted]
    for number, title in enumerate(titles, start=1):
        if wanted == str(number):
            return [title]
    raise source.error(f"there is no sheet {quote(wanted)}", suggest_nearest(wanted, titles))


class _Sheet(NamedTuple):
    """The cells of a sheet as text, by line number, and its formulas."""

    rows: dict[int, list[str]]
    formulas: Formulas


class _SheetReader:
    """Reads the sheets of one workbook, and counts the cells of all of them against one limit."""

    def __init__(self, source: Source, skipped_lines: int) -> None:
        self._source = source
        self._skipped_lines = skipped_lines
        self._cell_count = 0

    def read(self, sheet: Any) -> _Sheet:
        """Read a sheet that was opened with its formulas in place of their results."""
        # Some programs state a wrong size, which would cut rows off.
        sheet.reset_dimensions()
        rows = {}
        formulas = Formulas()
        for line, cells in enumerate(sheet.iter_rows(), start=1):
            self._cell_count += len(cells)
            self._source.check_limit(self._cell_count, MAX_CELLS, "cells")
            self._source.check_limit(line, MAX_ROWS, "rows")
            formulas.add_row(line, cells)
            if line > self._skipped_lines and cells:
                rows[line] = [_cell_text(cell.value) for cell in cells]
        return _Sheet(rows, formulas)


def _insert_results(content: bytes, sheets: dict[str, _Sheet]) -> dict[str, str]:
    """Replace formulas by their results. Return, by the title of the sheet, any reason to doubt these results."""
    with_formulas = {title: sheet for title, sheet in sheets.items() if sheet.formulas.by_line}
    if not with_formulas:
        return {}
    is_stale = awaits_calculation(content)
    # openpyxl gives either the formulas or their stored results, so the workbook is opened again.
    with closing(_open_workbook(content, stored_results=True)) as results:
        return {title: _insert_into_sheet(results[title], sheet, is_stale) for title, sheet in with_formulas.items()}


def _insert_into_sheet(result_sheet: Any, sheet: _Sheet, is_stale: bool) -> str:
    """Put each stored result into the rows, or a mark that there is none. Return any reason to doubt the results."""
    result_sheet.reset_dimensions()
    results = set()
    for line, cells in enumerate(result_sheet.iter_rows(), start=1):
        if line not in sheet.rows:
            continue
        for column, formula in sheet.formulas.by_line.get(line, {}).items():
            cell = cells[column]
            if is_computed(cell, is_stale):
                sheet.rows[line][column] = _cell_text(cell.value)
                results.add(cell.value)
            else:
                sheet.rows[line][column] = UncomputedFormula(formula)
    if results and is_stale:
        return "the workbook awaits a calculation, so the stored results of its formulas may be out of date"
    if results == {0}:
        return "every formula has the stored result 0, as if it was never computed"
    return ""


def _filled_rows(title: str, sheet: _Sheet) -> Rows:
    filled = {line: tuple(row) for line, row in sheet.rows.items() if "".join(row).strip()}
    return Rows(list(filled.values()), list(filled), f"xlsx, sheet {quote(title)}")


def _cell_text(value: object) -> str:
    """Write a cell's value as a text file would hold it, so that both formats are parsed in the same way."""
    if value is None:
        return ""
    if type(value) in (int, float):  # isinstance would accept a bool too.
        return WorkbookNumber(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        sign = "-" if value.days < 0 else ""
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        hours, minutes = divmod(minutes, 60)
        return f"{sign}{hours:.0f}:{minutes:02.0f}:{seconds:09.6f}"
    return str(value)


def _choose_sheet(source: Source, sheets: dict[str, Rows], expected: Set[str]) -> str | None:
    """Name the one sheet with the expected header, or else with numbers, or else with any content."""
    filled = {title: rows for title, rows in sheets.items() if rows.cells}
    if not filled:
        return None
    candidates = [title for title, rows in filled.items() if find_header(rows, expected).matches >= MIN_HEADER_MATCHES]
    if not candidates:
        candidates = [title for title, rows in filled.items() if any(map(is_data, rows.cells))]
    if not candidates:
        candidates = list(filled)
    if len(candidates) > 1:
        raise source.error(
            f"the table could be on any of the sheets {listing(candidates)}",
            f"Set {source.option('sheet')} to one of them.",
        )
    chosen = candidates[0]
    unread = [title for title in filled if title != chosen]
    if unread:
        source.note(f"read the sheet {quote(chosen)}, not {listing(unread)}")
    return chosen
