"""Assemble the records of a study into its arrays, its summary and its warnings."""

import json
from typing import Any

import numpy as np

from fsmcli.batch.factorial import FactorialDesign, describe_case
from fsmcli.batch.records import Record
from fsmcli.hints import Floats
from fsmcli.inversion.estimate import LEVEL
from fsmcli.inversion.monte_carlo import median_of_fits, pool_nodes, sampling_statistics
from fsmcli.results.tree import Group, StageOutput, Variable

# The dimensions of each array, after those of the varied keys, and its description.
_PER_FIT = {
    "estimate": ("repeat control", "estimate"),
    "std": ("repeat control", "standard deviation that the fit reports"),
    "covered": ("repeat control", "1 if the fit's 95% interval holds the truth, and 0 if not"),
    "relative_error": ("repeat unknown", "relative ℓ2 error"),
    "iterations": ("repeat", "iterations"),
    "cost": ("repeat", "cost J"),
    "rss": ("repeat", "unweighted sum of squares"),
    "converged": ("repeat", "whether the fit converged"),
    "failed": ("repeat", "whether there is no result"),
}
_PER_CASE = {
    "log_det": ("", "log det G"),
    "largest_eigenvalue": ("", "largest eigenvalue of G"),
    "given": ("", "number of observations already made"),
    "predicted_std": ("control", "standard deviation that the design predicts"),
    "true_value": ("control", "truth"),
    "background_error": ("unknown", "relative ℓ2 error of the first guess"),
    "error_analysis": ("forecast_time", "largest relative ℓ2 error of a state in the first draw's analysis"),
    "error_background": ("forecast_time", "largest relative ℓ2 error of a state in the background"),
}
_STATISTICS = {
    "mean_estimate": ("control", "mean of the estimates"),
    "bias": ("control", "mean of the estimates, minus the truth"),
    "spread": ("control", "standard deviation of the estimates"),
    "mean_std": ("control", "root mean square of the standard deviations that the fits report"),
    "coverage": ("control", "share of the 95% intervals that hold the truth"),
}
_NOT_KEPT = {
    "nodes": "too large to be useful, or the cases differ in their grids or times",
    "snapshots": "too large to be useful, or the cases have named conditions, or differ in their grids or times",
}
_BOOLEAN = ("converged", "failed")


