"""A sweep or study done whole, or as shards that hold their tasks' records until they are merged."""

import io
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Protocol

import numpy as np

from fsmcli.batch.job import Batch, Job
from fsmcli.batch.records import Record, read_record, write_record
from fsmcli.errors import InputError, Problem
from fsmcli.hints import Progress
from fsmcli.results.identity import bad_file, damaged
from fsmcli.results.result import Result, open_result
from fsmcli.results.tree import Group, StageOutput
from fsmcli.stages.study.result import StudyResult
from fsmcli.stages.sweep.result import SweepResult

_SHARD = "shard"
# Records start on rows of this many bytes, so that the axes of their array stay short.
_ROW = 1024


class Collector(Protocol):
    """Puts records together, with the same outcome in whatever order they come."""

    warnings: list[str]

    def add(self, task: int, record: Record) -> None: ...

    def output(self) -> StageOutput: ...


def _collector(command: str, plan: Record) -> Collector:
    return SweepResult(plan) if command == "sweep" else StudyResult(plan)


def run_job(job: Job, batch: Batch, fingerprint: str, jobs: int, progress: Progress) -> tuple[StageOutput, list[str]]:
    """The stage's output and its warnings."""
    collector = _Shard(job, batch.shard) if batch.shard else _collector(job.command, job.plan)
    batch.run(job, fingerprint, jobs, progress, collector.add)
    return collector.output(), collector.warnings


class _Shard:
    """The plan and then each record, end to end."""

    def __init__(self, job: Job, shard: tuple[int, int]) -> None:
        self._job, self._shard, self._starts = job, shard, [0]
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 - `output` closes it
        self.warnings: list[str] = []
        self._write(job.plan)

    def add(self, task: int, record: Record) -> None:
        self._write(record | {"task": task})

    def output(self) -> StageOutput:
        job, (part, parts) = self._job, self._shard
        group = Group(attrs={"command": job.command, "part": part, "parts": parts, "tasks": job.count})
        with self._spool:
            self._spool.flush()
            content = np.memmap(self._spool, np.uint8, "r", shape=(self._starts[-1], _ROW))
        group.add("content", "row byte", content, "the records of this shard, for fsm merge")
        group.add("start", "record", np.array(self._starts), "the row at which each record starts, and the end")
        done = len(self._starts) - 2
        return StageOutput({_SHARD: group}, {"shard": [part, parts], "tasks": done, "all_tasks": job.count})

    def _write(self, record: Record) -> None:
        write_record(self._spool, record)
        self._spool.write(bytes(-self._spool.tell() % _ROW))
        self._starts.append(self._spool.tell() // _ROW)


def merge(paths: Sequence[str | Path]) -> Result:
    """The result of the whole sweep or study, from all of its shards in any order. No model is run."""
    ordered = _in_order([Path(path) for path in paths])
    first = open_result(ordered[0])
    attrs = first.groups[_SHARD].attrs
    command, seen = str(attrs["command"]), Counter[int]()
    collector = _collector(command, next(_records(ordered[0])))
    with np.errstate(all="ignore"):
        for path in ordered:
            records = _records(path)
            next(records)
            for record in records:
                seen[task := record.pop("task")] += 1
                collector.add(task, record)
        if seen != Counter(range(int(attrs["tasks"]))):
            raise bad_file(ordered[0], "the shards do not hold each task once", "Run them all again.")
        output = collector.output()
    groups = {name: group for name, group in first.groups.items() if name != _SHARD} | output.groups
    warnings = tuple(dict.fromkeys([*first.warnings, *collector.warnings]))
    return replace(first, groups=groups, summary={command: output.summary}, warnings=warnings, failure=output.failure)


def _records(path: Path) -> Iterator[Record]:
    arrays = open_result(path).groups[_SHARD].arrays
    starts = arrays["start"].values
    for start, end in pairwise(starts):
        content = arrays["content"].values[start:end].tobytes()
        if (record := read_record(io.BytesIO(content), len(content))) is None:
            raise damaged(path)
        yield record


def _in_order(paths: Sequence[Path]) -> list[Path]:
    """The shards by number, if they are one whole set."""
    if not paths:
        raise InputError(Problem("there are no shards to merge", "Name every shard."))
    found: dict[int, Path] = {}
    wanted, parts = _identity(paths[0])[1:]
    for path in paths:
        part, identity, _ = _identity(path)
        if differences := [name for name in wanted if identity[name] != wanted[name]]:
            cause = f"it is not of the same job as {paths[0]}: it has another {' and '.join(differences)}"
            raise bad_file(path, cause, "Leave it out, or run it again.")
        if part in found:
            raise bad_file(path, f"shard {part} of {parts} is repeated: it is also {found[part]}", "Name it once.")
        found[part] = path
    if len(found) < parts:
        missing = [str(part) for part in range(1, min(parts, len(found) + 20) + 1) if part not in found]
        cause = f"{parts - len(found)} of the {parts} shards are missing: {', '.join(missing)}"
        raise InputError(Problem(cause, f"Run each, as with --shard {missing[0]}/{parts}, and name them all."))
    return [found[part] for part in sorted(found)]


def _identity(path: Path) -> tuple[int, dict[str, object], int]:
    """A shard's number, what all the shards of its job share, and how many they are."""
    result = open_result(path)
    if _SHARD not in result.groups:
        cause = "its run failed, so it holds no shard" if result.failure else "this result is not a shard"
        raise bad_file(path, cause, "Merge the results of fsm sweep or fsm study with --shard.")
    attrs, source = result.groups[_SHARD].attrs, result.provenance
    shared: dict[str, object] = {
        "command": attrs["command"],
        "spec or data": source.fingerprint,
        "number of shards": attrs["parts"],
        "version of fsm": source.versions["fsm"],
    }
    return int(attrs["part"]), shared, int(attrs["parts"])
