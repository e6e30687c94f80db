"""Write and read one group of arrays in HDF5.

The layout is that of netCDF-4, so that xarray names every axis: each dimension is a dataset marked as a "dimension
scale", which is attached to every axis that runs along it. A group with a `signal` attribute also gets the NeXus
attributes that let a viewer such as h5web plot it.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from fsmcli.results.scratch import IN_MEMORY_BYTES, blocks
from fsmcli.results.tree import Attributes, Group, Variable

# netCDF gives this name to the scale of a dimension that has a length but no coordinate values.
_SCALE_WITHOUT_VALUES = "This is a netCDF dimension but not a netCDF variable."

# This attribute holds the name of an array or dimension that HDF5 could not store under that name.
_ORIGINAL_NAME = "original_name"

# These attributes describe the layout of the file, and so are no part of a `Group` or `Variable`.
_LAYOUT_ATTRIBUTES = {"DIMENSION_LIST", "NX_class", "axes", "dtype", _ORIGINAL_NAME}

# HDF5 reads slashes and dots as parts of a path, so a name may neither hold a slash nor consist of dots alone.
_ILLEGAL_IN_NAME = re.compile(r"/|^\.*$")

# These are NumPy's kinds of dtype that hold text: fixed-width strings, objects and variable-width strings.
_TEXT_KINDS = "UOT"


def write_group(node: h5py.Group, group: Group, *, numbered: bool = True) -> None:
    """Write `group` into the empty HDF5 group `node`.

    A dimension without coordinates is numbered from 0. If `numbered` is False, it gets no values and takes no space.
    """
    arrays = dict(group.arrays)
    scales = {}
    for dim, size in _dimension_sizes(group).items():
        if dim in group.coords:
            scales[dim] = _write_scale(node, dim, group.coords[dim], {})
        elif dim in arrays and arrays[dim].dims == (dim,):
            coordinate = arrays.pop(dim)
            scales[dim] = _write_scale(node, dim, coordinate.values, coordinate.attrs)
        elif numbered:
            scales[dim] = _write_scale(node, dim, np.arange(size), {})
        else:
            scales[dim] = node.create_dataset(dim, (size,), "f4", track_order=True)
            scales[dim].make_scale(_SCALE_WITHOUT_VALUES)
    write_attributes(node, group.attrs)
    for name, variable in arrays.items():
        dataset = _write_array(node, name, variable.values, variable.attrs, reserved=arrays)
        for axis, dim in zip(dataset.dims, variable.dims, strict=True):
            axis.attach_scale(scales[dim])
        if name == group.attrs.get("signal"):
            axis_names = np.array([_stored_name(scales[dim]) for dim in variable.dims], dtype=str)
            node.attrs.update(NX_class="NXdata", signal=_stored_name(dataset), axes=_storable_array(axis_names))


def read_groups(file: h5py.File) -> dict[str, Group]:
    """Read the groups that `write_group` wrote. A large array stays on disk, and keeps its file open.

    Of what a user has added to the file, only an array in a group, with a scale on every axis, is read.
    """
    groups = {}
    for name, node in _members(file, h5py.Group):
        group = _read_group(node)
        if group.arrays or group.coords or not len(node):
            groups[name] = group
    return groups


def _read_group(node: h5py.Group) -> Group:
    group = Group(attrs=read_attributes(node))
    for _, dataset in _members(node, h5py.Dataset):
        if not _holds_numbers_or_text(dataset):
            continue
        if dataset.is_scale:
            if dataset.attrs.get("NAME") != _SCALE_WITHOUT_VALUES.encode():
                # Indexing with () loads the coordinates into memory, however large they are.
                group.coords[_original_name(dataset)] = _read_array(dataset)[()]
        elif all(len(axis) > 0 for axis in dataset.dims):
            dims = tuple(_original_name(axis[0]) for axis in dataset.dims)
            group.arrays[_original_name(dataset)] = Variable(dims, _read_array(dataset), read_attributes(dataset))
    return group


def _members(node: h5py.Group, kind: type) -> Iterator[tuple[str, Any]]:
    """Yield the groups or the datasets in `node`, with their names. Links, which may lead anywhere, are left out."""
    for name in node:
        if isinstance(node.get(name, getlink=True), h5py.HardLink):
            member = node[name]
            if isinstance(member, kind):
                yield name, member


def _holds_numbers_or_text(dataset: h5py.Dataset) -> bool:
    return dataset.shape is not None and (dataset.dtype.kind in "biuf" or bool(h5py.check_string_dtype(dataset.dtype)))


def write_attributes(node: h5py.HLObject, attrs: Attributes) -> None:
    """Write attributes, with Booleans as integers.

    Text is stored with a variable length, which exempts it from the 64 kB limit that HDF5 sets on attributes.
    """
    for name, value in attrs.items():
        if isinstance(value, str):
            value = _storable_text(value)
        elif isinstance(value, bool | np.bool_):
            value = int(value)
        node.attrs[_storable_text(name)] = value


def read_attributes(node: h5py.HLObject) -> Attributes:
    """Read attributes as plain Python values, leaving out those that describe the layout of the file."""
    attributes = {}
    for name in node.attrs:
        if name in _LAYOUT_ATTRIBUTES:
            continue
        value = node.attrs[name]
        if isinstance(value, np.generic):
            value = value.item()
        attributes[name] = value
    return attributes


def _dimension_sizes(group: Group) -> dict[str, int]:
    """Return the length of each dimension, on which all the arrays of the group must agree."""
    sizes = {dim: len(values) for dim, values in group.coords.items()}
    for name, variable in group.arrays.items():
        shape = np.shape(variable.values)
        assert len(set(variable.dims)) == len(shape), f"{name} {shape} needs a name for each axis"
        for dim, size in zip(variable.dims, shape, strict=True):
            sizes.setdefault(dim, size)
            assert sizes[dim] == size, f"{name} has {size} along {dim}, not {sizes[dim]}"
    return sizes


def _write_scale(node: h5py.Group, dim: str, values: Any, attrs: Mapping[str, Any]) -> h5py.Dataset:
    # A scale lists its arrays in one attribute, which may pass 64 kB (4,085 arrays) only if their order is tracked.
    scale = _write_array(node, dim, values, attrs, track_order=True)
    scale.make_scale(_stored_name(scale))
    return scale


def _write_array(
    node: h5py.Group,
    name: str,
    values: Any,
    attrs: Mapping[str, Any],
    reserved: Collection[str] = (),
    *,
    track_order: bool = False,
) -> h5py.Dataset:
    """Write one array. If it has to be renamed, it takes none of the names in `reserved`."""
    stored_name = _free_name(node, name, reserved)
    if isinstance(values, h5py.Dataset):
        dataset = node.create_dataset(stored_name, values.shape, values.dtype, track_order=track_order)
        for block in blocks(values.shape):
            dataset[block] = values[block]
    else:
        values = np.asarray(values)
        dataset = node.create_dataset(stored_name, data=_storable_array(values), track_order=track_order)
    write_attributes(dataset, dict(attrs))
    if values.dtype == bool:
        dataset.attrs["dtype"] = "bool"  # This is xarray's convention, since netCDF has no Boolean type.
    if stored_name != name:
        write_attributes(dataset, {_ORIGINAL_NAME: name})
    return dataset


def _free_name(node: h5py.Group, name: str, reserved: Collection[str]) -> str:
    """Return `name` if it is legal and unused in `node`, and otherwise a variant of it with underscores."""
    candidate = _ILLEGAL_IN_NAME.sub("_", _storable_text(name))
    while candidate in node or (candidate != name and candidate in reserved):
        candidate += "_"
    return candidate


def _read_array(dataset: h5py.Dataset) -> Any:
    """Return the values as a NumPy array, or the dataset itself if its numbers are too many to load."""
    if h5py.check_string_dtype(dataset.dtype):
        return np.array(dataset.asstr(errors="replace")[()], dtype=str)
    if dataset.attrs.get("dtype") == "bool":
        return np.array(dataset[()], dtype=bool)
    if dataset.nbytes > IN_MEMORY_BYTES:
        return dataset
    return np.asarray(dataset[()])


def _storable_array(values: NDArray[Any]) -> NDArray[Any]:
    """Convert text and Booleans to types that netCDF has."""
    if values.dtype.kind in _TEXT_KINDS:
        texts = [_storable_text(str(value)) for value in values.ravel().tolist()]
        return np.array(texts, dtype=h5py.string_dtype()).reshape(values.shape)
    if values.dtype == bool:
        return values.astype(np.int8)
    return values


def _storable_text(text: str) -> str:
    """Escape NUL, which HDF5 refuses, and the surrogates for a path's undecodable bytes, which UTF-8 refuses."""
    encodable = text.encode(errors="backslashreplace").decode()
    return encodable.replace("\0", r"\x00")


def _stored_name(dataset: h5py.Dataset) -> str:
    """Return the last part of the dataset's path in the file."""
    return str(dataset.name).rpartition("/")[2]


def _original_name(dataset: h5py.Dataset) -> str:
    """Return the name that the array has in its `Group`."""
    return str(dataset.attrs.get(_ORIGINAL_NAME, _stored_name(dataset)))
