"""Expressions evaluated over named CasADi values."""

from collections.abc import Mapping

import casadi as ca

from fsmcli.errors import bad_input
from fsmcli.model.compiled import Symbolic
from fsmcli.model.functions import CONSTANTS, OPERATIONS, Operations
from fsmcli.spec.expressions import Call, Name, Node, Number, parse


class Scope:
    """The values that names stand for. Each `define` is built once, however often it is used."""

    def __init__(
        self, values: Mapping[str, Symbolic], defines: Mapping[str, str], operations: Operations = OPERATIONS
    ) -> None:
        self.values = dict(values)
        self.defines, self._operations = defines, operations

    def evaluate(self, key: str, text: str) -> Symbolic:
        """The expression `text`, which stands at `key` in the spec."""
        return self.node(key, parse(text))

    def node(self, key: str, node: Node) -> Symbolic:
        if isinstance(node, Number):
            return ca.DM(node.value)
        if isinstance(node, Name):
            if node.name not in self.values:
                self.values[node.name] = self.lookup(key, node.name)
            return self.values[node.name]
        return self.call(key, node)

    def lookup(self, key: str, name: str) -> Symbolic:
        if name in self.defines:
            return self.evaluate(f"model.define.{name}", self.defines[name])
        if name in CONSTANTS:
            return ca.DM(CONSTANTS[name])
        raise bad_input(key, f"'{name}' has no value here", "Use parameters, coordinates and t.")

    def call(self, key: str, call: Call) -> Symbolic:
        arguments = [self.node(key, argument) for argument in call.args]
        if call.function == "index":
            return _entry(key, *arguments)
        if call.function not in self._operations:
            raise bad_input(key, f"{call.function}() cannot be used here", "Write the expression without it.")
        if len(sizes := sorted({argument.numel() for argument in arguments} - {1})) > 1:
            cause = f"vectors of lengths {sizes[0]} and {sizes[1]} are combined"
            raise bad_input(key, cause, "Pick entries, as in x[0].")
        return self._operations[call.function](*arguments)


def broadcast(value: Symbolic, size: int) -> Symbolic:
    """A dense column of `size` entries."""
    return ca.densify(ca.repmat(value, size, 1) if value.numel() == 1 else value)


def _entry(key: str, vector: Symbolic, position: Symbolic) -> Symbolic:
    index, size = int(position), vector.numel()
    if not 0 <= index < size:
        raise bad_input(key, f"there is no entry [{index}]", f"Use an index from 0 to {size - 1}.")
    return vector[index]
