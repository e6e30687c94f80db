"""Figures of a study's statistics, case by case: errors, spread and coverage."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from fsmcli.figures import marks
from fsmcli.figures.limits import MOST_CURVES_WITH_DASHES, MOST_PANELS
from fsmcli.figures.queries import attribute
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.study_cases import Case, StudyCases
from fsmcli.figures.style import GREY, REFERENCE_LINE, Style, curve_style
from fsmcli.hints import Bools, Floats
from fsmcli.results.result import Result

# With an observed spread each unknown has a column of panels, and this many columns fit across.
_MOST_COLUMNS = 4
# The lower end, the marker and the upper end of an error bar.
_ERROR_PERCENTILES = (10, 50, 90)
# Standard deviations that span more than this ratio are drawn on a log scale.
_LOG_SCALE_RATIO = 10


class _Curve(NamedTuple):
    """A curve along the last varied key. `case` holds the indices of the other keys."""

    case: Case
    style: Style


def has_errors(result: Result) -> bool:
    return "study/relative_error" in result and bool(np.isfinite(result["study/relative_error"]).any())


def has_spread(result: Result) -> bool:
    """Whether there are several noise draws to compare with the prediction, or only designs to compare."""
    if "study/predicted_std" not in result or len(result["study/control"]) == 0:
        return False
    return "study/estimate" not in result or "study/given" in result or len(result["study/repeat"]) > 1


def errors(sheet: Sheet, result: Result) -> None:
    """Draw each unknown's relative error over the noise draws, beside the error of the first guess."""
    cases = StudyCases(result)
    unknowns = sheet.take_first(result["study/unknown"].tolist(), MOST_PANELS, "unknowns")
    for column, name in enumerate(unknowns):
        all_errors = result["study/relative_error"][..., column]
        axes, x = cases.panel(sheet, name, "relative error", log=bool((all_errors > 0).any()))
        for curve in _curves(sheet, cases):
            errors_by_case = cases.along_last_key("relative_error", curve.case)[..., column]
            low, median, high = np.transpose([_error_percentiles(draws) for draws in errors_by_case])
            _plot_sorted(axes, x, median, curve.style | {"marker": "o"})
            axes.vlines(x, low, high, color=curve.style["color"], linewidth=0.8)
            background_errors = cases.along_last_key("background_error", curve.case)[:, column]
            _plot_sorted(axes, x, background_errors, REFERENCE_LINE | {"label": "background", "marker": "_"})
    repeats = len(result["study/repeat"])
    if repeats > 1:
        sheet.note(f"Medians of {repeats:,} noise draws; bars from the 10th to the 90th percentile.")
    _note_failures(sheet, result)


def spread(sheet: Sheet, result: Result) -> None:
    """Draw the observed and the predicted scatter of the estimates, and how often the intervals hold the truth."""
    cases = StudyCases(result)
    masks = _control_masks(result)
    has_observed_spread = _has_observed_spread(result)
    limit = _MOST_COLUMNS if has_observed_spread else MOST_PANELS
    names = sheet.take_first(list(masks), limit, "unknowns")
    if has_observed_spread and len(names) > 1:
        sheet.columns = len(names)
    for name in names:
        _draw_standard_deviations(sheet, result, cases, name, masks[name])
    if "study/coverage" in result:
        for name in names:
            _draw_coverage(sheet, result, cases, name, masks[name])
    if has_observed_spread:
        sheet.note(f"Dashes are predicted, and circles observed in {len(result['study/repeat']):,} draws.")
    marks.note_truncation(sheet, result)
    if any(np.count_nonzero(masks[name]) > 1 for name in names):
        sheet.note("A field has the root mean square, and the mean coverage, of its nodes.")
    _note_failures(sheet, result)


def _has_observed_spread(result: Result) -> bool:
    return "study/spread" in result and len(result["study/repeat"]) > 1


