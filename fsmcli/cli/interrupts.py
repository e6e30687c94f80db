"""Ctrl-C and SIGTERM, which both raise KeyboardInterrupt."""

import _thread
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

# A wrapper such as `timeout` sends one signal twice. The echo must not break into the tidying up.
_ECHO_SECONDS = 1.0

# Long enough for a finaliser to end.
_RETRY_SECONDS = 0.01

_arrivals: list[float] = []


@contextmanager
def interruptible() -> Iterator[None]:
    """Handle both signals in this block, except one that the parent process has us ignore."""
    with ExitStack() as restore:
        restore.callback(_arrivals.clear)
        handled = signal.SIGINT
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:
                restore.callback(signal.signal, number, signal.signal(number, _interrupt))
                handled = number
        restore.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
        sys.unraisablehook = partial(_retry, handled, restore, sys.unraisablehook)
        yield


def interrupted() -> bool:
    return bool(_arrivals)


def stop_if_interrupted() -> None:
    """Raise the interrupt again, because a compiled solver reports one as a failed solve."""
    if interrupted():
        _arrivals.append(time.monotonic())
        raise KeyboardInterrupt


def _interrupt(*_: object) -> None:
    if not _arrivals or time.monotonic() - _arrivals[-1] > _ECHO_SECONDS:
        _arrivals.append(time.monotonic())
        raise KeyboardInterrupt


def _retry(number: signal.Signals, restore: ExitStack, report: Callable[[Any], object], lost: Any) -> None:
    """Python prints and drops an exception in a finaliser. After a call into HDF5, that is where a signal lands."""
    if not isinstance(lost.exc_value, KeyboardInterrupt):
        report(lost)
        return
    _arrivals.append(-math.inf)  # The next one is no echo.
    timer = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [number])
    restore.callback(timer.cancel)
    timer.start()
