"""Assemble the tiles of a sweep into its arrays and its summary."""

from typing import Any

import numpy as np

from fsmcli.batch.records import Record
from fsmcli.placement.pairs.best import BestPair, best_pair
from fsmcli.results.scratch import allocate, blocks
from fsmcli.results.tree import Group, StageOutput
from fsmcli.stages.arrays import TOO_LARGE

_DESCRIPTIONS = {
    "log_det": "log det G; NaN where G is singular",
    "log_det_posterior": "log det of G plus the priors' precision",
    "estimate_sensitivity": "∂c/∂z without residual terms",
    "estimate_sensitivity_norm": "Frobenius norm of the regularised ∂c/∂z",
    "rank": "rank of G",
    "kept": "directions that the fit would use",
    "posterior_variance": "posterior variance, averaged over the nodes",
}
_INTEGERS = ("rank", "kept")


class SweepResult:
    """The `Collector` of a sweep. Its arrays are (t1, t2, …), and on disk if they are large."""

    def __init__(self, plan: Record) -> None:
        self._plan = plan
        self._shape = (len(plan["t1"]), len(plan["t2"]))
        self._arrays: dict[str, Any] = {}

    def add(self, task: int, record: Record) -> None:
        top, left = record["corner"]
        for name in _DESCRIPTIONS.keys() & record.keys():
            tile = record[name]
            if name not in self._arrays:
                self._arrays[name] = allocate((*self._shape, *tile.shape[2:]))
            rows = slice(top, top + tile.shape[0])
            columns = slice(left, left + tile.shape[1])
            self._arrays[name][rows, columns] = tile
            if self._plan["mirrored"]:
                self._arrays[name][columns, rows] = tile.T

    def output(self) -> StageOutput:
        plan = self._plan
        best = best_pair(self._arrays, plan["t1"], plan["t2"])
        warnings = []
        if best is None:
            warnings.append(
                f"No pair of times determines all {plan['controls']} controls. Observe more outputs, fix an "
                f"unknown, or add a prior."
            )
        best_in_window = None
        if plan["window"]:
            best_in_window = best_pair(self._arrays, plan["t1"], plan["t2"], plan["window"])
        pairs = {"best": self._describe(best), "best_in_window": self._describe(best_in_window), **plan["marked"]}
        summary = {
            "shape": self._shape,
            "controls": plan["controls"],
            "outputs": plan["outputs"],
            "linearized_at": plan["linearized_at"],
            "criterion": best.criterion if best else None,
            "modes": plan["modes"],
            "singular": None if plan["modes"] else self._count_singular(),
        }

        group = self._group()
        group.attrs.update({name: summary[name] for name in ("linearized_at", "criterion", "modes") if summary[name]})
        group.attrs["signal"] = summary["criterion"] or "log_det"
        for name, pair in pairs.items():
            summary[name] = None
            if pair:
                summary[name] = pair | {key: int(pair[key]) for key in _INTEGERS if key in pair}
                group.attrs[f"{name}_t1"], group.attrs[f"{name}_t2"] = pair["times"]
        return StageOutput({"sweep": group}, summary, warnings=tuple(warnings))

    def _describe(self, pair: BestPair | None) -> Record | None:
        """The times of a pair, and each quantity that is one number there."""
        if pair is None:
            return None
        description: Record = {"times": [self._plan["t1"][pair.row], self._plan["t2"][pair.column]]}
        for name in _DESCRIPTIONS:
            if name in self._arrays and self._arrays[name].ndim == 2:
                description[name] = float(self._arrays[name][pair.row, pair.column])
        return description

    def _count_singular(self) -> int:
        log_det = self._arrays["log_det"]
        return sum(int(np.count_nonzero(np.isnan(log_det[block]))) for block in blocks(self._shape))

    def _group(self) -> Group:
        group = Group(coords={"t1": self._plan["t1"], "t2": self._plan["t2"]})
        for name, description in _DESCRIPTIONS.items():
            if name in self._arrays:
                dims = "t1 t2 control obs" if name == "estimate_sensitivity" else "t1 t2"
                group.add(name, dims, self._arrays[name], description)
        if self._plan["labels"]:
            controls, outputs = self._plan["labels"]
            group.coords["control"] = np.array(controls)
            group.add("obs_time", "obs", np.repeat([1, 2], len(outputs)), "1 if read at t1, and 2 at t2")
            group.add("output", "obs", np.tile(outputs, 2), "what is read")
            if conditions := self._plan.get("conditions"):
                group.add("condition", "obs", np.tile(conditions, 2), "condition")
        else:
            group.leave_out("estimate_sensitivity", TOO_LARGE)
        return group
