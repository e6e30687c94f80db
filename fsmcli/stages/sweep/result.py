"""The tiles of a sweep put together, and its best pair."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fsmcli.batch.records import Record
from fsmcli.results.scratch import allocate, blocks
from fsmcli.results.tree import Group, StageOutput
from fsmcli.stages.gramian import TOO_LARGE

_DESCRIPTIONS = {
    "log_det": "log det G; NaN where G is singular",
    "log_det_posterior": "log det of G plus the priors' precision",
    "estimate_sensitivity": "∂c/∂z without residual terms",
    "estimate_sensitivity_norm": "Frobenius norm of the regularised ∂c/∂z",
    "rank": "rank of G",
    "kept": "directions that the fit would use",
    "posterior_variance": "posterior variance, averaged over the nodes",
}
# The first of these that has a value anywhere picks the best pair: its sign is + where larger is better.
_CRITERIA = {"posterior_variance": -1, "log_det_posterior": 1, "log_det": 1, "kept": 1}
_COUNTS = ("rank", "kept")
_BLOCK_CELLS = 2**20
_TIE = 1e-12


class SweepResult:
    def __init__(self, plan: Record) -> None:
        self._plan, self._shape = plan, (len(plan["t1"]), len(plan["t2"]))
        self._arrays: dict[str, Any] = {}
        self.warnings: list[str] = []

    def add(self, task: int, record: Record) -> None:
        top, left = record["corner"]
        for name in _DESCRIPTIONS.keys() & record.keys():
            tile = record[name]
            if name not in self._arrays:
                self._arrays[name] = allocate((*self._shape, *tile.shape[2:]))
            rows, columns = slice(top, top + tile.shape[0]), slice(left, left + tile.shape[1])
            self._arrays[name][rows, columns] = tile
            if self._plan["mirrored"]:
                self._arrays[name][columns, rows] = tile.T

    def output(self) -> StageOutput:
        plan, log_det = self._plan, self._arrays["log_det"]
        criterion, best = self._best()
        found = {"best": best, "best_in_window": self._best(plan["window"])[1] if plan["window"] else None}
        pairs = {name: _counted(pair) for name, pair in (found | plan["marked"]).items()}
        singular = sum(np.count_nonzero(np.isnan(log_det[block])) for block in blocks(self._shape))
        if best is None:
            self.warnings.append(
                f"No pair of times determines all {plan['controls']} controls. Observe more outputs, fix an "
                f"unknown, or add a prior."
            )
        facts = {"linearized_at": plan["linearized_at"], "criterion": criterion, "modes": plan["modes"]}
        group = self._group()
        group.attrs |= {name: value for name, value in facts.items() if value}
        group.attrs["signal"] = criterion or "log_det"
        for name, pair in pairs.items():
            group.attrs |= dict(zip((f"{name}_t1", f"{name}_t2"), pair["times"], strict=True)) if pair else {}
        sizes = {"shape": self._shape, "controls": plan["controls"], "outputs": plan["outputs"]}
        return StageOutput({"sweep": group}, sizes | facts | {"singular": None if plan["modes"] else singular} | pairs)

    def _group(self) -> Group:
        group = Group(coords={name: self._plan[name] for name in ("t1", "t2")})
        for name, description in _DESCRIPTIONS.items():
            if (values := self._arrays.get(name)) is not None:
                group.add(name, "t1 t2" if values.ndim == 2 else "t1 t2 control obs", values, description)
        if labels := self._plan["labels"]:
            group.coords["control"] = np.array(labels[0])
            group.add("obs_time", "obs", np.repeat([1, 2], len(labels[1])), "1 if read at t1, and 2 at t2")
            group.add("output", "obs", np.tile(labels[1], 2), "what is read")
        else:
            group.leave_out("estimate_sensitivity", TOO_LARGE)
        return group

    def _best(self, window: Sequence[float] | None = None) -> tuple[str | None, Record | None]:
        for name in filter(self._arrays.__contains__, _CRITERIA):
            if cell := self._search(name, window):
                values = {key: self._arrays[key] for key in _DESCRIPTIONS if key in self._arrays}
                found = {key: float(each[cell]) for key, each in values.items() if each.ndim == 2}
                return name, {"times": [self._plan["t1"][cell[0]], self._plan["t2"][cell[1]]], **found}
        return None, None

    def _search(self, name: str, window: Sequence[float] | None) -> tuple[int, int] | None:
        """The first best cell. Among equal counts of directions, the one with the least ∂c/∂z."""
        low, high = window or (-np.inf, np.inf)
        rows, columns = ((low <= self._plan[axis]) & (self._plan[axis] <= high) for axis in ("t1", "t2"))
        record, where, stride = -np.inf, None, max(1, _BLOCK_CELLS // len(columns))
        for top in range(0, len(rows), stride):
            block = slice(top, top + stride)
            merit = _CRITERIA[name] * self._arrays[name][block]
            if name in _COUNTS:
                merit -= np.arctan(np.log(self._arrays["estimate_sensitivity_norm"][block])) / np.pi
            merit[np.isnan(merit) | ~np.outer(rows[block], columns)] = -np.inf
            if merit.max() > record:
                # Mirror images differ by round-off, and the one with t1 < t2 comes first.
                record = merit.max() + _TIE * abs(merit.max())
                row, column = np.argwhere(merit >= merit.max() - _TIE * abs(merit.max()))[0]
                where = top + int(row), int(column)
        return where


def _counted(pair: Record | None) -> Record | None:
    return pair and {name: int(value) if name in _COUNTS else value for name, value in pair.items()}
