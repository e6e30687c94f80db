"""What the kernel needs beyond plain numba: arithmetic on SIMD vectors, pointers, and calls by address.

Each intrinsic is called with the types of its arguments, and returns its signature and a function that emits LLVM code.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba import extending, types

from fsmcli.solvers.compiled.layout import LANES
from fsmcli.solvers.lanes import ALLOW_FUSING, Lanes, broadcast, intrinsic

VECTOR = Lanes(LANES)
Vector = Any
"""A value of the numba type VECTOR. It has +, −, ×, / and abs, also with a number on one side."""

EPSILON = 2.0**-52

_Function = TypeVar("_Function", bound=Callable[..., Any])
_FIRST_LANE = ir.IntType(32)(0)


def kernel(function: _Function) -> _Function:
    """Mark a function as part of the kernel. It needs nothing of Python or numba when it runs."""
    options = {"_nrt": False, "no_rewrites": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiled: _Function = numba.njit(error_model="numpy", **options)(function)
    return compiled


def _as_vector(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    return broadcast(builder, value, LANES)


def _define_operator(operations: tuple[Any, Any], instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = [_as_vector(builder, argument) for argument in arguments]
        return getattr(builder, instruction)(*operands, flags=ALLOW_FUSING)

    def infer(context: Any) -> Any:
        return lambda left, right: VECTOR if VECTOR in (left, right) else None

    for operation in operations:
        extending.type_callable(operation)(infer)
        for operand_types in ((Lanes, Lanes), (Lanes, types.float64), (types.float64, Lanes)):
            extending.lower_builtin(operation, *operand_types)(emit)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv, operator.itruediv), "fdiv")


@intrinsic
def filled(_: Any, value: Any) -> Any:
    """A vector with this number in every lane."""
    return VECTOR(types.float64), lambda context, builder, signature, arguments: _as_vector(builder, arguments[0])


@intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    """|vector| in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits_type = ir.VectorType(ir.IntType(64), LANES)
        without_sign = builder.and_(builder.bitcast(arguments[0], bits_type), bits_type([2**63 - 1] * LANES))
        return builder.bitcast(without_sign, arguments[0].type)

    return VECTOR(VECTOR), emit


def _select(comparison: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, *arguments), *arguments)

    return VECTOR(VECTOR, VECTOR), emit


@intrinsic
def larger(_: Any, first: Any, second: Any) -> Any:
    """The maximum in each lane. Where either is NaN it is the second."""
    return _select(">")


@intrinsic
def smaller(_: Any, first: Any, second: Any) -> Any:
    """The minimum in each lane. Where either is NaN it is the second."""
    return _select("<")


@intrinsic
def unless_reached(_: Any, level: Any, value: Any) -> Any:
    """In each lane, `level` while `value` is below it, and otherwise 0."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_below = builder.fcmp_ordered(">", *arguments)
        return builder.select(is_below, arguments[0], ir.Constant(arguments[0].type, None))

    return VECTOR(VECTOR, VECTOR), emit


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """One number of a vector."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(VECTOR, types.int64), emit


@intrinsic
def with_first_lane(_: Any, vector: Any, value: Any) -> Any:
    """The vector with another number in lane 0, which in the first vector of a row is the state's."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.insert_element(*arguments, _FIRST_LANE)

    return VECTOR(VECTOR, types.float64), emit


@intrinsic
def as_numbers(_: Any, vectors: Any) -> Any:
    """A pointer to vectors, as a pointer to their numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(vectors), emit


@intrinsic
def starting_at(_: Any, pointer: Any, index: Any) -> Any:
    """pointer[index:]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], arguments[1:])

    return pointer(pointer, types.int64), emit


@intrinsic
def call(_: Any, address: Any, first: Any, second: Any, third: Any, results: Any) -> Any:
    """Call the machine code at `address` with four pointers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = arguments[1:]
        function_type = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), pointers)

    return types.void(types.int64, first, second, third, results), emit


@kernel
def largest_lane(vector: Vector) -> float:
    largest: float = lane(vector, 0)
    for index in range(1, LANES):
        largest = max(largest, lane(vector, index))
    return largest


@kernel
def is_finite(vector: Vector) -> bool:
    total = 0.0
    for index in range(LANES):
        total += lane(vector, index)
    return total - total == 0
