"""What an executor runs: numbered tasks, each of which depends on its number alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Protocol

import numpy as np

from fsmcli import machine
from fsmcli.batch.records import Record

Keep = Callable[[int, Record], None]
"""Receives each task's number and record, in any order, in the thread that started the job."""


class Work(Protocol):
    """It is pickled for other processes and machines, so it holds all that its tasks read."""

    @property
    def isolated(self) -> bool:
        """Whether a task runs the user's code, which may take its process down."""

    def __call__(self, task: int) -> Record: ...

    def lost(self, task: int) -> Record:
        """The record of a task whose worker died every time that it was tried."""


@contextmanager
def one_thread() -> Iterator[None]:
    """Every task runs in this block. Sums then have one order, so results are the same to the last bit."""
    import_module("scipy.linalg")  # It has its own BLAS, which can be limited only once it is loaded.
    with machine.limit_threads(1), np.errstate(all="ignore"):
        yield
