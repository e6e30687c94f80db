"""numba's type for a pointer to a structure of `layout.py`, whose fields it reads and writes as attributes."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate

from fsmcli.hints import Floats, Ints
from fsmcli.solvers.compiled.kernel.primitives import VECTOR
from fsmcli.solvers.compiled.layout import Structure, Vectors

_FIELD_TYPES = {
    int: types.int64,
    float: types.float64,
    Ints: types.CPointer(types.int64),
    Floats: types.CPointer(types.float64),
    Vectors: types.CPointer(VECTOR),
}


class StructurePointer(types.Type):  # type: ignore[misc]
    """The address of a `Structure` of one class."""

    def __init__(self, structure: type[Structure]) -> None:
        self.structure = structure
        super().__init__(structure.__name__)

    def field_type(self, name: str) -> Any:
        return _FIELD_TYPES[self.structure.__annotations__[name]]

    def field_address(self, context: Any, builder: Any, pointer: Any, name: str) -> Any:
        address = builder.gep(pointer, [ir.IntType(64)(getattr(self.structure, name).offset)], inbounds=True)
        return builder.bitcast(address, context.get_value_type(self.field_type(name)).as_pointer())


extending.register_model(StructurePointer)(extending.models.OpaqueModel)


@extending.infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = StructurePointer

    def generic_resolve(self, pointer_type: StructurePointer, name: str) -> Any:
        return pointer_type.field_type(name)


def _read_field(context: Any, builder: Any, pointer_type: StructurePointer, pointer: Any, name: str) -> Any:
    return builder.load(pointer_type.field_address(context, builder, pointer, name))


def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    pointer_type, value_type = signature.args
    pointer, value = arguments
    value = context.cast(builder, value, value_type, pointer_type.field_type(name))
    builder.store(value, pointer_type.field_address(context, builder, pointer, name))


extending.lower_getattr_generic(StructurePointer)(_read_field)
extending.lower_setattr_generic(StructurePointer)(_write_field)
