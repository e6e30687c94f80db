"""SIMD vectors for numba, so that a sum over a sparse row of any length stays in registers.

The number of lanes is the length of a tuple, which numba knows at compile time. LLVM maps the vector
onto whatever registers the processor has. Nothing here checks bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

_FUSE = ("contract",)

intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes({count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, _vector(lanes.count))


def _vector(count: int) -> Any:
    return ir.VectorType(ir.DoubleType(), count)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset], inbounds=True)


def _splat(builder: Any, value: Any, count: int) -> Any:
    empty = ir.Constant(_vector(count), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), count), None))


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """array[index] of a flat array, without the test for a negative index."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments))

    return array.dtype(array, types.intp), build


@intrinsic
def zeros(_: Any, width: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(_vector(len(width)), None)

    return Lanes(len(width))(width), build


@intrinsic
def load(_: Any, width: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[1:])
        return builder.load(builder.bitcast(address, _vector(len(width)).as_pointer()), align=8)

    return Lanes(len(width))(width, array, types.intp), build


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        builder.store(arguments[2], builder.bitcast(address, _vector(lanes.count).as_pointer()), align=8)

    return types.void(array, types.intp, lanes), build


@intrinsic
def add_product(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor · lanes, where the factor is a number or lanes."""
    spread = not isinstance(factor, Lanes)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left = _splat(builder, arguments[1], lanes.count) if spread else arguments[1]
        return builder.fadd(arguments[0], builder.fmul(left, arguments[2], flags=_FUSE), flags=_FUSE)

    return lanes(total, types.float64 if spread else factor, lanes), build
