"""The functions that run inside a worker process of a `WorkerPool`."""

import os
import signal
import threading
import time
from contextlib import suppress

import numpy as np

from fsmcli.batch.records import Record
from fsmcli.batch.work import Work

# A worker outlives a killed parent by at most this long.
_PARENT_CHECK_SECONDS = 0.2

_STDOUT_DESCRIPTOR = 1
_STDERR_DESCRIPTOR = 2

# The work is sent once, and stays here for all the tasks of this process.
_installed_work: Work | None = None


def initialize(parent_id: int) -> None:
    """Leave Ctrl-C to the parent process, keep prints out of its standard output, and end when it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(_STDERR_DESCRIPTOR, _STDOUT_DESCRIPTOR)
    threading.Thread(target=_exit_with_parent, args=(parent_id,), daemon=True).start()


def install_work(work: Work) -> None:
    """Keep `work` for the later calls of `run_task`."""
    global _installed_work
    _installed_work = work


def run_task(task: int, work: Work | None = None) -> Record | None:
    """Run a task, after installing `work` if that is given. Return None if this process has no work installed."""
    if work is not None:
        install_work(work)
    if _installed_work is None:
        return None
    with np.errstate(all="ignore"):
        return _installed_work(task)


def _exit_with_parent(parent_id: int) -> None:
    import psutil

    with suppress(psutil.Error):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_PARENT_CHECK_SECONDS)
    os._exit(1)
