"""What the attributes of a NetCDF or HDF5 array say about its values: which are missing, and how they are packed.

The rules are those of the NetCDF Users Guide (Attribute Conventions) and of the CF conventions (2.5.1 and 8.1).
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fsmcli.data.source import Source, counted, quote
from fsmcli.data.variables import REAL_DTYPE_KINDS, as_floats
from fsmcli.hints import Bools, Floats

_DEFAULT_FILL_OF_FLOATS = 9.969209968386869e36
_DEFAULT_FILL_BY_TYPE = {
    "i1": -(2**7) + 1,
    "i2": -(2**15) + 1,
    "i4": -(2**31) + 1,
    "i8": -(2**63) + 2,
    "u1": 2**8 - 1,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
}
_RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
_SEPARATORS = re.compile(r"[\s,;\[\]]+")


def default_integer_fill(dtype: np.dtype[Any]) -> int | None:
    """Return what NetCDF leaves in integers that were never written, or None for a type that is no integer."""
    return _DEFAULT_FILL_BY_TYPE.get(f"{dtype.kind}{dtype.itemsize}")


def as_text(value: object) -> str:
    """Return the text of an attribute, or "" if it is not text. NetCDF stores a string as an array of one text."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "OSU":
        parts = [as_text(part) for part in value.ravel().tolist()]
        is_array_of_characters = value.dtype == "S1"
        if is_array_of_characters:
            return "".join(part or " " for part in parts).strip()
        return " ".join(parts)
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return value.partition("\0")[0].strip()
    return ""


@dataclass(frozen=True)
class CfDecoder:
    """Decodes one stored array by the CF conventions: value = stored × scale_factor + add_offset, or NaN if missing."""

    source: Source
    name: str
    attribute: Callable[[str], Any]
    """Returns the attribute of the array with this name, or None."""
    has_default_fill: bool
    """Whether NetCDF's default fill marks a gap among integers. In a plain HDF5 file it is an ordinary number."""
    is_coordinate: bool

    def decode(self, stored: NDArray[Any]) -> Floats:
        """Return the values that the stored numbers stand for."""
        with np.errstate(all="ignore"):
            is_missing = self._is_default_fill(stored)
            if stored.dtype.kind == "i" and self._is_unsigned:
                stored = _view_as_unsigned(stored)
            for name in ("_FillValue", "missing_value"):
                is_missing |= self._equals_attribute(stored, name)
            is_missing |= self._is_beyond_fill(stored)
            values = self._unpack(stored)
            is_missing |= np.isnan(values)
            is_invalid = self._is_outside_range(stored, values, is_missing) & ~is_missing
        if is_invalid.any():
            count = counted(int(np.count_nonzero(is_invalid)), "value")
            self.source.note(f"took {count} outside the valid range of {quote(self.name)} for missing")
        return np.where(is_missing | is_invalid, np.nan, values)

    @property
    def _is_unsigned(self) -> bool:
        return as_text(self.attribute("_Unsigned")).lower() == "true"

    def _has_any(self, *names: str) -> bool:
        return any(self.attribute(name) is not None for name in names)

    def _is_default_fill(self, stored: NDArray[Any]) -> Bools:
        """Find the entries that were never written, in an array that states no fill value of its own."""
        fill = default_integer_fill(stored.dtype)
        if fill is None:
            return np.asarray(as_floats(stored) == _DEFAULT_FILL_OF_FLOATS)
        # Bytes have so few values that a file which says how to read them may need every one.
        uses_every_byte = stored.itemsize == 1 and (self._is_unsigned or self._has_any(*_RANGE_ATTRIBUTES))
        if not self.has_default_fill or uses_every_byte or self._has_any("_FillValue"):
            return np.zeros(stored.shape, dtype=bool)
        # The least value of a signed type lies beyond its default fill. In times, it is NumPy's NaT.
        is_fill = np.asarray(stored <= fill if fill < 0 else stored == fill)
        if is_fill.any():
            self.source.note(f"took {fill} in {quote(self.name)} for missing: it is NetCDF's default for _FillValue")
        return is_fill

    def _is_beyond_fill(self, stored: NDArray[Any]) -> Bools:
        """Find the least value of an integer type, where the fill is next to it.

        The Users Guide lets any fill end the valid range. Files in use rely on that only here, and break it elsewhere.
        """
        is_beyond = np.zeros(stored.shape, dtype=bool)
        fill = _as_numbers(self.attribute("_FillValue"))
        if stored.dtype.kind == "i" and fill is not None and default_integer_fill(stored.dtype) in fill:
            is_beyond = stored < fill[0]
        return is_beyond

    def _equals_attribute(self, stored: NDArray[Any], name: str) -> Bools:
        markers = _as_numbers(self.attribute(name))
        if markers is None:
            # A word such as "none" equals no number.
            return np.zeros(stored.shape, dtype=bool)
        if stored.dtype.kind == "f" and _is_single_precision(markers):
            # The writer may have put either 1e20 or its rounded form among values in double precision.
            stored = stored.astype(np.float32)
        return np.isin(stored, _like_stored(markers, stored))

    def _unpack(self, stored: NDArray[Any]) -> Floats:
        if self.is_coordinate and _is_single_precision(stored):
            # A time of 0.1 in single precision means 0.1, not 0.10000000149, so it is converted through text.
            stored = stored.astype(str)
        values = as_floats(stored)
        if self._has_any("scale_factor"):
            values *= self._numbers("scale_factor", 1).item()
        if self._has_any("add_offset"):
            values += self._numbers("add_offset", 1).item()
        return values

    def _is_outside_range(self, stored: NDArray[Any], values: Floats, is_missing: Bools) -> Bools:
        """Compare with the valid range, which the conventions give in stored numbers, before unpacking."""
        limits = self._limits()
        is_outside = _is_outside(stored, limits)
        is_packed = stored.dtype.kind in "iu" and self._has_any("scale_factor", "add_offset")
        has_float_limit = any(limit.dtype.kind == "f" for limit in limits.values())
        if not (is_packed and has_float_limit):
            return is_outside
        # Many files, NCEP's among them, break that rule: they give the range of the unpacked values, as floats.
        is_outside_unpacked = self._is_outside_unpacked_range(values, limits)
        if np.array_equal(is_outside[~is_missing], is_outside_unpacked[~is_missing]):
            return is_outside
        are_whole = all(limit == np.round(limit) for limit in limits.values())
        fits_stored = are_whole and is_outside[~is_missing].mean() < 0.5
        meaning = "stored integers" if fits_stored else "unpacked values"
        self.source.note(f"the valid range of {quote(self.name)} is in floats, and was applied to the {meaning}")
        return is_outside if fits_stored else is_outside_unpacked

    def _is_outside_unpacked_range(self, values: Floats, limits: dict[str, NDArray[Any]]) -> Bools:
        """Allow half a step of the packing, by which a value at a limit may have been rounded."""
        step = 1.0
        if self._has_any("scale_factor"):
            step = abs(self._numbers("scale_factor", 1).item())
        margins = {"min": -step / 2, "max": step / 2}
        return _is_outside(values, {side: as_floats(limit) + margins[side] for side, limit in limits.items()})

    def _limits(self) -> dict[str, NDArray[Any]]:
        """Return the limits that the file gives, under the keys "min" and "max", each in its own type."""
        if self._has_any("valid_range"):
            both = self._numbers("valid_range", 2)
            return {"min": both[:1], "max": both[1:]}
        return {side: self._numbers(f"valid_{side}", 1) for side in ("min", "max") if self._has_any(f"valid_{side}")}

    def _numbers(self, name: str, count: int) -> NDArray[Any]:
        numbers = _as_numbers(self.attribute(name))
        if numbers is None or numbers.size != count:
            cause = f"the attribute {name} of {quote(self.name)} is not {counted(count, 'number')}"
            raise self.source.error(cause, "Correct it, or remove it.")
        return numbers


