"""Quantities over the t1 × t2 grid: each a map, beside its two cross-sections through the design."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from fsmcli.figures import marks
from fsmcli.figures.contents import control_name
from fsmcli.figures.marks import MOST_ALONG_LINE, MOST_ALONG_MAP
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import BLUE, GUIDE, MARK, ORANGE, SEQUENTIAL, VERMILION, Look
from fsmcli.hints import Floats
from fsmcli.results.result import Result

Reader = Callable[[tuple[int | slice, int | slice]], Floats]
"""Part of a (t1, t2) array, which may be on disk."""

# The title of each array, and whether it may take a log scale.
_QUANTITIES = {
    "log_det": ("log det G", False),
    "log_det_posterior": ("log det G with the prior", False),
    "estimate_sensitivity_norm": ("‖∂c/∂z‖", True),
    "posterior_variance": ("mean posterior variance", True),
    "rank": ("rank of G", False),
    "kept": ("directions kept", False),
}
_PAIRS: dict[str, Look] = {
    "best": {"marker": "*", "markersize": 10, "color": "white", "label": "best pair"},
    "best_in_window": {"marker": "*", "markersize": 10, "color": ORANGE, "label": "best in the window"},
    "rule": {"marker": "o", "markersize": 5, "color": VERMILION, "label": "the rule's pair"},
    "chosen": {"marker": "D", "markersize": 5, "color": "white", "label": "chosen pair"},
}
_MOST_CONTROLS = 4
_CONTOUR_LEVELS = 16
# Values near a singular pair are unbounded, so the colours span these percentiles only.
_COLOURED = (1, 99)
# How far below the colours a log cross-section reaches. What is smaller is an exact zero, up to round-off.
_SECTION_FLOOR = 1e-6


def criteria(sheet: Sheet, result: Result) -> None:
    """What each pair of times is worth."""
    for name, (title, may_log) in _QUANTITIES.items():
        if array := result.groups["sweep"].arrays.get(name):
            _row(sheet, result, title, array.values.__getitem__, may_log)
    if "sweep/kept" in result and "sweep/posterior_variance" not in result:
        sheet.note("‖∂c/∂z‖ counts only the directions kept, so it is also small where few are.")
    if not sheet.panels:
        sheet.panel("log det G", "t₁", "t₂")
        sheet.note("G is singular at every pair.")


def estimate_sensitivities(sheet: Sheet, result: Result) -> None:
    """(∂c/∂z)² for each control and each of the two times: the paper's y₁², w₁², y₂² and w₂²."""
    values, which = result.groups["sweep"].arrays["estimate_sensitivity"].values, result["sweep/obs_time"]
    controls = sheet.first(result["sweep/control"].tolist(), _MOST_CONTROLS, "controls")

    def squares(column: int, time: int, part: tuple[int | slice, int | slice]) -> Floats:
        return np.asarray(np.sum(values[*part, column][..., which == time] ** 2, axis=-1))

    for time, subscript in ((1, "₁"), (2, "₂")):
        for column, label in enumerate(controls):
            title = f"(∂{control_name(result, label)}/∂z{subscript})²"
            _row(sheet, result, title, partial(squares, column, time), may_log=True)
    if len(which) > 2:
        sheet.note(f"The squares are summed over the {len(which) // 2} outputs of a time.")


def has_estimate_sensitivities(result: Result) -> bool:
    return "sweep/estimate_sensitivity" in result and result.summary["sweep"]["best"] is not None


def _row(sheet: Sheet, result: Result, title: str, read: Reader, may_log: bool) -> None:
    """Nothing is drawn for an array without a number in it."""
    times = [result["sweep/t1"], result["sweep/t2"]]
    rows, columns = (sheet.thin(len(axis), MOST_ALONG_MAP, "times of a map") for axis in times)
    values = read((rows, columns))
    if not len(known := marks.finite(values)):
        return
    is_log = may_log and marks.spans_decades(known)
    low, high = np.percentile(known[known > 0] if is_log else known, _COLOURED)
    colours = {
        "cmap": colormaps[SEQUENTIAL].resampled(_CONTOUR_LEVELS),
        "norm": (LogNorm if is_log else Normalize)(low, high),
    }
    axes = sheet.panel(title, "t₁", "t₂")
    mesh = marks.image(axes, times[0][rows], times[1][columns], values.clip(low, high), **colours)
    sheet.colour_bar(axes, mesh, extend="both")
    through = _mark_pairs(axes, result) or (np.median(times[0]), np.median(times[1]))
    first, second = (int(np.abs(axis - time).argmin()) for axis, time in zip(times, through, strict=True))
    for held, index, free in ((0, first, 1), (1, second, 0)):
        kept = sheet.thin(len(times[free]), MOST_ALONG_LINE, "times of a cross-section")
        curve = read((kept, index) if held else (index, kept))
        section = sheet.panel(f"t{'₁₂'[held]} = {times[held][index]:.6g}", f"t{'₁₂'[free]}", title, log=is_log)
        shown = np.where(curve > low * _SECTION_FLOOR, curve, np.nan) if is_log else curve
        section.plot(times[free][kept], shown, color=BLUE, marker="." if len(curve) < 30 else None)
        section.axvline(through[free], **GUIDE)
    if len(known) < values.size:
        sheet.note("Blank cells are pairs at which G is singular.")
    if criterion := result.groups["sweep"].attrs.get("criterion"):
        sheet.note(f"The best pair is by {_QUANTITIES[str(criterion)][0]}.")
    sheet.note(f"Along the {result.groups['sweep'].attrs['linearized_at']}.")


def _mark_pairs(axes: Axes, result: Result) -> tuple[float, float] | None:
    """Mark each pair that is on the map, once, and return the last."""
    attrs, marked = result.groups["sweep"].attrs, []
    for name, look in _PAIRS.items():
        pair = float(attrs.get(f"{name}_t1", np.nan)), float(attrs.get(f"{name}_t2", np.nan))
        if axes.viewLim.contains(*pair):
            if pair not in marked or name == "rule":
                axes.plot(*pair, scalex=False, scaley=False, clip_on=False, **(MARK | look))
            marked.append(pair)
    return marked[-1] if marked else None
