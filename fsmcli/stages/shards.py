"""Run a sweep or study, whole or as one shard, and merge its shards."""

from collections.abc import Sequence
from pathlib import Path

from fsmcli.batch.job import Batch, Job
from fsmcli.batch.records import Record
from fsmcli.hints import Progress
from fsmcli.results.result import Result
from fsmcli.results.shards import Collector, ShardWriter, merge_shards
from fsmcli.results.tree import StageOutput
from fsmcli.stages.study.result import StudyResult
from fsmcli.stages.sweep.result import SweepResult


def run_job(job: Job, batch: Batch, fingerprint: str, jobs: int, progress: Progress) -> StageOutput:
    """The output of the job, or of the shard that `batch` names."""
    collector = ShardWriter(job, batch.shard) if batch.shard else _make_collector(job.command, job.plan)
    batch.run(job, fingerprint, jobs, progress, collector.add)
    return collector.output()


def merge(paths: Sequence[str | Path]) -> Result:
    """The result of the whole sweep or study, from all of its shards in any order. No model is run."""
    return merge_shards([Path(path) for path in paths], _make_collector)


def _make_collector(command: str, plan: Record) -> Collector:
    if command == "sweep":
        return SweepResult(plan)
    return StudyResult(plan)
