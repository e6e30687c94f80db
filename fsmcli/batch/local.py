"""The two executors for this machine: one runs tasks in threads, and the other in processes."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from fsmcli import machine
from fsmcli.batch.pool import FinishedTask, WorkerPool
from fsmcli.batch.work import Collect, Work, single_threaded
from fsmcli.machine import blas

# A worker takes about half a second to start, so a job that ends sooner than this gets no workers.
_WORKER_DELAY_SECONDS = 0.3

# This many submitted tasks keep a thread busy, while few finished records wait in memory.
_PENDING_TASKS_PER_THREAD = 2


def run_in_threads(work: Work, tasks: Sequence[int], jobs: int, collect: Collect) -> None:
    """Run the tasks in up to `jobs` threads. This suits tasks that spend their time in NumPy, outside the GIL."""
    thread_count = min(jobs, machine.threads())
    pending: deque[Future[FinishedTask]] = deque()

    def run(task: int) -> FinishedTask:
        with np.errstate(all="ignore"):
            return FinishedTask(task, work(task))

    def collect_oldest() -> None:
        finished = pending.popleft().result()
        collect(finished.task, finished.record)

    with machine.limit_threads(1), ThreadPoolExecutor(thread_count, initializer=blas.keep_thread_serial) as executor:
        try:
            for task in tasks:
                pending.append(executor.submit(run, task))
                if len(pending) > _PENDING_TASKS_PER_THREAD * thread_count:
                    collect_oldest()
            while pending:
                collect_oldest()
        finally:
            executor.shutdown(cancel_futures=True)


def run_in_processes(work: Work, tasks: Sequence[int], jobs: int, collect: Collect) -> None:
    """Run the tasks in up to `jobs` processes.

    Usually this process starts on the tasks at once, and workers join it only if the job lasts. Work that is
    `isolated` is left entirely to the workers, unless only one process is to be used.
    """
    process_count = min(jobs, machine.cores(), len(tasks))
    runs_here = process_count == 1 or not work.isolated
    if runs_here:
        pool = WorkerPool(work, tasks, size=process_count - 1, start_delay=_WORKER_DELAY_SECONDS)
    else:
        pool = WorkerPool(work, tasks, size=process_count, start_delay=0.0)

    with pool.running(), single_threaded():
        for _ in tasks:
            # Each pass collects one record. The workers' records go first, so that they do not pile up.
            task = None
            if runs_here and not pool.has_finished_task():
                task = pool.take_task()
            if task is None:
                finished = pool.wait_for_finished_task()
                collect(finished.task, finished.record)
            else:
                collect(task, work(task))
