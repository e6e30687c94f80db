"""The record that a task returns, and its form as bytes.

A stored record is a header, then JSON text, then the raw values of its arrays. The JSON holds the plain entries and
the shape of each array. Pickle is not used, so reading a record from someone else's file can run no code.
"""

import json
import math
import struct
import zlib
from typing import IO, Any

import numpy as np

Record = dict[str, Any]
"""Named values, each of which is a float array or plain JSON data."""

# The header holds the length of the JSON, the length of the arrays (both in bytes), and the CRC-32 of the two.
_HEADER = struct.Struct("<QQI")
# The byte order is fixed, so that one machine can read the records of another.
_FLOAT = np.dtype("<f8")


def write_record(stream: IO[bytes], record: Record) -> None:
    """Write `record` at the stream's position. Arrays are stored as 64-bit floats, whatever their type."""
    arrays = {name: value for name, value in record.items() if isinstance(value, np.ndarray)}
    plain_entries = {name: value for name, value in record.items() if name not in arrays}
    shapes = {name: array.shape for name, array in arrays.items()}
    text = json.dumps([plain_entries, shapes]).encode()
    buffers = [np.ascontiguousarray(array, _FLOAT).reshape(-1).data for array in arrays.values()]

    checksum = zlib.crc32(text)
    for buffer in buffers:
        checksum = zlib.crc32(buffer, checksum)
    array_bytes = sum(buffer.nbytes for buffer in buffers)
    stream.write(_HEADER.pack(len(text), array_bytes, checksum) + text)
    stream.writelines(buffers)


def read_record(stream: IO[bytes], stream_bytes: int) -> Record | None:
    """Read the next record of a stream of that total length. Return None if it is absent, cut short or damaged."""
    header = stream.read(_HEADER.size)
    if len(header) < _HEADER.size:
        return None
    text_bytes, array_bytes, checksum = _HEADER.unpack(header)
    content_bytes = text_bytes + array_bytes
    if not 0 < content_bytes <= stream_bytes - stream.tell():
        return None
    content = stream.read(content_bytes)
    if zlib.crc32(content) != checksum:
        return None

    plain_entries, shapes = json.loads(content[:text_bytes])
    record = dict(plain_entries)
    offset = text_bytes
    for name, shape in shapes.items():
        values = np.frombuffer(content, _FLOAT, count=math.prod(shape), offset=offset)
        record[name] = values.reshape(shape)
        offset += values.nbytes
    return record
