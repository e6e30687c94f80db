"""One group of arrays to and from HDF5, laid out as netCDF-4 so that xarray names every axis."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import h5py
import numpy as np

from fsmcli.results.scratch import IN_MEMORY_BYTES, blocks
from fsmcli.results.tree import Attributes, Group, Variable

# netCDF's mark on a dimension that has a length and no values.
_NO_VALUES = "This is a netCDF dimension but not a netCDF variable."

# Holds the name of an array or dimension that HDF5 could not store under that name.
_ORIGINAL_NAME = "original_name"

# Attributes that describe the layout, and so are no part of a `Group` or `Variable`.
_LAYOUT = {"DIMENSION_LIST", "NX_class", "axes", "dtype", _ORIGINAL_NAME}


def write_group(node: h5py.Group, group: Group, *, numbered: bool = True) -> None:
    """Fill `node`. Unless `numbered`, a dimension without coords gets no values and takes no space."""
    arrays = dict(group.arrays)
    scales = {}
    for dim, size in _sizes(group).items():
        if dim in group.coords:
            scales[dim] = _write_array(node, dim, group.coords[dim], {})
        elif dim in arrays and arrays[dim].dims == (dim,):
            own = arrays.pop(dim)
            scales[dim] = _write_array(node, dim, own.values, own.attrs)
        elif numbered:
            scales[dim] = _write_array(node, dim, np.arange(size), {})
        else:
            scales[dim] = node.create_dataset(dim, (size,), "f4")
            scales[dim].make_scale(_NO_VALUES)
            continue
        scales[dim].make_scale(_stored_name(scales[dim]))
    write_attributes(node, group.attrs)
    for name, variable in arrays.items():
        dataset = _write_array(node, name, variable.values, variable.attrs, reserved=arrays)
        for axis, dim in zip(dataset.dims, variable.dims, strict=True):
            axis.attach_scale(scales[dim])
        if name == group.attrs.get("signal"):
            axes = _encode(np.array([_stored_name(scales[dim]) for dim in variable.dims], dtype=str))
            node.attrs.update(NX_class="NXdata", signal=_stored_name(dataset), axes=axes)


def read_group(node: h5py.Group) -> Group:
    """The inverse of `write_group`. A large array stays on disk, and keeps its file open."""
    group = Group(attrs=read_attributes(node))
    for dataset in node.values():
        if not dataset.is_scale:
            dims = tuple(_name(axis[0]) for axis in dataset.dims)
            group.arrays[_name(dataset)] = Variable(dims, _read_array(dataset), read_attributes(dataset))
        elif dataset.attrs["NAME"] != _NO_VALUES.encode():
            group.coords[_name(dataset)] = _read_array(dataset)[()]
    return group


def write_attributes(node: h5py.HLObject, attrs: Attributes) -> None:
    """Text is of variable length, which HDF5 keeps outside its 64 kB limit on attributes."""
    for name, value in attrs.items():
        number = int(value) if isinstance(value, bool | np.bool_) else value
        node.attrs[_storable(name)] = _storable(value) if isinstance(value, str) else number


def read_attributes(node: h5py.HLObject) -> Attributes:
    values = {name: node.attrs[name] for name in node.attrs if name not in _LAYOUT}
    return {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}


def _sizes(group: Group) -> dict[str, int]:
    sizes = {dim: len(values) for dim, values in group.coords.items()}
    for name, variable in group.arrays.items():
        shape = np.shape(variable.values)
        assert len(set(variable.dims)) == len(shape), f"{name} {shape} needs a name for each axis"
        for dim, size in zip(variable.dims, shape, strict=True):
            assert sizes.setdefault(dim, size) == size, f"{name} has {size} along {dim}, not {sizes[dim]}"
    return sizes


def _write_array(
    node: h5py.Group, name: str, values: Any, attrs: Mapping[str, Any], reserved: Collection[str] = ()
) -> h5py.Dataset:
    """Store under a legal name that is free, and that no array in `reserved` is waiting for."""
    stored = re.sub(r"/|^\.*$", "_", _storable(name))
    while stored in node or (stored != name and stored in reserved):
        stored += "_"
    if isinstance(values, h5py.Dataset):
        dataset = node.create_dataset(stored, values.shape, values.dtype)
        for block in blocks(values.shape):
            dataset[block] = values[block]
    else:
        values = np.asarray(values)
        dataset = node.create_dataset(stored, data=_encode(values))
    write_attributes(dataset, dict(attrs))
    if values.dtype == bool:
        dataset.attrs["dtype"] = "bool"  # xarray's convention: netCDF has no Boolean type.
    if stored != name:
        write_attributes(dataset, {_ORIGINAL_NAME: name})
    return dataset


def _read_array(dataset: h5py.Dataset) -> Any:
    if h5py.check_string_dtype(dataset.dtype):
        return np.array(dataset.asstr()[()], dtype=str)
    if dataset.attrs.get("dtype") == "bool":
        return np.array(dataset[()], dtype=bool)
    return dataset if dataset.nbytes > IN_MEMORY_BYTES else np.asarray(dataset[()])


def _encode(values: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    if values.dtype.kind in "UOT":
        texts = [_storable(str(value)) for value in values.ravel().tolist()]
        return np.array(texts, dtype=h5py.string_dtype()).reshape(values.shape)
    return values.astype(np.int8) if values.dtype == bool else values


def _storable(text: str) -> str:
    """HDF5 takes no NUL, and UTF-8 none of the surrogates that stand for a path's undecodable bytes."""
    return text.encode(errors="backslashreplace").decode().replace("\0", r"\x00")


def _stored_name(dataset: h5py.Dataset) -> str:
    return str(dataset.name).rpartition("/")[2]


def _name(dataset: h5py.Dataset) -> str:
    return str(dataset.attrs.get(_ORIGINAL_NAME, _stored_name(dataset)))
