"""The names and formulas of an imported model as a spec writes them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping

from fsmcli.importing.algebra import TIME
from fsmcli.spec.checks.names import TIME_NAMES
from fsmcli.spec.expressions import Call, Name, Node, Number, check_size
from fsmcli.spec.tokens import KEYWORDS

_RESERVED = (*TIME_NAMES, *KEYWORDS, "equilibrate", "events", "inputs")
"""The last three are keys of a condition, which stand beside the names that it sets."""
_IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_LARGEST_WHOLE = 1e15

# The levels of precedence of spec/expressions.py, from the loosest to the tightest.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_LEVELS = {
    "or": _OR,
    "and": _AND,
    "not": _NOT,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    "+": _SUM,
    "*": _PRODUCT,
    "/": _PRODUCT,
    "neg": _SIGN,
    "**": _POWER,
}


def number_text(value: float) -> str:
    """The shortest text that reads back as the same finite number."""
    if value.is_integer() and abs(value) < _LARGEST_WHOLE:
        return str(int(value))
    return repr(value)


def distinct_names(wishes: Mapping[str, str], reserved: Iterable[str]) -> dict[str, str]:
    """A different identifier for each key, as near to its wish as can be. Keys that wish for themselves come first."""
    taken = set(reserved)
    given = {
        key: key for key, wish in wishes.items() if key == wish and key not in taken and _IDENTIFIER.fullmatch(key)
    }
    taken.update(given)
    for key, wish in wishes.items():
        if key in given:
            continue
        name = re.sub(r"[^A-Za-z0-9_]", "_", wish)
        if not _IDENTIFIER.fullmatch(name):
            name = f"_{name}"
        while name in taken:
            name += "_"
        taken.add(name)
        given[key] = name
    return given


class Spelling:
    """The spec's name for each key of a model. A local parameter keeps its own, if nothing else has that name."""

    def __init__(self, keys: Iterable[str], aliases: Mapping[str, str]) -> None:
        """`aliases` holds the names that the user has chosen for some keys."""
        short = {key: key.rpartition(".")[2] for key in keys}
        counts = Counter(short.values())
        wishes = {key: aliases.get(key, name if counts[name] == 1 else key) for key, name in short.items()}
        self._names = distinct_names(wishes, _RESERVED)
        self._has_pi = "pi" not in self._names.values()
        self._names[TIME.name] = "t"

    def name(self, key: str) -> str:
        return self._names[key]

    def formula(self, tree: Node) -> str:
        """The text of a tree, with no more brackets than it needs."""
        check_size(tree)
        return self._text(tree)

    def _text(self, node: Node, least: int = _OR) -> str:
        """The text is in brackets if its outermost operator binds less tightly than the level `least`."""
        if _level(node) < least:
            return f"({self._text(node)})"
        if isinstance(node, Name):
            return self._names[node.name]
        if isinstance(node, Number):
            return self._number(node.value)
        return self._operation(node)

    def _number(self, value: float) -> str:
        if math.isnan(value):
            return "0 / 0"
        if math.isinf(value):
            return f"{math.copysign(1, value):g} / 0"
        if value == math.pi and self._has_pi:
            return "pi"
        return number_text(value)

    def _operation(self, node: Call) -> str:
        first, *others = node.args
        level = _level(node)
        if level == _ATOM:
            return f"{node.function}({', '.join(map(self._text, node.args))})"
        if level == _SIGN:
            return f"-{self._text(first, _POWER)}"
        if level == _NOT:
            return f"not {self._text(first, _ATOM)}"
        if level == _POWER:
            return f"{self._text(first, _ATOM)}^{self._text(others[0], _ATOM)}"
        if level == _SUM:
            return self._leading_term(first) + "".join(map(self._later_term, others))
        # A comparison is bracketed on its left too, since a < b < c would be a chain.
        operands = [self._text(first, level + (level == _COMPARISON))]
        operands += (self._text(other, level + 1) for other in others)
        return f" {node.function} ".join(operands)

    def _leading_term(self, term: Node) -> str:
        match term:
            case Call("neg", (negated,)) if _level(negated) == _PRODUCT:
                return f"-{self._text(negated)}"
        return self._text(term, _SUM)

    def _later_term(self, term: Node) -> str:
        match term:
            case Call("neg", (negated,)):
                return f" - {self._text(negated, _PRODUCT)}"
            case Number(value) if value < 0:
                return f" - {self._text(Number(-value), _PRODUCT)}"
        return f" + {self._text(term, _PRODUCT)}"


def _level(node: Node) -> int:
    if isinstance(node, Call):
        return _LEVELS.get(node.function, _ATOM)
    if isinstance(node, Number) and not math.isfinite(node.value):
        return _PRODUCT
    if isinstance(node, Number) and node.value < 0:
        return _SIGN
    return _ATOM
