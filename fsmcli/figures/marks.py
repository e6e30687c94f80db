"""What several figures put on a panel: bands, observation times and maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import BAND, DIVERGING, GUIDE, SEQUENTIAL, log_ticks
from fsmcli.hints import Floats

# More than a panel has pixels across, and few enough to read from disk and draw at once.
MOST_ALONG_LINE, MOST_ALONG_MAP, MOST_DOTS = 5000, 600, 20_000
MOST_PANELS, MOST_CURVES = 12, 6
_MOST_GUIDES = 40
# Values that span more than this ratio are drawn on a log scale.
_WIDE_RANGE = 100
# A field whose negative part is less than this share of its range is coloured as a positive one.
_SIGNED = 0.2


def spans_decades(values: Any, ratio: float = _WIDE_RANGE) -> bool:
    positive = finite(values)[finite(values) > 0]
    return bool(len(positive) and positive.max() > ratio * positive.min())


def finite(values: Any) -> Floats:
    flat: Floats = np.asarray(values, dtype=float).ravel()
    return np.asarray(flat[np.isfinite(flat)])


def band(axes: Axes, x: Floats, low: Floats, high: Floats, label: str = "95% band", **look: Any) -> None:
    """A band that widens the view by at most the view's height each way, so that the curves stay legible."""
    if not np.isfinite(high - low).any():
        return
    scale = axes.yaxis.get_transform()
    bottom, top = scale.transform(np.array(axes.dataLim.intervaly))
    axes.fill_between(x, low, high, label=label, **(BAND | look))
    if 0 < top - bottom < np.inf:
        floor, ceiling = scale.inverted().transform(np.array([2 * bottom - top, 2 * top - bottom]))
        axes.dataLim.intervaly = np.clip(axes.dataLim.intervaly, floor, ceiling)


def mark_times(sheet: Sheet, axes: Axes, times: Floats, label: str = "chosen times") -> None:
    if len(times := np.unique(times)) > _MOST_GUIDES:
        sheet.note(f"The {len(times):,} {label} are too many to mark.")
    elif len(times):
        axes.vlines(times, 0, 1, transform=axes.get_xaxis_transform(), label=label, **GUIDE)


def shared_colours(fields: Sequence[Floats]) -> dict[str, Any]:
    """One colour scale for fields that are compared: centred on zero if they take both signs."""
    values = np.concatenate([finite(field) for field in fields])
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    if min(-low, high) > _SIGNED * (high - low):
        return {"cmap": DIVERGING, "norm": Normalize(-max(-low, high), max(-low, high))}
    return {"cmap": SEQUENTIAL, "norm": Normalize(low, high)}


def magnitude_colours(values: Floats) -> dict[str, Any]:
    """For positive values, on a log scale if they need one."""
    return {"cmap": SEQUENTIAL, "norm": LogNorm() if spans_decades(values) else Normalize()}


def image(axes: Axes, x: Floats, y: Floats, values: Floats, **colours: Any) -> Any:
    """`values` (x, y) as cells around their nodes. NaN is left blank."""
    return axes.pcolormesh(_edges(x), _edges(y), values.T, rasterized=True, **colours)


def _edges(nodes: Floats) -> Floats:
    gaps = np.diff(nodes) if len(nodes) > 1 else np.array([0.1 * abs(nodes[0]) or 1])
    return np.concatenate([nodes[:1] - gaps[0] / 2, nodes[:-1] + np.diff(nodes) / 2, nodes[-1:] + gaps[-1] / 2])


def field_map(
    sheet: Sheet, title: str, nodes: Sequence[Floats], values: Floats, *, bar: bool = True, **colours: Any
) -> Axes:
    """A 2D field, to scale unless its domain is long and thin."""
    axes, (x, y) = sheet.panel(title, "x", "y"), nodes
    mesh = image(axes, x, y, values, **colours)
    if np.ptp(x) and 1 / 3 <= (shape := np.ptp(y) / np.ptp(x)) <= 3:
        axes.set_box_aspect(shape)
    if bar:
        sheet.colour_bar(axes, mesh)
    return axes


def log_x(axes: Axes) -> None:
    axes.set_xscale("log", nonpositive="mask")
    log_ticks(axes.xaxis)
