"""Format values as short text, and rows as aligned columns. No number is ever cut to fit a narrow terminal."""

import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from fsmcli.cli.terminal import escape_controls, is_terminal

# A summary should fit on a screen, so tables and lists are cut short. The JSON and the result file hold everything.
MAX_TABLE_ROWS = 24
_MAX_LIST_ITEMS = 12

_MISSING = "-"
_COLUMN_GAP = "  "


def format_value(value: Any, digits: int = 6) -> str:
    """Format any JSON value on one line, with `digits` significant digits in each float."""
    match value:
        case None:
            return _MISSING
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value:.{digits}g}"
        case Mapping():
            return _join_items([f"{key} = {_format_item(item, digits)}" for key, item in value.items()])
        case list() | tuple():
            return _join_items([_format_item(item, digits) for item in value])
    return str(value)


def align_columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return one line for each row, with every column as wide as its widest cell."""
    escaped_rows = [[escape_controls(cell).replace("\n", r"\n") for cell in row] for row in rows]
    columns = zip_longest(*escaped_rows, fillvalue="")
    widths = [max(map(_display_width, column)) for column in columns]
    lines = []
    for row in escaped_rows:
        cells = [_pad(cell, width) for cell, width in zip(row, widths, strict=False)]
        lines.append(_COLUMN_GAP.join(cells).rstrip())
    return lines


def labelled_values(values: Mapping[str, Any]) -> list[str]:
    """Return a line with the label and the value of each entry, leaving out values that are None or empty."""
    rows = [(label, format_value(value)) for label, value in values.items() if value not in (None, "", [], {})]
    return align_columns(rows)


def table(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return a blank line, a header and a line for each row. A row maps column titles to values.

    A column that holds only None is left out, and a table with no columns has no lines at all.
    """
    titles = dict.fromkeys(title for row in rows for title in row)
    header = [title for title in titles if any(row.get(title) is not None for row in rows)]
    if not header:
        return []
    body = [[format_value(row.get(title)) for title in header] for row in rows[:MAX_TABLE_ROWS]]
    lines = ["", *align_columns([header, *body])]
    if len(rows) > MAX_TABLE_ROWS:
        lines.append(f"... and {len(rows) - MAX_TABLE_ROWS} more")
    return lines


def wrap_to_terminal(line: str) -> str:
    """Wrap a line that is wider than the terminal, within its last column. In a log, a row stays on one line."""
    if not is_terminal(sys.stdout):
        return line
    width = shutil.get_terminal_size().columns
    if len(line) <= width:
        return line
    last_column_start = line.rfind(_COLUMN_GAP) + len(_COLUMN_GAP)
    indent = " " * min(last_column_start, width // 2)
    return textwrap.fill(line, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def _format_item(item: Any, digits: int) -> str:
    """Format one item of a list or mapping, in brackets if it has items itself."""
    text = format_value(item, digits)
    if isinstance(item, Mapping | list | tuple):
        return f"[{text}]"
    return text


def _join_items(items: Sequence[str]) -> str:
    text = ", ".join(items[:_MAX_LIST_ITEMS])
    if len(items) > _MAX_LIST_ITEMS:
        text += f", ... ({len(items)} in all)"
    return text


def _pad(cell: str, width: int) -> str:
    return cell + " " * (width - _display_width(cell))


def _display_width(cell: str) -> int:
    """Count the terminal columns that `cell` takes. Outside ASCII, a character may take two columns or none."""
    if cell.isascii():
        return len(cell)
    from rich.cells import cell_len

    return cell_len(cell)
