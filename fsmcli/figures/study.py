"""A study's statistics, case by case: errors, spread and coverage."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from fsmcli.figures import marks
from fsmcli.figures.cases import Case, Cases
from fsmcli.figures.contents import note_truncation
from fsmcli.figures.marks import MOST_CURVES, MOST_PANELS
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import GREY, GUIDE, Look, series
from fsmcli.hints import Bools, Floats
from fsmcli.results.result import Result

_MOST_COMPARED = 4
_ERROR_RANGE = (10, 90)


def has_errors(result: Result) -> bool:
    return "study/relative_error" in result and bool(np.isfinite(result["study/relative_error"]).any())


def has_spread(result: Result) -> bool:
    """Whether there are several draws to compare with the prediction, or only designs to compare."""
    if "study/predicted_std" not in result or not len(result["study/control"]):
        return False
    return "study/estimate" not in result or len(result["study/repeat"]) > 1


def errors(sheet: Sheet, result: Result) -> None:
    """Each unknown's relative error over the noise draws, beside the first guess's."""
    cases = Cases(result)
    for column, name in enumerate(sheet.first(result["study/unknown"].tolist(), MOST_PANELS, "unknowns")):
        is_log = bool((result["study/relative_error"][..., column] > 0).any())
        axes, x = cases.panel(sheet, name, "relative error", log=is_log)
        for case, look in _curves(sheet, cases):
            draws = cases.along_last("relative_error", case)[..., column]
            low, middle, high = np.transpose([_percentiles(row) for row in draws])
            _plot(axes, x, middle, look | {"marker": "o"})
            axes.vlines(x, low, high, color=look["color"], linewidth=0.8)
            guess = cases.along_last("background_error", case)[:, column]
            _plot(axes, x, guess, GUIDE | {"label": "background", "marker": "_"})
    if (repeats := len(result["study/repeat"])) > 1:
        sheet.note(f"Medians of {repeats:,} noise draws; bars from the 10th to the 90th percentile.")
    _note_failures(sheet, result)


def spread(sheet: Sheet, result: Result) -> None:
    """The scatter of the estimates against the predicted one, and how often the intervals hold the truth."""
    cases, quantities = Cases(result), _quantities(result)
    drawn = "study/spread" in result
    shown = sheet.first(list(quantities), _MOST_COMPARED if drawn else MOST_PANELS, "unknowns")
    sheet.columns = len(shown) if drawn and len(shown) > 1 else 3
    for name in shown:
        _deviations(sheet, result, cases, name, quantities[name])
    for name in shown if "study/coverage" in result else ():
        _coverage(sheet, result, cases, name, quantities[name])
    if drawn:
        sheet.note(f"Dashes are predicted, and circles observed in {len(result['study/repeat']):,} draws.")
    note_truncation(sheet, result)
    if any(quantities[name].sum() > 1 for name in shown):
        sheet.note("A field has the root mean square, and the mean coverage, of its nodes.")
    _note_failures(sheet, result)


def _deviations(sheet: Sheet, result: Result, cases: Cases, name: str, members: Bools) -> None:
    is_log = marks.spans_decades(_rms(result["study/predicted_std"], members), 10)
    axes, x = cases.panel(sheet, name, "standard deviation" if "study/spread" in result else "predicted sd", log=is_log)
    for case, look in _curves(sheet, cases):
        predicted = _rms(cases.along_last("predicted_std", case), members)
        _plot(axes, x, predicted, look | {"marker": "_", "markersize": 12})
        if "study/spread" in result:
            axes.plot(x, _rms(cases.along_last("spread", case), members), "o", color=look["color"], fillstyle="none")


def _coverage(sheet: Sheet, result: Result, cases: Cases, name: str, members: Bools) -> None:
    axes, x = cases.panel(sheet, name, "coverage")
    for case, look in _curves(sheet, cases):
        _plot(axes, x, cases.along_last("coverage", case)[:, members].mean(axis=1), look | {"marker": "o"})
    level = float(cases.group.attrs["level"])
    reach = 2 * np.sqrt(level * (1 - level) / len(result["study/repeat"]))
    label = f"{level:.0%} ± 2 standard errors"
    axes.axhspan(level - reach, min(1, level + reach), color=GREY, alpha=0.2, linewidth=0, label=label)
    axes.axhline(level, **GUIDE)


def _quantities(result: Result) -> dict[str, Bools]:
    """The controls behind each panel: a scalar, or all the nodes of a field."""
    labels = result["study/control"]
    names = np.where(result["study/in_field"], np.char.partition(labels, "[")[:, 0], labels)
    return {name: names == name for name in dict.fromkeys(names.tolist())}


def _curves(sheet: Sheet, cases: Cases) -> list[tuple[Case, Look]]:
    """One for each combination of all keys but the last."""
    others: Sequence[Case] = sheet.first(cases.all(slice(-1)), 2 * MOST_CURVES, "combinations")
    return [
        (case, series(index, cases.label(case)) | ({} if case else {"label": None}))
        for index, case in enumerate(others)
    ]


def _plot(axes: Axes, x: Floats, y: Floats, look: Look) -> None:
    order = np.argsort(x)
    look = {"markersize": 4, "linewidth": 1.0} | look
    axes.plot(x[order], y[order], **look)


def _rms(values: Floats, members: Bools) -> Floats:
    return np.asarray(np.sqrt(np.mean(values[..., members] ** 2, axis=-1)))


def _percentiles(draws: Floats) -> Floats:
    known = marks.finite(draws)
    return np.percentile(known, [_ERROR_RANGE[0], 50, _ERROR_RANGE[1]]) if len(known) else np.full(3, np.nan)


def _note_failures(sheet: Sheet, result: Result) -> None:
    summary = result.summary["study"]
    if summary["failed"] or summary["unconverged"]:
        sheet.note("Of {fits:,} fits, {failed:,} failed and {unconverged:,} did not converge.".format(**summary))
