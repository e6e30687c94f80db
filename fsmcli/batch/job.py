"""A job of many tasks, and the choice of which tasks to run, where to run them and how to resume after a kill."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from fsmcli.batch.journal import Journal, open_journal
from fsmcli.batch.records import Record
from fsmcli.batch.work import Collect, LocalExecutor, Work
from fsmcli.errors import bad_input
from fsmcli.hints import Progress
from fsmcli.version import __version__

# A job that is not split is part 1 of 1.
_ONLY_SHARD = (1, 1)


@dataclass(frozen=True)
class Job:
    """A sweep or a study, divided into independent tasks."""

    command: str
    """The command that the job belongs to: "sweep" or "study"."""
    plan: Record
    """Everything that is needed, beside the records of the tasks, to assemble the result without the model."""
    count: int
    """The number of tasks. They are numbered from 0."""
    work: Work
    run_locally: LocalExecutor
    """The executor to use when no cluster is given."""
    worth_keeping: bool = True
    """Whether records go into the journal. False if a task is repeated as quickly as its record is written and read."""


@dataclass(frozen=True)
class Batch:
    """The options that say how a sweep or study is run. None of them changes its result."""

    shard: tuple[int, int] | None = None
    """The pair (I, N), to do only part I of N. Parts are numbered from 1."""
    resume: bool = False
    """Whether to go on from the journal, if that file exists."""
    scheduler: str | None = None
    """The address of a dask.distributed scheduler. Without one, the tasks run on this machine."""
    journal: Path | str | None = None
    """A file in which the record of each task is saved as soon as the task ends."""

    def __post_init__(self) -> None:
        if self.shard and not 1 <= self.shard[0] <= self.shard[1]:
            raise bad_input("shard", f"there is no part {self.shard[0]} of {self.shard[1]}", "Count from 1.")
        if self.resume and not self.journal:
            raise bad_input("resume", "there is no journal to go on from", "Give its path as `journal`.")

    def tasks(self, count: int) -> range:
        """Return the numbers of this shard's tasks, out of `count` in the whole job.

        A shard takes consecutive tasks, because neighbouring tasks share the most work.
        """
        part, parts = self.shard or _ONLY_SHARD
        start = _divide_rounding_up(count * (part - 1), parts)
        stop = _divide_rounding_up(count * part, parts)
        return range(start, stop)

    def run(self, job: Job, fingerprint: str, jobs: int, progress: Progress, collect: Collect) -> None:
        """Pass `collect` the record of each task of this shard exactly once, from the journal or by running the task.

        `fingerprint` identifies the spec and its data, and `jobs` is the number of cores to use.
        """
        tasks = self.tasks(job.count)
        remaining = set(tasks)
        with self._open_journal(job.command, fingerprint) as journal:
            if journal:
                for task, record in journal.replay():
                    if task in remaining:
                        remaining.remove(task)
                        collect(task, record)

            def on_finished(task: int, record: Record) -> None:
                remaining.remove(task)
                # A solver may report an interrupt as a failed task. `progress` raises that interrupt again, and
                # comes first so that the false failure is not saved.
                progress(job.command.capitalize(), len(tasks) - len(remaining), len(tasks))
                if journal and job.worth_keeping:
                    journal.add(task, record)
                collect(task, record)

            if remaining:
                self._execute(job, sorted(remaining), jobs, on_finished)

    def finish(self) -> None:
        """Remove the journal. Call this once the result is saved."""
        if self.journal:
            Path(self.journal).unlink(missing_ok=True)

    def _execute(self, job: Job, tasks: Sequence[int], jobs: int, collect: Collect) -> None:
        if self.scheduler is None:
            job.run_locally(job.work, tasks, jobs, collect)
        else:
            from fsmcli.batch.cluster import run_on_cluster

            run_on_cluster(job.work, tasks, self.scheduler, collect)

    @contextmanager
    def _open_journal(self, command: str, fingerprint: str) -> Iterator[Journal | None]:
        if not self.journal:
            yield None
            return
        part, parts = self.shard or _ONLY_SHARD
        identity = {
            "spec or its data": fingerprint,
            "command": command,
            "shard": f"{part}/{parts}",
            "version of fsm": __version__,
        }
        with open_journal(Path(self.journal), identity, resume=self.resume) as journal:
            yield journal


def _divide_rounding_up(numerator: int, denominator: int) -> int:
    return (numerator + denominator - 1) // denominator
