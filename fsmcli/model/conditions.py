"""The runs of an experiment: its named conditions, and the values of parameters that its data give row by row."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import NOMINAL, Condition


@dataclass(frozen=True, eq=False)
class ConditionTable:
    """The distinct runs of an experiment.

    Without labels they are the runs of the data and the *nominal* one, which has the model's own values and is the one
    that designs and twins observe. With labels there is no nominal run, and designs and twins observe every run.
    """

    conditions: tuple[Condition, ...]
    planned: Ints
    """The runs that designs and twins observe."""
    data_index: Ints
    """The run of each reading of the data."""

    @classmethod
    def unlabelled(cls, nominal: Mapping[str, float], of_data: Floats) -> "ConditionTable":
        """`nominal` has the parameters that tell runs apart, and `of_data` their values at each reading.

        The runs are sorted by the last parameter first.
        """
        if not nominal:
            return cls((NOMINAL,), np.zeros(1, dtype=np.int64), np.zeros(len(of_data), dtype=np.int64))
        rows = np.vstack([list(nominal.values()), of_data])
        mirrored, index = np.unique(rows[:, ::-1], axis=0, return_inverse=True)
        of_runs = [dict(zip(nominal, row, strict=True)) for row in mirrored[:, ::-1].tolist()]
        return cls(tuple(Condition(_in_words(values), values) for values in of_runs), index[:1], index[1:])

    @classmethod
    def labelled(
        cls, labels: Sequence[str], nominal: Mapping[str, float], label_of_data: Ints, of_data: Floats
    ) -> "ConditionTable":
        """A run for each label, or several if its readings differ in a parameter. `label_of_data` indexes `labels`."""
        without_data = np.setdiff1d(np.arange(len(labels)), label_of_data)
        own_values = np.tile(list(nominal.values()), (len(without_data), 1))
        rows = np.column_stack([np.append(label_of_data, without_data), np.vstack([of_data, own_values])])
        distinct, index = np.unique(rows, axis=0, return_inverse=True)
        run_counts = Counter(distinct[:, 0].tolist())
        conditions = []
        for position, *row in distinct.tolist():
            values = dict(zip(nominal, row, strict=True))
            label = labels[int(position)]
            name = label if run_counts[position] == 1 else f"{label}, {_in_words(values)}"
            conditions.append(Condition(name, values, label))
        return cls(tuple(conditions), np.arange(len(conditions)), index[: len(label_of_data)])

    def labelled_by_values(self) -> "ConditionTable":
        """The runs that have data, each with its values as its label."""
        used, index = np.unique(self.data_index, return_inverse=True)
        conditions = tuple(replace(self.conditions[run], label=self.conditions[run].name) for run in used)
        return ConditionTable(conditions, np.arange(len(used)), index)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The distinct labels in their order. There are none if the conditions are not named."""
        return tuple(dict.fromkeys(each.label for each in self.conditions if each.label is not None))

    def runs_of_data(self) -> Ints:
        """The runs that have data, or else the planned ones. Unlabelled ones are sorted by their first parameter."""
        used = np.unique(self.data_index)
        if not len(used):
            return self.planned
        if self.labels:
            return used
        return np.array(sorted(used, key=lambda run: list(self.conditions[run].parameters.values())))


def _in_words(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in parameters.items())