class StudyResult:
    """The `Collector` of a study. Until the arrays are written, their first axis is the number of the case."""

    def __init__(self, plan: Record) -> None:
        self._plan = plan
        self._design = FactorialDesign(plan["vary"], plan["repeats"])
        self._arrays: dict[str, Floats] = {}
        self._messages = np.full((self._design.case_count, plan["repeats"]), "", dtype=object)
        self._times: dict[int, Floats] = {}
        self._case_warnings: dict[int, list[str]] = {}
        self._snapshot_coords: dict[str, Floats] = {}
        self._grid_axes: list[str] = []

    def add(self, task: int, record: Record) -> None:
        case = record["case"]
        repeats = slice(record["first"], record["first"] + len(record["message"]))
        self._messages[case, repeats] = record["message"]
        for name, values in record.items():
            if name in _PER_FIT:
                self._array(name, (self._design.repeats, *values.shape[1:]))[case, repeats] = values
            elif name in _PER_CASE or name.startswith("state/"):
                self._array(name, values.shape)[case] = values
            elif name.startswith("coord/"):
                self._snapshot_coords[name.removeprefix("coord/")] = values
                self._grid_axes = record["axes"]
        if "times" in record:
            self._times[case] = record["times"]
            self._case_warnings[case] = record["warnings"]

    def output(self) -> StageOutput:
        arrays = self._arrays
        repeats = self._design.repeats
        if self._plan["fits"]:  # These two are written even if every fit failed.
            self._array("estimate", (repeats, len(self._plan["labels"])))
            self._array("converged", (repeats,))
        if "std" in arrays:
            truth = arrays.get("true_value")
            arrays.update(sampling_statistics(arrays["estimate"], arrays["std"], arrays.get("covered"), truth))

        cases = [self._summarise(number) for number in range(self._design.case_count)]
        summary: dict[str, Any] = {"varied": list(self._design.vary), "repeats": repeats}
        for count in ("fits", "failed", "unconverged"):
            summary[count] = sum(case[count] for case in cases)
        summary["cases"] = cases
        return StageOutput({"study": self._group()}, summary, self._failure(cases), self._warnings(summary))

    def _array(self, name: str, shape: tuple[int, ...]) -> Floats:
        """The array of this name, (cases, *shape). It starts as NaN."""
        if name not in self._arrays:
            self._arrays[name] = np.full((self._design.case_count, *shape), np.nan)
        return self._arrays[name]

    def _summarise(self, number: int) -> Record:
        plan = self._plan
        case = {name: values[number] for name, values in self._arrays.items()}
        summary = {
            "values": self._design.case(number),
            "times": self._times.get(number),
            "log_det": case.get("log_det"),
            "fits": plan["repeats"] if plan["fits"] else 0,
            "failed": np.count_nonzero(case["failed"] == 1),
            "unconverged": np.count_nonzero(case.get("converged", np.nan) == 0),
            "message": next(filter(None, self._messages[number]), None),
        }
        if case.get("given", 0) > 0:
            summary["given"] = int(case["given"])
        for name in ("iterations", "cost"):
            if name in case:
                summary[name] = float(median_of_fits(case[name]))
        for name in ("predicted_std", *_STATISTICS):
            if name in case:
                key = "estimate" if name == "mean_estimate" else name
                summary[key] = pool_nodes(name, case[name], plan["labels"], plan["fields"])
        if "relative_error" in case:
            summary["relative_error"] = dict(zip(plan["unknowns"], median_of_fits(case["relative_error"]), strict=True))
        return summary

    def _warnings(self, summary: Record) -> tuple[str, ...]:
        design = self._design
        warnings = []
        runs = design.case_count * design.repeats
        for count, outcome in (("failed", "failed"), ("unconverged", "did not converge, and are kept")):
            if summary[count]:
                first = next(case for case in summary["cases"] if case[count])
                warnings.append(f"{summary[count]} of {runs} runs {outcome}. {_message_of(first)}")
        warnings += design.pool_warnings(self._case_warnings)
        if not summary["failed"]:
            # A misspelt parameter is a valid new one, and would pass for a key that does not matter.
            for key in design.keys_without_effect(self._arrays.values()):
                warnings.append(f"Varying {key} changed nothing. Check its name, and that it is used.")
        return tuple(warnings)

    def _failure(self, cases: list[Record]) -> str | None:
        failed = [case for case in cases if case["failed"] == self._design.repeats]
        if failed:
            return f"{len(failed)} of {len(cases)} cases failed. {_message_of(failed[0])}"
        if self._plan["fits"] and not np.any(self._arrays["converged"] == 1):
            return f"No fit converged. {_message_of(cases[0])}"
        return None

    def _group(self) -> Group:
        plan = self._plan
        design = self._design
        group = Group(coords=design.coordinates(), attrs={"varied": json.dumps(list(design.vary)), "level": LEVEL})
        group.coords["repeat"] = np.arange(design.repeats)
        group.coords["control"] = np.array(plan["labels"], dtype=str)
        group.coords["unknown"] = np.array(plan["unknowns"], dtype=str)
        group.coords.update(self._snapshot_coords)

        def add(name: str, dims: list[str], values: Any, description: str) -> None:
            group.arrays[name] = Variable((*design.vary, *dims), design.unflatten(values), {"long_name": description})

        for name, (dims, description) in (_PER_FIT | _PER_CASE | _STATISTICS).items():
            if name in self._arrays:
                values = self._arrays[name]
                add(name, dims.split(), values == 1 if name in _BOOLEAN else values, description)
        add("message", ["repeat"], self._messages, "why a fit failed or did not converge")
        add("times", ["design_time"], self._padded_times(), "observation times")
        for key in sorted(self._arrays):
            if key.startswith("state/"):
                name = key.removeprefix("state/")
                add(name, ["snapshot", *self._grid_axes], self._arrays[key], name.replace("_", " of ", 1))
        group.add("in_field", "control", np.array(plan["fields"], dtype=str) != "", "whether it is a field's node")
        for name, reason in _NOT_KEPT.items():
            if plan[f"{name}_left_out"]:
                group.leave_out(name, reason)
        return group

    def _padded_times(self) -> Floats:
        """The observation times of each case, filled up with NaN to the length of the longest."""
        longest = max((len(times) for times in self._times.values()), default=1)
        padded = np.full((self._design.case_count, longest), np.nan)
        for number, times in self._times.items():
            padded[number, : len(times)] = times
        return padded


def _message_of(case: Record) -> str:
    if not case["values"]:
        return str(case["message"])
    return f"{describe_case(case['values'])}: {case['message']}"
