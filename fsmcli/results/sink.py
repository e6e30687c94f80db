"""A file for HDF5 to write to, on which no write is ever seen to fail.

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


class _Sink(io.FileIO):
    """Keeps the first error, and from then on drops what it is given."""

    error: BaseException | None = None

    def attempt(self, action: Callable[..., object], *arguments: object) -> None:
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

    def _write_all(self, rest: memoryview) -> None:
        while rest:
            rest = rest[super().write(rest) :]


@contextmanager
def create_hdf5(path: Path) -> Iterator[h5py.File]:
    """A new HDF5 file. A full disk raises a plain OSError when the block ends."""
    with _Sink(path, "w+") as sink:
        try:
            with _signals_held_by(sink), h5py.File(sink, "w", track_order=True) as file:
                yield file
        finally:
            if sink.error is not None:
                raise sink.error


@contextmanager
def _signals_held_by(sink: _Sink) -> Iterator[None]:
    with ExitStack() as restore:
        for number in (signal.SIGINT, signal.SIGTERM):
            handler = signal.getsignal(number)
            if callable(handler) and threading.current_thread() is threading.main_thread():
                restore.callback(signal.signal, number, handler)
                signal.signal(number, partial(sink.attempt, handler))
        yield
