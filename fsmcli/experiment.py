"""The Python API: a spec in, the stages in order, a result out."""

import shlex
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fsmcli import machine
from fsmcli.batch.job import Batch, Job
from fsmcli.errors import InputError, NumericalError
from fsmcli.hints import Progress, no_progress
from fsmcli.linear.jacobian import SMALL
from fsmcli.results.identity import is_hdf5
from fsmcli.results.provenance import Provenance
from fsmcli.results.result import Result, open_result
from fsmcli.results.tree import Group, StageOutput
from fsmcli.spec.document import Document
from fsmcli.spec.load import load, restore
from fsmcli.stages.context import Context
from fsmcli.stages.pipeline import Pipeline
from fsmcli.stages.shards import run_job
from fsmcli.stages.study.stage import plan_study
from fsmcli.stages.sweep.stage import plan_sweep

Stages = Mapping[str, Callable[[], StageOutput]]

_WHOLE = Batch()
# With fewer controls than this, BLAS keeps to one thread of its own accord.
_THREADS_START = 16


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
        self._document = _document(source, settings)
        self._jobs, self._progress = jobs or machine.cores(), progress
        self._outputs: dict[tuple[str, tuple[int, int] | None], StageOutput] = {}

    @property
    def name(self) -> str:
        return self._document.spec.name

    def run(self) -> Result:
        """Every stage that the spec has."""
        spec = self._document.spec
        if spec.data:
            names = ["sensitivities", "invert", *["place"] * bool(spec.place)]
        else:
            names = ["sensitivities", "place", *["invert"] * bool(spec.truth)]
        batches = [name for name in ("sweep", "study") if getattr(spec, name)]
        if spec.study:
            with self._running():
                _ = self._study  # a bad case is reported before any long work
        return self._result(self._stages(*names, *batches))

    def sensitivities(self) -> Result:
        """Forward sensitivities, and I1 and I2 over time."""
        return self._result(self._stages("sensitivities"))

    def place(self) -> Result:
        """Where and when to observe; with data, where and when next."""
        return self._result(self._stages("invert" if self._document.spec.data else "sensitivities", "place"))

    def invert(self) -> Result:
        """Fit the data, or a twin's observations."""
        spec = self._document.spec
        placed = not spec.data and spec.truth and not (spec.place and spec.place.times and spec.place.choose == "times")
        return self._result(self._stages(*["sensitivities", "place"] * bool(placed), "invert"))

    def sweep(self, batch: Batch = _WHOLE) -> Result:
        """What each pair of observation times would tell."""
        is_first = not batch.shard or batch.shard[0] == 1
        return self._result(self._stages("sweep", batch=batch), trajectories=is_first)

    def study(self, batch: Batch = _WHOLE) -> Result:
        """Fits over the varied keys and the noise draws."""
        return self._result(self._stages("study", batch=batch), trajectories=False)

    def check(self) -> Result:
        """Read the spec and its data, and test the derivatives, the step and the memory."""
        return self._result(self._stages("check"), trajectories=False)

    @cached_property
    def _pipeline(self) -> Pipeline:
        return Pipeline(Context(self._document, self._jobs, self._progress))

    @cached_property
    def _study(self) -> Job:
        return plan_study(self._document, self._progress)

    def _stages(self, *names: str, batch: Batch = _WHOLE) -> Stages:
        return {name: partial(self._stage, name, batch) for name in names}

    def _stage(self, name: str, batch: Batch) -> StageOutput:
        if (key := (name, batch.shard)) not in self._outputs:
            is_job = name in ("sweep", "study")
            self._outputs[key] = self._job(name, batch) if is_job else getattr(self._pipeline, name)()
        return self._outputs[key]

    def _job(self, name: str, batch: Batch) -> StageOutput:
        job = self._study if name == "study" else plan_sweep(self._pipeline.linearized, batch)
        output, warnings = run_job(job, batch, self._document.fingerprint, self._jobs, self._progress)
        for warning in warnings:
            self._pipeline.context.warn(warning)
        return output

    def _result(self, stages: Stages, *, trajectories: bool = True) -> Result:
        groups: dict[str, Group] = {}
        summary, failure = {}, None
        with self._running(), ExitStack() as limits:
            pipeline = self._pipeline
            if _THREADS_START < pipeline.context.dynamics.controls.size <= SMALL:
                limits.enter_context(machine.serial_algebra())
            try:
                _ = pipeline.data  # bad data are reported before any long work
                if trajectories:
                    groups["background"] = pipeline.trajectories.background
                    groups |= {"truth": truth} if (truth := pipeline.trajectories.truth) else {}
                for name, stage in stages.items():
                    output = stage()
                    groups, summary[name] = groups | output.groups, output.summary
                    if failure := output.failure:
                        break
            except NumericalError as error:
                failure = str(error)
        document = self._document
        source = Provenance(
            self.name,
            document.text,
            document.files,
            document.spec.seed,
            shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
            document.fingerprint,
        )
        return Result(groups, summary, tuple(pipeline.context.warnings), failure, source)

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except InputError as error:
            raise self._document.locate(error) from None


def _document(source: str | PathLike[str] | Mapping[str, Any], settings: Sequence[str]) -> Document:
    if isinstance(source, Mapping):
        return load(source, settings)
    if is_hdf5(path := Path(source)):
        earlier = open_result(path).provenance
        return restore(earlier.spec, earlier.files, str(path), settings)
    return load(path, settings)
