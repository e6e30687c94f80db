"""Figures of the model's states along the background, the truth and the analysis."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from fsmcli.figures import marks
from fsmcli.figures.conditions import (
    ShownCondition,
    all_conditions,
    has_condition_colours,
    overlaid_conditions,
    run_style,
)
from fsmcli.figures.grids import thin_model_grid, uncertainty_map
from fsmcli.figures.limits import MOST_ALONG_LINE, MOST_CURVES, MOST_DOTS, MOST_FIELDS, MOST_PANELS
from fsmcli.figures.observations import draw_values
from fsmcli.figures.queries import (
    attribute,
    band_quantiles,
    condition_arrays,
    condition_names,
    grid_axes,
    has_fields,
    has_time,
    observables,
    state_names,
    stored_array,
)
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import BLUE, CROWDED_DOTS, RUN_STYLES, VERMILION, Style, dot_style
from fsmcli.hints import Floats
from fsmcli.results.result import Result


class _StateComponent(NamedTuple):
    """A scalar state, whose position is empty, or one entry of a vector state."""

    name: str
    position: tuple[int, ...]

    @property
    def label(self) -> str:
        if self.position:
            return f"{self.name}[{self.position[0]}]"
        return self.name


def has_states(result: Result) -> bool:
    """Whether the result holds a run over time of a model without a grid."""
    return "background" in result and has_time(result) and not has_fields(result)


def has_initial_pattern(result: Result) -> bool:
    """Whether there is more to see at the start than one constant for each field."""
    if not has_fields(result):
        return False
    for name in state_names(result):
        if f"invert/std_{name}" in result:
            return True
        runs = [stored_array(result, run, name).values for run in _stored_runs(result)]
        initial_values = [values[*condition.index_, 0] for values in runs for condition in all_conditions(result)]
        if np.ptp(initial_values) != 0:
            return True
    return False


def has_forecast(result: Result) -> bool:
    return has_fields(result) or ("forecast/error_analysis" in result and has_time(result))


def trajectories(sheet: Sheet, result: Result) -> None:
    """Draw each state over time, with the observations that measure it directly."""
    times = result["background/time"]
    directly_observed = _directly_observed_states(result)
    rows = sheet.thin(len(times), MOST_ALONG_LINE, "times")
    components = sheet.take_first(_state_components(result), MOST_PANELS, "states")
    conditions = overlaid_conditions(sheet, result)
    runs = _stored_runs(result)
    main_run = "analysis" if "analysis" in runs else "background"
    has_colours = has_condition_colours(result)
    for column, component in enumerate(components):
        axes = sheet.panel("", "time", component.label)
        is_observed = component.name in directly_observed
        for run, condition in product(runs, conditions):
            curve = _curve(result, run, component, condition, rows)
            axes.plot(times[rows], curve, **run_style(result, run, main_run, condition))
        if is_observed and "invert" in result:
            _draw_observations(sheet, axes, result, component.label)
        if "forecast/state_std" in result and len(conditions) <= MOST_CURVES:
            for condition in conditions:
                index = (*condition.index_, rows, column)
                half_width = band_quantiles(result, "state", index) * _state_std(result, index)
                analysis = _curve(result, "analysis", component, condition, rows)
                colour = run_style(result, "analysis", main_run, condition)["color"]
                _draw_analysis_band(sheet, axes, result, times[rows], analysis, half_width, colour)
        if "place" in result:
            chosen_times = result["place/time"]
            if is_observed:
                chosen_times = chosen_times[result["place/observable"] == component.label]
            marks.mark_times(sheet, axes, chosen_times)
    if has_colours:
        marks.note_run_lines(sheet, main_run, runs)
    if _has_runs_of_data_alone(result):
        sheet.note("The runs use the model's own parameters; the fit figure shows each of the data's conditions.")


def initial_fields(sheet: Sheet, result: Result) -> None:
    """Draw each field at the start, with the uncertainty of its analysis. In 2D each field has a row of maps."""
    unknown_fields = [name for name in state_names(result) if f"invert/std_{name}" in result]
    is_2d = len(grid_axes(result)) == 2
    if is_2d:
        sheet.columns = len(_stored_runs(result))
        if unknown_fields:
            sheet.columns += 1
    for name, condition in _shown_fields(sheet, result):
        _draw_snapshot(sheet, result, name, condition, 0)
        if is_2d:
            if name in unknown_fields:
                uncertainty_map(sheet, result, "invert", name, f"sd of the analysis of {name}")
            sheet.end_row()
    if unknown_fields:
        marks.note_truncation(sheet, result)


def forecast(sheet: Sheet, result: Result) -> None:
    """Draw each field at the middle and the end of the run, and the largest error of a state over time.

    A row holds one field at both times in 1D, and the runs of one field at one time in 2D. The error, which only a
    twin experiment has, ends the first row.
    """
    time_count = len(result["background/time"])
    middle = time_count // 2
    last = time_count - 1
    is_2d = len(grid_axes(result)) == 2
    sheet.columns = len(_stored_runs(result)) if is_2d else 2
    error_is_pending = "forecast/error_analysis" in result
    if error_is_pending:
        sheet.columns += 1
    if has_fields(result):
        for name, condition in _shown_fields(sheet, result):
            for time_index in (middle, last):
                _draw_snapshot(sheet, result, name, condition, time_index)
                if is_2d or time_index == last:
                    if error_is_pending:
                        _draw_forecast_error(sheet, result)
                        error_is_pending = False
                    sheet.end_row()
    if error_is_pending:
        _draw_forecast_error(sheet, result)


def _stored_runs(result: Result) -> list[str]:
    return [run for run in RUN_STYLES if run in result]


def _shown_fields(sheet: Sheet, result: Result) -> Sequence[tuple[str, ShownCondition]]:
    noun = "pairs of a field and a condition" if condition_names(result) else "fields"
    return sheet.take_first(list(product(state_names(result), all_conditions(result))), MOST_FIELDS, noun)


def _curve(result: Result, run: str, component: _StateComponent, condition: ShownCondition, rows: slice) -> Floats:
    curve: Floats = stored_array(result, run, component.name).values[*condition.index_, rows, *component.position]
    return curve


def _state_std(result: Result, index: tuple[object, ...]) -> Floats:
    std: Floats = stored_array(result, "forecast", "state_std").values[index]
    return std


def _has_runs_of_data_alone(result: Result) -> bool:
    """Whether the data come from other runs than the stored ones."""
    return bool(condition_arrays(result)) and not condition_names(result)


def _state_components(result: Result) -> list[_StateComponent]:
    """List the state's components in the order of the columns of `forecast/state_std`."""
    components = []
    for name in state_names(result):
        array = stored_array(result, "background", name)
        for position in np.ndindex(array.values.shape[array.dims.index("time") + 1 :]):
            components.append(_StateComponent(name, position))
    return components


