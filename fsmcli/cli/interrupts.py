"""Turn Ctrl-C and SIGTERM into KeyboardInterrupt, and make sure that no library loses that exception."""

import _thread
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

# A wrapper such as `timeout` sends one signal twice. A repeat within this time is ignored, so that it cannot
# interrupt the cleanup that the first signal started.
_REPEAT_SECONDS = 1.0

# This is long enough for a finaliser to end.
_RETRY_SECONDS = 0.01

# This is the monotonic time at which an interrupt was last raised, or None if there has been no interrupt.
_last_interrupt_time: float | None = None


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise KeyboardInterrupt in this block on either signal. A signal that is already ignored stays ignored."""
    with ExitStack() as restore:
        restore.callback(_set_last_interrupt_time, None)
        handled_signal = signal.SIGINT
        for signal_number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(signal_number) != signal.SIG_IGN:
                previous_handler = signal.signal(signal_number, _handle_signal)
                restore.callback(signal.signal, signal_number, previous_handler)
                handled_signal = signal_number
        restore.enter_context(_retrying_lost_interrupts(handled_signal))
        yield


def interrupted() -> bool:
    """Whether a signal has arrived in the current `interruptible` block, even if its exception was caught."""
    return _last_interrupt_time is not None


def stop_if_interrupted() -> None:
    """Raise an earlier interrupt again. This is needed because a compiled solver reports one as a failed solve."""
    if interrupted():
        _raise_interrupt()


def _handle_signal(*_: object) -> None:
    if _last_interrupt_time is None or time.monotonic() - _last_interrupt_time > _REPEAT_SECONDS:
        _raise_interrupt()


def _raise_interrupt() -> NoReturn:
    _set_last_interrupt_time(time.monotonic())
    raise KeyboardInterrupt


def _set_last_interrupt_time(seconds: float | None) -> None:
    global _last_interrupt_time
    _last_interrupt_time = seconds


@contextmanager
def _retrying_lost_interrupts(signal_number: signal.Signals) -> Iterator[None]:
    """Deliver the signal again shortly after its KeyboardInterrupt is raised inside a finaliser.

    Python prints and then drops any exception in a finaliser. A signal that arrives during a call into HDF5 is
    handled in just such a place.
    """
    previous_hook = sys.unraisablehook
    with ExitStack() as restore:

        def retry(unraisable: Any) -> None:
            if not isinstance(unraisable.exc_value, KeyboardInterrupt):
                previous_hook(unraisable)
                return
            _set_last_interrupt_time(-math.inf)  # The next signal must not be ignored as a repeat.
            timer = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [signal_number])
            restore.callback(timer.cancel)
            timer.start()

        restore.callback(setattr, sys, "unraisablehook", previous_hook)
        sys.unraisablehook = retry
        yield
