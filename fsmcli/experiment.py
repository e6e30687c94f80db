"""The Python API: a spec in, the stages in order, a result out."""

import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fsmcli import activity, machine
from fsmcli.activity import Activity
from fsmcli.batch.job import Batch, Job
from fsmcli.errors import InputError, NumericalError, keeping_warnings
from fsmcli.hints import Progress, no_progress
from fsmcli.linear.jacobian import SMALL
from fsmcli.machine import blas
from fsmcli.machine.sharing import adjust_threads, sharing_cores
from fsmcli.results.identity import is_hdf5
from fsmcli.results.provenance import Provenance
from fsmcli.results.result import Result, open_result
from fsmcli.results.tree import Group, StageOutput
from fsmcli.spec.document import Document
from fsmcli.spec.load import load, restore
from fsmcli.stages.pipeline import Pipeline
from fsmcli.stages.setup import Setup

_WHOLE = Batch()
# With fewer controls than this, BLAS keeps to one thread of its own accord. Up to SMALL, it gains nothing from more.
_THREADS_START = 16
_STAGE_LABELS = {
    "sensitivities": "Computing the sensitivities",
    "place": "Choosing the design",
    "invert": "Estimating the unknowns",
    "sweep": "Sweeping the pairs of times",
    "study": "Running the study",
    "check": "Checking the model",
}


