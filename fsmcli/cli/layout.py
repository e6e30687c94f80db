"""Values as short text, and rows as aligned columns. No number is ever cut to fit a narrow terminal."""

import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from fsmcli.cli.terminal import inert, is_terminal

# A summary should fit a screen. The JSON and the file hold everything.
MOST_ROWS = 24
_MOST_ITEMS = 12

_MISSING = "-"


def text(value: Any, digits: int = 6) -> str:
    """Any JSON value on one line."""
    match value:
        case None:
            return _MISSING
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:.{digits}g}"
        case Mapping():
            return _listed([f"{key} = {_nested(item, digits)}" for key, item in value.items()])
        case list() | tuple():
            return _listed([_nested(item, digits) for item in value])
    return str(value)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """One line a row, with every column as wide as its widest cell."""
    cells = [[inert(cell).replace("\n", r"\n") for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip_longest(*cells, fillvalue="")]
    return [
        "  ".join(cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=False)).rstrip()
        for row in cells
    ]


def facts(values: Mapping[str, Any]) -> list[str]:
    """A line for each label whose value is known."""
    return aligned([(label, text(value)) for label, value in values.items() if value not in (None, "", [], {})])


def table(records: Sequence[Mapping[str, Any]]) -> list[str]:
    """A blank line, a header and a row for each record. A column with nothing in it is left out."""
    keys = dict.fromkeys(key for record in records for key in record)
    header = [key for key in keys if any(record.get(key) is not None for record in records)]
    if not header:
        return []
    rows = [[text(record.get(key)) for key in header] for record in records[:MOST_ROWS]]
    more = [f"... and {len(records) - MOST_ROWS} more"] if len(records) > MOST_ROWS else []
    return ["", *aligned([header, *rows]), *more]


def fitted(line: str) -> str:
    """On a terminal, a long last column wrapped within itself. A log keeps one line a row."""
    width = shutil.get_terminal_size().columns if is_terminal(sys.stdout) else len(line)
    if len(line) <= width:
        return line
    indent = " " * min(line.rfind("  ") + 2, width // 2)
    return textwrap.fill(line, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def _nested(value: Any, digits: int) -> str:
    return f"[{text(value, digits)}]" if isinstance(value, Mapping | list | tuple) else text(value, digits)


def _listed(items: Sequence[str]) -> str:
    more = f", ... ({len(items)} in all)" if len(items) > _MOST_ITEMS else ""
    return ", ".join(items[:_MOST_ITEMS]) + more


def _width(cell: str) -> int:
    if cell.isascii():
        return len(cell)
    from rich.cells import cell_len

    return cell_len(cell)
