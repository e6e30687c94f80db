"""The cores and memory that this process may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fsmcli.errors import bad_input

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")

# A request below this is granted unseen: asking the system costs more than such an array.
_TRIVIAL_BYTES = 2**27

_thread_limits: list[int] = []


def cores() -> int:
    """The cores in this process's affinity mask and batch allocation."""
    mask = getattr(os, "sched_getaffinity", None)
    count = len(mask(0)) if mask else os.cpu_count() or 1
    return min([count, *_settings("SLURM_CPUS_PER_TASK")])


def threads() -> int:
    """The threads that one computation may start."""
    return min([cores(), *_settings(*THREAD_VARIABLES), *_thread_limits])


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Hold the tangent kernel and the loaded BLAS libraries to `count` threads."""
    from threadpoolctl import threadpool_limits

    _thread_limits.append(count)
    try:
        with threadpool_limits(threads()):
            yield
    finally:
        _thread_limits.remove(count)


@contextmanager
def serial_algebra() -> Iterator[None]:
    """Run BLAS on one thread. Small matrices gain nothing from more, and lose much on a busy machine."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        yield


def available_memory() -> int:
    """Bytes that can still be allocated, within a container's or batch job's limit."""
    import psutil

    return min([int(psutil.virtual_memory().available), *_group_limits()])


def require_memory(size: float, key: str, what: str, fix: str) -> None:
    """Refuse, before allocating, work that needs `size` bytes when fewer are free."""
    if size > _TRIVIAL_BYTES and size > (free := available_memory()):
        raise bad_input(key, f"{what} needs {size / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free", fix)


def _settings(*names: str) -> list[int]:
    values = (os.environ.get(name, "").split(",")[0].strip() for name in names)
    return [int(value) for value in values if value.isdecimal() and int(value) > 0]


def _group_limits() -> list[int]:
    """Memory limits of this process's control group and its parents; none outside Linux."""
    limits = []
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip().lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):
                limits.append(int((Path("/sys/fs/cgroup") / group / "memory.max").read_text()))
    return limits
