"""The arrays of an HDF5 or NetCDF-4 file. Nothing outside the file is ever opened."""

import io
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import h5py
import numpy as np

from fsmcli.data.source import MAX_CELLS, Source, quote
from fsmcli.data.variables import Variable, as_floats
from fsmcli.hints import Floats

_HEAP_SIGNATURE = b"GCOL\x01\0\0\0"
_HEAP_HEADER = struct.Struct("<H6xQ")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_NETCDF_FILL = 9.969209968386869e36
"""What NetCDF leaves in floats that were never written, with no attribute to say so."""


@contextmanager
def open_hdf5(source: Source, content: bytes) -> Iterator[dict[str, Variable]]:
    """The numeric datasets, by path."""
    with _damage_reported(source):
        _check_heaps(content)
        file = h5py.File(io.BytesIO(content), "r")
    with file:
        with _damage_reported(source):
            datasets = _datasets(source, file)
            names = {dataset.id: path.rpartition("/")[2] for path, dataset in datasets.items()}
            variables = {
                path: _variable(source, dataset, names)
                for path, dataset in datasets.items()
                if dataset.shape is not None
                and dataset.dtype.kind in "biuf"
                and not _text(dataset, "NAME").startswith(_BARE_DIMENSION)
            }
        yield variables


@contextmanager
def _damage_reported(source: Source) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, ArithmeticError) as error:
        raise source.error(
            "the HDF5 file is damaged, cut short or packed by a plug-in", "Write it again, with gzip or no compression."
        ) from error


def _check_heaps(content: bytes) -> None:
    """Raise ValueError for a damaged global heap, on which the HDF5 library would loop for ever.

    A heap is a header with its size, then entries, each a header and padded data. The size of entry 0,
    the free space, includes its header.
    """
    position, header = 0, _HEAP_HEADER.size
    while 0 <= (position := content.find(_HEAP_SIGNATURE, position)) <= len(content) - header:
        end = min(position + _HEAP_HEADER.unpack_from(content, position)[1], len(content))
        position += header
        while position + header <= end:
            index, size = _HEAP_HEADER.unpack_from(content, position)
            step = header + size + -size % 8 if index else size
            if step < header or position + step > end:
                raise ValueError("an entry does not fit its heap")
            position += step


def _datasets(source: Source, file: Any) -> dict[str, Any]:
    """Follow hard links only, since the others can lead out of the file."""
    links: list[tuple[bytes, int]] = []
    file.id.links.visit(lambda path, link: links.append((path, link.type)), info=True)
    datasets = {}
    for raw_path, kind in links:
        path = raw_path.decode(errors="replace")
        node = file[raw_path] if kind == h5py.h5l.TYPE_HARD else None
        is_dataset = isinstance(node, h5py.Dataset)
        if kind == h5py.h5l.TYPE_EXTERNAL or (is_dataset and _is_kept_elsewhere(node)):
            raise source.error(f"{quote(path)} points to another file", "Copy its data into this one.")
        if is_dataset:
            datasets[path] = node
    return datasets


def _is_kept_elsewhere(dataset: Any) -> bool:
    return bool(dataset.is_virtual or dataset.external)


def _variable(source: Source, dataset: Any, names: dict[Any, str]) -> Variable:
    name = names[dataset.id]
    dimensions = (name,) if _is_scale(dataset) else _dimensions(dataset, names)
    read = partial(_read, source, dataset)
    return Variable(name, dataset.shape, dimensions, read, _text(dataset, "units"), _text(dataset, "calendar"))


def _is_scale(dataset: Any) -> bool:
    return dataset.ndim == 1 and _text(dataset, "CLASS") == "DIMENSION_SCALE"


def _dimensions(dataset: Any, names: dict[Any, str]) -> tuple[str, ...]:
    """Each axis is named by its first scale, or else by its label.

    The attributes are read directly: the library's own routines for scales crash on malformed ones.
    """
    scales = _attribute(dataset, "DIMENSION_LIST", [()] * dataset.ndim)
    labels = _attribute(dataset, "DIMENSION_LABELS", [""] * dataset.ndim)
    return tuple(
        names[dataset.file[scales[axis][0]].id] if len(scales[axis]) else _decoded(labels[axis])
        for axis in range(dataset.ndim)
    )


def _attribute(dataset: Any, name: str, default: Any = None) -> Any:
    """An attribute, once its type is seen to be sound: reading one of an unknown kind crashes the library."""
    if name not in dataset.attrs:
        return default
    datatype = dataset.attrs.get_id(name).get_type()
    # In an encoded variable-length type, the low half of byte 3 is 0 for a sequence and 1 for text.
    if datatype.get_class() == h5py.h5t.VLEN and datatype.encode()[3] & 0x0F > 1:
        raise ValueError(name)
    return dataset.attrs[name]


def _text(dataset: Any, attribute: str) -> str:
    return _decoded(_attribute(dataset, attribute))


def _decoded(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def _read(source: Source, dataset: Any) -> Floats:
    """The values, unpacked and masked by the CF conventions."""
    with _damage_reported(source), np.errstate(all="ignore"):
        source.limit(max(dataset.size, math.prod(dataset.chunks or ())), MAX_CELLS, "numbers in one array")
        stored = np.asarray(dataset[()])
        missing = as_floats(stored) == _NETCDF_FILL
        for name in ("_FillValue", "missing_value"):
            marks = np.asarray(_attribute(dataset, name, []))
            missing |= np.isin(stored, marks.astype(stored.dtype) if stored.dtype.kind == "f" else marks)
        if stored.dtype.kind == "i" and _text(dataset, "_Unsigned").lower() == "true":
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        if stored.dtype == np.float32 and _is_scale(dataset):
            # A time of 0.1 in single precision means 0.1, not 0.10000000149.
            stored = stored.astype(str)
        scale = as_floats(_attribute(dataset, "scale_factor", 1)).item()
        offset = as_floats(_attribute(dataset, "add_offset", 0)).item()
        return np.where(missing, np.nan, as_floats(stored) * scale + offset)
