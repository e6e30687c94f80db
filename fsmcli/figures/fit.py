"""The figure of the observations against the fitted model. A row is an observation's index in `invert`."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from fsmcli.figures import marks
from fsmcli.figures.limits import MOST_ALONG_LINE, MOST_CURVES, MOST_CURVES_WITH_DASHES, MOST_PANELS, MOST_SENSORS
from fsmcli.figures.observations import count_groups, group_rows, sample_rows
from fsmcli.figures.queries import band_quantiles, condition_arrays, grid_axes, has_time, stored_array
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import CROWDED_DOTS, VERMILION, Style, curve_style, dot_style
from fsmcli.hints import Floats, Ints
from fsmcli.results.result import Result

# More error bars than this would hide the fitted curve.
_MOST_ERROR_BARS = 60
# Straight lines between fewer fitted values than this would misstate the model's curve.
_FEWEST_FOR_CURVE = 20
# A point or a time with fewer readings than this, on average, does not deserve a panel of its own.
_FEWEST_FOR_PANEL = 4


class _Prediction(NamedTuple):
    """A fitted output over time and its 95% band, in the units of the data."""

    times: Floats
    values: Floats
    low: Floats
    high: Floats


def has_series(result: Result) -> bool:
    """Whether there is a fit, other than to a whole 2D field, which `fields` and `residuals` show better."""
    if "invert/value" not in result:
        return False
    if len(grid_axes(result)) < 2 or _is_track(result):
        return True
    # As one complex number, a point (x, y) is quicker to sort.
    points = np.unique(result["invert/x"] + 1j * result["invert/y"])
    return len(points) <= MOST_SENSORS


def fit(sheet: Sheet, result: Result) -> None:
    """Draw the data and the fitted model, in one colour for each experimental condition.

    A panel shows one observable at one point over time or, for dense 1D data, at one time over x. The readings of
    moving sensors share one panel, over time. Steady data under several conditions are drawn over a condition.
    """
    if _is_track(result):
        abscissa = "time"
        panel_keys = []
        sheet.note("The sensors move: each fitted value is at its observation's own position.")
    elif _is_dense_in_x(result):
        abscissa = "x"
        panel_keys = ["time"]
    else:
        abscissa = _varied_condition(result) or "time"
        panel_keys = grid_axes(result)
    all_rows = np.arange(len(result["invert/time"]))
    conditions = group_rows(result, _colour_keys(result, abscissa), all_rows)
    shown_conditions = sheet.take_first(conditions, MOST_CURVES_WITH_DASHES, "conditions")
    series = group_rows(result, ["observable", *panel_keys], all_rows)
    if abscissa == "time" and panel_keys:
        series = _with_tracks_joined(result, series)
    for series_rows in sheet.take_first(series, MOST_PANELS, "series"):
        first_row = series_rows[0]
        title = _describe(result, panel_keys, first_row)
        if count_groups(result, panel_keys, series_rows) > 1:
            title = "moving sensors"
        observable = str(result["invert/observable"][first_row])
        label = abscissa.removeprefix("condition_")
        axes = sheet.panel(title, label, observable, log=bool(result["invert/log"][first_row]))
        if label != abscissa:
            doses = result[f"invert/{abscissa}"]
            if doses.min() > 0 and marks.needs_log_scale(doses):
                marks.set_log_x(axes)
        rows_by_condition = [np.intersect1d(series_rows, rows, assume_unique=True) for rows in shown_conditions]
        _draw_series(sheet, axes, result, abscissa, rows_by_condition)


def _varied_condition(result: Result) -> str | None:
    """Return the condition with the most values, if all the data are of steady states, as in a dose–response curve."""
    if has_time(result) and np.isfinite(result["invert/time"]).any():
        return None
    return max(condition_arrays(result), key=lambda key: len(np.unique(result[f"invert/{key}"])), default=None)


def _colour_keys(result: Result, abscissa: str) -> list[str]:
    return [key for key in condition_arrays(result) if key != abscissa]


def _positions(sheet: Sheet, axes: Axes, abscissa: str, values: Floats) -> Floats:
    if abscissa == "time":
        return sheet.positions(axes, values)
    return values


def _is_track(result: Result) -> bool:
    """Whether the data come from moving sensors: many points, each read at few times, and few of them at a time."""
    axes = grid_axes(result)
    if not axes:
        return False
    rows = np.arange(len(result["invert/time"]))
    series = ["observable", *condition_arrays(result)]
    points = count_groups(result, [*series, *axes], rows)
    times = count_groups(result, [*series, "time"], rows)
    visits = count_groups(result, [*series, "time", *axes], rows)
    has_many_points = points > MOST_CURVES * count_groups(result, series, rows)
    return has_many_points and visits < _FEWEST_FOR_PANEL * min(points, times)


def _with_tracks_joined(result: Result, series: list[Ints]) -> list[Ints]:
    """The series of the points, with one track first for each observable that has many points with a single time."""
    is_single = np.zeros(len(result["invert/time"]), dtype=bool)
    for rows in series:
        is_single[rows] = count_groups(result, ["time"], rows) == 1
    if not is_single.any():
        return series
    by_observable = group_rows(result, ["observable"], np.flatnonzero(is_single))
    tracks = [rows for rows in by_observable if count_groups(result, ["time"], rows) >= _FEWEST_FOR_PANEL]
    is_on_track = np.zeros_like(is_single)
    for rows in tracks:
        is_on_track[rows] = True
    return [*tracks, *(rows for rows in series if not is_on_track[rows[0]])]


def _is_dense_in_x(result: Result) -> bool:
    """Whether the data are on a 1D grid, at many points, and at more points than times."""
    if grid_axes(result) != ["x"]:
        return False
    point_count = len(np.unique(result["invert/x"]))
    time_count = len(np.unique(result["invert/time"]))
    return point_count > max(MOST_CURVES, time_count)


def _is_at_one_point(result: Result, rows: Ints) -> bool:
    return count_groups(result, grid_axes(result), rows) == 1


def _describe(result: Result, keys: list[str], row: int) -> str:
    """Return an observation's values in the arrays `keys`, as text such as `t = 0.5, dose = 2`."""
    parts = []
    for key in keys:
        name = "t" if key == "time" else key.removeprefix("condition_")
        value = result[f"invert/{key}"][row]
        parts.append(f"{name} = {value:.4g}")
    return ", ".join(parts)


