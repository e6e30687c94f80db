"""The number of threads of the BLAS libraries that this process has loaded."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

_SCIPY_ALGEBRA = "scipy.linalg"
_ACCELERATE_PATH = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
# This is the value of Accelerate's BLAS_THREADING_SINGLE_THREADED.
_ACCELERATE_SINGLE_THREADED = 1


@contextmanager
def limited_to(count: int) -> Iterator[None]:
    """Let the libraries that are loaded now use `count` threads during this block."""
    accelerate = _accelerate()
    with _thread_pools(len(sys.modules)).limit(limits=count):
        if accelerate is None or count > 1:
            yield
            return
        previous_threading = accelerate.BLASGetThreading()
        accelerate.BLASSetThreading(_ACCELERATE_SINGLE_THREADED)
        try:
            yield
        finally:
            accelerate.BLASSetThreading(previous_threading)


def load_all() -> None:
    """Load SciPy's BLAS, so that a limit covers it as well as NumPy's. This takes some tenths of a second."""
    import_module(_SCIPY_ALGEBRA)


def all_are_loaded() -> bool:
    """Whether SciPy's BLAS is loaded, as well as NumPy's."""
    return _SCIPY_ALGEBRA in sys.modules


def keep_thread_serial() -> None:
    """Call this in a new thread that should not start others. Accelerate keeps its setting for each thread."""
    if accelerate := _accelerate():
        accelerate.BLASSetThreading(_ACCELERATE_SINGLE_THREADED)


@lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> Any:
    """The search for libraries takes 10 ms, so it is repeated only after an import, which may have loaded one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _accelerate() -> ctypes.CDLL | None:
    """Apple's BLAS, which threadpoolctl does not know. From macOS 15 on, it can be told to use one thread."""
    if sys.platform == "darwin":
        with suppress(OSError):
            library = ctypes.CDLL(_ACCELERATE_PATH)
            if hasattr(library, "BLASSetThreading"):
                return library
    return None
