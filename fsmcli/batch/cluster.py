"""Tasks on a dask.distributed cluster, which needs fsm but none of the user's files."""

import pickle
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from typing import Any

from fsmcli.batch.records import Record
from fsmcli.batch.work import Keep, Work, one_thread
from fsmcli.errors import FsmError, bad_input
from fsmcli.version import __version__

_CONNECT_SECONDS = 10
# Enough to keep hundreds of workers busy, and few enough that records do not pile up.
_IN_FLIGHT = 1000

# A model's compiled functions are not for two threads at once, and a dask worker may have several.
_ONE_AT_A_TIME = threading.Lock()


def run_on_cluster(work: Work, tasks: Sequence[int], address: str, keep: Keep) -> None:
    """Dask repeats the tasks of a worker that dies. This waits for as long as there is no worker."""
    with _connect(address) as client, warnings.catch_warnings():
        from distributed import KilledWorker, as_completed

        warnings.filterwarnings("ignore", "Sending large graph")
        # A task, and not scattered data, so that the scheduler can make it again after a worker dies.
        shared = client.submit(_unpack, pickle.dumps(work), __version__, pure=False)
        waiting, numbers, futures = iter(tasks), {}, as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for task in islice(waiting, count):
                numbers[future := client.submit(_run, shared, task, pure=False)] = task
                futures.add(future)

        submit(_IN_FLIGHT)
        for future in futures:
            task = numbers.pop(future)
            try:
                record = future.result()
            except KilledWorker:
                record = work.lost(task)
            except (CancelledError, ImportError, OSError) as error:
                fix = "Check that the scheduler is up, and that it and its workers have fsm. Then use --resume."
                raise FsmError(f"the cluster at {address} failed ({error}). {fix}") from error
            keep(task, record)
            future.release()
            submit(1)


@contextmanager
def _connect(address: str) -> Iterator[Any]:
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


def _unpack(pickled: bytes, version: str) -> Work:
    if version != __version__:
        cause = f"a worker has fsm {__version__}, and this is {version}"
        raise bad_input("--scheduler", cause, "Install the same version on every machine.")
    work: Work = pickle.loads(pickled)
    return work


def _run(work: Work, task: int) -> Record:
    with _ONE_AT_A_TIME, one_thread():
        return work(task)
