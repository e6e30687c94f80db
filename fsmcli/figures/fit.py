"""The observations against the fitted model."""

from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes

from fsmcli.figures import marks
from fsmcli.figures.contents import conditions, grid_axes, observables
from fsmcli.figures.marks import MOST_ALONG_LINE, MOST_CURVES, MOST_DOTS, MOST_PANELS
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import BLUE, GUIDE, VERMILION, Look, dots, series
from fsmcli.hints import Floats, Ints
from fsmcli.results.result import Result

_MOST_ERROR_BARS = 60
_MOST_QUANTILES = 500
# Fewer times than this show no trend.
_FEWEST_TIMES = 3
# Straight lines between fewer fitted values than this would misstate the model's curve.
_FEWEST_FOR_CURVE = 20
# With less, a reading is matched whatever its noise, and its residual is the optimiser's tolerance.
_LEAST_FREEDOM = 1e-4
_MOST_CONDITIONS = 2 * MOST_CURVES
# In 2D, more points than this are a whole field, which `fields` and `residuals` show better.
_MOST_STATIONS = 100


def has_series(result: Result) -> bool:
    if "invert/value" not in result:
        return False
    return len(grid_axes(result)) < 2 or len(np.unique(result["invert/x"] + 1j * result["invert/y"])) <= _MOST_STATIONS


def has_residuals(result: Result) -> bool:
    """With no more observations than the fit can match, the residuals are round-off."""
    return "invert/residual" in result and (result.summary["invert"]["dof"] or 0) >= 0.5


def fit(sheet: Sheet, result: Result) -> None:
    """A panel for each observable and point over time or, for dense 1D data, for each time over x."""
    varied, axes_names = conditions(result), grid_axes(result)
    across = axes_names == ["x"] and len(np.unique(result["invert/x"])) > max(
        MOST_CURVES, len(np.unique(result["invert/time"]))
    )
    along, fixed = ("x", ["time"]) if across else ("time", axes_names)
    everything = np.arange(len(result["invert/time"]))
    runs = sheet.first(_split(result, varied, everything), _MOST_CONDITIONS, "conditions")
    for rows in sheet.first(_split(result, ["observable", *fixed], everything), MOST_PANELS, "series"):
        label, is_log = str(result["invert/observable"][rows[0]]), bool(result["invert/log"][rows[0]])
        axes = sheet.panel(_describe(result, fixed, rows[0]), along, label, log=is_log)
        bands = []
        for index, run in enumerate(runs):
            if len(own := np.intersect1d(rows, run, assume_unique=True)):
                look = series(index, _describe(result, varied, own[0]) or "fit")
                _data(sheet, axes, result, along, own, look["color"] if varied else VERMILION)
                bands += _fitted(sheet, axes, result, along, own, look)
        for x, low, high, colour in bands:
            marks.band(axes, x, low, high, color=colour)


def residuals(sheet: Sheet, result: Result) -> None:
    """The residuals over time, against the fitted values and against a normal distribution."""
    scaled = _standardised(sheet, result)
    shown = _sample(sheet, np.arange(len(scaled)), "observations")
    if not 1 < len(parts := _split(result, ["observable"], shown)) <= MOST_CURVES:
        parts = [shown]
    over_time = len(np.unique(result["invert/time"][shown])) >= _FEWEST_TIMES
    for name, label in [("time", "time")] * over_time + [("predicted", "fitted value")]:
        axes = sheet.panel(f"residuals against {label}", label, "standardised residual")
        if name == "predicted" and result["invert/log"].all():
            marks.log_x(axes)
        for index, rows in enumerate(parts):
            look = series(index, result["invert/observable"][rows[0]]) if len(parts) > 1 else {"color": BLUE}
            axes.plot(result[f"invert/{name}"][rows], scaled[rows], **(look | dots(len(shown))))
        axes.axhline(0, **GUIDE)
    _normal_plot(sheet, marks.finite(scaled))
    sheet.note(_goodness(result))


def _standardised(sheet: Sheet, result: Result) -> Floats:
    """A fit draws near to a reading of high leverage, so its residual is smaller than the noise."""
    spread, formula = result["invert/sd"], "sd"
    correlated = any((keys.get("noise") or {}).get("covariance") for keys in observables(result).values())
    if "invert/leverage" in result and not correlated:
        free = 1 - result["invert/leverage"]
        spread, formula = spread * np.sqrt(np.where(free > _LEAST_FREEDOM, free, 0)), "sd × √(1 − leverage)"
    sheet.note(f"Residuals are divided by the noise {formula}.")
    return np.asarray(result["invert/residual"] / np.where(spread > 0, spread, np.nan))


