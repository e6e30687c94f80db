"""The settings that a fresh process needs before it loads the numerical libraries."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from fsmcli import machine


@contextmanager
def loading_numerics(jobs: int | None = None) -> Iterator[None]:
    """Import the numerics in this block. A process that already has NumPy is left as it is."""
    if "numpy" in sys.modules:
        yield
        return
    # BLAS sizes its thread pool from these variables, once, as it loads.
    count = min(machine.threads(), jobs or machine.cores())
    os.environ.update(dict.fromkeys(machine.THREAD_VARIABLES, str(count)))
    # Modules are never garbage. Searching them, now and at exit, takes about a quarter of a short run.
    atexit.register(gc.freeze)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
