"""Finding the formulas of a workbook, and telling whether their stored results were ever computed.

A library that writes a workbook computes nothing. It stores either no result or 0, and sets `fullCalcOnLoad`, which
asks the spreadsheet to compute every formula when it opens the file.
"""

import io
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

from openpyxl.utils import range_boundaries

_TRUE = ("1", "true")
_FALSE = ("0", "false")


class _ArrayFormula(NamedTuple):
    """One formula that fills a block of cells. Only the first of them holds it."""

    text: str
    columns: range
    last_line: int


class Formulas:
    """The formulas of one sheet, collected row by row."""

    def __init__(self) -> None:
        self.by_line: dict[int, dict[int, str]] = {}
        """The text of each formula, by its line number and then by the index of its column."""
        self._array_formulas: list[_ArrayFormula] = []

    def add_row(self, line: int, cells: Sequence[Any]) -> None:
        """Record the formulas among openpyxl's cells of one row. The rows must come in order."""
        texts = {}
        for column, cell in enumerate(cells):
            if cell.data_type != "f":
                continue
            if isinstance(cell.value, str):
                texts[column] = cell.value
            else:
                self._array_formulas.append(_as_array_formula(cell.value))
        self._array_formulas = [formula for formula in self._array_formulas if line <= formula.last_line]
        for formula in self._array_formulas:
            columns = range(formula.columns.start, min(formula.columns.stop, len(cells)))
            texts.update(dict.fromkeys(columns, formula.text))
        if texts:
            self.by_line[line] = texts


def _as_array_formula(formula: Any) -> _ArrayFormula:
    first_column, _, last_column, last_line = range_boundaries(formula.ref)
    # The formula of a data table has no text.
    text = getattr(formula, "text", None) or "="
    return _ArrayFormula(text, range(first_column - 1, last_column), last_line)


def awaits_calculation(content: bytes) -> bool:
    """Tell whether a workbook says that its stored results are not up to date.

    openpyxl cannot tell, because it reports `fullCalcOnLoad` as set wherever a file leaves it out.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        relations = ElementTree.fromstring(archive.read("_rels/.rels"))
        targets = [part.attrib["Target"] for part in relations if part.attrib["Type"].endswith("/officeDocument")]
        workbook = ElementTree.fromstring(archive.read(targets[0].lstrip("/")))
    settings = workbook.find("{*}calcPr")
    if settings is None:
        return False
    is_manual = settings.get("calcMode") == "manual" and settings.get("calcOnSave") in _FALSE
    return is_manual or settings.get("fullCalcOnLoad") in _TRUE or settings.get("calcCompleted") in _FALSE


def is_computed(result: Any, is_stale: bool) -> bool:
    """Tell whether the cell of a formula holds a result, and not a placeholder. `is_stale` is `awaits_calculation`."""
    if is_stale:
        return result.value not in (None, "", 0, "0")
    # A formula whose result is the empty text has no value either, but it has the type of text.
    return result.value is not None or result.data_type != "n"
