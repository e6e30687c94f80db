"""The value of an expression of plain numbers, for checks that come before a model is built."""

import math
import operator
from collections.abc import Callable, Mapping

from fsmcli.spec.expressions import CONSTANTS, FUNCTIONS, Name, Node, Number

_OPERATIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in FUNCTIONS if hasattr(math, name)},
    **{f"arc{name}": getattr(math, f"a{name}") for name in ("sin", "cos", "tan", "tan2")},
    "min": min,
    "minimum": min,
    "max": max,
    "maximum": max,
    "abs": abs,
    "ln": math.log,
    "/": operator.truediv,
    "**": math.pow,
    "neg": operator.neg,
    "mod": operator.mod,
    "not": operator.not_,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "+": lambda *terms: sum(terms),
    "*": lambda *factors: math.prod(factors),
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
    "sign": lambda a: (a > 0) - (a < 0),
    "heaviside": lambda a: ((a > 0) + (a >= 0)) / 2,
    "clip": lambda a, low, high: min(max(a, low), high),
}


def evaluate(node: Node, values: Mapping[str, float] = CONSTANTS) -> float | None:
    """The value, NaN where it is undefined, or None if it needs a grid or a name outside `values`."""
    try:
        return _value(node, values)
    except KeyError:
        return None
    except (ArithmeticError, ValueError):
        return math.nan


def _value(node: Node, values: Mapping[str, float]) -> float:
    if isinstance(node, Number):
        return node.value
    if isinstance(node, Name):
        return values[node.name]
    if node.function == "where":
        condition, chosen, otherwise = node.args
        return _value(chosen if _value(condition, values) else otherwise, values)
    return float(_OPERATIONS[node.function](*[_value(arg, values) for arg in node.args]))