class Experiment:
    """A spec, ready to run. Each method does the earlier stages that it needs, and none is done twice.

    `source` is a YAML file, a mapping of the same shape, or a result file to repeat. `settings` are
    `dotted.key=YAML` overrides. Bad input raises `InputError`. A numerical failure does not raise: the result
    holds what was computed, and says why in `Result.failure`.
    """

    def __init__(
        self,
        source: str | PathLike[str] | Mapping[str, Any],
        settings: Sequence[str] = (),
        *,
        jobs: int | None = None,
        progress: Progress = no_progress,
    ) -> None:
        with Activity("Reading the spec"):
            self._document = _document(source, settings)
        self._spec = self._document.spec
        self._jobs = jobs or machine.cores()
        self._progress = partial(_report, progress)
        self._outputs: dict[tuple[str, tuple[int, int] | None], StageOutput] = {}

    @property
    def name(self) -> str:
        return self._spec.name

    def run(self) -> Result:
        """Every stage that the spec has."""
        spec = self._spec
        if spec.data:
            stages = ["sensitivities", "invert"]
            if spec.place:
                stages.append("place")
        else:
            stages = ["sensitivities", "place"]
            if spec.truth:
                stages.append("invert")
        if spec.sweep:
            stages.append("sweep")
        if spec.study:
            stages.append("study")
            with self._running():
                _ = self._study  # A bad case is reported before any long work.
        return self._result(stages)

    def sensitivities(self) -> Result:
        """Forward sensitivities, and I1 and I2 over time."""
        return self._result(["sensitivities"])

    def place(self) -> Result:
        """Where and when to observe; with data, where and when next."""
        if self._spec.data:
            return self._result(["invert", "place"])
        return self._result(["sensitivities", "place"])

    def invert(self) -> Result:
        """Fit the data, or a twin's observations. If a twin's observations had to be chosen, that is shown too."""
        spec = self._spec
        times_are_given = spec.place and spec.place.times and spec.place.choose == "times"
        if spec.truth and not spec.data and not times_are_given:
            return self._result(["sensitivities", "place", "invert"])
        return self._result(["invert"])

    def sweep(self, batch: Batch = _WHOLE) -> Result:
        """What each pair of observation times would tell."""
        is_first_shard = not batch.shard or batch.shard[0] == 1
        return self._result(["sweep"], batch, trajectories=is_first_shard)

    def study(self, batch: Batch = _WHOLE) -> Result:
        """Fits over the varied keys and the noise draws."""
        return self._result(["study"], batch, trajectories=False)

    def check(self) -> Result:
        """Read the spec and its data, and test the derivatives, the step and the memory."""
        return self._result(["check"], trajectories=False)

    @cached_property
    def _setup(self) -> Setup:
        return Setup(self._document, self._jobs, self._progress)

    @cached_property
    def _pipeline(self) -> Pipeline:
        return Pipeline(self._setup)

    @cached_property
    def _study(self) -> Job:
        from fsmcli.stages.study.stage import plan_study

        with Activity("Planning the study"):
            return plan_study(self._document, self._progress)

    def _output(self, stage: str, batch: Batch) -> StageOutput:
        """A stage runs once for each shard."""
        key = (stage, batch.shard)
        if key not in self._outputs:
            with Activity(_STAGE_LABELS[stage]):
                self._outputs[key] = self._run_stage(stage, batch)
        return self._outputs[key]

    def _run_stage(self, stage: str, batch: Batch) -> StageOutput:
        pipeline = self._pipeline
        if stage == "study":
            return self._run_job(self._study, batch)
        if stage == "sweep":
            from fsmcli.stages.sweep.stage import plan_sweep

            linearized = pipeline.linearized
            warnings = list(linearized.warnings)
            with keeping_warnings(warnings):
                output = self._run_job(plan_sweep(self._setup, linearized, batch, warnings), batch)
            return replace(output, warnings=(*warnings, *output.warnings))
        stages = {
            "sensitivities": pipeline.sensitivities,
            "place": pipeline.place,
            "invert": pipeline.invert,
            "check": pipeline.check,
        }
        return stages[stage]()

    def _run_job(self, job: Job, batch: Batch) -> StageOutput:
        from fsmcli.stages.shards import run_job

        return run_job(job, batch, self._document.fingerprint, self._jobs, self._progress)

    def _result(self, stages: Sequence[str], batch: Batch = _WHOLE, *, trajectories: bool = True) -> Result:
        """Run the stages in order, up to the first that fails."""
        groups: dict[str, Group] = {}
        summary = {}
        failure = None
        with self._running(), ExitStack() as limits:
            setup = self._setup
            warnings = list(setup.warnings)
            size = setup.controls.size
            limits.enter_context(sharing_cores(serial=_THREADS_START < size <= SMALL, large=size > SMALL))
            try:
                if trajectories:
                    with Activity("Simulating the model"):
                        runs = self._pipeline.trajectories
                        groups["background"] = runs.background
                        warnings += runs.background_warnings()
                        if runs.truth:
                            groups["truth"] = runs.truth
                for stage in stages:
                    output = self._output(stage, batch)
                    groups |= output.groups
                    summary[stage] = output.summary
                    warnings += output.warnings
                    failure = output.failure
                    if failure:
                        break
            except NumericalError as error:
                failure = str(error)
                warnings += error.warnings
            warnings += setup.solver_warnings()
        return Result(groups, summary, tuple(dict.fromkeys(warnings)), failure, self._provenance())

    def _provenance(self) -> Provenance:
        document = self._document
        command = shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])
        return Provenance(self.name, document.text, document.files, self._spec.seed, command, document.fingerprint)

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"), activity.reporting_to(self._progress), ExitStack() as limits:
                if self._jobs < machine.threads():
                    blas.load_all()
                    limits.enter_context(machine.limit_threads(self._jobs))
                yield
        except InputError as error:
            raise self._document.locate(error) from None


def _report(progress: Progress, label: str, done: int, total: int) -> None:
    """Pass a report on. It comes between two computations, which is when the number of threads can change."""
    adjust_threads()
    progress(label, done, total)


def _document(source: str | PathLike[str] | Mapping[str, Any], settings: Sequence[str]) -> Document:
    if isinstance(source, Mapping):
        return load(source, settings)
    path = Path(source)
    if is_hdf5(path):
        earlier = open_result(path).provenance
        return restore(earlier.spec, earlier.files, str(path), settings)
    return load(path, settings)