def _as_numbers(value: object) -> NDArray[Any] | None:
    """Return an attribute as a vector of numbers, which may be written as text, or None if it is something else."""
    array = np.asarray(value)
    if array.dtype.kind in REAL_DTYPE_KINDS:
        return array.ravel()
    words = [word for word in _SEPARATORS.split(as_text(value)) if word]
    for dtype in (np.int64, np.float64):
        try:
            return np.array(words, dtype=dtype)
        except (ValueError, OverflowError):
            continue
    return None


def _is_outside(values: NDArray[Any], limits: dict[str, NDArray[Any]]) -> Bools:
    is_outside = np.zeros(values.shape, dtype=bool)
    if "min" in limits:
        is_outside |= values < _like_stored(limits["min"], values)[0]
    if "max" in limits:
        is_outside |= values > _like_stored(limits["max"], values)[0]
    return is_outside


def _like_stored(numbers: NDArray[Any], stored: NDArray[Any]) -> NDArray[Any]:
    """Round an attribute as the stored floats were rounded, or read it as unsigned as the stored integers are."""
    if stored.dtype.kind == "f":
        return numbers.astype(stored.dtype)
    if stored.dtype.kind == "u" and numbers.dtype.kind == "i" and numbers.itemsize == stored.itemsize:
        return _view_as_unsigned(numbers)
    return numbers


def _view_as_unsigned(integers: NDArray[Any]) -> NDArray[Any]:
    return integers.view(integers.dtype.str.replace("i", "u"))


def _is_single_precision(numbers: NDArray[Any]) -> bool:
    return numbers.dtype.kind == "f" and numbers.itemsize == 4
