"""A CRC-32 checksum in a trailer after the end of an HDF5 file.

HDF5 checks neither the numbers in a file nor its heap of strings, where a wrong byte can hang the library. HDF5
ignores a trailer, and cuts it off when a program edits the file, so a result that a user has edited is still read.
"""

import os
import zlib
from pathlib import Path
from typing import BinaryIO

# The trailer is this marker, followed by the checksum.
_MARKER = b"fsm crc32 "
_CHECKSUM_BYTES = 4
_TRAILER_BYTES = len(_MARKER) + _CHECKSUM_BYTES

# A file is read in blocks, since it may be larger than memory.
_BLOCK_BYTES = 2**20


def append_checksum(path: Path) -> None:
    """Add the trailer to a finished file."""
    with path.open("r+b") as stream:
        trailer = _compute_trailer(stream, path.stat().st_size)
        stream.write(trailer)


def is_intact(path: Path) -> bool:
    """Whether the file matches its checksum. A file that has no checksum counts as intact."""
    with path.open("rb") as stream:
        file_bytes = stream.seek(0, os.SEEK_END)
        content_bytes = max(0, file_bytes - _TRAILER_BYTES)
        stream.seek(content_bytes)
        trailer = stream.read()
        if not trailer.startswith(_MARKER):
            return True
        return trailer == _compute_trailer(stream, content_bytes)


def _compute_trailer(stream: BinaryIO, content_bytes: int) -> bytes:
    """Return the trailer for the first `content_bytes` of the stream, and leave the stream just after them."""
    stream.seek(0)
    checksum = 0
    for start in range(0, content_bytes, _BLOCK_BYTES):
        block = stream.read(min(_BLOCK_BYTES, content_bytes - start))
        checksum = zlib.crc32(block, checksum)
    return _MARKER + checksum.to_bytes(_CHECKSUM_BYTES)
