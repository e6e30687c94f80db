"""The cores and memory that this process may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fsmcli.errors import bad_input

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
"""The environment variables that limit the threads of the numerical libraries."""

_UNCHECKED_BYTES = 2**27
"""Memory up to this size is granted without a check, since asking the system costs more than such an array."""

_thread_limits: list[int] = []
"""The count of each `limit_threads` block that is open."""


def cores() -> int:
    """The number of cores that this process's affinity mask and its Slurm allocation allow."""
    return min([_affinity_cores(), *_environment_counts("SLURM_CPUS_PER_TASK")])


def threads() -> int:
    """The number of threads that one computation may start."""
    return min([cores(), *_environment_counts(*THREAD_VARIABLES), *_thread_limits])


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Limit the tangent kernel and the loaded BLAS libraries to `count` threads."""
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
    """The number of bytes that can still be allocated, within a container's or batch job's limit."""
    import psutil

    return min([int(psutil.virtual_memory().available), *_cgroup_memory_limits()])


def require_memory(size: float, key: str, what: str, fix: str) -> None:
    """Refuse work that needs `size` bytes when fewer are free. Call this before allocating.

    The error blames the spec key `key`, names the work as `what`, and offers the sentence `fix`.
    """
    if size > _UNCHECKED_BYTES:
        free = available_memory()
        if size > free:
            raise bad_input(key, f"{what} needs {size / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free", fix)


def _affinity_cores() -> int:
    """The number of cores in this process's affinity mask. macOS and Windows have no mask, so all cores count."""
    get_affinity = getattr(os, "sched_getaffinity", None)
    if get_affinity:
        return len(get_affinity(0))
    return os.cpu_count() or 1


def _environment_counts(*variables: str) -> list[int]:
    """The positive whole numbers that these environment variables hold."""
    counts = []
    for variable in variables:
        # OpenMP allows a list, with a count for each level of nesting. The first is the outermost.
        first_entry = os.environ.get(variable, "").split(",")[0].strip()
        if first_entry.isdecimal() and int(first_entry) > 0:
            counts.append(int(first_entry))
    return counts


def _cgroup_memory_limits() -> list[int]:
    """The memory limits of this process's control group and its parents, in bytes. Only Linux has any."""
    limits = []
    with suppress(OSError):
        membership = Path("/proc/self/cgroup").read_text()
        group_name = membership.rpartition("::")[2].strip()
        process_group = Path(group_name.lstrip("/"))
        for group in (process_group, *process_group.parents):
            limit_file = Path("/sys/fs/cgroup") / group / "memory.max"
            with suppress(OSError, ValueError):  # A group without a limit has no such file, or the word "max".
                limits.append(int(limit_file.read_text()))
    return limits
