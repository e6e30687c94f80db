"""The formulas of an SBML model as trees of expressions, with the model's own functions written out."""

import math
from collections.abc import Container, Iterator, Mapping
from typing import Any

import libsbml

from fsmcli.errors import InputError, bad_input
from fsmcli.importing import limits
from fsmcli.importing.algebra import ONE, TIME, ZERO, call, negative, product, quotient, total
from fsmcli.importing.functions import apply
from fsmcli.importing.network import rate_key
from fsmcli.importing.place import Place
from fsmcli.spec.expressions import Name, Node, Number, check_size
from fsmcli.spec.limits import EXPRESSION_DEPTH

Locals = Mapping[str, Node]
"""What the arguments of a function, or the local parameters of a reaction, stand for."""

_CONSTANTS: dict[int, Node] = {
    libsbml.AST_CONSTANT_E: call("exp", ONE),
    libsbml.AST_CONSTANT_PI: Number(math.pi),
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_NAME_AVOGADRO: Number(6.02214179e23),  # SBML fixes this value, which is that of 2006.
}
_OPERATOR_NAMES = {libsbml.AST_DIVIDE: "divide", libsbml.AST_POWER: "power"}


def _children(node: Any) -> list[Any]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


def _number(node: Any) -> Node:
    if node.getType() == libsbml.AST_RATIONAL:
        return quotient(Number(float(node.getNumerator())), Number(float(node.getDenominator())))
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
        # libSBML's own product of the two parts is not the nearest number.
        digits, _, exponent = repr(node.getMantissa()).partition("e")
        return Number(float(f"{digits}e{int(exponent or 0) + node.getExponent()}"))
    return Number(float(node.getValue()))


class MathReader:
    """Translates the MathML of one model, within one limit on the terms of all its formulas."""

    def __init__(self, model: Any, known: Container[str]) -> None:
        self._functions = {definition.getId(): definition for definition in model.getListOfFunctionDefinitions()}
        self._known = known
        self._calls: list[str] = []
        self._terms = 0
        self._place = Place("")
        self.differentiated: dict[str, Place] = {}
        """The arguments of rateOf."""

    def read(self, math_node: Any, place: Place, local: Locals | None = None) -> Node:
        self._place = place
        with place.blamed():
            tree = self._node(math_node, local or {}, 0)
            self._count(check_size(tree))
        return tree

    def _count(self, terms: int) -> None:
        self._terms += terms
        if self._terms > limits.TERMS:
            cause = f"with its functions written out, the model has more than {limits.TERMS:,} terms"
            raise bad_input("", cause, "Give repeated parts an assignment rule of their own.")

    def _node(self, node: Any, local: Locals, depth: int) -> Node:
        if depth > EXPRESSION_DEPTH:
            cause = f"the formula is nested more than {EXPRESSION_DEPTH} deep"
            raise bad_input("", cause, "Give some of its parts an assignment rule of their own.")
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return _number(node)
        if kind == libsbml.AST_NAME:
            return self._name(node.getName(), local)
        if kind in (libsbml.AST_PLUS, libsbml.AST_MINUS):
            return total(self._signed_terms(node, local, depth))
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise delay_error("the function delay()")
        arguments = [self._node(operand, local, depth + 1) for operand in _operands(node)]
        if kind == libsbml.AST_TIMES:
            return product(arguments)
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            return self._rate_of(arguments)
        if kind == libsbml.AST_FUNCTION and not arguments and node.getName() not in self._functions:
            return self._name(node.getName(), local)  # Some published models put a bare name into <apply>.
        if kind == libsbml.AST_FUNCTION:
            return self._written_out(node.getName(), arguments, depth)
        if kind == libsbml.AST_CSYMBOL_FUNCTION:
            raise bad_input("", f"the symbol {node.getName()!r} cannot be translated", "Write the formula without it.")
        return apply(_OPERATOR_NAMES.get(kind) or str(node.getName()), arguments)

    def _name(self, name: str, local: Locals) -> Node:
        if name in local:
            return local[name]
        if name not in self._known:
            raise bad_input("", f"the formula names {name!r}, which the model does not define", "Correct the name.")
        return Name(name)

    def _signed_terms(self, node: Any, local: Locals, depth: int) -> Iterator[Node]:
        """The terms of a sum or a difference. Those that it starts with, and sums within sums, join the same level."""
        pending = [node]
        subtracted = [False]
        while pending:
            current = pending.pop()
            operands = _children(current)
            if subtracted.pop():
                yield negative(self._node(current, local, depth + 1))
            elif current.getType() == libsbml.AST_PLUS:
                pending += reversed(operands)
                subtracted += [False] * len(operands)
            elif current.getType() != libsbml.AST_MINUS:
                yield self._node(current, local, depth + 1)
            elif len(operands) in (1, 2):
                pending += reversed(operands)
                subtracted += [True, False][: len(operands)]
            else:
                raise bad_input("", f"minus cannot take {len(operands)} arguments", "Correct the formula.")

    def _rate_of(self, arguments: list[Node]) -> Node:
        match arguments:
            case [Name(name)] if Name(name) != TIME:
                self.differentiated.setdefault(name, self._place)
                return Name(rate_key(name))
        raise bad_input("", "rateOf takes one name", "Correct the formula.")

    def _written_out(self, name: str, arguments: list[Node], depth: int) -> Node:
        definition = self._functions.get(name)
        if definition is None or definition.getBody() is None:
            raise bad_input("", f"the function {name!r} has no definition", "Add one, or correct the name.")
        if name in self._calls:
            raise bad_input("", f"the function {name!r} calls itself", "SBML allows no recursion.")
        count = definition.getNumArguments()
        if len(arguments) != count:
            raise bad_input("", f"the function {name!r} takes {count} arguments, not {len(arguments)}", "Correct it.")
        local = {definition.getArgument(index).getName(): argument for index, argument in enumerate(arguments)}
        self._calls.append(name)
        body = self._node(definition.getBody(), local, depth + 1)
        self._calls.pop()
        self._count(check_size(body))
        return body


def _operands(node: Any) -> list[Any]:
    """The children. A product within a product joins it, and so does a piecewise that is the last resort of another."""
    operands = _children(node)
    if node.getType() == libsbml.AST_FUNCTION_PIECEWISE:
        while len(operands) % 2 and operands[-1].getType() == libsbml.AST_FUNCTION_PIECEWISE:
            operands += _children(operands.pop())
    if node.getType() != libsbml.AST_TIMES:
        return operands
    factors = []
    while operands:
        last = operands.pop()
        if last.getType() == libsbml.AST_TIMES:
            operands += _children(last)
        else:
            factors.append(last)
    return factors[::-1]


def delay_error(what: str) -> InputError:
    fix = "fsm solves no delay equations. A chain of first-order steps can stand in for a delay."
    return bad_input("", f"{what} cannot be translated", fix)
