"""Stand-ins for the functions of NumPy and `math` that would stop a symbol on its way through a user's code."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import casadi as ca
import numpy as np

from fsmcli.model.functions import OPERATIONS

_CONSTRUCTORS = ("array", "asarray", "zeros", "ones", "empty", "full", "eye")
_ALIASES = {"fabs": "abs", "absolute": "abs", "power": "pow", "fmax": "max", "fmin": "min"}
# NumPy's functions of these names reduce an array, or take other arguments.
_UNLIKE_IN_NUMPY = ("min", "max", "heaviside")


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
        arrays = [_as_array(argument) for argument in arguments]
        if all(array.dtype != object for array in arrays):
            return numeric(*arguments)
        result = np.empty(np.broadcast_shapes(*(array.shape for array in arrays)), dtype=object)
        arrays = [np.broadcast_to(array, result.shape) for array in arrays]
        for index in np.ndindex(result.shape):
            result[index] = ca.SX(symbolic(*(_operand(array[index]) for array in arrays)))
        return result[()]

    return function


def _operand(entry: Any) -> Any:
    return entry if isinstance(entry, ca.SX) else ca.DM(float(entry))


def _as_array(value: Any) -> Any:
    if not isinstance(value, ca.SX):
        return np.asarray(value)
    entries = np.empty(value.numel(), dtype=object)
    for i, entry in enumerate(ca.vertsplit(ca.vec(value))):
        entries[i] = entry
    return entries.reshape(()) if value.is_scalar() else entries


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
