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
"""The index of a value for each varied key, or for some consecutive keys."""

# A key's positive values are drawn on a log axis if they span at least this ratio.
_LOG_AXIS_RATIO = 10
# This many letters of tick labels fit across a panel.
_LETTERS_ACROSS = 40
# With this many numbered ticks the numbers would touch, so some are left out.
_CROWDED_TICKS = 13
# A note lists at most this many values of a key, each in at most this many letters.
_MOST_LISTED_VALUES = 24
_LONGEST_LISTED_VALUE = 60


class StudyCases:
    """The cases of a study: every combination of the values of the spec keys that it varies.

    The study's arrays have one leading axis for each key, in the order of `keys`, and `shape` holds their lengths.
    A study that varies no key has the one case `()`.
    """

    def __init__(self, result: Result) -> None:
        group = result.groups["study"]
        self.keys: list[str] = json.loads(str(group.attrs["varied"]))
        self._key_values = [group.coords[key] for key in self.keys]
        self.shape = tuple(len(values) for values in self._key_values)
        self._arrays = group.arrays

    def combinations(self, keys: slice = slice(None)) -> list[Case]:
        """List the combinations of the values of all keys, or of a slice of the keys."""
        return list(np.ndindex(self.shape[keys]))

    def label(self, case: Case, first_key: int = 0) -> str:
        """Return a line `key = value` for each index of `case`, whose indices start at the key `first_key`."""
        lines = []
        for axis, index in enumerate(case, first_key):
            value = self._key_values[axis][index]
            lines.append(f"{self._short_key(axis)} = {_value_text(value)}")
        return "\n".join(lines)

    def read(self, name: str, case: Case, *indices: int | slice) -> Floats:
        """Read one case of an array, at these indices along the array's further axes."""
        return np.asarray(self._arrays[name].values[*case, *indices])

    def along_last_key(self, name: str, case: Case) -> Floats:
        """Read an array with shape (last key, …), where `case` gives the indices of the other keys.

        If no key is varied, the first axis has length one.
        """
        if not self.keys:
            return self.read(name, ())[np.newaxis]
        return self.read(name, case)

    def panel(self, sheet: Sheet, title: str, ylabel: str, *, log: bool = False) -> tuple[Axes, Floats]:
        """Add a panel with the last key on its horizontal axis. Return it, and the position of each value there."""
        if self.keys:
            key = self.keys[-1]
            values = self._key_values[-1]
        else:
            key = ""
            values = np.array([""])
        axes = sheet.panel(title, key, ylabel, log=log)
        if np.issubdtype(values.dtype, np.number):
            if values.min() > 0 and values.max() >= _LOG_AXIS_RATIO * values.min():
                marks.set_log_x(axes)
            # The axis spans every value, even one whose case failed and has nothing to draw.
            axes.update_datalim(np.column_stack([values, values]), updatey=False)
            return axes, values.astype(float)
        _label_ticks(sheet, axes, key, [_value_text(value) for value in values])
        axes.set_xlim(0.5, len(values) + 0.5)
        return axes, np.arange(1.0, len(values) + 1)

    def _short_key(self, axis: int) -> str:
        """Return the last two parts of a dotted key, or the whole key if another key ends in the same way."""
        whole_key = self.keys[axis]
        ending = ".".join(whole_key.split(".")[-2:])
        keys_with_ending = [key for key in self.keys if key.endswith(ending)]
        if len(keys_with_ending) == 1:
            return ending
        return whole_key


def _label_ticks(sheet: Sheet, axes: Axes, key: str, names: Sequence[str]) -> None:
    """Label the ticks with the names, if each fits on two lines. Otherwise number them, and explain that in a note."""
    if len(names) > _MOST_LISTED_VALUES:
        axes.set_xlabel(f"number of the value of {key}")
        return
    positions = range(1, len(names) + 1)
    letters_per_name = max(1, _LETTERS_ACROSS // len(names))
    wrapped_names = [textwrap.wrap(name, letters_per_name) for name in names]
    line_count = max(len(lines) for lines in wrapped_names)
    words_are_whole = [" ".join(lines) for lines in wrapped_names] == list(names)
    if line_count <= 1:
        axes.set_xticks(positions, names, fontsize=7)
    elif line_count == 2 and words_are_whole:
        axes.set_xticks(positions, ["\n".join(lines) for lines in wrapped_names], fontsize=7)
        axes.set_xlabel(f"\n{key}", linespacing=0.8)
    else:
        stride = 1 + len(names) // _CROWDED_TICKS
        axes.set_xticks(positions[::stride])
        listed = [f"{number}: {textwrap.shorten(name, _LONGEST_LISTED_VALUE)}" for number, name in enumerate(names, 1)]
        sheet.note(f"{key} is {'; '.join(listed)}.")


def _value_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    if value == "null":  # A key that a case sets to null takes its default.
        return "default"
    return str(value)
