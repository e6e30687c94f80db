"""Run a sweep or study, whole or as one shard, and merge its shards."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path

from fsmcli.batch.job import Batch, Job
from fsmcli.batch.records import Record
from fsmcli.hints import Progress
from fsmcli.results.identity import bad_file
from fsmcli.results.result import Result
from fsmcli.results.shards import Collector, ShardWriter, merge_shards
from fsmcli.results.tree import StageOutput
from fsmcli.stages.study.result import StudyResult
from fsmcli.stages.sweep.result import SweepResult

_WILDCARDS = frozenset("*?[")


def run_job(job: Job, batch: Batch, fingerprint: str, jobs: int, progress: Progress) -> StageOutput:
    """The output of the job, or of the shard that `batch` names."""
    collector = ShardWriter(job, batch.shard) if batch.shard else _make_collector(job.command, job.plan)
    batch.run(job, fingerprint, jobs, progress, collector.add)
    return collector.output()


def merge(paths: Sequence[str | Path]) -> Result:
    """The result of the whole sweep or study, from all of its shards in any order. No model is run.

    A path may be a pattern, such as `*.h5`.
    """
    files = [file for path in paths for file in _expand_pattern(Path(path))]
    return merge_shards(files, _make_collector)


def _expand_pattern(path: Path) -> list[Path]:
    """Expand a pattern as a Unix shell would, since those of Windows do not. A file's own name is never a pattern."""
    if os.path.lexists(path) or _WILDCARDS.isdisjoint(str(path)):
        return [path]
    # The brackets in a folder called `run [2]` are part of its name.
    folder = next((parent for parent in path.parents if os.path.isdir(parent)), path.parent)
    matches = glob.glob(str(path.relative_to(folder)), root_dir=folder)
    if not matches:
        raise bad_file(path, "no file matches this pattern", "Check the folder and the pattern.")
    return [folder / match for match in sorted(matches)]


def _make_collector(command: str, plan: Record) -> Collector:
    if command == "sweep":
        return SweepResult(plan)
    return StudyResult(plan)
