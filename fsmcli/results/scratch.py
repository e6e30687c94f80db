"""Arrays that may be too large for memory."""

import atexit
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from fsmcli.errors import bad_input

# Below this an array is cheaper to keep than to write twice; several such arrays still fit a small job.
IN_MEMORY_BYTES = 2**26

# Values moved by one read or write: 8 MB, enough to run at the speed of the disk.
_BLOCK_VALUES = 2**20


def allocate(shape: tuple[int, ...], fill: float = math.nan) -> Any:
    """A float array to assign by slices: an ndarray when small, else an `h5py.Dataset`.

    The dataset's file is in the temporary folder, and goes when the dataset or the process does.
    """
    if _bytes(shape) <= IN_MEMORY_BYTES:
        return np.full(shape, fill, dtype=float)
    require_room(shape, "", f"an array of shape {shape}")
    descriptor, path = tempfile.mkstemp(prefix="fsm-", suffix=".h5")
    os.close(descriptor)
    file = h5py.File(path, "w", locking=False, rdcc_nbytes=0)
    try:
        os.unlink(path)
    except PermissionError:  # Windows removes no open file. Exit handlers run last to first.
        atexit.register(os.unlink, path)
        atexit.register(file.close)
    # In one piece, HDF5 would fill it all at the first write, and no signal could stop that.
    rows = min(shape[0], max(1, _BLOCK_VALUES // math.prod(shape[1:])))
    return file.create_dataset("values", shape, float, fillvalue=fill, chunks=(rows, *shape[1:]))


def require_room(shape: tuple[int, ...], key: str, what: str) -> None:
    """Refuse an array that `allocate` could not hold."""
    size, folder = _bytes(shape), tempfile.gettempdir()
    if size > IN_MEMORY_BYTES and size > (free := shutil.disk_usage(folder).free):
        cause = f"{what} needs {size / 1e9:.3g} GB, and {folder} has {free / 1e9:.3g} GB free"
        raise bad_input(key, cause, "Use fewer times or points, or set TMPDIR to a larger disk.")


def _bytes(shape: tuple[int, ...]) -> int:
    return math.prod(shape) * np.dtype(float).itemsize


def blocks(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
    """Indices that cover an array of `shape` in C order, a few megabytes at a time."""
    if math.prod(shape) <= _BLOCK_VALUES:
        yield ()
    elif rows := _BLOCK_VALUES // math.prod(shape[1:]):
        yield from ((slice(start, start + rows),) for start in range(0, shape[0], rows))
    else:
        yield from ((row, *rest) for row in range(shape[0]) for rest in blocks(shape[1:]))
