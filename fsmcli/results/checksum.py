"""A checksum after the end of an HDF5 file.

HDF5 checks neither its heap of strings, where a wrong byte can hang it, nor the numbers. It ignores what follows its
own data, and cuts that off when a program edits the file, so an edited result is still read.
"""

import os
import zlib
from pathlib import Path
from typing import BinaryIO

_MARK = b"fsm crc32 "
_SEAL_BYTES = len(_MARK) + 4
_BLOCK_BYTES = 2**20


def seal(path: Path) -> None:
    """Append the checksum of the file to it."""
    with path.open("r+b") as stream:
        stream.write(_seal_of(stream, path.stat().st_size))


def is_intact(path: Path) -> bool:
    """False if the file has a checksum and does not match it."""
    with path.open("rb") as stream:
        size = stream.seek(max(0, stream.seek(0, os.SEEK_END) - _SEAL_BYTES))
        stored = stream.read()
        return not stored.startswith(_MARK) or stored == _seal_of(stream, size)


def _seal_of(stream: BinaryIO, size: int) -> bytes:
    """For the first `size` bytes. The stream is left at their end."""
    stream.seek(0)
    checksum = 0
    for start in range(0, size, _BLOCK_BYTES):
        checksum = zlib.crc32(stream.read(min(_BLOCK_BYTES, size - start)), checksum)
    return _MARK + checksum.to_bytes(4)
