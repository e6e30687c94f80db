"""A design: where its sensors are, and what it buys."""

import numpy as np
from matplotlib.axes import Axes

from fsmcli.figures import marks
from fsmcli.figures.contents import grid_axes, has_fields
from fsmcli.figures.marks import MOST_PANELS
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.states import MOST_FIELDS, grid_nodes, uncertainty_map
from fsmcli.figures.style import BLUE, GREY, GUIDE, MARK, RUNS, VERMILION, Look, RoundTicks
from fsmcli.hints import Floats
from fsmcli.results.result import Result

# More points than this are a whole field, not a set of sensors.
_MOST_SENSORS = 100


def has_sensors(result: Result) -> bool:
    """Whether points were chosen, or there is a map of the uncertainty that no fit shows."""
    if "place" not in result or not has_fields(result):
        return False
    return result.groups["place"].attrs["choose"] != "times" or (bool(_mapped(result)) and "invert" not in result)


def sensors(sheet: Sheet, result: Result) -> None:
    """The chosen points on the uncertainty that remains or, with no unknown field, on the field itself."""
    names = sheet.first(_mapped(result), MOST_FIELDS, "fields")
    panels = [uncertainty_map(sheet, result, "place", name, f"remaining sd of initial {name}") for name in names]
    points = _points(result, "place")
    if result.groups["place"].attrs["choose"] == "times" and len(points) > _MOST_SENSORS:
        return
    for axes in panels or [_field(sheet, result)]:
        if result.summary["place"]["given"] and "invert" in result:
            _mark_earlier(axes, _points(result, "invert"))
        look: Look = {"marker": "^", "color": VERMILION}
        _mark(axes, points, "sensors", {"marker": "o", "markerfacecolor": "white"} if points.shape[1] == 2 else look)


def precision(sheet: Sheet, result: Result) -> None:
    """Each predicted standard deviation against the size of the design, and the design beside others."""
    counts, summary = result["place/count"], result.summary["place"]
    counted = f"number of {'further ' * bool(summary['given'])}{summary['choose']}"
    for column, name in enumerate(sheet.first(list(result["place/quantity"]), MOST_PANELS - 1, "quantities")):
        std, wanted = result["place/precision"][:, column], result["place/precision_wanted"][column]
        axes = sheet.panel(name, counted, "predicted sd", log=marks.spans_decades(std))
        axes.plot(counts, std, color=BLUE, marker="o", markersize=3)
        axes.axvline(summary["count"], label="this design", **GUIDE)
        axes.xaxis.set_major_locator(RoundTicks(integer=True))
        if np.isfinite(wanted):
            axes.axhline(wanted, color=VERMILION, linestyle="--", label="wanted")
        if axes.get_yscale() == "linear":
            axes.set_ylim(0, 1.1 * marks.finite([*std, wanted]).max(initial=0) or 1)
        if np.isnan(std).any():
            sheet.note("A count that leaves a quantity undetermined has no marker.")
    if "place/comparison_relative" in result and np.isfinite(result["place/comparison_relative"]).any():
        _comparison(sheet, result)


def _comparison(sheet: Sheet, result: Result) -> None:
    criterion, relative = result.groups["place"].attrs["criterion"], result["place/comparison_relative"]
    axes = sheet.panel("against other designs", "design", f"{criterion}-efficiency, chosen = 1")
    designs = result["place/design"].tolist()
    colours = [BLUE if design == "chosen" else GREY for design in designs]
    bars = axes.bar(range(len(designs)), np.nan_to_num(relative), 0.6, color=colours)
    axes.bar_label(bars, [f"{value:.3g}" if np.isfinite(value) else "none" for value in relative], fontsize=8)
    axes.set_xticks(range(len(designs)), designs)
    axes.margins(y=0.12)


def _mapped(result: Result) -> list[str]:
    return [str(array.attrs["field"]) for array in result.groups["place"].arrays.values() if "field" in array.attrs]


def _points(result: Result, stage: str) -> Floats:
    return np.unique(np.transpose([result[f"{stage}/{axis}"] for axis in grid_axes(result)]), axis=0)


def _mark_earlier(axes: Axes, points: Floats) -> None:
    if len(points) <= _MOST_SENSORS:
        _mark(axes, points, "already measured", {"marker": "s", "color": GREY, "markersize": 8})


def _mark(axes: Axes, points: Floats, label: str, look: Look) -> None:
    """On the map or, in 1D, along the axis."""
    if points.shape[1] == 1:
        points, look = (
            np.column_stack([points, np.zeros(len(points))]),
            look | {"transform": axes.get_xaxis_transform()},
        )
    axes.plot(*points.T, label=label, clip_on=False, **(MARK | look))


def _field(sheet: Sheet, result: Result) -> Axes:
    """The first field of the run for which the design was made, at about the middle one of the chosen times."""
    run = result.summary["place"].get("linearized_at")
    run = run if run and run in result else "background"
    (nodes, kept), times = grid_nodes(sheet, result), result["background/time"]
    row = int(np.abs(times - np.median(result["place/time"])).argmin())
    name, array = next(iter(result.groups[run].arrays.items()))
    title, field = f"{run} {name}, t = {times[row]:.6g}", array.values[row, *kept]
    if len(nodes) == 2:
        return marks.field_map(sheet, title, nodes, field, **marks.shared_colours([field]))
    axes = sheet.panel(title, "x", name)
    axes.plot(nodes[0], field, **RUNS[run])
    return axes
