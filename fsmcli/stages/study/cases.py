"""The tasks of a study: a few noise draws of one case each."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from fsmcli.batch.records import Record
from fsmcli.errors import FsmError
from fsmcli.hints import Floats
from fsmcli.linear.information import Information, analyse
from fsmcli.linear.jacobian import SMALL
from fsmcli.results.tree import Group
from fsmcli.spec.document import Document
from fsmcli.stages.context import Context
from fsmcli.stages.fitting import Estimate
from fsmcli.stages.invert.cautions import warn_about
from fsmcli.stages.invert.stage import errors_by_name
from fsmcli.stages.pipeline import Pipeline
from fsmcli.stages.trajectories import relative_errors

# A case's draws make at least this many tasks, so that a kill loses little; and a task has at most this many
# draws, which is enough to hide the cost of sending it.
_LEAST_TASKS, _MOST_DRAWS = 32, 25

# What one case may die of without harm to the others.
_FAILURES = (FsmError, MemoryError, np.linalg.LinAlgError)


@dataclass
class Cases:
    document: Document
    vary: dict[str, list[Any]]
    repeats: int
    labels: list[str]
    """The controls of the result. A case has NaN for those that it lacks."""
    unknowns: list[str]
    snapshots: bool
    isolated: bool
    _latest: "tuple[int, _Case] | None" = field(default=None, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    @property
    def count(self) -> int:
        return prod(map(len, self.vary.values())) * len(self._firsts)

    def __call__(self, task: int) -> Record:
        number, draws = self._locate(task)
        try:
            # Tasks come in order, so the latest case is the only one worth its memory.
            if self._latest is None or self._latest[0] != number:
                self._latest = None
                self._latest = number, _Case(self, self.document.override(self._changes(number)))
            return {"case": number, "first": draws.start} | self._latest[1].run(draws)
        except _FAILURES as error:
            return self._failed(task, _message(error))

    def lost(self, task: int) -> Record:
        return self._failed(task, "The worker process died: it crashed, or ran out of memory.")

    @property
    def _firsts(self) -> range:
        return range(0, self.repeats, min(max(1, self.repeats // _LEAST_TASKS), _MOST_DRAWS))

    def _locate(self, task: int) -> tuple[int, range]:
        number, part = divmod(task, len(firsts := self._firsts))
        return number, range(firsts[part], min(firsts[part] + firsts.step, self.repeats))

    def _changes(self, number: int) -> dict[str, Any]:
        place = np.unravel_index(number, [len(values) for values in self.vary.values()])
        return {key: self.vary[key][i] for key, i in zip(self.vary, place, strict=True)} | {"study": None}

    def _failed(self, task: int, message: str) -> Record:
        number, draws = self._locate(task)
        return {"case": number, "first": draws.start, "message": [message] * len(draws), "failed": np.ones(len(draws))}


class _Case:
    """One model and design. What its draws share, such as a linear model's factors, is computed once."""

    def __init__(self, cases: Cases, document: Document) -> None:
        self._cases, self._context = cases, Context(document)
        self._pipeline = Pipeline(self._context)
        self._readings = self._pipeline.readings if self._has_fits else self._pipeline.chosen
        own = {label: index for index, label in enumerate(self._context.view.controls.labels)}
        self._columns = np.array([own.get(label, -1) for label in cases.labels], dtype=int)

    @property
    def _has_fits(self) -> bool:
        return bool(self._context.spec.truth or self._context.spec.data)

    def run(self, draws: range) -> Record:
        """What holds for the whole case comes with its first draw."""
        about: Record = {}
        rows: list[Record] = []
        for repeat in draws:
            estimate, row = self._fit(repeat) if self._has_fits else (None, {"message": "", "failed": False})
            rows.append(row)
            if repeat == 0:
                about = self._about(estimate)
        record = {"message": [row.pop("message") for row in rows]}
        for name, like in max(rows, key=len).items():
            missing = np.full(np.shape(like), np.nan)
            about[name] = np.array([row.get(name, missing) for row in rows], dtype=float)
        return about | record

    def _fit(self, repeat: int) -> tuple[Estimate | None, Record]:
        truth = self._context.truth
        try:
            estimate = self._pipeline.estimate(repeat)[0]
            std = estimate.std
        except _FAILURES as error:
            return None, {"message": _message(error), "failed": True}
        fit = estimate.fit
        row = {
            "message": "" if fit.converged else f"The fit did not converge: {fit.reason}.",
            "failed": False,
            "converged": fit.converged,
            "iterations": fit.iterations,
            "cost": fit.point.cost,
            "rss": estimate.residual @ estimate.residual,
            "estimate": self._laid_out(estimate.control),
            "std": self._laid_out(std),
        }
        if truth is not None:
            low, high = estimate.interval
            row["covered"] = self._laid_out(np.where(np.isnan(std), np.nan, (low <= truth) & (truth <= high)))
            row["relative_error"] = self._errors(estimate.control, truth)
        return estimate, row

    def _about(self, estimate: Estimate | None) -> Record:
        context = self._context
        about: Record = {"times": np.unique(self._readings.time)}
        if (truth := context.truth) is not None:
            about["true_value"] = self._laid_out(truth)
            about["background_error"] = self._errors(context.view.controls.background, truth)
        try:
            if estimate:
                warn_about(context, estimate)
            about |= self._predicted(estimate)
            if estimate and self._cases.snapshots:
                about |= self._snapshots(estimate)
        except _FAILURES as error:
            context.warn(f"Its predicted std or its forecast is missing. {_message(error)}")
        return about | {"warnings": list(context.warnings)}

    def _predicted(self, estimate: Estimate | None) -> Record:
        """At the truth. With data, a tuned prior or a large field, those of the first fit."""
        context = self._context
        is_small = context.view.controls.size <= SMALL
        if self._has_fits and (context.spec.data or context.tuned or not is_small):
            if estimate is None:
                return {}
            information, std = estimate.information, estimate.std
        else:
            std = (information := self._information()).std
        log_det = information.log_det if is_small or not self._has_fits else np.nan
        return {"predicted_std": self._laid_out(std), "log_det": np.array(log_det)}

    def _information(self) -> Information:
        context = self._context
        predictor = context.view.select(self._readings)
        if context.truth is None:
            control, noise = context.control, predictor.noise(context.control)
        else:
            control, noise = context.truth, self._pipeline.observations().noise
        return analyse(
            predictor.linearize(control),
            noise,
            context.prior,
            control,
            accuracy=context.view.accuracy,
            truncate=context.spec.invert.truncate,
            matrix_free=context.matrix_free,
        )

    def _snapshots(self, estimate: Estimate) -> Record:
        context, trajectories = self._context, self._pipeline.trajectories
        view, truth = trajectories.view.using(integrator=estimate.view.machinery.integrator), trajectories.truth
        assert truth is not None
        runs: dict[str, Group] = {"truth": truth, "background": trajectories.background}
        runs["analysis"] = trajectories.run("analysis", view, estimate.control)
        picks = sorted({0, len(context.times) // 2, len(context.times) - 1})
        coords = {"snapshot": context.times[picks], "forecast_time": context.times, **context.axes}
        record: Record = {"axes": list(context.axes)} | {f"coord/{name}": each for name, each in coords.items()}
        for title, run in runs.items():
            record |= {f"state/{title}_{name}": array.values[picks] for name, array in run.arrays.items()}
        return record | {f"error_{title}": relative_errors(runs[title], truth) for title in ("analysis", "background")}

    def _laid_out(self, values: Floats) -> Floats:
        return np.where(self._columns >= 0, values[self._columns], np.nan)

    def _errors(self, control: Floats, truth: Floats) -> Floats:
        errors = errors_by_name(self._context.view.controls, control, truth)
        return np.array([errors.get(name, np.nan) for name in self._cases.unknowns])


def _message(error: BaseException) -> str:
    return str(error) or "There was not enough memory."