def _directly_observed_states(result: Result) -> set[str]:
    """Return the states whose observations can be drawn on their trajectories."""
    if _has_runs_of_data_alone(result):
        return set()
    plain = {name for name, keys in observables(result).items() if not (keys.get("expr") or keys.get("matrix"))}
    return plain & set(state_names(result))


def _draw_observations(sheet: Sheet, axes: Axes, result: Result, label: str) -> None:
    rows = np.flatnonzero(result["invert/observable"] == label)
    rows = rows[sheet.thin(len(rows), MOST_DOTS, f"observations of {label}")]
    if len(rows) == 0:
        return
    zorder = 3 if len(rows) < CROWDED_DOTS else 1
    style: Style = dot_style(len(rows)) | {"color": VERMILION, "zorder": zorder}
    positions = sheet.positions(axes, result["invert/time"][rows])
    if not has_condition_colours(result):
        draw_values(sheet, axes, result, rows, positions, style | {"label": "observations"})
        return
    for condition in all_conditions(result):
        is_own = result["invert/condition"][rows] == condition.name
        style["color"] = run_style(result, "analysis", "analysis", condition)["color"]
        draw_values(sheet, axes, result, rows[is_own], positions[is_own], style)


def _draw_analysis_band(
    sheet: Sheet, axes: Axes, result: Result, x: Floats, analysis: Floats, half_width: Floats, colour: str = BLUE
) -> None:
    marks.note_truncation(sheet, result)
    marks.band(axes, x, analysis - half_width, analysis + half_width, color=colour)


def _draw_snapshot(sheet: Sheet, result: Result, name: str, condition: ShownCondition, time_index: int) -> None:
    """Draw one field at one time. The runs share a panel in 1D, and are maps side by side in 2D."""
    grid = thin_model_grid(sheet, result)
    time_label = f"t = {result['background/time'][time_index]:.6g}"
    runs = _stored_runs(result)
    fields = {run: stored_array(result, run, name).values[*condition.index_, time_index, *grid.slices] for run in runs}
    if grid.is_2d:
        colours = marks.shared_colours(list(fields.values()))
        for run, field in fields.items():
            title = condition.title(f"{run} {name}, {time_label}")
            marks.field_map(sheet, title, grid.nodes, field, colour_bar=run == runs[-1], **colours)
        return
    axes = sheet.panel(condition.title(time_label), "x", name)
    for run, field in fields.items():
        axes.plot(grid.nodes[0], field, **RUN_STYLES[run])
    std = _analysis_std_1d(result, name, condition, time_index)
    if std is not None:
        half_width = float(attribute(result, "forecast", "quantile")) * std[*grid.slices]
        _draw_analysis_band(sheet, axes, result, grid.nodes[0], fields["analysis"], half_width)


def _analysis_std_1d(result: Result, name: str, condition: ShownCondition, time_index: int) -> Floats | None:
    """Return the standard deviation of a 1D field's analysis at every node, or None if it is not stored."""
    if "forecast/state_std" in result:
        names = state_names(result)
        state_std = _state_std(result, (*condition.index_, time_index))
        std_by_field = state_std.reshape(len(names), -1)
        return np.asarray(std_by_field[names.index(name)])
    if time_index == 0 and "forecast" in result and f"invert/std_{name}" in result:
        # The nodes on a Dirichlet boundary are not unknowns, and get no band.
        unknown_nodes = result[f"invert/{name}_x"]
        std = result[f"invert/std_{name}"]
        return np.asarray(np.interp(result["background/x"], unknown_nodes, std, left=np.nan, right=np.nan))
    return None


def _draw_forecast_error(sheet: Sheet, result: Result) -> None:
    times = result["forecast/time"]
    rows = sheet.thin(len(times), MOST_ALONG_LINE, "times")
    errors = {run: result[f"forecast/error_{run}"][rows] for run in ("background", "analysis")}
    has_nonzero_error = any(error.any() for error in errors.values())
    title = "forecast error"
    if "forecast/state_name" in result and len(result["forecast/state_name"]) > 1:
        title = "largest forecast error of a state"
    if len(condition_names(result)) > 1:
        title += "\nin any condition"
    axes = sheet.panel(title, "time", "relative ℓ₂ error", log=has_nonzero_error)
    for run, error in errors.items():
        axes.plot(times[rows], error, **RUN_STYLES[run])
    marks.mark_times(sheet, axes, result["invert/time"], "observation times")
