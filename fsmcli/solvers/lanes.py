"""SIMD vectors for numba, so that a sum over a sparse row of any length stays in registers.

The number of lanes is the length of a tuple, which numba knows at compile time. LLVM maps the vector
onto whatever registers the processor has. Nothing here checks bounds.

Each operation is a numba intrinsic: it is called with the types of its arguments, and returns its signature and a
function that emits its LLVM code.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

# This flag lets LLVM fuse a multiplication with an addition, and allows no other change of the arithmetic.
ALLOW_FUSING = ("contract",)
# The arrays are only known to be aligned to one double.
_ALIGNMENT = 8

intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


class Lanes(types.Type):  # type: ignore[misc]
    """numba's type for a vector of `count` doubles."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes({count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, _vector_type(lanes.count))


def _vector_type(count: int) -> Any:
    return ir.VectorType(ir.DoubleType(), count)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    """The address of an element of a contiguous array."""
    structure = context.make_array(array_type)(context, builder, array)
    return builder.gep(structure.data, [offset], inbounds=True)


def broadcast(builder: Any, value: Any, count: int) -> Any:
    """A vector with `value` in every lane."""
    undefined = ir.Constant(_vector_type(count), ir.Undefined)
    in_first_lane = builder.insert_element(undefined, value, ir.IntType(32)(0))
    all_from_first_lane = ir.Constant(ir.VectorType(ir.IntType(32), count), None)
    return builder.shuffle_vector(in_first_lane, undefined, all_from_first_lane)


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """array[index] of a flat array, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments))

    return array.dtype(array, types.intp), emit


@intrinsic
def zeros(_: Any, width: Any) -> Any:
    """A vector of len(width) zeros."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(_vector_type(len(width)), None)

    return Lanes(len(width))(width), emit


@intrinsic
def load(_: Any, width: Any, array: Any, offset: Any) -> Any:
    """The vector array.flat[offset : offset + len(width)]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[1:])
        pointer = builder.bitcast(address, _vector_type(len(width)).as_pointer())
        return builder.load(pointer, align=_ALIGNMENT)

    return Lanes(len(width))(width, array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Write a vector to array.flat, from `offset` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        pointer = builder.bitcast(address, _vector_type(lanes.count).as_pointer())
        builder.store(arguments[2], pointer, align=_ALIGNMENT)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def add_product(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor · lanes, where the factor is a number or a vector."""
    factor_is_vector = isinstance(factor, Lanes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total_value, factor_value, lanes_value = arguments
        if not factor_is_vector:
            factor_value = broadcast(builder, factor_value, lanes.count)
        product = builder.fmul(factor_value, lanes_value, flags=ALLOW_FUSING)
        return builder.fadd(total_value, product, flags=ALLOW_FUSING)

    factor_type = factor if factor_is_vector else types.float64
    return lanes(total, factor_type, lanes), emit
