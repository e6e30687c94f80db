"""The value of an expression of plain numbers, for checks that come before a model is built."""

import math
import operator
from collections.abc import Callable, Mapping

from fsmcli.spec.expressions import CONSTANTS, FUNCTIONS, Name, Node, Number


def _sign(x: float) -> float:
    if x > 0:
        return 1.0
    if x < 0:
        return -1.0
    return 0.0


def _heaviside(x: float) -> float:
    if x > 0:
        return 1.0
    if x == 0:
        return 0.5
    return 0.0


_OPERATIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in FUNCTIONS if hasattr(math, name)},
    **{f"arc{name}": getattr(math, f"a{name}") for name in ("sin", "cos", "tan", "tan2")},
    "min": min,
    "minimum": min,
    "max": max,
    "maximum": max,
    "abs": abs,
    "factorial": lambda x: math.gamma(x + 1),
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
    "sign": _sign,
    "heaviside": _heaviside,
    "clip": lambda a, low, high: min(max(a, low), high),
}


def evaluate(node: Node, values: Mapping[str, float] = CONSTANTS) -> float | None:
    """The value of the expression, or NaN if the value is undefined.

    The result is None if the expression needs a grid, or a name that is not in `values`.
    """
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
        # The branch that is not taken may be undefined, so it is not evaluated.
        condition, if_true, if_false = node.args
        if _value(condition, values):
            return _value(if_true, values)
        return _value(if_false, values)
    operation = _OPERATIONS[node.function]
    arguments = [_value(argument, values) for argument in node.args]
    return float(operation(*arguments))
