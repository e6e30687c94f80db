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
    """Limit the threads to `jobs`, and pause garbage collection while this block imports the numerical libraries.

    A process that has already loaded NumPy is left as it is.
    """
    if "numpy" in sys.modules:
        yield
        return
    # BLAS sizes its thread pool from these variables, once, as it loads.
    thread_count = min(machine.threads(), jobs or machine.cores())
    os.environ.update(dict.fromkeys(machine.THREAD_VARIABLES, str(thread_count)))
    for variable, value in machine.BRIEF_SPINNING.items():
        os.environ.setdefault(variable, value)
    # Modules never become garbage, yet scanning them, now and at exit, would take about a quarter of a short run.
    atexit.register(gc.freeze)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
