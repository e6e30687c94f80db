"""Expressions evaluated over named CasADi values."""

from collections.abc import Mapping

import casadi as ca

from fsmcli.errors import bad_input
from fsmcli.model.compiled import Symbolic
from fsmcli.model.functions import CONSTANTS, OPERATIONS, Operations
from fsmcli.model.overflow import Operand, operate, plain
from fsmcli.spec.expressions import Call, Name, Node, Number, parse


class Scope:
    """The values that names stand for, over which an expression's syntax tree becomes a CasADi graph.

    Each `define` is built once, however often it is used. In every method, `key` is the dotted key at which the
    expression stands in the spec, and serves only for messages.
    """

    def __init__(
        self, values: Mapping[str, Symbolic], defines: Mapping[str, str], operations: Operations = OPERATIONS
    ) -> None:
        self.values: dict[str, Operand] = dict(values)
        self.defines = defines
        self._operations = operations

    def evaluate(self, key: str, text: str) -> Symbolic:
        """The graph of the expression `text`."""
        return self.node(key, parse(text))

    def node(self, key: str, node: Node) -> Symbolic:
        """The graph of a syntax tree."""
        return plain(self._operand(key, node))

    def _operand(self, key: str, node: Node) -> Operand:
        if isinstance(node, Number):
            return ca.DM(node.value)
        if isinstance(node, Name):
            if node.name not in self.values:
                self.values[node.name] = self.lookup(key, node.name)
            return self.values[node.name]
        return self.call(key, node)

    def lookup(self, key: str, name: str) -> Operand:
        """The graph of a name that has no value yet."""
        if name in self.defines:
            return self._operand(f"model.define.{name}", parse(self.defines[name]))
        if name in CONSTANTS:
            return ca.DM(CONSTANTS[name])
        raise bad_input(key, f"'{name}' has no value here", "Use parameters, coordinates and t.")

    def call(self, key: str, call: Call) -> Operand:
        """The graph of an operator or a function, applied to its arguments."""
        operands = [self._operand(key, argument) for argument in call.args]
        arguments = [plain(operand) for operand in operands]
        if call.function == "index":
            return _entry(key, *arguments)
        if call.function not in self._operations:
            raise bad_input(key, f"{call.function}() cannot be used here", "Write the expression without it.")
        vector_lengths = sorted({argument.numel() for argument in arguments} - {1})
        if len(vector_lengths) > 1:
            cause = f"vectors of lengths {vector_lengths[0]} and {vector_lengths[1]} are combined"
            raise bad_input(key, cause, "Pick entries, as in x[0].")
        return operate(call.function, self._operations[call.function], operands)


def broadcast(value: Symbolic, size: int) -> Symbolic:
    """A dense column of `size` entries, from a scalar or from a column of that size."""
    if size != 1 and value.numel() == 1:
        value = ca.repmat(value, size, 1)
    return dense(value)


def dense(value: Symbolic) -> Symbolic:
    """`ca.densify`, whose call alone is slow."""
    return value if value.is_dense() else ca.densify(value)


def _entry(key: str, vector: Symbolic, position: Symbolic) -> Symbolic:
    index = int(position)
    size = vector.numel()
    if not 0 <= index < size:
        raise bad_input(key, f"there is no entry [{index}]", f"Use an index from 0 to {size - 1}.")
    return vector[index]
