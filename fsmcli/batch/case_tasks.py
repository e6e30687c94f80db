"""The tasks of a factorial design. A case that fails is recorded, and does no harm to the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fsmcli.batch.factorial import Case, FactorialDesign
from fsmcli.batch.records import Record
from fsmcli.errors import FsmError

FAILURES = (FsmError, MemoryError, np.linalg.LinAlgError)
"""The errors that end one case or one repeat, and not the job."""

RunRepeats = Callable[[range], Record]
"""Runs some repeats of one case. Its record has a `message` and a `failed` flag for each of them."""


@dataclass
class CaseTasks:
    """The `Work` of a study. Each record also holds the number of its `case`, and its `first` repeat."""

    design: FactorialDesign
    prepare: Callable[[Case], RunRepeats]
    """Builds what the repeats of a case share. It is pickled, and what it returns is not."""
    isolated: bool
    _prepared: dict[int, RunRepeats] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prepared": {}}

    def __call__(self, task: int) -> Record:
        number, repeats = self.design.locate(task)
        try:
            if number not in self._prepared:
                # Tasks come in order, so the latest case is the only one that is worth its memory.
                self._prepared.clear()
                self._prepared[number] = self.prepare(self.design.case(number))
            return {"case": number, "first": repeats.start} | self._prepared[number](repeats)
        except FAILURES as error:
            return self._failed(task, failure_message(error))

    def lost(self, task: int) -> Record:
        return self._failed(task, "The worker process died: it crashed, or ran out of memory.")

    def _failed(self, task: int, message: str) -> Record:
        number, repeats = self.design.locate(task)
        count = len(repeats)
        return {"case": number, "first": repeats.start, "message": [message] * count, "failed": np.ones(count)}


def failure_message(error: BaseException) -> str:
    """What one of the `FAILURES` says. Only a `MemoryError` may have no text."""
    return str(error) or "There was not enough memory."


def stack_repeats(repeats: Sequence[Record]) -> Record:
    """One record for several repeats: the list of their messages, and each other entry as an array, (repeats, …).

    A repeat that failed lacks some entries, and gets NaN in their place.
    """
    stacked: Record = {}
    for name, example in max(repeats, key=len).items():
        if name != "message":
            missing = np.full(np.shape(example), np.nan)
            stacked[name] = np.array([repeat.get(name, missing) for repeat in repeats], dtype=float)
    stacked["message"] = [repeat["message"] for repeat in repeats]
    return stacked
