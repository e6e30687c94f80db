"""The interface between a job and its executor: numbered tasks, whose records depend on their numbers alone."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np

from fsmcli import machine
from fsmcli.batch.records import Record
from fsmcli.machine import blas

Collect = Callable[[int, Record], None]
"""Receives the number and the record of each task, in any order, in the thread that started the job."""


class Work(Protocol):
    """The function that does the tasks of a job.

    It is pickled and sent to other processes and machines, so it must hold everything that its tasks read.
    """

    @property
    def isolated(self) -> bool:
        """Whether the tasks should stay out of the main process, because they run user code that may crash it."""

    def __call__(self, task: int) -> Record:
        """Do the task with this number, and return its record."""

    def lost(self, task: int) -> Record:
        """Return the record that stands for a task whose worker died at every attempt."""


LocalExecutor = Callable[[Work, Sequence[int], int, Collect], None]
"""Runs tasks on this machine. Its arguments are the work, the task numbers, the cores to use and the collector."""


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit the numerical libraries to one thread, and silence NumPy's floating-point warnings.

    With one thread every sum has a fixed order, so a task gives the same bits wherever it runs.
    """
    blas.load_all()
    with machine.limit_threads(1), np.errstate(all="ignore"):
        yield
