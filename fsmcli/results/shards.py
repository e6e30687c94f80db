"""Shard files, each of which holds the records of some tasks of a sweep or study, and their merging."""

import io
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Protocol

import numpy as np

from fsmcli.batch.job import Job
from fsmcli.batch.records import Record, read_record, write_record
from fsmcli.errors import InputError, Problem
from fsmcli.results.identity import bad_file, damaged
from fsmcli.results.result import Result, open_result
from fsmcli.results.tree import Group, StageOutput

_GROUP = "shard"
# The records are stored as a matrix of bytes with rows of this length, so that both of its axes stay short.
_ROW_BYTES = 1024
# An error lists about this many of the shards that are missing.
_MAX_LISTED = 20


class Collector(Protocol):
    """Assembles the records of a job's tasks, with the same outcome in whatever order they arrive."""

    def add(self, task: int, record: Record) -> None: ...

    def output(self) -> StageOutput: ...


class ShardWriter:
    """The `Collector` of a shard. It stores the job's plan and then each record, and interprets none of them."""

    def __init__(self, job: Job, shard: tuple[int, int]) -> None:
        self._job = job
        self._shard = shard
        self._start_rows = [0]
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 - `output` closes it
        self._tasks_done = 0
        self._write(job.plan)

    def add(self, task: int, record: Record) -> None:
        self._write(record | {"task": task})
        self._tasks_done += 1

    def output(self) -> StageOutput:
        job = self._job
        part, parts = self._shard
        with self._spool:
            self._spool.flush()
            content = np.memmap(self._spool, np.uint8, "r", shape=(self._start_rows[-1], _ROW_BYTES))
        group = Group(attrs={"command": job.command, "part": part, "parts": parts, "tasks": job.count})
        group.add("content", "row byte", content, "the records of this shard, for fsm merge")
        group.add("start", "record", np.array(self._start_rows), "the row at which each record starts, and the end")
        summary = {"shard": [part, parts], "tasks": self._tasks_done, "all_tasks": job.count}
        return StageOutput({_GROUP: group}, summary)

    def _write(self, record: Record) -> None:
        write_record(self._spool, record)
        padding = -self._spool.tell() % _ROW_BYTES
        self._spool.write(bytes(padding))
        self._start_rows.append(self._spool.tell() // _ROW_BYTES)


def merge_shards(paths: Sequence[Path], make_collector: Callable[[str, Record], Collector]) -> Result:
    """The result of a whole job, from all of its shards. `make_collector` is given the job's command and plan."""
    paths = _sorted_by_part(paths)
    first = open_result(paths[0])
    attrs = first.groups[_GROUP].attrs
    command = str(attrs["command"])
    plan = next(_read_records(paths[0]))
    collector = make_collector(command, plan)

    seen = Counter[int]()
    with np.errstate(all="ignore"):
        for path in paths:
            records = _read_records(path)
            next(records)  # Every shard starts with the same plan.
            for record in records:
                task = record.pop("task")
                seen[task] += 1
                collector.add(task, record)
        if seen != Counter(range(int(attrs["tasks"]))):
            raise bad_file(paths[0], "the shards do not hold each task once", "Run them all again.")
        output = collector.output()

    groups = {name: group for name, group in first.groups.items() if name != _GROUP}
    groups.update(output.groups)
    warnings = tuple(dict.fromkeys([*first.warnings, *output.warnings]))
    return replace(first, groups=groups, summary={command: output.summary}, warnings=warnings, failure=output.failure)


def _read_records(path: Path) -> Iterator[Record]:
    """The plan, and then the record of each task."""
    group = open_result(path).groups[_GROUP]
    rows = group.arrays["content"].values
    for start, end in pairwise(group.arrays["start"].values):
        content = rows[start:end].tobytes()
        record = read_record(io.BytesIO(content), len(content))
        if record is None:
            raise damaged(path)
        yield record


@dataclass(frozen=True)
class _Header:
    """Which shard of which job a file is."""

    part: int
    parts: int
    job: dict[str, object]
    """What all shards of one job have in common, under the names that an error uses."""


def _read_header(path: Path) -> _Header:
    result = open_result(path)
    if _GROUP not in result.groups:
        cause = "its run failed, so it holds no shard" if result.failure else "this result is not a shard"
        raise bad_file(path, cause, "Merge the results of fsm sweep or fsm study with --shard.")
    attrs = result.groups[_GROUP].attrs
    job: dict[str, object] = {
        "command": attrs["command"],
        "spec or data": result.provenance.fingerprint,
        "number of shards": attrs["parts"],
        "version of fsm": result.provenance.versions["fsm"],
    }
    return _Header(int(attrs["part"]), int(attrs["parts"]), job)


def _sorted_by_part(paths: Sequence[Path]) -> list[Path]:
    """Raises an error unless these are the shards of one job, each exactly once."""
    if not paths:
        raise InputError(Problem("there are no shards to merge", "Name every shard."))
    first = _read_header(paths[0])
    parts = first.parts
    by_part: dict[int, Path] = {}
    for path in paths:
        header = _read_header(path)
        differences = [name for name in first.job if header.job[name] != first.job[name]]
        if differences:
            cause = f"it is not of the same job as {paths[0]}: it has another {' and '.join(differences)}"
            raise bad_file(path, cause, "Leave it out, or run it again.")
        if header.part in by_part:
            cause = f"shard {header.part} of {parts} is repeated: it is also {by_part[header.part]}"
            raise bad_file(path, cause, "Name it once.")
        by_part[header.part] = path

    if len(by_part) < parts:
        last_listed = min(parts, len(by_part) + _MAX_LISTED)
        missing = [str(part) for part in range(1, last_listed + 1) if part not in by_part]
        cause = f"{parts - len(by_part)} of the {parts} shards are missing: {', '.join(missing)}"
        raise InputError(Problem(cause, f"Run each, as with --shard {missing[0]}/{parts}, and name them all."))
    return [by_part[part] for part in sorted(by_part)]
