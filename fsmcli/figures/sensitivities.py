"""The forward sensitivities and their invariants, with the times that were chosen from them."""

import re

import numpy as np
from matplotlib.axes import Axes

from fsmcli.figures import marks
from fsmcli.figures.contents import control_name, has_fields, observables
from fsmcli.figures.marks import MOST_ALONG_LINE, MOST_CURVES, MOST_PANELS
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import BLUE, RUNS, series
from fsmcli.results.result import Result

_OTHER_RUN = {"background": "dashed", "truth": "dotted"}


def has_few_outputs(result: Result) -> bool:
    """Whether each output's sensitivity to each control can be a curve of its own."""
    if "sensitivities/doutput" not in result or len(result["sensitivities/output"]) > MOST_CURVES:
        return False
    return not has_fields(result) or len(result["sensitivities/control"]) == len(result["sensitivities/unknown"])


def has_only_power(result: Result) -> bool:
    return "sensitivities" in result and len(result["sensitivities/unknown"]) > 1 and not has_few_outputs(result)


def sensitivities(sheet: Sheet, result: Result) -> None:
    """∂output/∂control: a panel for each control, along each run for which it is stored."""
    times, outputs = result["sensitivities/time"], _output_names(result)
    rows = sheet.thin(len(times), MOST_ALONG_LINE, "times")
    here = result.groups["sensitivities"].attrs["linearized_at"]
    stored = {run: "sensitivities/doutput" + ("" if run == here else f"_{run}") for run in RUNS}
    along = {run: result[path] for run, path in stored.items() if path in result}
    subject = outputs[0] if len(outputs) == 1 else "output"
    for column, control in enumerate(sheet.first(list(result["sensitivities/control"]), MOST_PANELS, "controls")):
        axes = sheet.panel(_title(result, control), "time", f"∂{subject}/∂{control_name(result, control)}")
        for run, values in along.items():
            for index, output in enumerate(outputs):
                look = RUNS[run] if len(outputs) == 1 else series(index, output)
                if len(along) == 1:
                    look = look | {"linestyle": "-"}
                elif len(outputs) > 1 and run != here:
                    look |= {"linestyle": _OTHER_RUN[run], "linewidth": 0.9, "label": None}
                axes.plot(times[rows], values[rows, index, column], **look)
        _chosen_times(sheet, axes, result)
    if len(outputs) > 1:
        others = [f"{_OTHER_RUN[run]}: the {run}" for run in along if run != here]
        sheet.note("; ".join([f"Solid lines: along the {here}", *others]) + ".")
    _say_where_chosen(sheet, result)


def power(sheet: Sheet, result: Result) -> None:
    """Each unknown's part of I1, whose peak the rule observes."""
    times, values = result["sensitivities/time"], result["sensitivities/power"]
    rows = sheet.thin(len(times), MOST_ALONG_LINE, "times")
    for column, name in enumerate(sheet.first(list(result["sensitivities/unknown"]), MOST_PANELS, "unknowns")):
        axes = sheet.panel(_title(result, name), "time", "sum of squares")
        axes.plot(times[rows], values[rows, column], color=BLUE)
        _chosen_times(sheet, axes, result)
    _say_where(sheet, result)


def invariants(sheet: Sheet, result: Result) -> None:
    """I1 and I2. With one output or one control I2 is zero, and is left out."""
    times, summary = result["sensitivities/time"], result.summary["sensitivities"]
    rows = sheet.thin(len(times), MOST_ALONG_LINE, "times")
    formulas = {"I1": "I₁ = tr(SᵀS)", "I2": "I₂ = ½ (I₁² − tr((SᵀS)²))"}
    for name in ["I1", "I2"][: min(summary["outputs"], summary["controls"])]:
        values = result[f"sensitivities/{name}"][rows]
        axes = sheet.panel(formulas[name], "time", formulas[name][:2], log=marks.spans_decades(values))
        axes.plot(times[rows], values, color=BLUE)
        if (path := f"sensitivities/{name}_std_error") in result:
            reach = 2 * np.asarray(result[path][rows])
            marks.band(axes, times[rows], values - reach, values + reach, "± 2 standard errors", alpha=0.35)
            sheet.note(f"{formulas[name][:2]} is estimated from random probes.")
        _chosen_times(sheet, axes, result)
    _say_where(sheet, result)


def _output_names(result: Result) -> list[str]:
    labels = result["sensitivities/output"].tolist()
    logs = {name for name, keys in observables(result).items() if keys.get("transform")}
    return [f"log {label}" if re.split(r"[(\[]", label)[0] in logs else label for label in labels]


def _title(result: Result, label: str) -> str:
    return f"sensitivity to {'initial ' * (control_name(result, label) != label)}{label}"


def _chosen_times(sheet: Sheet, axes: Axes, result: Result) -> None:
    if "place" in result:
        marks.mark_times(sheet, axes, result["place/time"])
    elif "invert" in result:
        marks.mark_times(sheet, axes, result["invert/time"], "observation times")


def _say_where(sheet: Sheet, result: Result) -> None:
    sheet.note(f"Along the {result.groups['sensitivities'].attrs['linearized_at']}.")
    _say_where_chosen(sheet, result)


def _say_where_chosen(sheet: Sheet, result: Result) -> None:
    """After a fit the design follows the estimate, whose sensitivities peak elsewhere than those drawn."""
    chosen_at = result.summary.get("place", {}).get("linearized_at")
    if chosen_at not in (None, result.groups["sensitivities"].attrs["linearized_at"]):
        sheet.note(f"The design was made along the {chosen_at}, whose curves differ from these.")
