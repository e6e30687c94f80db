"""Arrays that may be too large for memory, and are then kept in a temporary HDF5 file."""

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

# Up to this size (64 MB), keeping an array in memory is cheaper than writing it twice. Several such arrays still
# fit in the memory of a small batch job.
IN_MEMORY_BYTES = 2**26

# One read or write moves this many values. They make 8 MB, which is enough to run at the speed of the disk.
_BLOCK_VALUES = 2**20


def allocate(shape: tuple[int, ...], fill: float = math.nan) -> Any:
    """Return a float array to be assigned by slices: an ndarray if it is small, and otherwise an `h5py.Dataset`.

    The dataset's file is in the temporary folder, and is removed when the dataset is freed or the process ends.
    """
    if _size_in_bytes(shape) <= IN_MEMORY_BYTES:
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
    # Without chunks, HDF5 would fill the whole dataset at the first write, and no signal could stop that.
    return file.create_dataset("values", shape, float, fillvalue=fill, chunks=_chunk_shape(shape))


def require_room(shape: tuple[int, ...], key: str, what: str) -> None:
    """Refuse an array that `allocate` could not hold. The error names the spec's `key`, and calls the array `what`."""
    size = _size_in_bytes(shape)
    folder = tempfile.gettempdir()
    if size <= IN_MEMORY_BYTES:
        return
    free = shutil.disk_usage(folder).free
    if size > free:
        cause = f"{what} needs {size / 1e9:.3g} GB, and {folder} has {free / 1e9:.3g} GB free"
        raise bad_input(key, cause, "Use fewer times or points, or set TMPDIR to a larger disk.")


def blocks(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
    """Yield indices that cover an array of `shape` in C order, a few megabytes at a time."""
    if math.prod(shape) <= _BLOCK_VALUES:
        yield ()
        return
    rows = _rows_per_block(shape)
    if rows > 0:
        for start in range(0, shape[0], rows):
            yield (slice(start, start + rows),)
    else:
        for row in range(shape[0]):
            for index_in_row in blocks(shape[1:]):
                yield (row, *index_in_row)


def _chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of the first of the `blocks`."""
    rows = _rows_per_block(shape)
    if rows > 0:
        return (min(shape[0], rows), *shape[1:])
    return (1, *_chunk_shape(shape[1:]))


def _rows_per_block(shape: tuple[int, ...]) -> int:
    """Count the slices along the first axis that fit in one block. This is 0 if a single slice is too large."""
    return _BLOCK_VALUES // math.prod(shape[1:])


def _size_in_bytes(shape: tuple[int, ...]) -> int:
    return math.prod(shape) * np.dtype(float).itemsize
