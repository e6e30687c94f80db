"""The experimental conditions that a table of data holds."""

from collections.abc import Mapping

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import NOMINAL, Condition


class ConditionTable:
    """The distinct runs of an experiment: those of its data, and the nominal one, with the model's own values."""

    def __init__(self, nominal: Mapping[str, float], of_data: Floats) -> None:
        """`nominal` has the parameters that tell runs apart, and `of_data` their values at each reading."""
        rows = np.vstack([list(nominal.values()), of_data])
        self.values: Floats = rows[:1]
        """(conditions, parameters), sorted by the last parameter first."""
        index = np.zeros(len(rows), dtype=np.int64)
        self.conditions: tuple[Condition, ...] = (NOMINAL,)
        if nominal:
            mirrored, index = np.unique(rows[:, ::-1], axis=0, return_inverse=True)
            self.values = mirrored[:, ::-1]
            self.conditions = tuple(_named(dict(zip(nominal, row, strict=True))) for row in self.values.tolist())
        self.nominal_index = int(index[0])
        self.data_index: Ints = index[1:]
        """The condition of each reading of the data."""

    @classmethod
    def nominal(cls) -> "ConditionTable":
        """The table of an experiment that has one run."""
        return cls({}, np.zeros((0, 0)))

    def runs_of_data(self) -> Ints:
        """The conditions that have data, sorted by their first parameter first. Without data, the nominal one."""
        if not self.values.size:
            return np.array([self.nominal_index])
        used = np.unique(self.data_index)
        return used[np.lexsort(self.values[used].T[::-1])]


def _named(parameters: dict[str, float]) -> Condition:
    name = ", ".join(f"{name} = {value:.10g}" for name, value in parameters.items())
    return Condition(name, parameters)
