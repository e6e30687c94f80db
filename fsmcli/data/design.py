"""A design as a long table, to be filled in with measurements and read back."""

import csv
import io
from collections.abc import Mapping, Sequence

from fsmcli.hints import Floats

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def design_csv(time: Floats, observable: Sequence[str], coordinates: Mapping[str, Floats]) -> str:
    """A row for each observation, with an empty `value`. `coordinates` may hold conditions too."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", "observable", *map(_as_text, coordinates), "value"])
    for when, name, *point in zip(time, observable, *coordinates.values(), strict=True):
        writer.writerow([_exact(when), _as_text(name), *map(_exact, point), ""])
    return text.getvalue()


def _exact(number: float) -> str:
    """The shortest text that reads back as the same number; nothing for NaN."""
    return repr(float(number)).replace("nan", "")


def _as_text(name: str) -> str:
    """A name that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) else name
