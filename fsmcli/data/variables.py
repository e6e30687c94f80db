"""Named arrays, as .npy, HDF5 and NetCDF-4 files hold them."""

import io
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fsmcli.data.source import MAX_CELLS, Source, counted, quote
from fsmcli.hints import Floats
from fsmcli.spec.schema.data import TableFile

UNNAMED = "array"
"""The name of the one array in a .npy file."""

_TABLE_OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "header", "skip", "date_order")


@dataclass(frozen=True)
class Variable:
    """An array that is read only when it is needed."""

    name: str
    shape: tuple[int, ...]
    dimensions: tuple[str, ...]
    """A name for each axis, or "" where the file gives none. A coordinate is named as its dimension."""
    read: Callable[[], Floats]
    """The values, with NaN for missing ones."""
    units: str = ""
    calendar: str = ""

    @property
    def is_coordinate(self) -> bool:
        return self.dimensions == (self.name,)


@contextmanager
def open_variables(source: Source, options: TableFile, content: bytes) -> Iterator[dict[str, Variable]]:
    """The numeric arrays of a .npy or HDF5 file, by path."""
    source.refuse_options(options, _TABLE_OPTIONS, "a file of arrays")
    if source.format_of(content) == "npy":
        yield _npy_variables(source, content, options.names)
    else:
        from fsmcli.data.hdf5 import open_hdf5

        source.refuse_options(options, ["names"], "an HDF5 file")
        with open_hdf5(source, content) as variables:
            yield variables


def visible_from(variables: Mapping[str, Variable], path: str) -> dict[str, Variable]:
    """By name, the variables in the group of `path` and in the groups above it. The nearest wins."""
    groups = {path[:end] for end, character in enumerate(path) if character == "/"} | {""}
    near = [other for other in variables if other.rpartition("/")[0] in groups]
    return {variables[other].name: variables[other] for other in sorted(near, key=lambda p: p.count("/"))}


def name_axes(source: Source, variable: Variable, given: tuple[str, ...]) -> tuple[str, ...]:
    """Check the `dimensions` option against an array."""
    if len(given) != len(variable.shape) or len(set(given)) != len(given):
        raise source.error(
            f"{quote(variable.name)} has the shape {variable.shape}, and the axes would be {list(given)}",
            f"Give each axis a name of its own in {source.option('dimensions')}.",
        )
    return given


def as_floats(values: NDArray[Any]) -> Floats:
    with np.errstate(all="ignore"):
        return np.array(values, dtype=np.float64)


def _npy_variables(source: Source, content: bytes, names: tuple[str, ...]) -> dict[str, Variable]:
    """The array itself, or the columns of a table: a record array, or a matrix with `names`."""
    array = _load_npy(source, content)
    arrays = {UNNAMED: array}
    if array.dtype.names and not names:
        arrays = {name: array[name] for name in array.dtype.names}
    elif names:
        if array.ndim != 2 or not array.shape[1] == len(names) == len(set(names)):
            raise source.error(
                f"the array has the shape {array.shape}, not {counted(len(set(names)), 'column')}",
                f"List one name for each column in {source.option('names')}.",
            )
        arrays = dict(zip(names, array.T, strict=True))
    numeric = {name: values for name, values in arrays.items() if values.dtype.kind in "biuf"}
    if not numeric:
        raise source.error(f"the array holds {array.dtype.name}, not real numbers", "Save it as float64.")
    return {
        name: Variable(name, values.shape, ("",) * values.ndim, partial(as_floats, values))
        for name, values in numeric.items()
    }


def _load_npy(source: Source, content: bytes) -> NDArray[Any]:
    """Check the header first: it states a size that NumPy would allocate unseen."""
    stream = io.BytesIO(content)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            old = npy.read_magic(stream) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
            if dtype.hasobject:
                raise source.error(
                    "the array holds pickled Python objects, and reading them could run code",
                    "Save an array of floats.",
                )
            source.limit(math.prod(shape), MAX_CELLS, "numbers")
            if not 0 <= math.prod(shape) * dtype.itemsize <= len(content):
                raise ValueError(shape)
            return npy.read_array(io.BytesIO(content), allow_pickle=False)
    except (ValueError, TypeError, LookupError, OverflowError, SyntaxError, TokenError, RecursionError):
        raise source.error("the .npy file is damaged or cut short", "Save it again.") from None
