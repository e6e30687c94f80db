"""Replace a file in one step, so that a reader finds the old one whole or the new one whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fsmcli.errors import FsmError


class SaveError(FsmError):
    """A file could not be written, and whatever was at its path is unchanged (exit code 1)."""


def reason(error: OSError) -> str:
    """The system's words for an error, without the details that HDF5 adds."""
    return os.strerror(error.errno) if error.errno else str(error)


@contextmanager
def draft_beside(path: Path) -> Iterator[Path]:
    """A new, empty file in the folder of `path`, with ordinary permissions. It is removed afterwards."""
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
    """A path to write to. It becomes `path` if the block ends without an error; a link is followed."""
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
