"""The records of a study put together, and the statistics of each case."""

import json
import warnings
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from fsmcli.batch.records import Record
from fsmcli.hints import Floats
from fsmcli.results.tree import Group, StageOutput, Variable
from fsmcli.stages.fitting import LEVEL

# Each array's dimensions after those of the cases, and its description.
_PER_FIT = {
    "estimate": (("repeat", "control"), "estimate"),
    "std": (("repeat", "control"), "standard deviation that the fit reports"),
    "covered": (("repeat", "control"), "1 if the fit's 95% interval holds the truth, and 0 if not"),
    "relative_error": (("repeat", "unknown"), "relative ℓ2 error"),
    "iterations": (("repeat",), "iterations"),
    "cost": (("repeat",), "cost J"),
    "rss": (("repeat",), "unweighted sum of squares"),
    "converged": (("repeat",), "whether the fit converged"),
    "failed": (("repeat",), "whether there is no result"),
}
_PER_CASE = {
    "log_det": ((), "log det G"),
    "predicted_std": (("control",), "standard deviation that the design predicts"),
    "true_value": (("control",), "truth"),
    "background_error": (("unknown",), "relative ℓ2 error of the first guess"),
    "error_analysis": (("forecast_time",), "relative ℓ2 error of the first draw's analysis"),
    "error_background": (("forecast_time",), "relative ℓ2 error of the background"),
}
_STATISTICS = {
    "mean_estimate": "mean of the estimates",
    "bias": "mean of the estimates, minus the truth",
    "spread": "standard deviation of the estimates",
    "mean_std": "root mean square of the standard deviations that the fits report",
    "coverage": "share of the 95% intervals that hold the truth",
}
_FLAGS = ("converged", "failed")
_MOST_WARNINGS = 10


