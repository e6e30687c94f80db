"""Named arrays (variables, in NetCDF's terms), as .npy, HDF5 and NetCDF files hold them."""

import io
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from fsmcli.data.names import normalize
from fsmcli.data.source import MAX_CELLS, Source, counted, quote
from fsmcli.hints import Floats
from fsmcli.spec.schema.data import TableFile

NPY_ARRAY_NAME = "array"
"""The name that is given to the single, nameless array of a .npy file."""
REAL_DTYPE_KINDS = "biuf"
"""NumPy's codes for booleans, signed and unsigned integers, and floats."""

_TABLE_OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "header", "skip", "date_order")


@dataclass(frozen=True)
class Variable:
    """An array in a file, whose values are read only when they are needed."""

    name: str
    shape: tuple[int, ...]
    dimensions: tuple[str, ...]
    """The name of each axis, or "" where the file gives none."""
    read: Callable[[], Floats]
    """Reads the values, with NaN for missing values."""
    units: str = ""
    calendar: str = ""
    read_texts: Callable[[], list[str]] | None = None
    """Reads the entries of an array of text, in row-major order. Such an array has no values to `read`."""

    @classmethod
    def from_texts(cls, name: str, stored: NDArray[Any], dimensions: tuple[str, ...]) -> "Variable":
        """Wrap an array of text. NetCDF may keep the characters of each entry along one more axis."""
        if stored.dtype == "S1" and stored.ndim > 1:
            stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        entries = stored.ravel().tolist()
        texts = [entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry) for entry in entries]
        no_values = partial(np.full, stored.shape, np.nan)
        return cls(name, stored.shape, dimensions[: stored.ndim], no_values, read_texts=texts.copy)

    @classmethod
    def from_values(cls, name: str, values: Floats) -> "Variable":
        """Wrap an array that is already in memory. Its axes have no names."""
        return cls(name, values.shape, ("",) * values.ndim, lambda: values)

    @property
    def is_coordinate(self) -> bool:
        """Whether this is a coordinate variable: a vector that has the same name as its axis."""
        return self.dimensions == (self.name,)


@contextmanager
def open_variables(
    source: Source, options: TableFile, content: bytes, text_names: Collection[str] = ()
) -> Iterator[dict[str, Variable]]:
    """Open a file of arrays and yield its numeric arrays by path. They can be read until the context ends.

    An array of text is left out, unless its normalized name is one of `text_names`.
    """
    source.refuse_options(options, _TABLE_OPTIONS, "a file of arrays")
    file_format = source.format_of(content)
    if file_format == "npy":
        yield _npy_variables(source, content, options.names, text_names)
    elif file_format == "netcdf3":
        from fsmcli.data.netcdf3 import read_netcdf3

        source.refuse_options(options, ["names"], "a NetCDF file")
        yield read_netcdf3(source, content, text_names)
    else:
        from fsmcli.data.hdf5 import open_hdf5

        source.refuse_options(options, ["names"], "an HDF5 file")
        with open_hdf5(source, content, text_names) as variables:
            yield variables


def group_of(path: str) -> str:
    """Return "a/b" for the path "a/b/c", and "" for a path in the root group."""
    return path.rpartition("/")[0]


def base_name(path: str) -> str:
    """Return "c" for the path "a/b/c"."""
    return path.rpartition("/")[2]


def visible_from(variables: Mapping[str, Variable], path: str) -> dict[str, Variable]:
    """Return, by name, the variables in the group of `path` and in the groups above it.

    Of two variables with the same name, the one in the nearer group is kept.
    """
    enclosing_groups = {path[:end] for end, character in enumerate(path) if character == "/"}
    enclosing_groups.add("")
    visible_paths = [candidate for candidate in variables if group_of(candidate) in enclosing_groups]
    visible_paths.sort(key=lambda candidate: candidate.count("/"))
    return {variables[visible].name: variables[visible] for visible in visible_paths}


def checked_axis_names(source: Source, variable: Variable, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return `names` after checking that they give each axis of the variable a distinct name."""
    if len(names) != len(variable.shape) or len(set(names)) != len(names):
        raise source.error(
            f"{quote(variable.name)} has the shape {variable.shape}, and the axes would be {list(names)}",
            f"Give each axis a name of its own in {source.option('dimensions')}.",
        )
    return names


def as_floats(values: NDArray[Any]) -> Floats:
    """Copy an array to double precision, without NumPy's warnings about values that do not fit."""
    with np.errstate(all="ignore"):
        return np.array(values, dtype=np.float64)


def _npy_variables(
    source: Source, content: bytes, column_names: tuple[str, ...], text_names: Collection[str]
) -> dict[str, Variable]:
    """Return the array of a .npy file, or its columns if it is a record array or `column_names` are given."""
    array = _load_npy(source, content)
    dtype = array.dtype
    if column_names:
        arrays = _name_columns(source, array, column_names)
    elif dtype.names:
        arrays = {name: array[name] for name in dtype.names}
    else:
        arrays = {NPY_ARRAY_NAME: array}
    numeric = {name: values for name, values in arrays.items() if values.dtype.kind in REAL_DTYPE_KINDS}
    if not numeric:
        raise source.error(f"the array holds {dtype.name}, not real numbers", "Save it as float64.")
    variables = {
        name: Variable(name, values.shape, ("",) * values.ndim, partial(as_floats, values))
        for name, values in numeric.items()
    }
    for name, values in arrays.items():
        if values.dtype.kind in "SU" and normalize(name) in text_names:
            variables[name] = Variable.from_texts(name, values, ("",) * values.ndim)
    return variables


def _name_columns(source: Source, matrix: NDArray[Any], names: tuple[str, ...]) -> dict[str, NDArray[Any]]:
    distinct_count = len(set(names))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or distinct_count != len(names):
        raise source.error(
            f"the array has the shape {matrix.shape}, not {counted(distinct_count, 'column')}",
            f"List one name for each column in {source.option('names')}.",
        )
    return dict(zip(names, matrix.T, strict=True))


def _load_npy(source: Source, content: bytes) -> NDArray[Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _check_npy_header(source, content)
            return npy_format.read_array(io.BytesIO(content), allow_pickle=False)
    except (ValueError, TypeError, LookupError, OverflowError, SyntaxError, TokenError, RecursionError):
        raise source.error("the .npy file is damaged or cut short", "Save it again.") from None


def _check_npy_header(source: Source, content: bytes) -> None:
    """Check the type and the size that the header states, because NumPy would allocate that size unchecked."""
    stream = io.BytesIO(content)
    version = npy_format.read_magic(stream)
    if version == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise source.error(
            "the array holds pickled Python objects, and reading them could run code", "Save an array of floats."
        )
    size = math.prod(shape)
    source.check_limit(size, MAX_CELLS, "numbers")
    if not 0 <= size * dtype.itemsize <= len(content):
        raise ValueError(shape)
