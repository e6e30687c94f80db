"""A stand-in for t that reveals when untraced code will switch."""

import math
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

# NumPy's functions that are followed: the method for t as the first operand, and for t as the second.
_METHODS = {
    "add": ("__add__", "__add__"),
    "subtract": ("__sub__", "__rsub__"),
    "multiply": ("__mul__", "__mul__"),
    "less": ("__lt__", "__gt__"),
    "greater": ("__gt__", "__lt__"),
    "less_equal": ("__le__", "__ge__"),
    "greater_equal": ("__ge__", "__le__"),
    "divide": ("__truediv__",),
    "floor_divide": ("__floordiv__",),
    "remainder": ("__mod__",),
    "absolute": ("__abs__",),
    "floor": ("__floor__",),
    "ceil": ("__ceil__",),
}


def _comparison(compare: Callable[[float, Any], Any]) -> Callable[["SwitchTracer", Any], Any]:
    def method(self: "SwitchTracer", other: Any) -> Any:
        for level in np.ravel(other).tolist() if isinstance(other, np.ndarray) else [other]:
            if isinstance(level, Real):
                self.plus(level, -1).note(0)
        return compare(float(self), other)

    return method


class SwitchTracer(float):
    """The value at `time` of something linear in t. Comparing or rounding it notes in `events` when that changes.

    Arithmetic that is not linear gives a plain float.
    """

    slope: float
    time: float
    events: list[float]

    def __new__(cls, value: float, slope: float, time: float, events: list[float]) -> "SwitchTracer":
        self = super().__new__(cls, value)
        self.slope, self.time, self.events = slope, time, events
        return self

    def note(self, *levels: float) -> None:
        """Record the times at which the value reaches each level."""
        if self.slope:
            self.events.extend(self.time + (level - float(self)) / self.slope for level in levels)

    def plus(self, other: Any, sign: int) -> Any:
        if not isinstance(other, Real):
            return float(self) + sign * other
        return self._like(float(self) + sign * float(other), self.slope + sign * getattr(other, "slope", 0))

    def _like(self, value: float, slope: float) -> "SwitchTracer":
        return SwitchTracer(value, slope, self.time, self.events)

    __lt__, __le__, __gt__, __ge__ = map(_comparison, (operator.lt, operator.le, operator.gt, operator.ge))

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        names, place = _METHODS.get(function.__name__, ()), int(operands[0] is not self)
        if method == "__call__" and place < len(names) and not options:
            return getattr(self, names[place])(*operands[:place], *operands[place + 1 :])
        plain = (float(each) if isinstance(each, SwitchTracer) else each for each in operands)
        return getattr(function, method)(*plain, **options)

    def __add__(self, other: Any) -> Any:
        return self.plus(other, 1)

    def __sub__(self, other: Any) -> Any:
        return self.plus(other, -1)

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __neg__(self) -> "SwitchTracer":
        return self._like(-float(self), -self.slope)

    def __abs__(self) -> "SwitchTracer":
        return -self if self < 0 else self

    def __mul__(self, other: Any) -> Any:
        return self._like(float(self) * other, self.slope * other) if _constant(other) else float(self) * other

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Any:
        return self._like(float(self) / other, self.slope / other) if _constant(other) else float(self) / other

    def __floor__(self) -> int:
        below = math.floor(float(self))
        self.note(below, below + 1)
        return below

    def __ceil__(self) -> int:
        return -math.floor(-self)

    def __int__(self) -> int:
        return math.ceil(self) if self < 0 else math.floor(self)

    def __floordiv__(self, other: Any) -> Any:
        return float(math.floor(self / other)) if _constant(other) else float(self) // other

    def __mod__(self, other: Any) -> Any:
        return self - other * (self // other)


def _constant(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, SwitchTracer)
