"""A study's fields, case by case, for the first noise draw: the analyses and their forecasts."""

from collections.abc import Sequence

import numpy as np

from fsmcli.figures import marks
from fsmcli.figures.cases import Case, Cases
from fsmcli.figures.marks import MOST_ALONG_LINE, MOST_CURVES
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.states import thinned
from fsmcli.figures.style import GREY, RUNS, Look, series
from fsmcli.hints import Floats
from fsmcli.results.result import Result

_MOST_CASES, _MOST_COLUMNS, _MOST_ROWS = 20, 5, 5
_START, _MIDDLE, _END = range(3)
# Grey, as the cases take the colours.
_BACKGROUND: Look = RUNS["background"] | {"color": GREY, "linewidth": 1.0}


class _Snapshots:
    """The first field of each case, thinned for drawing."""

    def __init__(self, sheet: Sheet, result: Result) -> None:
        self.sheet, self.cases, self.result = sheet, Cases(result), result
        group = self.cases.group
        stored = [name.removeprefix("analysis_") for name in group.arrays if name.startswith("analysis_")]
        self.name = sheet.first(stored, 1, "fields")[0]
        self.nodes, self._kept = thinned(sheet, [group.coords[axis] for axis in "xy" if axis in group.coords])
        if len(group.coords["repeat"]) > 1:
            sheet.note("The first noise draw of each case.")

    def field(self, run: str, case: Case, snapshot: int) -> Floats:
        return self.cases.read(f"{run}_{self.name}", case, snapshot, *self._kept)

    def when(self, snapshot: int) -> str:
        return f"t = {self.result['study/snapshot'][snapshot]:.6g}"

    def distinct(self, run: str, cases: Sequence[Case], snapshot: int) -> dict[Case, Floats]:
        """A run's fields, each under the first case that has it. A failed case has none."""
        found: dict[Case, Floats] = {}
        for case in cases:
            field = self.field(run, case, snapshot)
            if np.isfinite(field).any() and not any(np.array_equal(field, other) for other in found.values()):
                found[case] = field
        return found


def analyses(sheet: Sheet, result: Result) -> None:
    """The initial field that each case recovers. In 1D the last key runs along the rows."""
    snapshots = _Snapshots(sheet, result)
    cases = snapshots.cases
    shown = sheet.first(cases.all(), _MOST_CASES, "cases")
    if len(snapshots.nodes) == 2:
        _maps(snapshots, shown, _START)
        return
    sheet.columns = cases.shape[-1] if len(cases.shape) > 1 and cases.shape[-1] <= _MOST_COLUMNS else 4
    for case in shown:
        axes = sheet.panel(cases.label(case), "x", f"{snapshots.name}, {snapshots.when(_START)}")
        for run, look in RUNS.items():
            axes.plot(snapshots.nodes[0], snapshots.field(run, case, _START), **look)


def forecasts(sheet: Sheet, result: Result) -> None:
    """The forecasts along the first key, and their errors. In 1D, a row for each value of the other keys."""
    snapshots = _Snapshots(sheet, result)
    cases = snapshots.cases
    if len(snapshots.nodes) == 2:
        shown = sheet.first(cases.all(), 2 * MOST_CURVES, "cases")
        _maps(snapshots, shown, _END)
        _errors(snapshots, {case: cases.label(case) for case in shown}, "forecast error")
        return
    firsts = sheet.first(cases.all(slice(1)), MOST_CURVES, "values of the first key")
    for rest in sheet.first(cases.all(slice(1, None)), _MOST_ROWS, "values of the other keys"):
        labels = {first + rest: cases.label(first) or "analysis" for first in firsts}
        for snapshot in (_MIDDLE, _END):
            _lines(snapshots, labels, snapshot, cases.label(rest, 1))
        _errors(snapshots, labels, cases.label(rest, 1) or "forecast error")


def _lines(snapshots: _Snapshots, labels: dict[Case, str], snapshot: int, title: str) -> None:
    axes = snapshots.sheet.panel(title, "x", f"{snapshots.name}, {snapshots.when(snapshot)}")
    for run, look in (("background", _BACKGROUND), ("truth", RUNS["truth"])):
        for field in snapshots.distinct(run, list(labels), snapshot).values():
            axes.plot(snapshots.nodes[0], field, **look)
    for index, (case, label) in enumerate(labels.items()):
        axes.plot(snapshots.nodes[0], snapshots.field("analysis", case, snapshot), **series(index, label))


def _maps(snapshots: _Snapshots, shown: Sequence[Case], snapshot: int) -> None:
    """The background and the truth, then each case's analysis, all in the colours of the first two."""
    sheet, cases, fields = snapshots.sheet, snapshots.cases, []
    for run in ("background", "truth"):
        found = snapshots.distinct(run, shown, snapshot)
        fields += [(f"{run}\n{cases.label(case) * (len(found) > 1)}", field) for case, field in found.items()]
    colours = marks.shared_colours([field for _, field in fields] or [np.zeros(0)])
    fields += [(cases.label(case) or "analysis", snapshots.field("analysis", case, snapshot)) for case in shown]
    sheet.columns = 3 if len(fields) + (snapshot == _END) in (3, 5, 6, 9) else 4
    for number, (title, field) in enumerate(fields, 1):
        last = number % sheet.columns == 0 or number == len(fields)
        marks.field_map(sheet, title.strip(), snapshots.nodes, field, bar=last, **colours)
    sheet.note(f"{snapshots.name} at {snapshots.when(snapshot)}.")
    sheet.note("Values beyond the background's and the truth's take the end colours.")


def _errors(snapshots: _Snapshots, labels: dict[Case, str], title: str) -> None:
    sheet, cases, times = snapshots.sheet, snapshots.cases, snapshots.result["study/forecast_time"]
    rows = sheet.thin(len(times), MOST_ALONG_LINE, "times")
    axes = sheet.panel(title, "time", "relative ℓ₂ error", log=True)
    for index, (case, label) in enumerate(labels.items()):
        axes.plot(times[rows], cases.read("error_background", case, rows), **_BACKGROUND)
        axes.plot(times[rows], cases.read("error_analysis", case, rows), **series(index, label))
