"""Figures of a sweep over pairs of observation times (t₁, t₂).

Each quantity has a row of panels: a map, and its two cross-sections through the design. G is the Fisher
information matrix (the Gramian) of a pair, and ∂c/∂z is the sensitivity of the estimate c to the observations z.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from fsmcli.figures import marks
from fsmcli.figures.limits import MOST_ALONG_LINE, MOST_ALONG_MAP
from fsmcli.figures.queries import control_symbol, stored_array
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import BLUE, ORANGE, OUTLINED_MARKER, REFERENCE_LINE, SEQUENTIAL_COLOUR_MAP, VERMILION, Style
from fsmcli.hints import Floats
from fsmcli.results.result import Result

_Index = int | slice
_ReadValues = Callable[[_Index, _Index], Floats]
"""Returns a quantity at some indices of t₁ and t₂. The whole array may be too large to read from disk."""


class _Quantity(NamedTuple):
    title: str
    allows_log_scale: bool


class _TimePair(NamedTuple):
    t1: float
    t2: float


# The quantities of the figure `sweep`, under the names of their arrays.
_QUANTITIES = {
    "log_det": _Quantity("log det G", allows_log_scale=False),
    "log_det_posterior": _Quantity("log det G with the prior", allows_log_scale=False),
    "estimate_sensitivity_norm": _Quantity("‖∂c/∂z‖", allows_log_scale=True),
    "posterior_variance": _Quantity("mean posterior variance", allows_log_scale=True),
    "rank": _Quantity("rank of G", allows_log_scale=False),
    "kept": _Quantity("directions kept", allows_log_scale=False),
}
# The cross-sections go through the last of these pairs that is on the map.
_PAIR_STYLES: dict[str, Style] = {
    "best": {"marker": "*", "markersize": 10, "color": "white", "label": "best pair"},
    "best_in_window": {"marker": "*", "markersize": 10, "color": ORANGE, "label": "best in the window"},
    "rule": {"marker": "o", "markersize": 5, "color": VERMILION, "label": "the rule's pair"},
    "chosen": {"marker": "D", "markersize": 5, "color": "white", "label": "chosen pair"},
}
# Each control takes two rows of panels.
_MOST_CONTROLS = 4
# With only this many colours, the borders between them show as contours.
_COLOUR_LEVELS = 16
# Values near a singular pair are unbounded, so the colours span these percentiles only.
_COLOURED_PERCENTILES = (1, 99)
# A log cross-section ends at this share of the lowest coloured value. What is smaller is zero, up to round-off.
_SECTION_FLOOR = 1e-6
# A cross-section with fewer points than this has a marker at each.
_FEWEST_WITHOUT_MARKERS = 30


def has_estimate_sensitivities(result: Result) -> bool:
    """Whether ∂c/∂z is stored, and exists for at least one pair."""
    return "sweep/estimate_sensitivity" in result and result.summary["sweep"]["best"] is not None


def criteria(sheet: Sheet, result: Result) -> None:
    """Draw each stored measure of how informative a pair of times is."""
    for name, quantity in _QUANTITIES.items():
        if f"sweep/{name}" in result:
            _draw_row(sheet, result, quantity, partial(_read_array, result, name))
    if "sweep/kept" in result and "sweep/posterior_variance" not in result:
        sheet.note("‖∂c/∂z‖ counts only the directions kept, so it is also small where few are.")
    if not sheet.panels:
        sheet.panel("log det G", "t₁", "t₂")
        sheet.note("G is singular at every pair.")


def estimate_sensitivities(sheet: Sheet, result: Result) -> None:
    """Draw (∂c/∂z)² for each control and each of the two times: the paper's y₁², w₁², y₂² and w₂²."""
    controls = sheet.take_first(result["sweep/control"].tolist(), _MOST_CONTROLS, "controls")
    for time_number, subscript in ((1, "₁"), (2, "₂")):
        for control, label in enumerate(controls):
            quantity = _Quantity(f"(∂{control_symbol(result, label)}/∂z{subscript})²", allows_log_scale=True)
            _draw_row(sheet, result, quantity, partial(_read_squared_sensitivity, result, control, time_number))
    reading_count = len(result["sweep/obs_time"])
    if reading_count > 2:
        sheet.note(f"The squares are summed over the {reading_count // 2} outputs of a time.")


def _read_array(result: Result, name: str, t1_index: _Index, t2_index: _Index) -> Floats:
    return np.asarray(stored_array(result, "sweep", name).values[t1_index, t2_index])


