"""Reading the arrays of a NetCDF-3 file, in the classic or the 64-bit offset format, with SciPy."""

import io
import warnings
from collections.abc import Collection
from functools import partial
from typing import Any

from scipy.io import netcdf_file

from fsmcli.data.conventions import CfDecoder, as_text
from fsmcli.data.names import normalize
from fsmcli.data.source import MAX_CELLS, Source
from fsmcli.data.variables import REAL_DTYPE_KINDS, Variable
from fsmcli.hints import Floats


class _FileWithoutGlobalAttributes(netcdf_file):  # type: ignore[misc]
    """SciPy makes each global attribute a member of its reader, so that one called `mode` or `fp` would break it."""

    def _read_gatt_array(self) -> None:
        self._read_att_array()


def read_netcdf3(source: Source, content: bytes, text_names: Collection[str]) -> dict[str, Variable]:
    """Return the numeric variables of the file by name, and those of text that `text_names` lists."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with _FileWithoutGlobalAttributes(io.BytesIO(content)) as file:
                variables = [
                    _as_variable(source, name, stored)
                    for name, stored in file.variables.items()
                    if stored.data.dtype.kind in REAL_DTYPE_KINDS or normalize(_decode_name(name)) in text_names
                ]
    except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, SyntaxError) as error:
        raise source.error("the NetCDF-3 file is damaged or cut short", "Copy it or write it again.") from error
    return {variable.name: variable for variable in variables}


def _as_variable(source: Source, raw_name: str, stored: Any) -> Variable:
    name = _decode_name(raw_name)
    dimensions = tuple(map(_decode_name, stored.dimensions))
    if stored.data.dtype.kind not in REAL_DTYPE_KINDS:
        return Variable.from_texts(name, stored.data, dimensions)
    attribute = stored._attributes.get
    decoder = CfDecoder(source, name, attribute, has_default_fill=True, is_coordinate=dimensions == (name,))
    return Variable(
        name=name,
        shape=stored.data.shape,
        dimensions=dimensions,
        read=partial(_read_values, decoder, stored.data),
        units=as_text(attribute("units")),
        calendar=as_text(attribute("calendar")),
    )


def _decode_name(name: str) -> str:
    """NetCDF's names are in UTF-8, but SciPy reads and writes them as Latin-1."""
    try:
        return name.encode("latin-1").decode()
    except UnicodeDecodeError:
        return name


def _read_values(decoder: CfDecoder, stored: Any) -> Floats:
    decoder.source.check_limit(stored.size, MAX_CELLS, "numbers in one array")
    return decoder.decode(stored)
