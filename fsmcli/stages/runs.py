"""The runs along which results are stored: one for each named condition, or else the nominal run alone."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import ForwardModel
from fsmcli.results.tree import Group


@dataclass(frozen=True)
class ConditionAxis:
    """The first axis, `condition`, of the arrays that follow a run. A model without named conditions has none."""

    names: tuple[str, ...]
    runs: tuple[int, ...]
    """The indices into `ForwardModel.conditions`."""

    @classmethod
    def of(cls, model: ForwardModel) -> "ConditionAxis":
        runs = np.unique(model.outputs.condition).tolist()
        conditions = [model.conditions[run] for run in runs]
        return cls(tuple(each.name for each in conditions if each.label is not None), tuple(runs))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),) if self.names else ()

    def indexed_runs(self) -> Iterator[tuple[tuple[int, ...], int]]:
        """For each run, its index along this axis, which may be empty, and its index in the model."""
        return zip(np.ndindex(self.shape), self.runs, strict=True)

    def before(self, dims: str, group: Group) -> str:
        """The dimensions of an array of `group` that has this axis first. The group gets the axis's names."""
        if not self.names:
            return dims
        group.coords["condition"] = np.array(self.names)
        return f"condition {dims}"

    def split(self, values: Floats) -> Floats:
        """Take the conditions out of the outputs: (time, outputs, …) → (condition, time, output, …)."""
        if not self.names:
            return values
        return values.reshape(len(values), len(self.names), -1, *values.shape[2:]).swapaxes(0, 1)


def condition_names(model: ForwardModel, indices: Ints) -> list[str] | None:
    """The name of the condition at each index, or None if the conditions are not named."""
    if model.conditions[0].label is None:
        return None
    return [model.conditions[index].name for index in indices.tolist()]
