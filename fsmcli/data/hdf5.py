"""Reading the arrays of an HDF5 or NetCDF-4 file. Nothing outside the file is ever opened."""

import io
import math
import struct
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import h5py
import numpy as np

from fsmcli.data.conventions import CfDecoder, as_text, default_integer_fill
from fsmcli.data.names import normalize
from fsmcli.data.source import MAX_CELLS, Source, quote
from fsmcli.data.variables import REAL_DTYPE_KINDS, Variable, base_name
from fsmcli.hints import Floats

_HEAP_SIGNATURE = b"GCOL\x01\0\0\0"
"""The first bytes of a global heap, in which HDF5 keeps values of variable length."""
_HEAP_HEADER = struct.Struct("<H6xQ")
"""The header of a heap entry holds its index and its size. A heap's header has its size in the same place."""
_HEAP_ALIGNMENT = 8
"""The data of a heap entry are padded to a multiple of this many bytes."""
_DIMENSION_WITHOUT_VALUES = "This is a netCDF dimension but not a netCDF variable"
"""NetCDF starts the NAME attribute with this text in a dataset that only stands for a dimension."""
_NETCDF_ATTRIBUTES = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")
"""NetCDF's libraries put some of these attributes on a file or on its datasets."""


@contextmanager
def open_hdf5(source: Source, content: bytes, text_names: Collection[str]) -> Iterator[dict[str, Variable]]:
    """Open the file and yield its numeric datasets by path, and those of text that `text_names` lists."""
    with _report_damage(source):
        _check_heaps(content)
        file = h5py.File(io.BytesIO(content), "r")
    with file:
        with _report_damage(source):
            datasets = _find_datasets(source, file)
            name_by_id = {dataset.id: base_name(path) for path, dataset in datasets.items()}
            variables = {
                path: _as_variable(source, dataset, name_by_id)
                for path, dataset in datasets.items()
                if _holds_numbers(dataset) or (normalize(base_name(path)) in text_names and _holds_text(dataset))
            }
        yield variables


@contextmanager
def _report_damage(source: Source) -> Iterator[None]:
    """Turn the exceptions of h5py into one error that says that the file is damaged."""
    try:
        yield
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, ArithmeticError) as error:
        raise source.error(
            "the HDF5 file is damaged, cut short or packed by a plug-in", "Write it again, with gzip or no compression."
        ) from error


def _check_heaps(content: bytes) -> None:
    """Raise ValueError for a damaged global heap, on which the HDF5 library would loop for ever."""
    heap_start = content.find(_HEAP_SIGNATURE)
    while 0 <= heap_start <= len(content) - _HEAP_HEADER.size:
        entries_end = _check_heap(content, heap_start)
        heap_start = content.find(_HEAP_SIGNATURE, entries_end)


def _check_heap(content: bytes, heap_start: int) -> int:
    """Check that the entries of one heap fit into it, and return the position after the last entry.

    A heap is a header followed by entries, and an entry is a header followed by padded data.
    """
    header_size = _HEAP_HEADER.size
    _, heap_size = _HEAP_HEADER.unpack_from(content, heap_start)
    heap_end = min(heap_start + heap_size, len(content))
    position = heap_start + header_size
    while position + header_size <= heap_end:
        index, stated_size = _HEAP_HEADER.unpack_from(content, position)
        if index == 0:
            # Entry 0 is the free space, and its stated size includes its header.
            entry_size = stated_size
        else:
            padding = -stated_size % _HEAP_ALIGNMENT
            entry_size = header_size + stated_size + padding
        if entry_size < header_size or position + entry_size > heap_end:
            raise ValueError("an entry does not fit its heap")
        position += entry_size
    return position


def _find_datasets(source: Source, file: Any) -> dict[str, Any]:
    """Return the datasets by path. Only hard links are followed, since other links can lead out of the file."""
    links: list[tuple[bytes, int]] = []
    file_links = file.id.links
    file_links.visit(lambda path, link: links.append((path, link.type)), info=True)
    datasets = {}
    for raw_path, link_type in links:
        path = raw_path.decode(errors="replace")
        is_external = link_type == h5py.h5l.TYPE_EXTERNAL
        if link_type == h5py.h5l.TYPE_HARD:
            node = file[raw_path]
            if isinstance(node, h5py.Dataset):
                datasets[path] = node
                is_external = bool(node.is_virtual or node.external)
        if is_external:
            raise source.error(f"{quote(path)} points to another file", "Copy its data into this one.")
    return datasets


def _holds_numbers(dataset: Any) -> bool:
    if dataset.shape is None or dataset.dtype.kind not in REAL_DTYPE_KINDS:
        return False
    return not _text_attribute(dataset, "NAME").startswith(_DIMENSION_WITHOUT_VALUES)


