"""The denominators of a right-hand side whose zeros are poles, which no solution can cross."""

import casadi as ca

from fsmcli.model.compiled import Symbolic

_DIVISIONS = {ca.OP_DIV, ca.OP_INV}
_RATIONAL = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_SQ, ca.OP_TWICE, *_DIVISIONS}
_NO_STATES: frozenset[int] = frozenset()


def pole_denominators(rates: Symbolic, state: Symbolic) -> list[Symbolic]:
    """The denominators of the quotients that are rational in the states of their denominator, as x / (K + x) is.

    The others, such as x / (1 − exp(−x)) and sin(x) / x, often have a limit where they divide by 0.
    """
    function = ca.Function("rates", [ca.vertcat(*ca.symvar(rates), ca.SX(0, 1))], [rates])
    if _DIVISIONS.isdisjoint(map(function.instruction_id, range(function.n_instructions()))):
        return []
    # For each node: the states on which it depends, and those on which it does not depend rationally.
    states = {hash(symbol): frozenset([hash(symbol)]) for symbol in ca.vertsplit(state)}
    irrational: dict[int, frozenset[int]] = {}
    denominators = {}
    for node in ca.vertsplit(function.instructions_sx()):
        operands = [hash(node.dep(index)) for index in range(node.n_dep())]
        if not operands:
            continue
        key = hash(node)
        states[key] = _NO_STATES.union(*(states.get(operand, ()) for operand in operands))
        irrational[key] = states[key]
        if node.op() in _RATIONAL:
            irrational[key] = _NO_STATES.union(*(irrational.get(operand, ()) for operand in operands))
        below = states.get(operands[-1])
        if node.op() in _DIVISIONS and below and below.isdisjoint(irrational[key]):
            denominators[operands[-1]] = node.dep(len(operands) - 1)
    return list(denominators.values())
