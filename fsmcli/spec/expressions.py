"""The parser of users' expressions. It builds a tree of known operations and runs nothing."""

import math
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

from fsmcli.errors import InputError, Problem, suggest
from fsmcli.spec import limits


@dataclass(frozen=True, slots=True)
class Number:
    value: float


@dataclass(frozen=True, slots=True)
class Name:
    name: str


@dataclass(frozen=True, slots=True)
class Call:
    """A function of `FUNCTIONS`, `index`, or an operator: `+ * / ** neg < <= > >= == != and or not`.

    `+` and `*` take any number of arguments, and a − b is `+`(a, `neg` b).
    """

    function: str
    args: tuple["Node", ...]


Node = Number | Name | Call

CONSTANTS = {"pi": math.pi, "e": math.e}
KEYWORDS = ("and", "or", "not")
NAME = re.compile(r"(?![⁰¹²³⁴-⁹])[^\W\d](?:(?![⁰¹²³⁴-⁹])[\w\u0300-\u036f])*")
"""A letter or underscore, then letters, digits and accents. A raised digit is a power."""

GRID_OPERATORS = ("dx", "dy", "dxx", "dyy", "laplacian", "shift")
_UNARY = (
    *("exp", "log", "ln", "log10", "log2", "log1p", "expm1", "sqrt", "abs", "sign", "floor", "ceil"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "heaviside"),
)
FUNCTIONS: dict[str, range] = {
    **dict.fromkeys((*_UNARY, *GRID_OPERATORS), range(1, 2)),
    **dict.fromkeys(("mod", "atan2", "arctan2", "pow", "hypot"), range(2, 3)),
    **dict.fromkeys(("min", "max", "minimum", "maximum"), range(2, sys.maxsize)),
    **dict.fromkeys(("clip", "where"), range(3, 4)),
    "shift": range(2, 4),
}
"""The numbers of arguments that each function takes."""

