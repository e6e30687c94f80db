"""Create an HDF5 file in such a way that the HDF5 library never sees a write fail.

HDF5 cannot close a file after a failed write: on a full disk it floods the terminal, then crashes the
process. So errors and interrupts are held back from it, and raised once it has closed the file.
"""

import io
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py


class _ErrorDeferringFile(io.FileIO):
    """A file that stores its first error instead of raising it, and discards all later writes."""

    error: BaseException | None = None

    def attempt(self, action: Callable[..., object], *arguments: object) -> None:
        """Call `action` and store any error that it raises. After an error, do nothing."""
        if self.error is None:
            try:
                action(*arguments)
            except BaseException as error:
                self.error = error

    def write(self, data: Any) -> int:
        self.attempt(self._write_all, memoryview(data))
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self.attempt(super().truncate, size)
        return size or 0

    def _write_all(self, remaining: memoryview) -> None:
        while remaining:
            written = super().write(remaining)
            remaining = remaining[written:]


@contextmanager
def create_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open a new HDF5 file for writing. A full disk raises a plain OSError when the block ends."""
    with _ErrorDeferringFile(path, "w+") as sink:
        try:
            with _deferring_signals(sink), h5py.File(sink, "w", track_order=True) as file:
                yield file
        finally:
            if sink.error is not None:
                raise sink.error


@contextmanager
def _deferring_signals(sink: _ErrorDeferringFile) -> Iterator[None]:
    """Run the handlers of Ctrl-C and SIGTERM through `sink`, which stores the exception that they raise."""
    with ExitStack() as restore:
        for signal_number in (signal.SIGINT, signal.SIGTERM):
            handler = signal.getsignal(signal_number)
            if callable(handler) and threading.current_thread() is threading.main_thread():
                restore.callback(signal.signal, signal_number, handler)
                signal.signal(signal_number, partial(sink.attempt, handler))
        yield
