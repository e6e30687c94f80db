"""What a task returns, as bytes that are safe to read back: JSON and raw arrays, and no pickle."""

import json
import struct
import zlib
from typing import IO, Any

import numpy as np

Record = dict[str, Any]
"""Each value is a float array, or plain JSON data."""

# The bytes of the JSON part, the bytes of the arrays, and the CRC-32 of both.
_HEAD = struct.Struct("<QQI")
_FLOAT = np.dtype("<f8")


def write_record(stream: IO[bytes], record: Record) -> None:
    arrays = {name: value for name, value in record.items() if isinstance(value, np.ndarray)}
    plain = {name: value for name, value in record.items() if name not in arrays}
    text = json.dumps([plain, {name: value.shape for name, value in arrays.items()}]).encode()
    parts = [np.ascontiguousarray(value, _FLOAT).reshape(-1).data for value in arrays.values()]
    checksum = zlib.crc32(text)
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    stream.write(_HEAD.pack(len(text), sum(part.nbytes for part in parts), checksum) + text)
    stream.writelines(parts)


def read_record(stream: IO[bytes], end: int) -> Record | None:
    """The next record of a stream of `end` bytes, or None if it is absent, cut short or damaged."""
    if len(head := stream.read(_HEAD.size)) < _HEAD.size:
        return None
    start, size, checksum = _HEAD.unpack(head)
    if not 0 < start + size <= end - stream.tell():
        return None
    if zlib.crc32(content := stream.read(start + size)) != checksum:
        return None
    plain, shapes = json.loads(content[:start])
    for name, shape in shapes.items():
        plain[name] = np.frombuffer(content, _FLOAT, int(np.prod(shape)), start).reshape(shape)
        start += plain[name].nbytes
    return dict(plain)
