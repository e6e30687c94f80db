"""The model's runs: trajectories, initial fields and forecasts."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from fsmcli.figures import marks
from fsmcli.figures.contents import conditions, grid_axes, has_fields, note_truncation, observables
from fsmcli.figures.marks import MOST_ALONG_LINE, MOST_ALONG_MAP, MOST_DOTS, MOST_PANELS
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import RUNS, VERMILION, Look, dots
from fsmcli.hints import Floats
from fsmcli.results.result import Result

MOST_FIELDS = 4


def has_states(result: Result) -> bool:
    return "background" in result and not grid_axes(result)


def has_initial_pattern(result: Result) -> bool:
    """Whether there is more to see at the start than one constant for each field."""
    return has_fields(result) and any(
        f"invert/std_{name}" in result or np.ptp([result.groups[run].arrays[name].values[0] for run in _runs(result)])
        for name in result.groups["background"].arrays
    )


def has_forecast(result: Result) -> bool:
    return has_fields(result) or "forecast/error_analysis" in result


def trajectories(sheet: Sheet, result: Result) -> None:
    """Each state over time, with the observations that measure it directly."""
    times, direct = result["background/time"], _observed_directly(result)
    rows = sheet.thin(len(times), MOST_ALONG_LINE, "times")
    entries = [
        (name, index)
        for name, array in result.groups["background"].arrays.items()
        for index in np.ndindex(array.values.shape[1:])
    ]
    for column, (name, index) in enumerate(sheet.first(entries, MOST_PANELS, "states")):
        label = f"{name}[{index[0]}]" if index else name
        axes = sheet.panel("", "time", label)
        curves = {run: result.groups[run].arrays[name].values[rows, *index] for run in _runs(result)}
        for run, curve in curves.items():
            axes.plot(times[rows], curve, **RUNS[run])
        if name in direct and "invert" in result:
            _observations(sheet, axes, result, label)
        if "forecast/state_std" in result:
            std = result.groups["forecast"].arrays["state_std"].values[rows, column]
            _analysis_band(sheet, axes, result, times[rows], curves["analysis"], std)
        if "place" in result:
            own = result["place/observable"] == label
            marks.mark_times(sheet, axes, result["place/time"][own if name in direct else ...])
    if conditions(result):
        sheet.note("The runs use the model's own parameters; the fit figure shows each of the data's conditions.")


def initial_fields(sheet: Sheet, result: Result) -> None:
    """Each field at the start, with the uncertainty of its analysis."""
    unknown = [name for name in result.groups["background"].arrays if f"invert/std_{name}" in result]
    if len(grid_axes(result)) == 2:
        sheet.columns = len(_runs(result)) + bool(unknown)
    for name in _field_names(sheet, result):
        _snapshot(sheet, result, name, 0)
        if len(grid_axes(result)) == 2:
            if name in unknown:
                uncertainty_map(sheet, result, "invert", name, f"sd of the analysis of {name}")
            sheet.end_row()
    if unknown:
        note_truncation(sheet, result)


def forecast(sheet: Sheet, result: Result) -> None:
    """Each field at the middle and the end, and the error of the whole state over time."""
    times, dimensions = result["background/time"], len(grid_axes(result))
    has_error = "forecast/error_analysis" in result
    sheet.columns = (len(_runs(result)) if dimensions == 2 else 2) + has_error
    for name in _field_names(sheet, result) if dimensions else ():
        for row in (len(times) // 2, len(times) - 1):
            _snapshot(sheet, result, name, row)
            if dimensions == 2 or row == len(times) - 1:
                if has_error:
                    _forecast_error(sheet, result)
                    has_error = False
                sheet.end_row()
    if has_error:
        _forecast_error(sheet, result)


def _field_names(sheet: Sheet, result: Result) -> Sequence[str]:
    return sheet.first(list(result.groups["background"].arrays), MOST_FIELDS, "fields")


def thinned(sheet: Sheet, nodes: Sequence[Floats]) -> tuple[list[Floats], tuple[slice, ...]]:
    """The nodes to draw along each axis of a grid, and their indices."""
    most = MOST_ALONG_LINE if len(nodes) == 1 else MOST_ALONG_MAP
    kept = tuple(sheet.thin(len(axis), most, "nodes along an axis") for axis in nodes)
    return [axis[part] for axis, part in zip(nodes, kept, strict=True)], kept


def grid_nodes(sheet: Sheet, result: Result) -> tuple[list[Floats], tuple[slice, ...]]:
    return thinned(sheet, [result[f"background/{axis}"] for axis in grid_axes(result)])


def uncertainty_map(sheet: Sheet, result: Result, stage: str, name: str, title: str) -> Axes:
    """The standard deviation of an unknown field, over its nodes."""
    array = result.groups[stage].arrays[f"std_{name}"]
    nodes, kept = thinned(sheet, [result[f"{stage}/{dim}"] for dim in array.dims])
    std = array.values[kept]
    if len(nodes) == 2:
        return marks.field_map(sheet, title, nodes, std, **marks.magnitude_colours(std))
    axes = sheet.panel(title, "x", "standard deviation", log=marks.spans_decades(std))
    axes.plot(nodes[0], std, color=RUNS["analysis"]["color"])
    return axes


def _runs(result: Result) -> list[str]:
    return [run for run in RUNS if run in result]


def _observed_directly(result: Result) -> set[str]:
    """The names under `observe` that stand for the state itself, in the run that is stored."""
    if conditions(result):
        return set()
    plain = {name for name, keys in observables(result).items() if not (keys.get("expr") or keys.get("matrix"))}
    return plain & set(result.groups["background"].arrays)


def _observations(sheet: Sheet, axes: Axes, result: Result, label: str) -> None:
    own = np.flatnonzero(result["invert/observable"] == label)
    if len(own := own[sheet.thin(len(own), MOST_DOTS, f"observations of {label}")]):
        look: Look = dots(len(own)) | {"color": VERMILION, "zorder": 3 if len(own) < 300 else 1}
        axes.plot(result["invert/time"][own], result["invert/value"][own], label="observations", **look)


def _analysis_band(sheet: Sheet, axes: Axes, result: Result, x: Floats, analysis: Floats, std: Floats) -> None:
    reach = float(result.groups["forecast"].attrs["quantile"]) * std
    note_truncation(sheet, result)
    marks.band(axes, x, analysis - reach, analysis + reach)


def _snapshot(sheet: Sheet, result: Result, name: str, row: int) -> None:
    """One time of one field: the runs on one panel in 1D, and side by side in 2D."""
    (nodes, kept), when = grid_nodes(sheet, result), f"t = {result['background/time'][row]:.6g}"
    fields = {run: result.groups[run].arrays[name].values[row, *kept] for run in _runs(result)}
    if len(nodes) == 2:
        colours = marks.shared_colours(list(fields.values()))
        for run, field in fields.items():
            marks.field_map(sheet, f"{run} {name}, {when}", nodes, field, bar=run == [*fields][-1], **colours)
        return
    axes = sheet.panel(when, "x", name)
    for run, field in fields.items():
        axes.plot(nodes[0], field, **RUNS[run])
    if (std := _line_std(result, name, row)) is not None:
        _analysis_band(sheet, axes, result, nodes[0], fields["analysis"], std[kept])


def _line_std(result: Result, name: str, row: int) -> Floats | None:
    """The standard deviation of a 1D field's analysis at every node, where it is stored."""
    nodes, names = result["background/x"], list(result.groups["background"].arrays)
    if "forecast/state_std" in result:
        stacked = result.groups["forecast"].arrays["state_std"].values[row]
        return np.asarray(stacked.reshape(len(names), -1)[names.index(name)])
    if row == 0 and "forecast" in result and f"invert/std_{name}" in result:
        unknown, std = result[f"invert/{name}_x"], result[f"invert/std_{name}"]
        return np.asarray(np.interp(nodes, unknown, std, np.nan, np.nan))
    return None


def _forecast_error(sheet: Sheet, result: Result) -> None:
    times = result["forecast/time"]
    rows = sheet.thin(len(times), MOST_ALONG_LINE, "times")
    errors = {run: result[f"forecast/error_{run}"][rows] for run in ("background", "analysis")}
    axes = sheet.panel("forecast error", "time", "relative ℓ₂ error", log=any(map(np.any, errors.values())))
    for run, error in errors.items():
        axes.plot(times[rows], error, **RUNS[run])
    marks.mark_times(sheet, axes, result["invert/time"], "observation times")
