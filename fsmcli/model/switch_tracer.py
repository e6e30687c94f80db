"""A stand-in for t that reveals when untraced code will switch."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

# NumPy's functions that are followed, and the method that each calls when the tracer is its first operand.
_METHOD_AS_FIRST_OPERAND = {
    "add": "__add__",
    "subtract": "__sub__",
    "multiply": "__mul__",
    "divide": "__truediv__",
    "floor_divide": "__floordiv__",
    "remainder": "__mod__",
    "absolute": "__abs__",
    "floor": "__floor__",
    "ceil": "__ceil__",
    "less": "__lt__",
    "greater": "__gt__",
    "less_equal": "__le__",
    "greater_equal": "__ge__",
    "equal": "__eq__",
}
_METHOD_AS_SECOND_OPERAND = {
    "add": "__add__",
    "subtract": "__rsub__",
    "multiply": "__mul__",
    "less": "__gt__",
    "greater": "__lt__",
    "less_equal": "__ge__",
    "greater_equal": "__le__",
    "equal": "__eq__",
}
# NumPy's functions from which a pulse or a smooth step is made, whose centre is where their argument is 0.
_CENTRED_AT_ZERO = ("square", "power", "exp", "tanh", "cosh", "arctan", "erf", "erfc", "expit")


@dataclass
class TimeTests:
    """What one call of the code, at `time`, has asked about t."""

    time: float
    events: list[float] = field(default_factory=list)
    """The times at which an outcome changes, or at which a pulse or a smooth step may have its centre."""
    has_equality: bool = False


def _comparison(compare: Callable[[float, Any], Any]) -> Callable[["SwitchTracer", Any], Any]:
    """A method that compares as a float does, and records when the two sides become equal."""

    def method(self: "SwitchTracer", other: Any) -> Any:
        levels = [other]
        if isinstance(other, np.ndarray):
            levels = np.ravel(other).tolist()
        for level in levels:
            if isinstance(level, Real):
                difference = self._add(level, sign=-1)
                difference._record_crossings(0)
        return compare(float(self), other)

    return method


class SwitchTracer(float):
    """The value at `tests.time` of a linear function of t, value + slope · (t − time), carried by operator overloading.

    Comparing or rounding it records in `tests` the times at which the outcome changes. All the tracers of one
    call share that record. Arithmetic that is not linear gives a plain float.
    """

    slope: float
    tests: TimeTests

    def __new__(cls, value: float, slope: float, tests: TimeTests) -> "SwitchTracer":
        self = super().__new__(cls, value)
        self.slope = slope
        self.tests = tests
        return self

    def _record_crossings(self, *levels: float) -> None:
        """Record the time at which the value reaches each level."""
        if self.slope:
            self.tests.events.extend(self.tests.time + (level - float(self)) / self.slope for level in levels)

    def _add(self, other: Any, sign: int) -> Any:
        """self + sign · other."""
        if not isinstance(other, Real):
            return float(self) + sign * other
        other_slope = getattr(other, "slope", 0)
        return self._derived(float(self) + sign * float(other), self.slope + sign * other_slope)

    def _derived(self, value: float, slope: float) -> "SwitchTracer":
        return SwitchTracer(value, slope, self.tests)

    __lt__ = _comparison(operator.lt)
    __le__ = _comparison(operator.le)
    __gt__ = _comparison(operator.gt)
    __ge__ = _comparison(operator.ge)

    __hash__ = float.__hash__

    def __eq__(self, other: Any) -> Any:
        if self.slope:
            self.tests.has_equality = True
        return float(self) == _untraced(other)

    def __ne__(self, other: Any) -> Any:
        return np.logical_not(self == other)

    def __pow__(self, other: Any, modulus: None = None) -> Any:
        self._record_crossings(0)
        return float(self) ** _untraced(other)

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if operands[0] is self:
            own_method = _METHOD_AS_FIRST_OPERAND.get(function.__name__)
            others = operands[1:]
        else:
            own_method = _METHOD_AS_SECOND_OPERAND.get(function.__name__)
            others = operands[:1]
        if own_method and method == "__call__" and not options:
            return getattr(self, own_method)(*others)
        if function.__name__ in _CENTRED_AT_ZERO:
            self._record_crossings(0)
        return getattr(function, method)(*map(_untraced, operands), **options)

    def __add__(self, other: Any) -> Any:
        return self._add(other, sign=1)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self._add(other, sign=-1)

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __neg__(self) -> "SwitchTracer":
        return self._derived(-float(self), -self.slope)

    def __abs__(self) -> "SwitchTracer":
        if self < 0:
            return -self
        return self

    def __mul__(self, other: Any) -> Any:
        if _is_constant(other):
            return self._derived(float(self) * other, self.slope * other)
        if isinstance(other, SwitchTracer):
            self._record_crossings(0)
        return float(self) * other

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        if _is_constant(other):
            return self._derived(float(self) / other, self.slope / other)
        return float(self) / other

    def __floor__(self) -> int:
        below = math.floor(float(self))
        self._record_crossings(below, below + 1)
        return below

    def __ceil__(self) -> int:
        return -math.floor(-self)

    def __int__(self) -> int:
        if self < 0:
            return math.ceil(self)
        return math.floor(self)

    def __floordiv__(self, other: Any) -> Any:
        if _is_constant(other):
            return float(math.floor(self / other))
        return float(self) // other

    def __mod__(self, other: Any) -> Any:
        return self - other * (self // other)


def _is_constant(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, SwitchTracer)


def _untraced(value: Any) -> Any:
    if isinstance(value, SwitchTracer):
        return float(value)
    return value
