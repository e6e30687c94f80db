"""A figure: panels in a grid, one legend above them and notes below.

The layout is in fixed inches, because Matplotlib's layout engines double the time to draw.
"""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from fsmcli.figures.style import GREY, RoundTicks, log_ticks

T = TypeVar("T")

_DPI = 140
# Inches: a panel alone in its row or beside others, the space around it, and a colour bar with its labels.
_ALONE, _BESIDE = (4.4, 2.7), (2.4, 1.9)
_LEFT, _RIGHT, _ABOVE, _BELOW = 0.72, 0.14, 0.3, 0.48
_BAR_GAP, _BAR, _BAR_ROOM = 0.07, 0.1, 0.62
_LINE, _LETTER, _LEGEND_HANDLE = 0.17, 0.066, 0.55
_LONGEST_LABEL = 44


class Sheet:
    def __init__(self) -> None:
        self.figure = Figure(dpi=_DPI)
        self.columns = 3
        self.panels: list[Axes] = []
        self.notes: list[str] = []
        self._cells: list[Axes | None] = []
        self._bars: dict[Axes, Axes] = {}

    def panel(self, title: str, xlabel: str, ylabel: str = "", *, log: bool = False) -> Axes:
        """The next panel, in reading order."""
        axes = self.figure.add_axes((0, 0, 1, 1))
        axes.set_title("\n".join(map(_short, title.split("\n"))))
        axes.set(xlabel=_short(xlabel), ylabel=_short(ylabel))
        for axis, x, y, right, up in ((axes.xaxis, 0.5, 0, 0, -0.27), (axes.yaxis, 0, 0.5, -0.53, 0)):
            shift = ScaledTranslation(right, up, self.figure.dpi_scale_trans)
            axis.set_label_coords(x, y, transform=axes.transAxes + shift)
            axis.set_major_locator(RoundTicks())
        if log:
            axes.set_yscale("log", nonpositive="mask")
            log_ticks(axes.yaxis)
        self.panels.append(axes)
        self._cells.append(axes)
        return axes

    def end_row(self) -> None:
        self._cells += [None] * (-len(self._cells) % self.columns)

    def colour_bar(self, axes: Axes, colours: ScalarMappable, **options: Any) -> None:
        self._bars[axes] = self.figure.add_axes((0, 0, 1, 1))
        bar = self.figure.colorbar(colours, cax=self._bars[axes], ticks=RoundTicks(), **options)
        if isinstance(colours.norm, LogNorm):
            log_ticks(bar.ax.yaxis)
        bar.ax.yaxis.set_offset_position("left")

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def first(self, items: Sequence[T], most: int, what: str) -> Sequence[T]:
        """At most `most` of the items. The figure says when some are left out."""
        if len(items) > most:
            self.note(f"The first {most} of {len(items):,} {what} are shown.")
        return items[:most]

    def thin(self, count: int, most: int, what: str) -> slice:
        """Evenly spaced indices, at most `most` of `count`. The figure says when some are left out."""
        if (stride := max(1, math.ceil(count / most))) > 1:
            self.note(f"One in {stride:,} of the {count:,} {what} is shown.")
        return slice(0, count, stride)

    def finish(self) -> None:
        """Size the figure to its panels, legend and notes."""
        self._label_empty_panels()
        columns = min(self.columns, len(self._cells))
        if columns == 3 and len(self._cells) == 4:
            columns = 2
        (width, height), rows = _ALONE if columns == 1 else _BESIDE, math.ceil(len(self._cells) / columns)
        barred = {index % columns for index, axes in enumerate(self._cells) if axes in self._bars}
        lefts = np.cumsum([0, *(_LEFT + width + _RIGHT + _BAR_ROOM * (c in barred) for c in range(columns))])
        more_lines = max(axes.get_title().count("\n") for axes in self.panels)
        pitch = _BELOW + height + _ABOVE + _LINE * more_lines
        footer, header = self._write_notes(lefts[-1]), self._write_legend(lefts[-1])
        size = np.array([lefts[-1], footer + rows * pitch + header])
        self.figure.set_size_inches(*size)
        for index, axes in enumerate(self._cells):
            if axes is None:
                continue
            left, bottom = (lefts[index % columns] + _LEFT, footer + (rows - 1 - index // columns) * pitch + _BELOW)
            used = min(width, height / shape) if (shape := axes.get_box_aspect()) else width
            tall = used * shape if shape else height
            left, bottom = left + (width - used) / 2, bottom + (height - tall) / 2
            axes.set_position(tuple([left, bottom, used, tall] / np.tile(size, 2)))
            if bar := self._bars.get(axes):
                bar.set_position(tuple([left + used + _BAR_GAP, bottom, _BAR, tall] / np.tile(size, 2)))

    def save(self, path: Path, kind: str, creator: str) -> None:
        """With no date in the file, and `creator` in its metadata."""
        options: dict[str, dict[str, Any]] = {
            "png": {"metadata": {"Software": creator}, "pil_kwargs": {"compress_level": 2}},
            "pdf": {"metadata": {"Creator": creator, "CreationDate": None}, "dpi": 2 * _DPI},
            "svg": {"metadata": {"Creator": creator, "Date": None}, "dpi": 2 * _DPI},
        }
        self.figure.savefig(path, format=kind, **options[kind])

    def _label_empty_panels(self) -> None:
        for axes in self.panels:
            if not np.isfinite(axes.dataLim.intervaly).all():
                axes.text(0.5, 0.5, "no values", color=GREY, ha="center", transform=axes.transAxes)
                axes.set(xticks=[], yticks=[])

    def _write_notes(self, width: float) -> float:
        """Returns the height taken."""
        lines = textwrap.wrap(" ".join(self.notes), int((width - 2 * _RIGHT) / (0.88 * _LETTER)))
        if lines:
            where = {"transform": self.figure.dpi_scale_trans, "verticalalignment": "bottom"}
            self.figure.text(_RIGHT, 0.06, "\n".join(lines), fontsize=7.5, color=GREY, **where)  # type: ignore[arg-type]
        return 0.13 * len(lines) + 0.08 * bool(lines)

    def _write_legend(self, width: float) -> float:
        """One entry for each label on any panel. Returns the height taken."""
        entries: dict[str, Any] = {}
        for axes in self.panels:
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
                entries.setdefault(label, handle)
        if not entries:
            return 0
        labels = [_short(label.replace("\n", ", ")) for label in entries]
        needs = [_LEGEND_HANDLE + _LETTER * len(label) for label in labels]
        columns = len(labels) if sum(needs) <= width else max(1, int(width / max(needs)))
        legend = self.figure.legend(entries.values(), labels, loc="upper center", ncols=columns, columnspacing=1.2)
        for line in legend.get_lines():
            line.set_markersize(max(line.get_markersize(), 4))
        return 0.1 + 1.1 * _LINE * math.ceil(len(labels) / columns)


def _short(text: str) -> str:
    """On one line and of a length that fits, with no control characters, which SVG cannot hold."""
    text = "".join(letter if letter >= " " else " " for letter in text)
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"
