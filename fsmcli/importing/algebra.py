"""Building and rewriting the trees of expressions. Their names are those of the source until the spec is written."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

from fsmcli.spec.expressions import Call, Name, Node, Number

ZERO = Number(0.0)
ONE = Number(1.0)
TIME = Name("(time)")
"""No identifier has brackets, so the model may have a `t` or a `time` of its own."""

_LONGEST_CHAIN = 32
"""More operands or pieces than this are split in halves, which keeps the tree shallow."""


def call(function: str, *arguments: Node) -> Node:
    return Call(function, arguments)


def is_call(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


def negative(node: Node) -> Node:
    if isinstance(node, Number):
        return Number(-node.value + 0.0)
    if isinstance(node, Call) and node.function == "neg":
        return node.args[0]
    return call("neg", node)


def total(terms: Iterable[Node]) -> Node:
    return _joined("+", terms, ZERO)


def product(factors: Iterable[Node]) -> Node:
    return _joined("*", factors, ONE)


def quotient(numerator: Node, denominator: Node) -> Node:
    if denominator == ONE:
        return numerator
    return call("/", numerator, denominator)


def _joined(operator: str, operands: Iterable[Node], neutral: Node) -> Node:
    kept = [operand for operand in operands if operand != neutral]
    if not kept:
        return neutral
    if len(kept) == 1:
        return kept[0]
    return call(operator, *kept)


def chained(operator: str, operands: Sequence[Node]) -> Node:
    """An associative operator of two arguments, applied to one or more."""
    if len(operands) <= _LONGEST_CHAIN:
        return reduce(lambda left, right: call(operator, left, right), operands)
    half = len(operands) // 2
    return call(operator, chained(operator, operands[:half]), chained(operator, operands[half:]))


def first_that_holds(conditions: Sequence[Node], values: Sequence[Node], otherwise: Node) -> Node:
    """The value of the first condition that holds."""
    if len(conditions) > _LONGEST_CHAIN:
        half = len(conditions) // 2
        early = first_that_holds(conditions[: half - 1], values[: half - 1], values[half - 1])
        late = first_that_holds(conditions[half:], values[half:], otherwise)
        return call("where", chained("or", conditions[:half]), early, late)
    result = otherwise
    for condition, value in zip(reversed(conditions), reversed(values), strict=True):
        result = call("where", condition, value, result)
    return result


def substitute(node: Node, values: Mapping[str, Node]) -> Node:
    """The tree with these names replaced, all at once."""
    if isinstance(node, Name):
        return values.get(node.name, node)
    if isinstance(node, Call):
        return Call(node.function, tuple(substitute(argument, values) for argument in node.args))
    return node
