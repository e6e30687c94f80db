"""The cases of a study, as figures name and arrange them."""

import json
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fsmcli.figures import marks
from fsmcli.figures.sheet import Sheet
from fsmcli.hints import Floats
from fsmcli.results.result import Result

Case = tuple[int, ...]

# Letters of tick labels that fit across a panel, and the most cases that a note can list.
_LETTERS_ACROSS, _MOST_LISTED = 40, 24


class Cases:
    """The product of the varied keys. A case is an index along each."""

    def __init__(self, result: Result) -> None:
        self.group = result.groups["study"]
        self.keys: list[str] = json.loads(str(self.group.attrs["varied"]))
        self.values = [self.group.coords[key] for key in self.keys]
        self.shape = tuple(map(len, self.values))

    def all(self, keys: slice = slice(None)) -> list[Case]:
        return list(np.ndindex(self.shape[keys]))

    def label(self, case: Case, start: int = 0) -> str:
        """Of indices along the keys from `start` on, one key a line."""
        return "\n".join(
            f"{self._short_key(axis)} = {_text(self.values[axis][index])}" for axis, index in enumerate(case, start)
        )

    def read(self, name: str, case: Case, *rest: Any) -> Floats:
        return np.asarray(self.group.arrays[name].values[*case, *rest])

    def along_last(self, name: str, case: Case) -> Floats:
        """(last key, …) for indices along the other keys. With no key, the one case is the first axis."""
        return self.read(name, case) if self.keys else self.read(name, ())[None]

    def panel(self, sheet: Sheet, title: str, ylabel: str, *, log: bool = False) -> tuple[Axes, Floats]:
        """A panel with the last key across, and the places of that key's values."""
        key, values = (self.keys[-1], self.values[-1]) if self.keys else ("", np.array([""]))
        axes = sheet.panel(title, key, ylabel, log=log)
        if values.dtype.kind in "iuf":
            if values.min() > 0 and values.max() >= 10 * values.min():
                marks.log_x(axes)
            axes.update_datalim(np.column_stack([values, values]), updatey=False)
            return axes, values.astype(float)
        places = np.arange(1.0, len(values) + 1)
        _name_ticks(sheet, axes, key, [_text(value) for value in values])
        axes.set_xlim(0.5, len(values) + 0.5)
        return axes, places

    def _short_key(self, axis: int) -> str:
        """The last two parts of a key, unless another key ends in the same way."""
        parts = self.keys[axis].split(".")
        tail = ".".join(parts[-2:])
        return tail if sum(key.endswith(tail) for key in self.keys) == 1 else self.keys[axis]


def _name_ticks(sheet: Sheet, axes: Axes, key: str, names: Sequence[str]) -> None:
    """The values themselves on up to two lines, if they fit; otherwise numbers, explained in a note."""
    wrapped = [textwrap.wrap(name, max(1, _LETTERS_ACROSS // len(names))) for name in names]
    if len(names) > _MOST_LISTED:
        axes.set_xlabel(f"number of the value of {key}")
    elif all(len(lines) <= 1 for lines in wrapped):
        axes.set_xticks(range(1, len(names) + 1), names, fontsize=7)
    elif all(" ".join(lines) == name and len(lines) <= 2 for lines, name in zip(wrapped, names, strict=True)):
        axes.set_xticks(range(1, len(names) + 1), map("\n".join, wrapped), fontsize=7)
        axes.set_xlabel(f"\n{key}", linespacing=0.8)
    else:
        axes.set_xticks(range(1, len(names) + 1, 1 + len(names) // 13))
        listed = (f"{number}: {textwrap.shorten(name, 60)}" for number, name in enumerate(names, 1))
        sheet.note(f"{key} is {'; '.join(listed)}.")


def _text(value: Any) -> str:
    """A key that a case sets to null takes its default."""
    return f"{value:g}" if isinstance(value, float) else "default" if value == "null" else str(value)
