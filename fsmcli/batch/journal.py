"""The finished tasks of a running job, in a file that only grows. A kill loses at most its last record."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from fsmcli.batch.records import Record, read_record, write_record
from fsmcli.errors import InputError, Problem

_MAGIC = b"fsm journal 1\n"


class Journal:
    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def replay(self) -> Iterator[tuple[int, Record]]:
        """Every whole record that is not yet read. What follows the last of them is dropped."""
        while record := self._next():
            yield record.pop("task"), record

    def add(self, task: int, record: Record) -> None:
        write_record(self._stream, record | {"task": task})
        self._stream.flush()

    def _next(self) -> Record | None:
        stream, start = self._stream, self._stream.tell()
        if (record := read_record(stream, os.fstat(stream.fileno()).st_size)) is None:
            stream.truncate(stream.seek(start))
        return record


@contextmanager
def open_journal(path: Path, identity: dict[str, str], *, resume: bool) -> Iterator[Journal]:
    """A new journal; with `resume` the one at `path`, if there is one, which must have this `identity`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "r+b") as stream:
        if not _MAGIC.startswith(stream.read(len(_MAGIC))):
            cause = "this file is not a journal of fsm, and is in the place of one"
            raise InputError(Problem(cause, "Move it, or choose another output.", file=str(path)))
        earlier = read_record(stream, path.stat().st_size) if resume else None
        if earlier is None:
            stream.truncate(stream.seek(0))
            stream.write(_MAGIC)
            write_record(stream, identity)
            stream.flush()
        elif changed := [name for name, value in identity.items() if earlier.get(name) != value]:
            cause = f"cannot resume: the {' and the '.join(changed)} changed since this journal was written"
            fix = "Undo the change, or leave out --resume to start again."
            raise InputError(Problem(cause, fix, file=str(path)))
        yield Journal(stream)