def _draw_series(sheet: Sheet, axes: Axes, result: Result, abscissa: str, rows_by_condition: list[Ints]) -> None:
    """Fill one panel with the data, the fitted curve and the band of each condition."""
    condition_keys = _colour_keys(result, abscissa)
    bands = []
    for index, rows in enumerate(rows_by_condition):
        if len(rows) == 0:
            continue
        style = curve_style(index, _describe(result, condition_keys, rows[0]) or "fit")
        data_colour = style["color"] if condition_keys else VERMILION
        _draw_data(sheet, axes, result, abscissa, rows, data_colour)
        prediction = None
        is_steady = np.isinf(result["invert/time"][rows]) | (not has_time(result))
        if abscissa == "time" and _is_at_one_point(result, rows) and not is_steady.all():
            prediction = _stored_prediction(sheet, result, rows[0])
        if prediction is None:
            _draw_fitted_values(sheet, axes, result, abscissa, rows, style)
        else:
            axes.plot(prediction.times, prediction.values, **style)
            bands.append((prediction, style["color"]))
            if is_steady.any():
                _draw_fitted_values(sheet, axes, result, abscissa, rows[is_steady], style | {"label": None})
    # The bands come last, because the view that they may widen depends on all the curves.
    for prediction, colour in bands:
        marks.band(axes, prediction.times, prediction.low, prediction.high, color=colour)


