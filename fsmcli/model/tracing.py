"""Symbols that pass through a user's code as numbers do, and stand-ins for the functions that would stop them."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any

import casadi as ca
import numpy as np

from fsmcli.model.compiled import Symbolic
from fsmcli.model.functions import OPERATIONS
from fsmcli.model.overflow import Exponential, LargeParameter, Operand, operate, plain

_Function = Callable[..., Any]

_ARRAY_CONSTRUCTORS = ("array", "asarray", "zeros", "ones", "empty", "full", "eye")
_OPERATION_BY_ALIAS = {"fabs": "abs", "absolute": "abs", "power": "pow", "fmax": "max", "fmin": "min"}
_DIFFERENT_IN_NUMPY = ("min", "max", "heaviside")
"""NumPy's functions of these names reduce an array, or take other arguments than ours."""
_BUILTIN_EXTREMES: dict[str, _Function] = {"min": min, "max": max}


def _apply(name: str, *operands: Any) -> "Traced":
    """Apply the operation that has this name in an expression to any mix of traced symbols and numbers."""
    return Traced(operate(name, OPERATIONS[name], [_as_operand(operand) for operand in operands]))


def _as_operand(operand: Any) -> Operand:
    if isinstance(operand, Traced):
        return operand.operand
    return ca.DM(float(operand))


def _method(operation: str | _Function) -> _Function:
    """The method for an operation of expressions, by its name, or for a function that is made of such operations."""

    def method(self: "Traced", *others: Any) -> Any:
        if any(isinstance(other, np.ndarray) for other in others):
            return NotImplemented  # The array then applies the operator to each of its entries.
        return _function(operation)(self, *others)

    return method


def _function(operation: str | _Function) -> _Function:
    if isinstance(operation, str):
        return partial(_apply, operation)
    return operation


def _method_and_reflection(operation: str | _Function) -> tuple[_Function, _Function]:
    """The methods for a symbol on the left of a binary operator, and for one on its right."""
    return _method(operation), _method(lambda right, left: _function(operation)(left, right))


class Traced:
    """A scalar symbol that records, by operator overloading, what is computed from it in a CasADi graph.

    NumPy holds it as an object. CasADi's own symbols would turn an array into one of CasADi's matrices.
    """

    def __init__(self, operand: Operand) -> None:
        self.graph: Symbolic = ca.SX(plain(operand))
        self.operand = operand if isinstance(operand, Exponential | LargeParameter) else self.graph

    __add__, __radd__ = _method_and_reflection("+")
    __sub__, __rsub__ = _method_and_reflection(lambda left, right: _apply("+", left, _apply("neg", right)))
    __mul__, __rmul__ = _method_and_reflection("*")
    __truediv__, __rtruediv__ = _method_and_reflection("/")
    __floordiv__, __rfloordiv__ = _method_and_reflection(lambda left, right: _apply("floor", left / right))
    __mod__, __rmod__ = _method_and_reflection("mod")
    __pow__, __rpow__ = _method_and_reflection("pow")
    __and__, __rand__ = _method_and_reflection("and")
    __or__, __ror__ = _method_and_reflection("or")
    __lt__, __gt__ = _method_and_reflection("<")
    __le__, __ge__ = _method_and_reflection("<=")
    __eq__ = _method("==")
    __ne__ = _method("!=")
    __neg__ = _method("neg")
    __pos__ = _method("+")
    __abs__ = _method("abs")
    sqrt = _method("sqrt")  # np.linalg.norm calls this method.

    def __bool__(self) -> bool:
        raise TypeError("a symbol is neither true nor false")


@contextmanager
def no_conversions() -> Iterator[None]:
    """CasADi turns a symbol into the float NaN, which a comparison would swallow. Make that an error."""
    original = ca.SX.__float__

    def convert(value: ca.SX) -> float:
        if not value.is_constant():
            raise TypeError("a symbol is not a number")
        return float(original(value))

    ca.SX.__float__ = convert
    try:
        yield
    finally:
        ca.SX.__float__ = original


@contextmanager
def symbolic_library(namespace: dict[str, Any]) -> Iterator[None]:
    """Put the stand-ins into a module's namespace, under whichever names it has imported the originals."""
    stand_ins = _stand_ins_by_id()
    originals = {name: value for name, value in namespace.items() if id(value) in stand_ins}
    shadowed_builtins = [name for name in _BUILTIN_EXTREMES if name not in namespace]
    for name in shadowed_builtins:
        namespace[name] = _extreme(name)
    for name, original in originals.items():
        namespace[name] = stand_ins[id(original)]
    try:
        yield
    finally:
        namespace.update(originals)
        for name in shadowed_builtins:
            del namespace[name]


class _PatchedModule:
    """A module with some functions replaced."""

    def __init__(self, module: ModuleType, functions: dict[str, _Function]) -> None:
        self._module = module
        vars(self).update(functions)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def _stand_ins_by_id() -> dict[int, Any]:
    """The stand-ins for NumPy, for `math` and for their functions, by the id of the original."""
    functions_by_module = {np: _numpy_stand_ins(), math: _elementwise_stand_ins(math)}
    stand_ins: dict[int, Any] = {}
    for module, functions in functions_by_module.items():
        stand_ins[id(module)] = _PatchedModule(module, functions)
        for name, function in functions.items():
            stand_ins[id(getattr(module, name))] = function
    return stand_ins


def _numpy_stand_ins() -> dict[str, _Function]:
    elementwise = _elementwise_stand_ins(np)
    functions = {name: function for name, function in elementwise.items() if name not in _DIFFERENT_IN_NUMPY}
    for name in _ARRAY_CONSTRUCTORS:
        functions[name] = _object_array_constructor(getattr(np, name))
    return functions


def _elementwise_stand_ins(module: ModuleType) -> dict[str, _Function]:
    functions = {}
    for name in (*OPERATIONS, *_OPERATION_BY_ALIAS):
        if hasattr(module, name):
            operation = _OPERATION_BY_ALIAS.get(name, name)
            functions[name] = _numeric_or_symbolic(getattr(module, name), operation)
    return functions


def _numeric_or_symbolic(numeric: _Function, symbolic: str) -> _Function:
    """`numeric` on numbers, and the operation named `symbolic`, entry by entry, on whatever may hold a symbol."""

    def function(*arguments: Any) -> Any:
        if all(np.asarray(argument).dtype != object for argument in arguments):
            return numeric(*arguments)
        elementwise = np.frompyfunc(partial(_apply, symbolic), len(arguments), 1)
        return elementwise(*arguments)

    return function


def _object_array_constructor(constructor: _Function) -> _Function:
    """An array that would be of floats is made of objects, so that symbols can be put into it."""

    def construct(*arguments: Any, dtype: Any = None) -> Any:
        asks_for_floats = dtype in (float, np.float64)
        if asks_for_floats:
            dtype = None
        array = constructor(*arguments, dtype=dtype)
        if asks_for_floats or array.dtype == float:
            return array.astype(object, copy=False)
        return array

    return construct


def _extreme(name: str) -> _Function:
    """The built-in min or max, of several arguments or of one sequence."""
    pick = _numeric_or_symbolic(_BUILTIN_EXTREMES[name], name)

    def extreme(*arguments: Any) -> Any:
        if len(arguments) > 1:
            return pick(*arguments)
        return pick(*arguments[0])

    return extreme
