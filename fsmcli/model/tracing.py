"""Symbols that pass through a user's code as numbers do, and stand-ins for the functions that would stop them."""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any

import casadi as ca
import numpy as np

from fsmcli.model.functions import OPERATIONS

_CONSTRUCTORS = ("array", "asarray", "zeros", "ones", "empty", "full", "eye")
_ALIASES = {"fabs": "abs", "absolute": "abs", "power": "pow", "fmax": "max", "fmin": "min"}
# NumPy's functions of these names reduce an array, or take other arguments.
_UNLIKE_IN_NUMPY = ("min", "max", "heaviside")


def _apply(operation: Callable[..., Any], *operands: Any) -> "Traced":
    values = (each.graph if isinstance(each, Traced) else ca.DM(float(each)) for each in operands)
    return Traced(ca.SX(operation(*values)))


def _method(operation: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: "Traced", *others: Any) -> Any:
        if any(isinstance(other, np.ndarray) for other in others):
            return NotImplemented  # the array then applies the operator to each of its entries
        return _apply(operation, self, *others)

    return method


def _both_ways(operation: Callable[[Any, Any], Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _method(operation), _method(lambda right, left: operation(left, right))


class Traced:
    """A scalar symbol that NumPy holds as an object. CasADi's own would turn arrays into its matrices."""

    def __init__(self, graph: ca.SX) -> None:
        self.graph = graph

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)
    __floordiv__, __rfloordiv__ = _both_ways(lambda left, right: ca.floor(left / right))
    __mod__, __rmod__ = _both_ways(OPERATIONS["mod"])
    __pow__, __rpow__ = _both_ways(OPERATIONS["pow"])
    __and__, __rand__ = _both_ways(ca.logic_and)
    __or__, __ror__ = _both_ways(ca.logic_or)
    __lt__, __gt__ = _both_ways(ca.lt)
    __le__, __ge__ = _both_ways(ca.le)
    __eq__, __ne__ = _method(ca.eq), _method(ca.ne)
    __neg__, __pos__, __abs__ = _method(operator.neg), _method(ca.SX), _method(ca.fabs)
    sqrt = _method(OPERATIONS["sqrt"])  # np.linalg.norm asks for it

    def __bool__(self) -> bool:
        raise TypeError("a symbol is neither true nor false")


@contextmanager
def no_conversions() -> Iterator[None]:
    """CasADi turns a symbol into the float NaN, which a comparison would swallow. Make that an error."""

    def convert(value: ca.SX) -> float:
        if not value.is_constant():
            raise TypeError("a symbol is not a number")
        return float(original(value))

    original, ca.SX.__float__ = ca.SX.__float__, convert
    try:
        yield
    finally:
        ca.SX.__float__ = original


@contextmanager
def symbolic_library(namespace: dict[str, Any]) -> Iterator[None]:
    """Put the stand-ins into a module's namespace, under whichever names it has imported the originals."""
    own: dict[int, Any] = {}
    for module, functions in ((np, _numpy_functions()), (math, _elementwise(math))):
        own[id(module)] = _Library(module, functions)
        own |= {id(getattr(module, name)): function for name, function in functions.items()}
    builtins = {name: _extreme(name) for name in ("min", "max") if name not in namespace}
    replaced = {name: value for name, value in namespace.items() if id(value) in own}
    namespace.update(builtins | {name: own[id(value)] for name, value in replaced.items()})
    try:
        yield
    finally:
        namespace.update(replaced)
        for name in builtins:
            del namespace[name]


class _Library:
    """A module with some functions replaced."""

    def __init__(self, module: ModuleType, functions: dict[str, Callable[..., Any]]) -> None:
        self._module = module
        vars(self).update(functions)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def _numpy_functions() -> dict[str, Callable[..., Any]]:
    functions = {name: each for name, each in _elementwise(np).items() if name not in _UNLIKE_IN_NUMPY}
    return functions | {name: _holding_symbols(getattr(np, name)) for name in _CONSTRUCTORS}


def _elementwise(module: ModuleType) -> dict[str, Callable[..., Any]]:
    names = (name for name in (*OPERATIONS, *_ALIASES) if hasattr(module, name))
    return {name: _either(getattr(module, name), OPERATIONS[_ALIASES.get(name, name)]) for name in names}


def _either(numeric: Callable[..., Any], symbolic: Callable[..., Any]) -> Callable[..., Any]:
    """`numeric` on numbers; `symbolic`, entry by entry, on whatever may hold a symbol."""

    def function(*arguments: Any) -> Any:
        if all(np.asarray(argument).dtype != object for argument in arguments):
            return numeric(*arguments)
        return np.frompyfunc(partial(_apply, symbolic), len(arguments), 1)(*arguments)

    return function


def _holding_symbols(constructor: Callable[..., Any]) -> Callable[..., Any]:
    """An array that would be of floats is made of objects, so that symbols can be put into it."""

    def construct(*arguments: Any, dtype: Any = None) -> Any:
        array = constructor(*arguments, dtype=None if dtype in (float, np.float64) else dtype)
        return array.astype(object if dtype in (float, np.float64) or array.dtype == float else array.dtype, copy=False)

    return construct


def _extreme(name: str) -> Callable[..., Any]:
    """The built-in min or max, of several arguments or of one sequence."""
    pick = _either({"min": min, "max": max}[name], OPERATIONS[name])
    return lambda *arguments: pick(*(arguments if len(arguments) > 1 else arguments[0]))
