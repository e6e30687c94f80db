"""The cases of a study, which form a full factorial design, and their division into tasks."""

import json
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from fsmcli.hints import Floats

# The repeats of a case make at least this many tasks, so that a killed job loses little work.
_MIN_TASKS_PER_CASE = 32
# This many repeats in a task are enough to hide the cost of sending it to a worker.
_MAX_REPEATS_PER_TASK = 25
# The cases' warnings are cut off after this many kinds.
_MAX_WARNINGS = 10

Case = dict[str, Any]
"""One value for each varied key."""


@dataclass(frozen=True)
class FactorialDesign:
    """Every combination of the values of some keys is a case, and each case is run `repeats` times.

    Cases are numbered in C order, so the last key varies fastest. With no key there is one case. A task is a few
    consecutive repeats of one case.
    """

    vary: dict[str, list[Any]]
    repeats: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each key."""
        return tuple(len(values) for values in self.vary.values())

    @property
    def case_count(self) -> int:
        return math.prod(self.shape)

    @property
    def task_count(self) -> int:
        return self.case_count * len(self._first_repeats)

    def cases(self) -> list[Case]:
        return [dict(zip(self.vary, values, strict=True)) for values in product(*self.vary.values())]

    def case(self, number: int) -> Case:
        indices = np.unravel_index(number, self.shape)
        return {key: self.vary[key][index] for key, index in zip(self.vary, indices, strict=True)}

    def locate(self, task: int) -> tuple[int, range]:
        """The number of a task's case, and the repeats that the task runs."""
        first_repeats = self._first_repeats
        number, part = divmod(task, len(first_repeats))
        first = first_repeats[part]
        return number, range(first, min(first + first_repeats.step, self.repeats))

    def coordinates(self) -> dict[str, Any]:
        """The values of each key as an array: of numbers if they all are numbers, and otherwise of text."""
        return {key: _coordinate(values) for key, values in self.vary.items()}

    def unflatten(self, values: Any) -> Any:
        """An array of shape (cases, …), with one axis for each key in place of the first."""
        return values.reshape((*self.shape, *values.shape[1:]))

    def keys_without_effect(self, outcomes: Collection[Floats]) -> list[str]:
        """The keys with several values along which none of the `outcomes`, each (cases, …), changes."""
        keys = []
        for axis, (key, values) in enumerate(self.vary.items()):
            if len(values) > 1 and all(_is_constant(self.unflatten(outcome), axis) for outcome in outcomes):
                keys.append(key)
        return keys

    def pool_warnings(self, by_case: Mapping[int, Sequence[str]]) -> list[str]:
        """One warning for all those that differ only in their numbers. It names the first case that raised it."""
        by_wording: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for number in sorted(by_case):
            for warning in by_case[number]:
                letters = "".join(filter(str.isalpha, warning))
                by_wording[letters].append((number, warning))

        pooled = []
        for alike in list(by_wording.values())[:_MAX_WARNINGS]:
            number, warning = alike[0]
            if len(alike) == self.case_count and all(other == warning for _, other in alike):
                pooled.append(warning)
                continue
            where = describe_case(self.case(number))
            if len(alike) > 1:
                where += f" (and {len(alike) - 1} more)"
            pooled.append(f"{where}: {warning}")
        return pooled

    @property
    def _first_repeats(self) -> range:
        """The repeat at which each task of a case starts."""
        per_task = max(1, self.repeats // _MIN_TASKS_PER_CASE)
        return range(0, self.repeats, min(per_task, _MAX_REPEATS_PER_TASK))


def describe_case(case: Case) -> str:
    """Such as `seed = 1, place.times = [0, 2]`."""
    return ", ".join(f"{key} = {_as_yaml(value)}" for key, value in case.items())


def _as_yaml(value: Any) -> str:
    """A value as it would be written in a spec."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_as_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(_as_yaml(item) for item in value) + "]"
    if isinstance(value, str):
        return value
    return json.dumps(value)


def _coordinate(values: list[Any]) -> Any:
    if all(type(value) in (int, float) for value in values):
        numbers = np.array(values)
        if numbers.dtype.kind in "if":  # An integer may be too large for a signed one of 64 bits.
            return numbers
    return np.array([_as_yaml(value) for value in values])


def _is_constant(values: Floats, axis: int) -> bool:
    along = np.moveaxis(values, axis, 0)
    return np.array_equal(along[1:], along[:-1], equal_nan=True)