def _holds_text(dataset: Any) -> bool:
    return dataset.shape is not None and h5py.check_string_dtype(dataset.dtype) is not None


def _as_variable(source: Source, dataset: Any, name_by_id: dict[Any, str]) -> Variable:
    name = name_by_id[dataset.id]
    if _is_dimension_scale(dataset):
        dimensions: tuple[str, ...] = (name,)
        shape = dataset.shape
    else:
        scales = _first_scales(dataset)
        dimensions = _axis_names(dataset, scales, name_by_id)
        shape = _full_shape(dataset, scales)
    if _holds_text(dataset):
        entry_count = max(dataset.size, math.prod(dataset.chunks or ()))
        source.check_limit(entry_count * dataset.dtype.itemsize, MAX_CELLS, "bytes in one array of text")
        return Variable.from_texts(name, np.asarray(dataset[()]), dimensions)
    return Variable(
        name=name,
        shape=shape,
        dimensions=dimensions,
        read=partial(_read_values, source, name, dataset, shape),
        units=_text_attribute(dataset, "units"),
        calendar=_text_attribute(dataset, "calendar"),
    )


def _is_dimension_scale(dataset: Any) -> bool:
    """Tell whether a dataset holds the coordinates along an axis of other datasets."""
    return dataset.ndim == 1 and _text_attribute(dataset, "CLASS") == "DIMENSION_SCALE"


def _first_scales(dataset: Any) -> list[Any]:
    """Return the first dimension scale of each axis, or None for an axis that has none.

    The attribute is read directly, because the library's routines for scales crash on malformed ones.
    """
    references = _attribute(dataset, "DIMENSION_LIST", [()] * dataset.ndim)
    return [dataset.file[references[axis][0]] if len(references[axis]) else None for axis in range(dataset.ndim)]


def _axis_names(dataset: Any, scales: list[Any], name_by_id: dict[Any, str]) -> tuple[str, ...]:
    """Name each axis by its scale, or else by its label."""
    labels = _attribute(dataset, "DIMENSION_LABELS", [""] * dataset.ndim)
    names = []
    for axis, scale in enumerate(scales):
        if scale is None:
            names.append(as_text(labels[axis]))
        else:
            names.append(name_by_id[scale.id])
    return tuple(names)


def _full_shape(dataset: Any, scales: list[Any]) -> tuple[int, ...]:
    """Return the shape that NetCDF shows. Along an unlimited dimension it stores only the records that were written."""
    shape = list(dataset.shape)
    for axis, scale in enumerate(scales):
        if scale is not None and dataset.maxshape[axis] is None:
            shape[axis] = max(shape[axis], len(scale))
    return tuple(shape)


def _attribute(dataset: Any, name: str, default: Any = None) -> Any:
    """Read an attribute after checking its type, because an attribute of an unknown type crashes the library."""
    attributes = dataset.attrs
    if name not in attributes:
        return default
    datatype = attributes.get_id(name).get_type()
    if datatype.get_class() == h5py.h5t.VLEN:
        # In an encoded variable-length type, the low half of byte 3 is 0 for a sequence and 1 for text.
        kind = datatype.encode()[3] & 0x0F
        if kind > 1:
            raise ValueError(name)
    return attributes[name]


def _text_attribute(dataset: Any, name: str) -> str:
    return as_text(_attribute(dataset, name))


def _read_values(source: Source, name: str, dataset: Any, shape: tuple[int, ...]) -> Floats:
    with _report_damage(source):
        # The library holds a whole chunk in memory, and a chunk can be larger than its dataset.
        chunk_size = math.prod(dataset.chunks or ())
        source.check_limit(max(math.prod(shape), chunk_size), MAX_CELLS, "numbers in one array")
        attribute = partial(_attribute, dataset)
        decoder = CfDecoder(source, name, attribute, _has_default_fill(dataset), _is_dimension_scale(dataset))
        stored = np.asarray(dataset[()])
        values = decoder.decode(stored)
        fill = dataset.fillvalue
    if fill != 0 and (stored[~np.isnan(values)] == fill).any():
        source.note(
            f"read {fill:g} in {quote(name)} as a number, though HDF5 also leaves it where nothing was written; "
            "if it marks a gap, give it as the attribute _FillValue"
        )
    if values.shape == shape:
        return values
    padding = [(0, full - written) for full, written in zip(shape, values.shape, strict=True)]
    return np.pad(values, padding, constant_values=np.nan)


def _has_default_fill(dataset: Any) -> bool:
    """Tell whether NetCDF wrote a dataset. Bytes, of which any value is common, count only if they were prefilled."""
    if dataset.fillvalue == default_integer_fill(dataset.dtype):
        return True
    is_netcdf = any(name in node.attrs for node in (dataset, dataset.file) for name in _NETCDF_ATTRIBUTES)
    return is_netcdf and dataset.dtype.itemsize > 1