def _draw_standard_deviations(sheet: Sheet, result: Result, cases: StudyCases, name: str, mask: Bools) -> None:
    has_observed_spread = _has_observed_spread(result)
    ylabel = "standard deviation" if has_observed_spread else "predicted sd"
    is_log = marks.needs_log_scale(_root_mean_square(result["study/predicted_std"], mask), _LOG_SCALE_RATIO)
    axes, x = cases.panel(sheet, name, ylabel, log=is_log)
    for curve in _curves(sheet, cases):
        predicted = _root_mean_square(cases.along_last_key("predicted_std", curve.case), mask)
        _plot_sorted(axes, x, predicted, curve.style | {"marker": "_", "markersize": 12})
        if has_observed_spread:
            observed = _root_mean_square(cases.along_last_key("spread", curve.case), mask)
            axes.plot(x, observed, "o", color=curve.style["color"], fillstyle="none")


def _draw_coverage(sheet: Sheet, result: Result, cases: StudyCases, name: str, mask: Bools) -> None:
    """Draw the share of the intervals that hold the truth, and the range that chance allows around their level."""
    axes, x = cases.panel(sheet, name, "coverage")
    for curve in _curves(sheet, cases):
        coverage = cases.along_last_key("coverage", curve.case)[:, mask]
        _plot_sorted(axes, x, coverage.mean(axis=1), curve.style | {"marker": "o"})
    level = float(attribute(result, "study", "level"))
    binomial_standard_error = np.sqrt(level * (1 - level) / len(result["study/repeat"]))
    half_width = 2 * binomial_standard_error
    label = f"{level:.0%} ± 2 standard errors"
    axes.axhspan(level - half_width, min(1, level + half_width), color=GREY, alpha=0.2, linewidth=0, label=label)
    axes.axhline(level, **REFERENCE_LINE)


def _control_masks(result: Result) -> dict[str, Bools]:
    """Return a mask of the controls for each panel's name. It selects one scalar, or all the nodes of a field."""
    labels = result["study/control"]
    labels_without_index = np.char.partition(labels, "[")[:, 0]
    names = np.where(result["study/in_field"], labels_without_index, labels)
    distinct_names = dict.fromkeys(names.tolist())
    return {name: names == name for name in distinct_names}


def _curves(sheet: Sheet, cases: StudyCases) -> list[_Curve]:
    """List one curve for each combination of all keys but the last. With no such key, the curve has no label."""
    combinations = sheet.take_first(cases.combinations(slice(-1)), MOST_CURVES_WITH_DASHES, "combinations")
    curves = []
    for index, case in enumerate(combinations):
        style = curve_style(index, cases.label(case))
        if not case:
            style["label"] = None
        curves.append(_Curve(case, style))
    return curves


def _plot_sorted(axes: Axes, x: Floats, y: Floats, style: Style) -> None:
    """Draw a line from left to right, in whatever order the spec lists the key's values."""
    order = np.argsort(x)
    style = {"markersize": 4, "linewidth": 1.0} | style
    axes.plot(x[order], y[order], **style)


def _root_mean_square(values: Floats, mask: Bools) -> Floats:
    """Reduce the last axis, over the controls that `mask` selects."""
    return np.asarray(np.sqrt(np.mean(values[..., mask] ** 2, axis=-1)))


def _error_percentiles(draws: Floats) -> Floats:
    """Return the percentiles of the finite errors, or NaNs if every fit failed."""
    finite_draws = marks.finite(draws)
    if len(finite_draws) == 0:
        return np.full(len(_ERROR_PERCENTILES), np.nan)
    return np.percentile(finite_draws, _ERROR_PERCENTILES)


def _note_failures(sheet: Sheet, result: Result) -> None:
    summary = result.summary["study"]
    failed = summary["failed"]
    unconverged = summary["unconverged"]
    if failed or unconverged:
        sheet.note(f"Of {summary['fits']:,} fits, {failed:,} failed and {unconverged:,} did not converge.")
