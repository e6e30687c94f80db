"""A job of many tasks: which of them to do here, where they run, and how to go on after a kill."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from fsmcli.batch.journal import open_journal
from fsmcli.batch.records import Record
from fsmcli.batch.work import Keep, Work
from fsmcli.errors import bad_input
from fsmcli.hints import Progress
from fsmcli.version import __version__


@dataclass(frozen=True)
class Job:
    command: str
    plan: Record
    """All that is needed, beside the tasks' records, to put the result together without the model."""
    count: int
    work: Work
    run_locally: Callable[[Work, Sequence[int], int, Keep], None]
    worth_keeping: bool = True
    """False if a task is done again as quickly as its record is written and read."""


@dataclass(frozen=True)
class Batch:
    """How a sweep or study is run. None of these changes its result."""

    shard: tuple[int, int] | None = None
    """(I, N): do only part I of N, with I from 1."""
    resume: bool = False
    """Go on from the journal, if there is one."""
    scheduler: str | None = None
    """The address of a dask.distributed scheduler."""
    journal: Path | str | None = None
    """A file that keeps each task as it ends."""

    def __post_init__(self) -> None:
        if self.shard and not 1 <= self.shard[0] <= self.shard[1]:
            raise bad_input("shard", f"there is no part {self.shard[0]} of {self.shard[1]}", "Count from 1.")
        if self.resume and not self.journal:
            raise bad_input("resume", "there is no journal to go on from", "Give its path as `journal`.")

    def tasks(self, count: int) -> range:
        """Neighbours stay together, as they share the most work."""
        part, parts = self.shard or (1, 1)
        return range(-(-count * (part - 1) // parts), -(-count * part // parts))

    def run(self, job: Job, fingerprint: str, jobs: int, progress: Progress, keep: Keep) -> None:
        """Hand `keep` the record of each task of this shard, once."""
        tasks = self.tasks(job.count)
        left = set(tasks)
        with ExitStack() as stack:
            journal = None
            if self.journal:
                identity = self._identity(job.command, fingerprint)
                journal = stack.enter_context(open_journal(Path(self.journal), identity, resume=self.resume))
                for task, record in journal.replay():
                    if task in left:
                        left.remove(task)
                        keep(task, record)

            def finished(task: int, record: Record) -> None:
                left.remove(task)
                # First, since it raises an interrupt that a solver took for a failure.
                progress(job.command.capitalize(), len(tasks) - len(left), len(tasks))
                if journal and job.worth_keeping:
                    journal.add(task, record)
                keep(task, record)

            if left and self.scheduler is not None:
                from fsmcli.batch.cluster import run_on_cluster

                run_on_cluster(job.work, sorted(left), self.scheduler, finished)
            elif left:
                job.run_locally(job.work, sorted(left), jobs, finished)

    def finish(self) -> None:
        """Remove the journal, once the result is saved."""
        if self.journal:
            Path(self.journal).unlink(missing_ok=True)

    def _identity(self, command: str, fingerprint: str) -> dict[str, str]:
        return {
            "spec or its data": fingerprint,
            "command": command,
            "shard": "{}/{}".format(*self.shard or (1, 1)),
            "version of fsm": __version__,
        }
