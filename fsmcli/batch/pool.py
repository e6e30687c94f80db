"""A pool of worker processes that survives the death of any of them."""

import os
import signal
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, NamedTuple

from fsmcli import machine
from fsmcli.batch import worker
from fsmcli.batch.records import Record
from fsmcli.batch.work import Work
from fsmcli.errors import FsmError

# One death of a worker may be bad luck. After a second, the task itself is taken to be the cause.
_ATTEMPTS_PER_TASK = 2

_WORKER_ENVIRONMENT = {
    **dict.fromkeys(machine.THREAD_VARIABLES, "1"),
    # A worker keeps its factorisations on purpose. loky would take them for a leak, and replace the worker.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",
}


class FinishedTask(NamedTuple):
    """The number of a task, and the record that it returned."""

    task: int
    record: Record


class WorkerPool:
    """`size` worker processes that take tasks from one queue, beginning after `start_delay` seconds.

    A loky executor fails as a whole when one of its processes dies. So each worker has a separate executor of one
    process, and a supervising thread that feeds it tasks and replaces it if it dies. loky is used because, unlike
    `multiprocessing`, it starts a process without running the user's script again.
    """

    def __init__(self, work: Work, tasks: Sequence[int], *, size: int, start_delay: float) -> None:
        self._work = work
        self._size = size
        self._start_delay = start_delay
        self._waiting_tasks = deque(tasks)
        self._outcomes: SimpleQueue[FinishedTask | BaseException] = SimpleQueue()
        self._stopped = threading.Event()
        self._executors: list[Any] = []
        self._executors_lock = threading.Lock()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Let the workers run during this block, and kill them when it ends."""
        for _ in range(self._size):
            threading.Thread(target=self._supervise, daemon=True).start()
        try:
            yield
        finally:
            self._stopped.set()
            with self._executors_lock:
                for executor in self._executors:
                    executor.shutdown(kill_workers=True)

    def take_task(self) -> int | None:
        """Remove the next task from the queue, or return None if the queue is empty. Any thread may call this."""
        try:
            return self._waiting_tasks.popleft()
        except IndexError:
            return None

    def has_finished_task(self) -> bool:
        """Whether `wait_for_finished_task` would return or raise at once."""
        return not self._outcomes.empty()

    def wait_for_finished_task(self) -> FinishedTask:
        """Return the next task that a worker finishes. An error in a worker or its supervisor is raised here."""
        outcome = self._outcomes.get()
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def _supervise(self) -> None:
        try:
            stopped = self._stopped.wait(self._start_delay)
            if not stopped and self._waiting_tasks:
                self._feed_worker()
        except BaseException as error:
            self._outcomes.put(error)

    def _feed_worker(self) -> None:
        """Start a worker and give it tasks until none is left. If it dies, another worker takes its place."""
        executor = self._start_worker()
        while (task := self.take_task()) is not None:
            for _ in range(_ATTEMPTS_PER_TASK):
                try:
                    record = self._run_in_worker(executor, task)
                    break
                except BrokenExecutor:
                    executor = self._start_worker()
            else:
                record = self._work.lost(task)
            self._outcomes.put(FinishedTask(task, record))

    def _run_in_worker(self, executor: Any, task: int) -> Record:
        record: Record | None = executor.submit(worker.run_task, task).result()
        if record is not None:
            return record
        # loky has replaced the process between two tasks, and the new process has yet to be given the work.
        repeated: Record = executor.submit(worker.run_task, task, self._work).result()
        return repeated

    def _start_worker(self) -> Any:
        """Return the executor of a new worker, once that worker holds the work."""
        from loky import ProcessPoolExecutor

        with self._executors_lock:
            if self._stopped.is_set():
                raise FsmError("the job has ended")
            executor = ProcessPoolExecutor(
                max_workers=1, initializer=worker.initialize, initargs=(os.getpid(),), env=_WORKER_ENVIRONMENT
            )
            self._executors.append(executor)
            _block_interrupts()
            installed = executor.submit(worker.install_work, self._work)
        try:
            installed.result()
        except BrokenExecutor as error:
            raise FsmError("a worker process died as it started. Try --jobs 1, or more memory.") from error
        return executor


def _block_interrupts() -> None:
    """Block Ctrl-C in this thread. A worker inherits the block, and so prints no traceback while it starts."""
    if hasattr(signal, "pthread_sigmask"):
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # If the tracker started later, it would unblock the signal.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