def _draw_data(sheet: Sheet, axes: Axes, result: Result, abscissa: str, rows: Ints, colour: str) -> None:
    """Draw the observations as dots, with error bars if they are few."""
    rows = sample_rows(sheet, rows, "observations of a series")
    x = _positions(sheet, axes, abscissa, result[f"invert/{abscissa}"][rows])
    values = result["invert/value"][rows]
    sd = result["invert/sd"][rows]
    label = None if _colour_keys(result, abscissa) else "observations"
    zorder = 3 if len(rows) < CROWDED_DOTS else 1.5
    axes.plot(x, values, color=colour, zorder=zorder, label=label, **dot_style(len(rows)))
    if len(rows) <= _MOST_ERROR_BARS and np.isfinite(result["invert/std"]).any():
        offsets = np.array([-sd, sd])
        is_log = result["invert/log"][rows[0]]
        low, high = values * np.exp(offsets) if is_log else values + offsets
        axes.vlines(x, low, high, color=colour, linewidth=0.8)
        sheet.note("Bars are ± 1 sd of the noise.")


def _draw_fitted_values(sheet: Sheet, axes: Axes, result: Result, abscissa: str, rows: Ints, style: Style) -> None:
    """Draw the model's values at the observations: as a line if they are many, and otherwise as dashes."""
    places = np.column_stack([result[f"invert/{key}"][rows] for key in [abscissa, *grid_axes(result)]])
    places, first_replicates = np.unique(places, axis=0, return_index=True)
    x = _positions(sheet, axes, abscissa, places[:, 0])
    shown = sheet.thin(len(x), MOST_ALONG_LINE, "fitted values")
    shown_rows = rows[first_replicates[shown]]
    has_several_sensors = not np.diff(x).all()
    if len(x) < _FEWEST_FOR_CURVE or has_several_sensors:
        style = style | {"marker": "_", "markersize": 12, "linestyle": ""}
    axes.plot(x[shown], result["invert/predicted"][shown_rows], **style)


def _stored_prediction(sheet: Sheet, result: Result, row: int) -> _Prediction | None:
    """Return the curve of `forecast/prediction` that an observation lies on, or None if it is not stored."""
    if "forecast/prediction" not in result:
        return None
    output = _forecast_output(result, row)
    run = _forecast_run(result, row)
    if output is None or run is None:
        return None
    times = result["forecast/time"]
    shown = sheet.thin(len(times), MOST_ALONG_LINE, "times")
    values = stored_array(result, "forecast", "prediction").values[run, shown, output]
    std = stored_array(result, "forecast", "prediction_std").values[run, shown, output]
    half_width = band_quantiles(result, "prediction", (run, shown, output)) * std
    curves = np.array([values, values - half_width, values + half_width])
    if result["invert/log"][row]:
        curves = np.exp(curves)
    return _Prediction(times[shown], *curves)


def _forecast_output(result: Result, row: int) -> int | None:
    """Return the index of the output in `forecast` that an observation measures, such as `C` or `u(0.25, 0.5)`."""
    label = result["invert/observable"][row]
    coordinates = [f"{result[f'invert/{axis}'][row]:.10g}" for axis in grid_axes(result)]
    if coordinates:
        label = f"{label}({', '.join(coordinates)})"
    matches = np.flatnonzero(result["forecast/output"] == label)
    if len(matches) == 0:
        return None
    return int(matches[0])


def _forecast_run(result: Result, row: int) -> int | None:
    """Return the index of the run in `forecast` that has an observation's experimental conditions."""
    predictions = stored_array(result, "forecast", "prediction").values
    is_match = np.ones(predictions.shape[0], dtype=bool)
    for name in condition_arrays(result):
        is_match &= result[f"forecast/{name}"] == result[f"invert/{name}"][row]
    if not is_match.any():
        return None
    return int(is_match.argmax())