def label_of(value: Any) -> str:
    """A varied value as it would be written in a spec."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {label_of(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(label_of, value))}]"
    return value if isinstance(value, str) else json.dumps(value)


def describe_case(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {label_of(value)}" for key, value in values.items())


class StudyResult:
    """Until the output, the cases run along one axis."""

    def __init__(self, plan: Record) -> None:
        self._plan, vary = plan, plan["vary"]
        self._cases = [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]
        self._arrays: dict[str, Floats] = {}
        self._messages = np.full((len(self._cases), plan["repeats"]), "", dtype=object)
        self._times: dict[int, Floats] = {}
        self._coords: dict[str, Floats] = {}
        self._axes: list[str] = []
        self._notes: dict[int, list[str]] = {}
        self.warnings: list[str] = []

    def add(self, task: int, record: Record) -> None:
        case, first = record["case"], record["first"]
        draws = slice(first, first + len(record["message"]))
        self._messages[case, draws] = record["message"]
        for name, values in record.items():
            if name in _PER_FIT:
                self._array(name, (self._plan["repeats"], *values.shape[1:]))[case, draws] = values
            elif name in _PER_CASE or name.startswith("state/"):
                self._array(name, values.shape)[case] = values
            elif name.startswith("coord/"):
                self._coords[name.removeprefix("coord/")], self._axes = values, record["axes"]
        if "times" in record:
            self._times[case], self._notes[case] = record["times"], record["warnings"]

    def output(self) -> StageOutput:
        arrays, repeats = self._arrays, self._plan["repeats"]
        if self._plan["fits"]:
            self._array("estimate", (repeats, len(self._plan["labels"])))
            self._array("converged", (repeats,))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # A statistic of no values is NaN.
            self._add_statistics()
            cases = [self._summary(number) for number in range(len(self._cases))]
        totals = {name: sum(case[name] for case in cases) for name in ("fits", "failed", "unconverged")}
        summary = {"varied": list(self._plan["vary"]), "repeats": repeats, **totals, "cases": cases}
        self._warn(cases)
        if not totals["failed"]:
            self._warn_of_idle_keys()
        failure = None
        if lost := [case for case in cases if case["failed"] == repeats]:
            failure = f"{len(lost)} of {len(cases)} cases failed. {_quoted(lost[0])}"
        elif self._plan["fits"] and not np.any(arrays["converged"] == 1):
            failure = f"No fit converged. {_quoted(cases[0])}"
        return StageOutput({"study": self._group()}, summary, failure)

    def _array(self, name: str, shape: tuple[int, ...]) -> Floats:
        if name not in self._arrays:
            self._arrays[name] = np.full((len(self._cases), *shape), np.nan)
        return self._arrays[name]

    def _add_statistics(self) -> None:
        """Over every fit that has an estimate: to drop those that did not converge would flatter a design."""
        arrays = self._arrays
        if "std" not in arrays:
            return
        arrays["mean_estimate"] = np.nanmean(arrays["estimate"], axis=1)
        arrays["spread"] = np.nanstd(arrays["estimate"], axis=1, ddof=1)
        arrays["mean_std"] = np.sqrt(np.nanmean(arrays["std"] ** 2, axis=1))
        if "covered" in arrays and "true_value" in arrays:
            arrays["bias"] = arrays["mean_estimate"] - arrays["true_value"]
            arrays["coverage"] = np.nanmean(arrays["covered"], axis=1)

    def _summary(self, number: int) -> dict[str, Any]:
        own = {name: values[number] for name, values in self._arrays.items()}
        summary = {
            "values": self._cases[number],
            "times": self._times.get(number),
            "log_det": own.get("log_det"),
            "fits": self._plan["repeats"] * self._plan["fits"],
            "failed": np.count_nonzero(own["failed"] == 1),
            "unconverged": np.count_nonzero(own.get("converged", np.nan) == 0),
            "message": next(filter(None, self._messages[number]), None),
        }
        summary |= {name: np.nanmedian(own[name]) for name in ("iterations", "cost") if name in own}
        for name in ("predicted_std", *_STATISTICS):
            if name in own:
                summary["estimate" if name == "mean_estimate" else name] = self._by_name(name, own[name])
        if "relative_error" in own:
            medians = np.nanmedian(own["relative_error"], axis=0)
            summary["relative_error"] = dict(zip(self._plan["unknowns"], medians, strict=True))
        return summary

    def _by_name(self, statistic: str, values: Floats) -> dict[str, float]:
        """A field has the mean of its nodes' coverage, the root mean square of the rest, and no estimate."""
        labels, fields = self._plan["labels"], np.array(self._plan["fields"], dtype=str)
        named = {labels[i]: values[i] for i in np.flatnonzero(fields == "")}
        for field in dict.fromkeys(fields[fields != ""]) if statistic != "mean_estimate" else ():
            nodes = values[fields == field]
            named[field] = np.nanmean(nodes) if statistic == "coverage" else np.sqrt(np.nanmean(nodes**2))
        return named

    def _warn(self, cases: list[dict[str, Any]]) -> None:
        for key, outcome in (("failed", "failed"), ("unconverged", "did not converge, and are kept")):
            if hit := [case for case in cases if case[key]]:
                count, fits = sum(case[key] for case in hit), len(cases) * self._plan["repeats"]
                self.warnings.append(f"{count} of {fits} runs {outcome}. {_quoted(hit[0])}")
        # Warnings that differ in their numbers alone are one.
        alike: dict[str, list[tuple[int, str]]] = {}
        for number, notes in sorted(self._notes.items()):
            for note in notes:
                alike.setdefault("".join(filter(str.isalpha, note)), []).append((number, note))
        for (number, note), *others in list(alike.values())[:_MOST_WARNINGS]:
            more = f" (and {len(others)} more)" if others else ""
            everywhere = len(others) + 1 == len(cases) and all(text == note for _, text in others)
            self.warnings.append(note if everywhere else f"{describe_case(self._cases[number])}{more}: {note}")

    def _warn_of_idle_keys(self) -> None:
        """A misspelt parameter is a valid new one, and would pass for a key that does not matter."""
        shape = [len(values) for values in self._plan["vary"].values()]
        for axis, key in enumerate(self._plan["vary"]):
            shaped = (values.reshape(*shape, values[0].size) for values in self._arrays.values())
            arrays = (np.moveaxis(values, axis, 0) for values in shaped)
            if shape[axis] > 1 and all(np.array_equal(each[1:], each[:-1], equal_nan=True) for each in arrays):
                self.warnings.append(f"Varying {key} changed nothing. Check its name, and that it is used.")

    def _group(self) -> Group:
        plan, vary = self._plan, self._plan["vary"]
        group = Group(attrs={"varied": json.dumps(list(vary)), "level": LEVEL})
        group.coords = {key: _coordinate(values) for key, values in vary.items()}
        group.coords["repeat"] = np.arange(plan["repeats"])
        group.coords |= {
            "control": np.array(plan["labels"], dtype=str),
            "unknown": np.array(plan["unknowns"], dtype=str),
        }
        group.coords |= self._coords

        def add(name: str, dims: tuple[str, ...], values: Any, description: str) -> None:
            shaped = values.reshape((*map(len, vary.values()), *values.shape[1:]))
            group.arrays[name] = Variable((*vary, *dims), shaped, {"long_name": description})

        layout = _PER_FIT | _PER_CASE | {name: (("control",), text) for name, text in _STATISTICS.items()}
        for name, (dims, description) in layout.items():
            if (values := self._arrays.get(name)) is not None:
                add(name, dims, values == 1 if name in _FLAGS else values, description)
        add("message", ("repeat",), self._messages, "why a fit failed or did not converge")
        times = np.full((len(self._cases), max(map(len, self._times.values()), default=1)), np.nan)
        for number, own in self._times.items():
            times[number, : len(own)] = own
        add("times", ("design_time",), times, "observation times")
        for key in sorted(name for name in self._arrays if name.startswith("state/")):
            name = key.removeprefix("state/")
            add(name, ("snapshot", *self._axes), self._arrays[key], name.replace("_", " of ", 1))
        group.add("in_field", "control", np.array(plan["fields"], dtype=str) != "", "whether it is a field's node")
        for name in ("nodes", "snapshots"):
            if plan[f"{name}_left_out"]:
                group.leave_out(name, "too large to be useful, or the cases differ in their grids or times")
        return group


def _coordinate(values: list[Any]) -> Any:
    numbers = np.array(values if all(type(value) in (int, float) for value in values) else None)
    return numbers if numbers.dtype.kind in "if" else np.array([label_of(value) for value in values])


def _quoted(case: Mapping[str, Any]) -> str:
    return f"{describe_case(case['values'])}: {case['message']}" if case["values"] else str(case["message"])
