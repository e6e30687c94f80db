"""The executor for a dask.distributed cluster. Its machines need fsm, but none of the user's files."""

import pickle
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from typing import Any

from fsmcli.batch.records import Record
from fsmcli.batch.work import Collect, Work, single_threaded
from fsmcli.errors import FsmError, bad_input
from fsmcli.version import __version__

# A scheduler that has not answered by then is reported as a wrong address.
_CONNECT_SECONDS = 10

# This is enough to keep hundreds of workers busy, and few enough that records do not pile up.
_MAX_PENDING_TASKS = 1000

# A Dask worker may have several threads, but a model's compiled functions are not thread-safe.
_TASK_LOCK = threading.Lock()


def run_on_cluster(work: Work, tasks: Sequence[int], address: str, collect: Collect) -> None:
    """Run the tasks on the cluster whose scheduler is at `address`.

    Dask repeats the tasks of a worker that dies. While the cluster has no workers, this function waits.
    """
    with _connect(address) as client, warnings.catch_warnings():
        from distributed import KilledWorker, as_completed

        warnings.filterwarnings("ignore", "Sending large graph")
        # The work is sent as a Dask task, since the scheduler cannot restore scattered data after a worker dies.
        remote_work = client.submit(_unpickle_work, pickle.dumps(work), __version__, pure=False)
        unsubmitted = iter(tasks)
        task_of_future = {}
        futures = as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for task in islice(unsubmitted, count):
                future = client.submit(_run_task, remote_work, task, pure=False)
                task_of_future[future] = task
                futures.add(future)

        submit(_MAX_PENDING_TASKS)
        for future in futures:
            task = task_of_future.pop(future)
            try:
                record = future.result()
            except KilledWorker:
                record = work.lost(task)
            except (CancelledError, ImportError, OSError) as error:
                fix = "Check that the scheduler is up, and that it and its workers have fsm. Then use --resume."
                raise FsmError(f"the cluster at {address} failed ({error}). {fix}") from error
            collect(task, record)
            future.release()
            submit(1)


@contextmanager
def _connect(address: str) -> Iterator[Any]:
    """Open a Dask client. A missing library or a scheduler that does not answer is reported as bad input."""
    if not address.strip():
        raise bad_input("--scheduler", "the address is empty", "Give one such as tcp://HOST:8786.")
    try:
        from distributed import Client
    except ImportError:
        fix = "Install it with: pip install 'fsmcli[cluster]'"
        raise bad_input("--scheduler", "dask.distributed is not installed", fix) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        fix = "Start one with `dask scheduler`, and give the address that it prints."
        raise bad_input("--scheduler", f"no scheduler answers at {address} ({error})", fix) from None
    with client:
        yield client


def _unpickle_work(pickled: bytes, client_version: str) -> Work:
    """Restore the work on a Dask worker, which must have the same version of fsm as the client."""
    if client_version != __version__:
        cause = f"a worker has fsm {__version__}, and this is {client_version}"
        raise bad_input("--scheduler", cause, "Install the same version on every machine.")
    work: Work = pickle.loads(pickled)
    return work


def _run_task(work: Work, task: int) -> Record:
    with _TASK_LOCK, single_threaded():
        return work(task)
