"""Replace a file atomically, so that a reader finds either the whole old file or the whole new file."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fsmcli.errors import FsmError


class SaveError(FsmError):
    """A file could not be written, and whatever was at its path is unchanged (exit code 1)."""


def reason(error: OSError) -> str:
    """Return the operating system's message for an error, without the details that HDF5 adds."""
    if error.errno:
        return os.strerror(error.errno)
    return str(error)


@contextmanager
def draft_beside(path: Path) -> Iterator[Path]:
    """Create an empty temporary file in the folder of `path`, and remove it when the block ends.

    Unlike a file from `tempfile`, it has the user's ordinary permissions, so it can become the final file.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".fsm-{os.urandom(8).hex()}.tmp")
    try:
        draft.touch(exist_ok=False)
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary file to write to, and rename it to `path` if the block ends without an error.

    If `path` is a symbolic link, the file that it points to is replaced.
    """
    target = Path(os.path.realpath(path))
    try:
        with draft_beside(target) as draft:
            yield draft
            with draft.open("rb+") as stream:
                os.fsync(stream.fileno())
            with suppress(OSError):  # There may be no earlier file, or no permissions on this file system.
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise SaveError(f"{path}: not saved: {reason(error)}. Any earlier file is unchanged.") from error
