"""The positions of a figure's panels, colour bars, legend and notes.

Every length is in inches and fixed, because Matplotlib's layout engines double the time to draw.
"""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator
from matplotlib.transforms import ScaledTranslation

from fsmcli.figures.style import GREY
from fsmcli.hints import Floats


class _Size(NamedTuple):
    width: float
    height: float


class _Box(NamedTuple):
    left: float
    bottom: float
    width: float
    height: float


# A panel is larger when it is alone in its row.
_LARGE_PANEL = _Size(4.4, 2.7)
_SMALL_PANEL = _Size(2.4, 1.9)

# The margins of a panel hold its title, its tick labels and its axis labels.
_LEFT_MARGIN = 0.72
_RIGHT_MARGIN = 0.14
_TOP_MARGIN = 0.3
_BOTTOM_MARGIN = 0.48
_X_LABEL_DISTANCE = 0.27
_Y_LABEL_DISTANCE = 0.53
_NAME_PADDING = 0.19

_COLOUR_BAR_GAP = 0.07
_COLOUR_BAR_WIDTH = 0.1
_COLOUR_BAR_WITH_LABELS = 0.62

# The size of text is estimated, because measuring it needs a drawing pass.
_LINE_HEIGHT = 0.17
_LETTER_WIDTH = 0.066

_LEGEND_HANDLE_WIDTH = 0.55
_LEGEND_LINE_HEIGHT = 1.1 * _LINE_HEIGHT
_LEGEND_PADDING = 0.1

_NOTE_LETTER_WIDTH = 0.88 * _LETTER_WIDTH
_NOTE_LINE_HEIGHT = 0.13
_NOTE_BOTTOM = 0.06
_NOTE_PADDING = 0.08

# In points. The dots of a large data set are too small to be seen in a legend.
_SMALLEST_LEGEND_MARKER = 4
# In letters. A longer label would be wider than a small panel.
_LONGEST_LABEL = 44


def shortened(text: str) -> str:
    """Return `text` on one line, short enough for a panel, and without control characters, which SVG cannot hold."""
    text = "".join(letter if letter >= " " else " " for letter in text)
    if len(text) <= _LONGEST_LABEL:
        return text
    half = _LONGEST_LABEL // 2
    return f"{text[: half - 1]}…{text[-half:]}"


def place_axis_labels(figure: Figure, axes: Axes) -> None:
    """Put the axis labels at a fixed distance from the panel, whatever the width of its tick labels."""

    def place(axis: Axis, anchor: tuple[float, float], offset: tuple[float, float]) -> None:
        shift = ScaledTranslation(*offset, figure.dpi_scale_trans)
        axis.set_label_coords(*anchor, transform=axes.transAxes + shift)

    place(axes.xaxis, anchor=(0.5, 0), offset=(0, -_X_LABEL_DISTANCE))
    place(axes.yaxis, anchor=(0, 0.5), offset=(-_Y_LABEL_DISTANCE, 0))


def lay_out(
    figure: Figure,
    cells: Sequence[Axes | None],
    most_columns: int,
    colour_bars: Mapping[Axes, Axes],
    notes: Sequence[str],
) -> None:
    """Write the legend and the notes, size the figure, and move each panel and colour bar to its place.

    `cells` holds the panels in reading order, with None for a cell of the grid that stays empty.
    """
    panels = [axes for axes in cells if axes is not None]
    columns = min(most_columns, len(cells))
    if columns == 3 and len(cells) == 4:
        columns = 2  # Two full rows look better than a row of three and a row of one.
    rows = math.ceil(len(cells) / columns)
    panel_size = _LARGE_PANEL if columns == 1 else _SMALL_PANEL

    columns_with_bar = {index % columns for index, axes in enumerate(cells) if axes in colour_bars}
    left_margin = max(_names_margin(axes.yaxis) for axes in panels)
    column_edges = _column_edges(columns, left_margin + panel_size.width, columns_with_bar)
    extra_title_lines = max(axes.get_title().count("\n") for axes in panels)
    bottom_margin = max(map(_bottom_margin, panels))
    row_height = bottom_margin + panel_size.height + _TOP_MARGIN + _LINE_HEIGHT * extra_title_lines

    figure_width = column_edges[-1]
    notes_height = _write_notes(figure, notes, figure_width)
    legend_height = _write_legend(figure, panels, figure_width)
    figure_size = _Size(figure_width, notes_height + rows * row_height + legend_height)
    figure.set_size_inches(*figure_size)

    for index, axes in enumerate(cells):
        if axes is None:
            continue
        row, column = divmod(index, columns)
        left = column_edges[column] + left_margin
        bottom = notes_height + (rows - 1 - row) * row_height + bottom_margin
        box = _centred_box(_Box(left, bottom, *panel_size), axes.get_box_aspect())
        _move(axes, box, figure_size)
        if axes in colour_bars:
            bar_box = _Box(box.left + box.width + _COLOUR_BAR_GAP, box.bottom, _COLOUR_BAR_WIDTH, box.height)
            _move(colour_bars[axes], bar_box, figure_size)