def _normal_plot(sheet: Sheet, scaled: Floats) -> None:
    axes = sheet.panel("normal quantile plot", "normal quantile", "standardised residual")
    ranks = np.unique(np.linspace(0, len(scaled) - 1, min(len(scaled), _MOST_QUANTILES)).round().astype(int))
    expected = [NormalDist().inv_cdf((rank + 0.5) / len(scaled)) for rank in ranks]
    axes.plot(expected, np.sort(scaled)[ranks], color=BLUE, **dots(len(ranks)))
    axes.axline((0, 0), slope=1, **GUIDE)


def _goodness(result: Result) -> str:
    summary = result.summary["invert"]
    names = {
        "reduced_chi2": "χ² per degree of freedom",
        "p_value": "p",
        "noise_sd": "estimated noise sd",
        "r_squared": "R²",
    }
    figures = [f"{name} = {summary[key]:.4g}" for key, name in names.items() if summary[key] is not None]
    counts = f"{summary['observations']:,} observations, {round(summary['dof'], 1):,.12g} degrees of freedom"
    return "; ".join([counts, *figures]) + "."


def _split(result: Result, keys: list[str], rows: Ints) -> list[Ints]:
    """The observations `rows`, in sorted groups that agree in the arrays `keys`."""
    codes = np.zeros(len(rows), dtype=np.int64)
    for key in keys:
        values, inverse = np.unique(result[f"invert/{key}"][rows], return_inverse=True)
        codes = np.unique(codes * len(values) + inverse, return_inverse=True)[1]
    return np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])


def _sample(sheet: Sheet, rows: Ints, what: str) -> Ints:
    """At random, since a stride could fall in step with the order of the data."""
    if len(rows) <= MOST_DOTS:
        return rows
    sheet.note(f"A random {MOST_DOTS:,} of the {what} are shown.")
    return np.sort(np.random.default_rng(0).choice(rows, MOST_DOTS, replace=False))


def _describe(result: Result, keys: list[str], row: int) -> str:
    names = ("t" if key == "time" else key.removeprefix("condition_") for key in keys)
    return ", ".join(f"{name} = {result[f'invert/{key}'][row]:.4g}" for name, key in zip(names, keys, strict=True))


def _data(sheet: Sheet, axes: Axes, result: Result, along: str, rows: Ints, colour: str) -> None:
    rows = _sample(sheet, rows, "observations of a series")
    x, value, sd = (result[f"invert/{name}"][rows] for name in (along, "value", "sd"))
    label = "observations" if not conditions(result) else None
    axes.plot(x, value, color=colour, zorder=3 if len(rows) < 300 else 1.5, label=label, **dots(len(rows)))
    if len(rows) <= _MOST_ERROR_BARS and np.isfinite(result["invert/std"]).any():
        ends = value * np.exp([-sd, sd]) if result["invert/log"][rows[0]] else value + np.array([-sd, sd])
        axes.vlines(x, *ends, color=colour, linewidth=0.8)
        sheet.note("Bars are ± 1 sd of the noise.")


def _fitted(
    sheet: Sheet, axes: Axes, result: Result, along: str, rows: Ints, look: Look
) -> list[tuple[Floats, Floats, Floats, str]]:
    """Draw the stored curve and return its band; without one, mark the fitted values themselves."""
    if along != "time" or (where := _stored_curve(result, rows[0])) is None:
        x, first = np.unique(result[f"invert/{along}"][rows], return_index=True)
        kept = sheet.thin(len(x), MOST_ALONG_LINE, "fitted values")
        if len(x) < _FEWEST_FOR_CURVE:
            look = look | {"marker": "_", "markersize": 12, "linestyle": ""}
        axes.plot(x[kept], result["invert/predicted"][rows[first[kept]]], **look)
        return []
    group, times = result.groups["forecast"], result["forecast/time"]
    kept = sheet.thin(len(times), MOST_ALONG_LINE, "times")
    curve, std = (group.arrays[name].values[where[0], kept, where[1]] for name in ("prediction", "prediction_std"))
    curves = curve + np.outer([0, -1, 1], float(group.attrs["quantile"]) * std)
    curves[0] = curve
    middle, low, high = np.exp(curves) if result["invert/log"][rows[0]] else curves
    axes.plot(times[kept], middle, **look)
    return [(times[kept], low, high, look["color"])]


def _stored_curve(result: Result, row: int) -> tuple[int, int] | None:
    """The run and the output of `forecast/prediction` that an observation lies on."""
    if "forecast/prediction" not in result:
        return None
    group = result.groups["forecast"]
    point = ", ".join(f"{result[f'invert/{axis}'][row]:.10g}" for axis in grid_axes(result))
    outputs = np.flatnonzero(group.coords["output"] == result["invert/observable"][row] + (point and f"({point})"))
    same = np.ones(group.arrays["prediction"].values.shape[0], dtype=bool)
    for name in conditions(result):
        same &= result[f"forecast/{name}"] == result[f"invert/{name}"][row]
    return (int(same.argmax()), int(outputs[0])) if same.any() and len(outputs) else None