_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME.pattern}|\*\*|[<>=!]=|\S")
_TYPESET = str.maketrans(
    dict.fromkeys("−–‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
)
_RAISED = re.compile("⁻?[⁰¹²³⁴-⁹]+")
_LOWER = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_PRECEDENCE = {
    "or": _OR,
    "and": _AND,
    "+": _SUM,
    "-": _SUM,
    "*": _PRODUCT,
    "/": _PRODUCT,
    "**": _POWER,
    "^": _POWER,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
}
_END = ""
_ADVICE = {
    "=": "Write only the right-hand side, or compare with '=='.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(…) for a magnitude.",
    "!": "Write 'not'.",
    "%": "Write mod(a, b), or a fraction in place of a percentage: 0.1 for 10%.",
    ",": "Write decimals with a point, as in 0.5.",
    ".": "Call functions by their bare names: exp(x), not np.exp(x).",
    "if": "Write where(condition, a, b).",
    "[": "Group with round brackets.",
    "{": "Group with round brackets.",
    ")": "Check that the brackets pair up.",
}


@lru_cache(maxsize=2**14)
def parse(text: str) -> Node:
    """The tree of an expression. The problem in an InputError has no key: the caller knows it."""
    tree = _Parser(text).whole()
    _check_size(tree)
    return tree


def walk(node: Node) -> Iterator[Node]:
    """Every node of a tree, parents first and from left to right."""
    pending = [node]
    while pending:
        yield (current := pending.pop())
        if isinstance(current, Call):
            pending.extend(reversed(current.args))


def names(node: Node) -> frozenset[str]:
    """The plain names in a tree, without those of functions."""
    return frozenset(part.name for part in walk(node) if isinstance(part, Name))


def _error(cause: str, fix: str = "") -> InputError:
    return InputError(Problem(cause, fix))


def _too_deep() -> InputError:
    return _error(
        f"the expression is nested more than {limits.EXPRESSION_DEPTH} deep", "Name some of its parts in model.define."
    )


def _too_long() -> InputError:
    return _error(
        f"the expression has more than {limits.EXPRESSION_TERMS:,} terms", "Name its repeated parts in model.define."
    )


def _check_size(tree: Node) -> None:
    """Count level by level: a chained comparison shares its operands, so the text is no measure."""
    level, terms = [tree], 0
    for _ in range(limits.EXPRESSION_DEPTH):
        terms += len(level)
        if terms > limits.EXPRESSION_TERMS:
            raise _too_long()
        level = [arg for node in level if isinstance(node, Call) for arg in node.args]
        if not level:
            return
    raise _too_deep()


def _negative(node: Node) -> Node:
    return Number(-node.value) if isinstance(node, Number) else Call("neg", (node,))


def _is_whole(node: Node) -> bool:
    return isinstance(node, Number) and node.value.is_integer()


def _is_number(token: str) -> bool:
    return "0" <= token.removeprefix(".")[:1] <= "9"


def _is_name(token: str) -> bool:
    return token not in KEYWORDS and NAME.fullmatch(token) is not None


class _Parser:
    """Precedence climbing, with Python's precedences."""

    def __init__(self, text: str) -> None:
        text = _RAISED.sub(lambda power: f"^({power[0].translate(_LOWER)})", text.translate(_TYPESET))
        found = islice(_TOKEN.finditer(text), 2 * limits.EXPRESSION_TERMS)
        self.tokens = [*(token[0] for token in found), _END]
        self.position = 0
        self.depth = 0
        if len(self.tokens) > 2 * limits.EXPRESSION_TERMS:
            raise _too_long()

    @property
    def next(self) -> str:
        return self.tokens[self.position]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, token: str) -> bool:
        found = self.next == token
        self.position += found
        return found

    def expect(self, token: str) -> None:
        if self.accept(token):
            return
        if self.next == _END:
            raise _error(f"a closing '{token}' is missing", _ADVICE[")"])
        if self.next not in _ADVICE and (self.next == "(" or _is_number(self.next) or _is_name(self.next)):
            before = self.tokens[self.position - 1]
            raise _error(
                f"an operator is missing between '{before}' and '{self.next}'",
                f"For a product, write '{before} * {self.next}'.",
            )
        raise self.unexpected()

    def unexpected(self) -> InputError:
        before = " ".join(self.tokens[max(self.position - 4, 0) : self.position])
        if self.next == _END:
            cause = f"the expression ends after '{before}'" if before else "the expression is empty"
            return _error(cause, "Add a number or a name.")
        fix = _ADVICE.get(self.next, "Use numbers, names, functions and + - * / ^ < > ==.")
        return _error(f"unexpected {self.next!r} " + (f"after '{before}'" if before else "at the start"), fix)

    def whole(self) -> Node:
        tree = self.expression()
        self.expect(_END)
        return tree

    def expression(self, above: int = 0) -> Node:
        """The longest expression whose operators all bind tighter than `above`."""
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise _too_deep()
        left = self.operand()
        while (level := _PRECEDENCE.get(self.next, 0)) > above:
            left = self.operation(left, level)
        self.depth -= 1
        return left

    def operation(self, left: Node, level: int) -> Node:
        operands = [left]
        if level == _SUM:
            while self.next in ("+", "-"):
                sign, term = self.take(), self.expression(level)
                operands.append(term if sign == "+" else _negative(term))
            return Call("+", tuple(operands))
        if self.next == "*":
            while self.accept("*"):
                operands.append(self.expression(level))
            return Call("*", tuple(operands))
        operator, right = self.take(), self.expression(_SIGN if level == _POWER else level)
        result = Call("**" if level == _POWER else operator, (left, right))
        while level == _COMPARISON and _PRECEDENCE.get(self.next) == level:
            left, operator, right = right, self.take(), self.expression(level)
            result = Call("and", (result, Call(operator, (left, right))))
        return result

    def operand(self) -> Node:
        if self.accept("-"):
            return _negative(self.expression(_SIGN))
        if self.accept("+"):
            return self.expression(_SIGN)
        if self.accept("not"):
            return Call("not", (self.expression(_NOT),))
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if _is_number(self.next):
            if math.isinf(value := float(self.take())):
                raise _error("a number is above 1e308, the largest there is", "Change the units.")
            return Number(value)
        if not _is_name(self.next):
            raise self.unexpected()
        name = self.take()
        if self.accept("("):
            return self.call(name)
        return self.index(name) if self.accept("[") else Name(name)

    def index(self, name: str) -> Node:
        position = self.expression()
        self.expect("]")
        if not (isinstance(position, Number) and _is_whole(position) and position.value >= 0):
            raise _error(f"the index of '{name}' is not a whole number from 0", f"Write it as in {name}[0].")
        return Call("index", (Name(name), position))

    def call(self, function: str) -> Node:
        if function not in FUNCTIONS:
            product = f"If it is a value, write '{function}' alone, or '{function} * (…)' for a product."
            raise _error(f"unknown function '{function}'", f"{suggest(function, FUNCTIONS)} {product}")
        args = [self.expression()]
        while self.accept(","):
            args.append(self.expression())
        self.expect(")")
        if len(args) not in (arity := FUNCTIONS[function]):
            wanted = " or ".join(map(str, arity)) if len(arity) <= 2 else f"{arity.start} or more"
            plural = "" if wanted == "1" else "s"
            raise _error(f"{function} takes {wanted} argument{plural}, not {len(args)}", "Check the commas.")
        if function == "shift" and not all(map(_is_whole, args[1:])):
            raise _error("shift moves by whole numbers of nodes", "Write it as in shift(u, -1).")
        return Call(function, tuple(args))
