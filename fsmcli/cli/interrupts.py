"""Ctrl-C and SIGTERM, which both raise KeyboardInterrupt."""

import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# A wrapper such as `timeout` sends one signal twice. The echo must not break into the tidying up.
_ECHO_SECONDS = 1.0

_arrivals: list[float] = []


@contextmanager
def interruptible() -> Iterator[None]:
    """Handle both signals in this block, except one that the parent process has us ignore."""
    with ExitStack() as restore:
        restore.callback(_arrivals.clear)
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:
                restore.callback(signal.signal, number, signal.signal(number, _interrupt))
        yield


def interrupted() -> bool:
    return bool(_arrivals)


def stop_if_interrupted() -> None:
    """Raise the interrupt again, because a compiled solver reports one as a failed solve."""
    if interrupted():
        raise KeyboardInterrupt


def _interrupt(*_: object) -> None:
    if not _arrivals or time.monotonic() - _arrivals[-1] > _ECHO_SECONDS:
        _arrivals.append(time.monotonic())
        raise KeyboardInterrupt