def _read_squared_sensitivity(
    result: Result, control: int, time_number: int, t1_index: _Index, t2_index: _Index
) -> Floats:
    """Return (∂c/∂z)² of one control, summed over the readings at the first (1) or the second (2) time of a pair."""
    sensitivities = stored_array(result, "sweep", "estimate_sensitivity").values[t1_index, t2_index, control]
    is_at_time = result["sweep/obs_time"] == time_number
    return np.asarray(np.sum(sensitivities[..., is_at_time] ** 2, axis=-1))


def _draw_row(sheet: Sheet, result: Result, quantity: _Quantity, read: _ReadValues) -> None:
    """Draw the map of a quantity and its two cross-sections, unless the quantity has no finite value."""
    t1 = result["sweep/t1"]
    t2 = result["sweep/t2"]
    shown_t1 = sheet.thin(len(t1), MOST_ALONG_MAP, "times of a map")
    shown_t2 = sheet.thin(len(t2), MOST_ALONG_MAP, "times of a map")
    values = read(shown_t1, shown_t2)
    finite_values = marks.finite(values)
    if len(finite_values) == 0:
        return

    is_log = quantity.allows_log_scale and marks.needs_log_scale(finite_values)
    coloured_values = finite_values[finite_values > 0] if is_log else finite_values
    low, high = np.percentile(coloured_values, _COLOURED_PERCENTILES)
    norm = LogNorm(low, high) if is_log else Normalize(low, high)
    colour_map = colormaps[SEQUENTIAL_COLOUR_MAP].resampled(_COLOUR_LEVELS)
    axes = sheet.panel(quantity.title, "t₁", "t₂")
    mesh = marks.heat_map(axes, t1[shown_t1], t2[shown_t2], values.clip(low, high), cmap=colour_map, norm=norm)
    sheet.colour_bar(axes, mesh, extend="both")

    pair = _mark_pairs(axes, result)
    if pair is None:
        pair = _TimePair(np.median(t1), np.median(t2))
    t1_index = int(np.abs(t1 - pair.t1).argmin())
    t2_index = int(np.abs(t2 - pair.t2).argmin())
    floor = low * _SECTION_FLOOR if is_log else None

    shown = sheet.thin(len(t2), MOST_ALONG_LINE, "times of a cross-section")
    axes = sheet.panel(f"t₁ = {t1[t1_index]:.6g}", "t₂", quantity.title, log=is_log)
    _draw_cross_section(axes, t2[shown], read(t1_index, shown), pair.t2, floor)

    shown = sheet.thin(len(t1), MOST_ALONG_LINE, "times of a cross-section")
    axes = sheet.panel(f"t₂ = {t2[t2_index]:.6g}", "t₁", quantity.title, log=is_log)
    _draw_cross_section(axes, t1[shown], read(shown, t2_index), pair.t1, floor)

    if len(finite_values) < values.size:
        sheet.note("Blank cells are pairs at which G is singular.")
    _note_criterion_and_run(sheet, result)


def _draw_cross_section(axes: Axes, times: Floats, values: Floats, marked_time: float, floor: float | None) -> None:
    """Draw a quantity along one time of the pair. If there is a `floor`, only the values above it are drawn."""
    if floor is not None:
        values = np.where(values > floor, values, np.nan)
    marker = "." if len(values) < _FEWEST_WITHOUT_MARKERS else None
    axes.plot(times, values, color=BLUE, marker=marker)
    axes.axvline(marked_time, **REFERENCE_LINE)


def _mark_pairs(axes: Axes, result: Result) -> _TimePair | None:
    """Mark the named pairs that are on the map, and return the last of them.

    Pairs that coincide get one marker, except that the rule's pair is always marked.
    """
    attributes = result.groups["sweep"].attrs
    pairs_on_map: list[_TimePair] = []
    for name, style in _PAIR_STYLES.items():
        t1 = float(attributes.get(f"{name}_t1", np.nan))
        t2 = float(attributes.get(f"{name}_t2", np.nan))
        if not axes.viewLim.contains(t1, t2):
            continue
        pair = _TimePair(t1, t2)
        if pair not in pairs_on_map or name == "rule":
            axes.plot(t1, t2, scalex=False, scaley=False, clip_on=False, **(OUTLINED_MARKER | style))
        pairs_on_map.append(pair)
    if not pairs_on_map:
        return None
    return pairs_on_map[-1]


def _note_criterion_and_run(sheet: Sheet, result: Result) -> None:
    attributes = result.groups["sweep"].attrs
    criterion = attributes.get("criterion")
    if criterion:
        sheet.note(f"The best pair is by {_QUANTITIES[str(criterion)].title}.")
    sheet.note(f"Along the {attributes['linearized_at']}.")