def _bottom_margin(axes: Axes) -> float:
    """Names that stand upright under a panel need as much room as those to its left."""
    is_upright = axes.xaxis.majorTicks[0].label1.get_rotation() != 0
    return _names_margin(axes.xaxis) if is_upright else _BOTTOM_MARGIN


def _names_margin(axis: Axis) -> float:
    """The usual margin, or a wider one for long names. Only ticks at fixed positions can have names."""
    locator = axis.get_major_locator()
    if not isinstance(locator, FixedLocator):
        return _LEFT_MARGIN
    labels = axis.get_major_formatter().format_ticks(list(locator()))
    return max(_LEFT_MARGIN, _NAME_PADDING + _LETTER_WIDTH * max(map(len, labels), default=0))


def _column_edges(columns: int, width_with_margin: float, columns_with_bar: set[int]) -> Floats:
    """Return the left edge of each column, and then the right edge of the last."""
    widths = []
    for column in range(columns):
        width = width_with_margin + _RIGHT_MARGIN
        if column in columns_with_bar:
            width += _COLOUR_BAR_WITH_LABELS
        widths.append(width)
    return np.cumsum([0, *widths])


def _centred_box(space: _Box, aspect: float | None) -> _Box:
    """Return the largest box in the middle of `space` whose height over its width is `aspect`, if one is given."""
    if not aspect:
        return space
    width = min(space.width, space.height / aspect)
    height = width * aspect
    left = space.left + (space.width - width) / 2
    bottom = space.bottom + (space.height - height) / 2
    return _Box(left, bottom, width, height)


def _move(axes: Axes, box: _Box, figure_size: _Size) -> None:
    """Move `axes` to a box in inches. Matplotlib takes fractions of the figure."""
    width, height = figure_size
    axes.set_position((box.left / width, box.bottom / height, box.width / width, box.height / height))


def _write_notes(figure: Figure, notes: Sequence[str], width: float) -> float:
    """Write the notes as one paragraph at the bottom, and return the height that they take."""
    letters_per_line = int((width - 2 * _RIGHT_MARGIN) / _NOTE_LETTER_WIDTH)
    lines = textwrap.wrap(" ".join(notes), letters_per_line)
    if not lines:
        return 0
    figure.text(
        _RIGHT_MARGIN,
        _NOTE_BOTTOM,
        "\n".join(lines),
        fontsize=7.5,
        color=GREY,
        transform=figure.dpi_scale_trans,
        verticalalignment="bottom",
    )
    return _NOTE_LINE_HEIGHT * len(lines) + _NOTE_PADDING


def _write_legend(figure: Figure, panels: Sequence[Axes], width: float) -> float:
    """Write one legend at the top, with each label of any panel once, and return the height that it takes."""
    handles: dict[str, Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles.setdefault(label, handle)
    if not handles:
        return 0
    labels = [shortened(label.replace("\n", ", ")) for label in handles]
    columns = _legend_columns(labels, width)
    legend = figure.legend(handles.values(), labels, loc="upper center", ncols=columns, columnspacing=1.2)
    for line in legend.get_lines():
        line.set_markersize(max(line.get_markersize(), _SMALLEST_LEGEND_MARKER))
    rows = math.ceil(len(labels) / columns)
    return _LEGEND_PADDING + _LEGEND_LINE_HEIGHT * rows


def _legend_columns(labels: Sequence[str], width: float) -> int:
    entry_widths = [_LEGEND_HANDLE_WIDTH + _LETTER_WIDTH * len(label) for label in labels]
    if sum(entry_widths) <= width:
        return len(labels)
    return max(1, int(width / max(entry_widths)))
