"""Tasks on this machine: in threads, or in this process with the help of others."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any

import numpy as np

from fsmcli import machine
from fsmcli.batch.records import Record
from fsmcli.batch.work import Keep, Work, one_thread
from fsmcli.errors import FsmError

# A worker takes about half a second to start, so a job that ends sooner than this gets none.
_HEAD_START_SECONDS = 0.3
_PARENT_CHECK_SECONDS = 0.2
_TRIES = 2
# A worker keeps its factorisations on purpose, and loky would take those for a leak.
_SETTINGS = dict.fromkeys(machine.THREAD_VARIABLES, "1") | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}

_installed: list[Work] = []
"""In a worker process, the work that it serves."""


def run_in_threads(work: Work, tasks: Sequence[int], jobs: int, keep: Keep) -> None:
    """For tasks that spend their time in NumPy. Only a few records wait at once."""

    def run(task: int) -> tuple[int, Record]:
        with np.errstate(all="ignore"):
            return task, work(task)

    count = min(jobs, machine.threads())
    running: deque[Future[tuple[int, Record]]] = deque()
    with machine.limit_threads(1), ThreadPoolExecutor(count) as pool:
        try:
            for task in tasks:
                running.append(pool.submit(run, task))
                if len(running) > 2 * count:
                    keep(*running.popleft().result())
            while running:
                keep(*running.popleft().result())
        finally:
            pool.shutdown(cancel_futures=True)


def run_in_processes(work: Work, tasks: Sequence[int], jobs: int, keep: Keep) -> None:
    """This process starts on the tasks at once, unless they are `isolated`. Workers join in if they last."""
    count = min(jobs, machine.cores(), len(tasks))
    joins_in = count == 1 or not work.isolated
    crew = _Crew(work, tasks, _HEAD_START_SECONDS * joins_in)
    with crew.working(count - joins_in), one_thread():
        for _ in tasks:
            if joins_in and crew.finished.empty() and (task := crew.take()) is not None:
                keep(task, work(task))
            elif isinstance(outcome := crew.finished.get(), BaseException):
                raise outcome
            else:
                keep(*outcome)


class _Crew:
    """Worker processes. Each has a pool and a thread of its own, so that its death harms no other."""

    def __init__(self, work: Work, tasks: Sequence[int], delay: float) -> None:
        self._work, self._waiting, self._delay = work, deque(tasks), delay
        self.finished: SimpleQueue[tuple[int, Record] | BaseException] = SimpleQueue()
        self._stopped, self._hiring = threading.Event(), threading.Lock()
        self._pools: list[Any] = []

    def take(self) -> int | None:
        with suppress(IndexError):
            return self._waiting.popleft()
        return None

    @contextmanager
    def working(self, count: int) -> Iterator[None]:
        for _ in range(count):
            threading.Thread(target=self._supervise, daemon=True).start()
        try:
            yield
        finally:
            self._stopped.set()
            with self._hiring:
                for pool in self._pools:
                    pool.shutdown(kill_workers=True)

    def _supervise(self) -> None:
        try:
            if not self._stopped.wait(self._delay) and self._waiting:
                pool = self._hire()
                while (task := self.take()) is not None:
                    pool, record = self._try(pool, task)
                    self.finished.put((task, record))
        except BaseException as error:
            self.finished.put(error)

    def _try(self, pool: Any, task: int) -> tuple[Any, Record]:
        for _ in range(_TRIES):
            try:
                record = pool.submit(_run, task).result()
                # loky may replace a worker between two tasks, and the new one has yet to be given the work.
                return pool, pool.submit(_run, task, self._work).result() if record is None else record
            except BrokenExecutor:
                pool = self._hire()
        return pool, self._work.lost(task)

    def _hire(self) -> Any:
        """A worker that is ready. loky starts one without running the user's script again."""
        from loky import ProcessPoolExecutor

        with self._hiring:
            if self._stopped.is_set():
                raise FsmError("the job has ended")
            pool = ProcessPoolExecutor(1, initializer=_settle, initargs=(os.getpid(),), env=_SETTINGS)
            self._pools.append(pool)
            _hold_interrupts()
            ready = pool.submit(_install, self._work)
        try:
            ready.result()
        except BrokenExecutor as error:
            raise FsmError("a worker process died as it started. Try --jobs 1, or more memory.") from error
        return pool


def _hold_interrupts() -> None:
    """In this thread, and so in a worker that it starts, which would else print a traceback at Ctrl-C."""
    if hasattr(signal, "pthread_sigmask"):
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # If it started later, it would undo the mask.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def _settle(parent: int) -> None:
    """Leave Ctrl-C to the parent, keep prints out of its results, and never outlive it."""

    def watch() -> None:
        import psutil

        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_PARENT_CHECK_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)
    threading.Thread(target=watch, daemon=True).start()


def _install(work: Work) -> None:
    _installed.append(work)


def _run(task: int, work: Work | None = None) -> Record | None:
    """None if this worker has no work installed."""
    if work is not None:
        _install(work)
    with np.errstate(all="ignore"):
        return _installed[0](task) if _installed else None
