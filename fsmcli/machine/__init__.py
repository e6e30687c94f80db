"""The cores and memory that this process may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from math import ceil

from fsmcli.errors import bad_input
from fsmcli.machine import blas, cgroups

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
"""The environment variables that limit the threads of the numerical libraries."""

BRIEF_SPINNING = {"OPENBLAS_THREAD_TIMEOUT": "20", "OMP_WAIT_POLICY": "passive"}
"""The environment in which an idle thread soon sleeps: in OpenBLAS after 2²⁰ cycles, and not a tenth of a second."""

_UNCHECKED_BYTES = 2**27
"""Memory up to this size is granted without a check, since asking the system costs more than such an array."""

_thread_limits: list[int] = []
"""The count of each `limit_threads` block that is open."""
_serial_blocks: list[None] = []
"""One entry for each `serial_algebra` block that is open."""


def cores() -> int:
    """The number of cores that this process's affinity mask, its CPU quota and its Slurm allocation allow."""
    return min([len(allowed_cores()), *_quota_cores(), *_environment_counts("SLURM_CPUS_PER_TASK")])


def allowed_cores() -> set[int]:
    """The cores in this process's affinity mask. macOS and Windows have no mask, so all cores count."""
    get_affinity = getattr(os, "sched_getaffinity", None)
    if get_affinity:
        return set(get_affinity(0))
    return set(range(os.cpu_count() or 1))


def threads() -> int:
    """The number of threads that one computation may start."""
    return min([cores(), *_environment_counts(*THREAD_VARIABLES), *_thread_limits])


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Limit the tangent kernel and the loaded BLAS libraries to `count` threads."""
    _thread_limits.append(count)
    try:
        with blas.limited_to(threads()):
            yield
    finally:
        _thread_limits.remove(count)


@contextmanager
def serial_algebra() -> Iterator[None]:
    """Run BLAS on one thread, whatever the load, so that its sums have a fixed order."""
    _serial_blocks.append(None)
    try:
        with blas.limited_to(1):
            yield
    finally:
        _serial_blocks.pop()


def is_serial() -> bool:
    """Whether BLAS must keep to one thread at present."""
    return bool(_serial_blocks) or 1 in _thread_limits


def available_memory() -> int:
    """The number of bytes that can still be allocated, within a container's or batch job's limit."""
    import psutil

    return min([int(psutil.virtual_memory().available), *cgroups.free_memory()])


def require_memory(size: float, key: str, what: str, fix: str) -> None:
    """Refuse work that needs `size` bytes when fewer are free. Call this before allocating.

    The error blames the spec key `key`, names the work as `what`, and offers the sentence `fix`.
    """
    if size > _UNCHECKED_BYTES:
        free = available_memory()
        if size > free:
            raise bad_input(key, f"{what} needs {size / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free", fix)


@cache
def _quota_cores() -> list[int]:
    """The number of cores that it takes to use up each CPU quota."""
    return [ceil(quota) for quota in cgroups.cpu_quotas()]


def _environment_counts(*variables: str) -> list[int]:
    """The positive whole numbers that these environment variables hold."""
    counts = []
    for variable in variables:
        # OpenMP allows a list, with a count for each level of nesting. The first is the outermost.
        first_entry = os.environ.get(variable, "").split(",")[0].strip()
        if first_entry.isdecimal() and int(first_entry) > 0:
            counts.append(int(first_entry))
    return counts
