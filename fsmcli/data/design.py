"""Writing an experimental design as a long table, which the user fills in with measurements and fsm reads back."""

import csv
import io
import math
from collections.abc import Mapping, Sequence

from fsmcli.hints import Floats

_SPECIAL_FIRST_CHARACTERS = ("=", "+", "-", "@", "\t", "\r", "'")
"""A spreadsheet may take a cell that starts with one of these for a formula, or drop its first character."""


def design_csv(time: Floats, observable: Sequence[str], coordinates: Mapping[str, Floats]) -> str:
    """Write CSV text with a row for each observation and an empty `value` column.

    Every array has one entry for each observation. `coordinates` may hold experimental conditions too.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", "observable", *map(_text_cell, coordinates), "value"])
    for row_time, label, *point in zip(time, observable, *coordinates.values(), strict=True):
        writer.writerow([_number_cell(row_time), _text_cell(label), *map(_number_cell, point), ""])
    return text.getvalue()


def _number_cell(number: float) -> str:
    """Write the shortest text that reads back as the same number. NaN becomes an empty cell."""
    if math.isnan(number):
        return ""
    return repr(float(number))


def _text_cell(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would not otherwise keep as text."""
    if name.startswith(_SPECIAL_FIRST_CHARACTERS):
        return f"'{name}"
    return name
