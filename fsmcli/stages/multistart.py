"""A fit from several first guesses, of which the best is kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fsmcli.batch.local import run_in_processes
from fsmcli.batch.records import Record
from fsmcli.errors import FsmError
from fsmcli.hints import Floats
from fsmcli.inversion.observations import Observations
from fsmcli.inversion.starts import draw_start
from fsmcli.spec.document import Document
from fsmcli.stages.context import Context
from fsmcli.stages.fitting import Estimate, Fitting

# Scores this close, relatively, are of one minimum.
_TIE = 1e-6


@dataclass(frozen=True)
class Attempt:
    """Where one start ended. A failed one has an infinite score."""

    start: Floats
    control: Floats
    score: float
    """The negative log likelihood, which compares fits that ended with different weights."""
    converged: bool


@dataclass
class _Starts:
    """One task for each start. Another process builds the model again."""

    document: Document
    observations: Observations
    starts: list[Floats]
    fitting: Fitting | None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fitting": None}

    @property
    def isolated(self) -> bool:
        return self.document.spec.model.python is not None

    def __call__(self, task: int) -> Record:
        self.fitting = self.fitting or Fitting(Context(self.document), self.observations.readings)
        try:
            estimate = self.fitting.fit(self.observations, self.starts[task])
        except FsmError:
            return self.lost(task)
        point = estimate.fit.point
        score = point.cost + float(np.log(point.objective.noise.sd).sum())
        return {"control": estimate.control, "score": score, "converged": estimate.fit.converged}

    def lost(self, task: int) -> Record:
        return {"control": np.full(len(self.starts[task]), np.nan), "score": np.inf, "converged": False}


def multistart(context: Context, fitting: Fitting, observations: Observations) -> tuple[Estimate, list[Attempt]]:
    """The first start is the background. The best is fitted again here, for its history and uncertainty."""
    count = context.spec.invert.starts
    if count == 1:
        return fitting.fit(observations), []
    drawn = (draw_start(context.prior, context.generator("starts", index)) for index in range(1, count))
    starts = [context.view.controls.background, *drawn]
    ended: dict[int, Attempt] = {}

    def keep(task: int, record: Record) -> None:
        ended[task] = Attempt(starts[task], **record)
        context.progress("InitialConditions", len(ended), count)

    run_in_processes(_Starts(context.document, observations, starts, fitting), range(count), context.jobs, keep)
    attempts = [ended[task] for task in range(count)]
    least = min(each.score for each in attempts)
    ties = [each for each in attempts if each.score <= least + _TIE * abs(least)]
    return fitting.fit(observations, max(ties, key=lambda each: each.converged).start), attempts
