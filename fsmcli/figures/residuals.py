"""The figure of a fit's standardised residuals, which shows whether the model and its noise describe the data."""

from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes

from fsmcli.figures import marks
from fsmcli.figures.limits import MOST_CURVES
from fsmcli.figures.observations import censoring, count_groups, group_rows, sample_rows
from fsmcli.figures.queries import condition_names, observables
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import BLUE, REFERENCE_LINE, Style, curve_style, dot_style
from fsmcli.hints import Floats, Ints
from fsmcli.results.result import Result

# With fewer degrees of freedom the fit matches every observation, and the residuals are round-off.
_FEWEST_DEGREES_OF_FREEDOM = 0.5
# Where 1 − leverage is smaller, a reading is matched whatever its noise, and its residual is the optimiser's tolerance.
_LEAST_VARIANCE_SHARE = 1e-4
# Fewer times than this show no trend.
_FEWEST_TIMES = 3
# This many dots already make an unbroken line in the normal quantile plot.
_MOST_QUANTILES = 500
# The statistics of the fit's summary that the note reports, and their names there.
_STATISTICS = {
    "reduced_chi2": "χ² per degree of freedom",
    "p_value": "p",
    "noise_sd": "estimated noise sd",
    "r_squared": "R²",
}


def has_residuals(result: Result) -> bool:
    """Whether there is a fit with degrees of freedom left."""
    if "invert/residual" not in result:
        return False
    degrees_of_freedom = result.summary["invert"]["dof"]
    return degrees_of_freedom is not None and degrees_of_freedom >= _FEWEST_DEGREES_OF_FREEDOM


def residuals(sheet: Sheet, result: Result) -> None:
    """Draw the residuals over time, against the fitted values, and against a normal distribution."""
    standardised = _standardised_residuals(sheet, result)
    shown_rows = sample_rows(sheet, np.arange(len(standardised)), "observations")
    colour_key = "observable"
    if condition_names(result) and count_groups(result, ["observable"], shown_rows) == 1:
        colour_key = "condition"
    groups = group_rows(result, [colour_key], shown_rows)
    if len(groups) > MOST_CURVES:
        groups = [shown_rows]

    times = result["invert/time"]
    if len(np.unique(times[shown_rows])) >= _FEWEST_TIMES:
        axes = sheet.panel("residuals against time", "time", "standardised residual")
        _draw_scatter(axes, result, sheet.positions(axes, times), standardised, groups, colour_key)

    axes = sheet.panel("residuals against fitted value", "fitted value", "standardised residual")
    if result["invert/log"].all():
        marks.set_log_x(axes)
    _draw_scatter(axes, result, result["invert/predicted"], standardised, groups, colour_key)

    _draw_normal_quantile_plot(sheet, marks.finite(standardised))
    sheet.note(_goodness_of_fit(result))


def _standardised_residuals(sheet: Sheet, result: Result) -> Floats:
    """Return r / (sd √(1 − h)) for each observation, with residual r and leverage h, and note the formula.

    A fit is pulled towards a reading of high leverage, so the residual of that reading is smaller than its noise.
    With correlated noise, or with no stored leverage, the formula is r / sd. A zero divisor gives NaN.
    A fit of the full likelihood has quantile residuals (Dunn and Smyth, 1996), which suit any distribution.
    """
    if "invert/quantile_residual" in result:
        sheet.note("These are quantile residuals, which look Gaussian if the model and its noise are right.")
        if censoring(result).any():
            sheet.note("A censored reading has a random place within its side of the limit.")
        return np.asarray(result["invert/quantile_residual"])
    residual_sd = result["invert/sd"]
    formula = "sd"
    is_correlated = _has_correlated_noise(result)
    if "invert/leverage" in result and not is_correlated:
        variance_share = 1 - result["invert/leverage"]
        variance_share = np.where(variance_share > _LEAST_VARIANCE_SHARE, variance_share, 0)
        residual_sd = residual_sd * np.sqrt(variance_share)
        formula = "sd × √(1 − leverage)"
    sheet.note(f"Residuals are divided by the noise {formula}.")
    return np.asarray(result["invert/residual"] / np.where(residual_sd > 0, residual_sd, np.nan))


def _has_correlated_noise(result: Result) -> bool:
    noises = [keys.get("noise") or {} for keys in observables(result).values()]
    return any(noise.get("covariance") for noise in noises)


def _draw_scatter(
    axes: Axes, result: Result, x: Floats, standardised: Floats, groups: list[Ints], colour_key: str
) -> None:
    """Draw the residuals against `x`. If there are several groups of rows, each has one value of `colour_key`."""
    dots = dot_style(sum(len(rows) for rows in groups))
    for index, rows in enumerate(groups):
        style: Style = {"color": BLUE}
        if len(groups) > 1:
            style = curve_style(index, result[f"invert/{colour_key}"][rows[0]])
        axes.plot(x[rows], standardised[rows], **(style | dots))
    axes.axhline(0, **REFERENCE_LINE)


def _draw_normal_quantile_plot(sheet: Sheet, standardised: Floats) -> None:
    """Draw a Q–Q plot: the residual of rank i, from 0, of n against the normal quantile of (i + ½) / n."""
    axes = sheet.panel("normal quantile plot", "normal quantile", "standardised residual")
    count = len(standardised)
    evenly_spaced = np.linspace(0, count - 1, min(count, _MOST_QUANTILES))
    ranks = np.unique(evenly_spaced.round().astype(int))
    normal_quantiles = [NormalDist().inv_cdf((rank + 0.5) / count) for rank in ranks]
    axes.plot(normal_quantiles, np.sort(standardised)[ranks], color=BLUE, **dot_style(len(ranks)))
    axes.axline((0, 0), slope=1, **REFERENCE_LINE)


def _goodness_of_fit(result: Result) -> str:
    summary = result.summary["invert"]
    parts = [f"{summary['observations']:,} observations, {round(summary['dof'], 1):,.12g} degrees of freedom"]
    for key, name in _STATISTICS.items():
        if summary[key] is not None:
            parts.append(f"{name} = {summary[key]:.4g}")
    return "; ".join(parts) + "."
