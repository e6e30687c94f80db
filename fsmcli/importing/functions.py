"""The operators and functions of MathML, written with those of a spec. PEtab's formulas use most of the same names."""

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

from fsmcli.errors import bad_input
from fsmcli.importing.algebra import (
    ONE,
    ZERO,
    call,
    chained,
    first_that_holds,
    is_call,
    negative,
    product,
    quotient,
    total,
)
from fsmcli.spec.expressions import Node, Number

_COMPARISONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_SAME_NAME = ("abs", "exp", "sqrt", "sign", "floor", "log2", "log10", *_RECIPROCALS.values())
_LARGEST_FACTORIAL = 170
"""The next one overflows."""

_ONE = range(1, 2)
_TWO = range(2, 3)
_SOME = range(1, sys.maxsize)
_ANY = range(sys.maxsize)


def _over(function: str, argument: Node) -> Node:
    return quotient(ONE, call(function, argument))


def _of_reciprocal(function: str, argument: Node) -> Node:
    return call(function, quotient(ONE, argument))


def _logarithm(base: Node, argument: Node) -> Node:
    if base == Number(10):
        return call("log10", argument)
    if base == Number(2):
        return call("log2", argument)
    return quotient(call("log", argument), call("log", base))


def _root(degree: Node, argument: Node) -> Node:
    if degree == Number(2):
        return call("sqrt", argument)
    return call("**", argument, quotient(ONE, degree))


def _factorial(argument: Node) -> Node:
    if isinstance(argument, Number) and argument.value in range(_LARGEST_FACTORIAL + 1):
        return Number(float(math.factorial(int(argument.value))))
    return call("factorial", argument)


def _whole_quotient(dividend: Node, divisor: Node) -> Node:
    """MathML rounds towards 0."""
    ratio = quotient(dividend, divisor)
    return call("where", call("<", ratio, ZERO), call("ceil", ratio), call("floor", ratio))


def _remainder(dividend: Node, divisor: Node) -> Node:
    return total([dividend, negative(product([divisor, _whole_quotient(dividend, divisor)]))])


def _extreme(function: str, *arguments: Node) -> Node:
    if len(arguments) == 1:
        return arguments[0]
    return call(function, *arguments)


def _truth(node: Node) -> Node:
    """1 for any value but 0."""
    if is_call(node, "and", "or", "not", *_COMPARISONS.values()) or node in (ZERO, ONE):
        return node
    return call("!=", node, ZERO)


def _logical(operator: str, of_none: Node, *operands: Node) -> Node:
    if not operands:
        return of_none
    return chained(operator, list(map(_truth, operands)))


def _comparison(operator: str, *operands: Node) -> Node:
    return _logical("and", ONE, *(call(operator, left, right) for left, right in pairwise(operands)))


def _piecewise(*parts: Node) -> Node:
    """Values and their conditions take turns. Where no condition holds and no last value follows, it is undefined."""
    otherwise: Node = Number(math.nan)
    if len(parts) % 2:
        otherwise = parts[-1]
    return first_that_holds(parts[1::2], parts[:-1:2], otherwise)


_FUNCTIONS: dict[str, tuple[range, Callable[..., Node]]] = {
    **{name: (_ONE, partial(call, name)) for name in _SAME_NAME},
    **{f"arc{name}": (_ONE, partial(call, f"a{name}")) for name in _RECIPROCALS.values()},
    **{name: (_ONE, partial(_over, other)) for name, other in _RECIPROCALS.items()},
    **{f"arc{name}": (_ONE, partial(_of_reciprocal, f"a{other}")) for name, other in _RECIPROCALS.items()},
    **{name: (_SOME, partial(_comparison, operator)) for name, operator in _COMPARISONS.items()},
    "ln": (_ONE, partial(call, "log")),
    "log": (_TWO, _logarithm),
    "root": (_TWO, _root),
    "power": (_TWO, partial(call, "**")),
    "divide": (_TWO, quotient),
    "ceiling": (_ONE, partial(call, "ceil")),
    "factorial": (_ONE, _factorial),
    "quotient": (_TWO, _whole_quotient),
    "rem": (_TWO, _remainder),
    "min": (_SOME, partial(_extreme, "min")),
    "max": (_SOME, partial(_extreme, "max")),
    "and": (_ANY, partial(_logical, "and", ONE)),
    "or": (_ANY, partial(_logical, "or", ZERO)),
    "xor": (_ANY, partial(_logical, "!=", ZERO)),
    "not": (_ONE, partial(call, "not")),
    "implies": (_TWO, lambda premise, conclusion: call("or", call("not", premise), conclusion)),
    "piecewise": (_SOME, _piecewise),
}
"""The numbers of arguments that each function takes, and what builds its tree."""


def apply(function: str, arguments: Sequence[Node]) -> Node:
    """The tree of a function of MathML. The base of `log` and the degree of `root` come first."""
    if function not in _FUNCTIONS:
        raise bad_input("", f"the function {function!r} cannot be translated", "Write the formula without it.")
    counts, build = _FUNCTIONS[function]
    if len(arguments) not in counts:
        raise bad_input("", f"{function} cannot take {len(arguments)} arguments", "Correct the formula.")
    return build(*arguments)
