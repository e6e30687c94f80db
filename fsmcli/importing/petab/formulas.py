"""The parser of PEtab's mathematical expressions. It builds a tree of known operations and runs nothing."""

import math
import re
from collections.abc import Callable

from fsmcli.data.source import quote
from fsmcli.errors import InputError, bad_input
from fsmcli.importing.algebra import ONE, ZERO, call, negative, product, quotient, total
from fsmcli.importing.functions import apply
from fsmcli.spec.expressions import Node, Number, check_size
from fsmcli.spec.limits import EXPRESSION_DEPTH

IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{NUMBER.pattern}|{IDENTIFIER.pattern}|\*\*|&&|\|\||[<>=!]=|\S")
_END = ""
_LITERALS: dict[str, Node] = {"true": ONE, "false": ZERO, "inf": Number(math.inf)}
_LOGICAL = {"&&": "and", "||": "or"}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_MATHML_NAMES = {
    "pow": "power",
    "ceil": "ceiling",
    **{f"a{name}{suffix}": f"arc{name}{suffix}" for name in ("sin", "cos", "tan") for suffix in ("", "h")},
}
"""Version 1 left the grammar to SymPy, so its names and its `**` are read too."""


def parse_formula(text: str, resolve: Callable[[str], Node]) -> Node:
    """The tree of a formula. `resolve` gives what a name stands for, or refuses it."""
    tree = _Parser(text, resolve).whole_text()
    check_size(tree)
    return tree


def _function(name: str, arguments: list[Node]) -> Node:
    name = name.lower()
    if name == "log" and len(arguments) == 1:
        name = "ln"
    elif name == "log":
        arguments = arguments[::-1]  # PEtab gives the base last.
    return apply(_MATHML_NAMES.get(name, name), arguments)


class _Parser:
    """A recursive-descent parser, with a method for each level of precedence in the specification of PEtab 2.

    Unlike in a spec, `&&` and `||` share a level, `!` binds as a sign does, and comparisons form no chains.
    """

    def __init__(self, text: str, resolve: Callable[[str], Node]) -> None:
        self._tokens = [_END, *reversed(_TOKEN.findall(text))]
        self._resolve = resolve
        self._depth = 0

    def whole_text(self) -> Node:
        tree = self._logical()
        if self._tokens[-1] != _END:
            raise self._unexpected()
        return tree

    def _accept(self, *tokens: str) -> str:
        """Take the next token and return it if it is one of these. Otherwise the result is empty."""
        if self._tokens[-1] in tokens:
            return self._tokens.pop()
        return ""

    def _unexpected(self) -> InputError:
        fix = "Write numbers with a decimal point, and put an operator between any two values."
        if self._tokens[-1] == _END:
            return bad_input("", "the formula is empty or ends too early", "Complete it, and close its brackets.")
        return bad_input("", f"the formula has an unexpected {quote(self._tokens[-1])}", fix)

    def _logical(self) -> Node:
        tree = self._comparison()
        while operator := self._accept(*_LOGICAL):
            tree = apply(_LOGICAL[operator], [tree, self._comparison()])
        return tree

    def _comparison(self) -> Node:
        tree = self._sum()
        while operator := self._accept(*_COMPARISONS):
            tree = call(operator, tree, self._sum())
        return tree

    def _sum(self) -> Node:
        terms = [self._product()]
        while sign := self._accept("+", "-"):
            term = self._product()
            terms.append(negative(term) if sign == "-" else term)
        return total(terms)

    def _product(self) -> Node:
        factors = [self._signed()]
        while operator := self._accept("*", "/"):
            if operator == "*":
                factors.append(self._signed())
            else:
                factors = [quotient(product(factors), self._signed())]
        return product(factors)

    def _signed(self) -> Node:
        """Every nested construct passes through here."""
        self._depth += 1
        if self._depth > EXPRESSION_DEPTH:
            raise bad_input("", f"the formula is nested more than {EXPRESSION_DEPTH} deep", "Simplify it.")
        if self._accept("-"):
            tree = negative(self._signed())
        elif self._accept("+"):
            tree = self._signed()
        elif self._accept("!"):
            tree = call("not", self._signed())
        else:
            tree = self._operand()
            if self._accept("^", "**"):
                tree = call("**", tree, self._signed())
        self._depth -= 1
        return tree

    def _operand(self) -> Node:
        if self._accept("("):
            tree = self._logical()
            self._close()
            return tree
        if NUMBER.fullmatch(self._tokens[-1]):
            return Number(float(self._tokens.pop()))
        if not IDENTIFIER.fullmatch(self._tokens[-1]):
            raise self._unexpected()
        name = self._tokens.pop()
        if not self._accept("("):
            return _LITERALS.get(name.lower()) or self._resolve(name)
        arguments = [self._logical()]
        while self._accept(","):
            arguments.append(self._logical())
        self._close()
        return _function(name, arguments)

    def _close(self) -> None:
        if not self._accept(")"):
            raise self._unexpected()
