"""Tell a result file from any other file, before reading it or writing over it."""

import io
import os
from pathlib import Path

import h5py

from fsmcli.errors import InputError, Problem
from fsmcli.results.atomic import draft_beside, reason
from fsmcli.results.checksum import is_intact

# Every result file holds these two values, as its attributes `program` and `format_version`.
PROGRAM = "fsm"
FORMAT_VERSION = 1

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# For each version of the superblock, the position of the byte whose lowest bit says that a writer has the file open.
_WRITER_FLAG_BY_VERSION = {0: 20, 1: 20, 2: 11, 3: 11}


class UnreadableFile(InputError):
    """A file cannot be opened at present, so nothing is known of what it holds."""


def bad_file(path: Path, cause: str, fix: str) -> InputError:
    """Build an error about a whole file. `cause` has no full stop, and `fix` is a whole sentence."""
    return InputError(Problem(cause, fix, file=str(path)))


def damaged(path: Path) -> InputError:
    """Build the error for a result file whose contents cannot be trusted."""
    return bad_file(path, "the HDF5 file is truncated or damaged", "Copy it again, or repeat the run.")


def is_hdf5(path: Path) -> bool:
    """Whether `path` is a readable file with the HDF5 signature. This tells a result, even if damaged, from a spec."""
    if not os.path.isfile(path):
        return False
    try:
        with path.open("rb") as stream:
            return stream.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False


def open_file(path: Path) -> h5py.File:
    """Open a result of any format version for reading. Any other file raises `InputError`."""
    fix = "Give an .h5 file that a command such as `fsm run` wrote."
    not_a_result = bad_file(path, "not a result of fsm", fix)
    try:
        if path.exists() and not path.is_file():
            raise not_a_result
        matches_checksum = is_intact(path) or _is_open_for_writing(path)
    except OSError as error:
        fix = "Check the path, and that no other program holds the file."
        raise UnreadableFile(Problem(f"cannot be read: {reason(error)}", fix, file=str(path))) from None
    if not is_hdf5(path):
        raise not_a_result
    if not matches_checksum:
        raise damaged(path)
    try:
        file = _open_despite_locks(path)
        program = str(file.attrs.get("program"))
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        raise damaged(path) from None
    if program != PROGRAM:
        file.close()
        raise not_a_result
    return file


def _is_open_for_writing(path: Path) -> bool:
    """HDF5 marks such a file in its superblock, so that it no longer matches our checksum."""
    with path.open("rb") as stream:
        superblock = stream.read(max(_WRITER_FLAG_BY_VERSION.values()) + 1)
    position = _WRITER_FLAG_BY_VERSION.get(superblock[len(_SIGNATURE)])
    return position is not None and superblock[position : position + 1] == b"\x01"


class _StreamOfHdf5(io.FileIO):
    """A stream that HDF5 reads for as long as an array is in use. It then closes without a ResourceWarning."""

    def __del__(self) -> None:
        self.close()


def _open_despite_locks(path: Path) -> h5py.File:
    """Open a file even if a viewer holds its lock, or the file system, as NFS may, has no locks.

    fsm needs no lock, because it never writes to a file in place. HDF5 takes none on a stream, whereas it overrules
    `locking=False` by HDF5_USE_FILE_LOCKING, and refuses it for a file that this process already has open.
    """
    try:
        return h5py.File(path, "r")
    except OSError:
        return h5py.File(_StreamOfHdf5(path), "r")


def check_replaceable(path: Path) -> None:
    """Refuse a path that holds anything but a result or an empty file, such as mktemp leaves."""
    if not os.path.exists(path):
        return
    if path.is_dir():
        raise bad_file(path, "the output is a folder", f"Name a file, such as {path / 'result.h5'}.")
    if not os.access(path, os.W_OK):
        raise bad_file(path, "the output is write-protected", "Choose another output.")
    if path.is_file() and path.stat().st_size == 0:
        return
    try:
        open_file(path).close()
    except UnreadableFile:
        raise
    except InputError:
        cause = "exists and is not a readable result of fsm, so it is not replaced"
        raise bad_file(path, cause, "Choose another output, or remove the file.") from None


def check_writable(path: Path) -> None:
    """Refuse, before any long work, a path at which no result can be saved. This creates the folder of `path`."""
    check_replaceable(path)
    target = Path(os.path.realpath(path))
    try:
        with draft_beside(target) as draft:
            draft.write_bytes(b"\0")
        target.exists()  # This raises for a name that is too long.
    except OSError as error:
        cause = reason(error)
        if isinstance(error, FileExistsError):
            cause = "a part of its path is a file"
        raise bad_file(path, f"cannot be written: {cause}", "Choose another output.") from None
