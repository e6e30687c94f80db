"""The checkpoint file of a running job, from which `--resume` goes on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from fsmcli.batch.records import Record, read_record, write_record
from fsmcli.errors import InputError, Problem

_SIGNATURE = b"fsm journal 1\n"


class Journal:
    """An append-only file of the finished tasks of a job. A kill loses at most the record that was being written.

    The file holds a signature, a record that identifies the job, and then one record for each finished task.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def replay(self) -> Iterator[tuple[int, Record]]:
        """Yield the number and record of each stored task. A damaged end of the file is cut off."""
        while record := self._read_or_truncate():
            task = record.pop("task")
            yield task, record

    def add(self, task: int, record: Record) -> None:
        """Append a finished task, and flush it so that it survives a kill of this process."""
        write_record(self._stream, record | {"task": task})
        self._stream.flush()

    def _read_or_truncate(self) -> Record | None:
        start = self._stream.tell()
        file_bytes = os.fstat(self._stream.fileno()).st_size
        record = read_record(self._stream, file_bytes)
        if record is None:
            _truncate_at(self._stream, start)
        return record


@contextmanager
def open_journal(path: Path, identity: dict[str, str], *, resume: bool) -> Iterator[Journal]:
    """Start an empty journal at `path`, or with `resume` reopen the journal that is there.

    `identity` describes the job, and a journal is resumed only if it was written with the same identity. Its keys
    appear in the error message.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with _open_or_create(path) as stream:
        # An empty file or a part of the signature is a journal whose job was killed as it started.
        if not _SIGNATURE.startswith(stream.read(len(_SIGNATURE))):
            cause = "this file is not a journal of fsm, and is in the place of one"
            raise InputError(Problem(cause, "Move it, or choose another output.", file=str(path)))
        stored_identity = None
        if resume:
            stored_identity = read_record(stream, path.stat().st_size)
        if stored_identity is None:
            _truncate_at(stream, 0)
            stream.write(_SIGNATURE)
            write_record(stream, identity)
            stream.flush()
        else:
            _require_same_job(path, stored_identity, identity)
        yield Journal(stream)


def _open_or_create(path: Path) -> IO[bytes]:
    """Open a file to read and write anywhere in it, creating it if need be. No mode of `open` does that alone."""
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)  # Only Windows has O_BINARY.
    return open(os.open(path, flags, 0o666), "r+b")


def _truncate_at(stream: IO[bytes], position: int) -> None:
    stream.seek(position)
    stream.truncate(position)


def _require_same_job(path: Path, stored_identity: Record, identity: dict[str, str]) -> None:
    changed = [name for name, value in identity.items() if stored_identity.get(name) != value]
    if changed:
        cause = f"cannot resume: the {' and the '.join(changed)} changed since this journal was written"
        fix = "Undo the change, or leave out --resume to start again."
        raise InputError(Problem(cause, fix, file=str(path)))
