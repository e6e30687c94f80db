"""The arguments of the smooth steps and pulses in a model, found in its graph.

A smooth expression can change suddenly only where some dimensionless argument passes quickly through values of order 1.
That is s in tanh(s) or exp(s), the ratio xⁿ / Kⁿ of the terms in the denominator of a Hill function, or s in the ramp
clip(s, 0, 1). Such an argument is far from 0 long before and after, so a few samples of it show where a step or a pulse
lies, however narrow it is.
"""

from collections import Counter
from collections.abc import Iterator

import casadi as ca
import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.compiled import Pointwise, Symbolic
from fsmcli.model.overflow import LARGE_EXPONENT
from fsmcli.model.switches import BENDS, graph_nodes
from fsmcli.model.symbols import Symbols

_STEP_FUNCTIONS = {ca.OP_TANH, ca.OP_ERF, ca.OP_ATAN, ca.OP_ASINH, ca.OP_EXP, ca.OP_EXPM1, ca.OP_COSH, ca.OP_SINH}
_POWERS = {ca.OP_POW, ca.OP_CONSTPOW}
_QUOTIENTS = {ca.OP_DIV, ca.OP_INV, *_POWERS}
_SUMS = {ca.OP_ADD, ca.OP_SUB, ca.OP_HYPOT}
_ARITHMETIC = {ca.OP_NEG, ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE, ca.OP_SQ, ca.OP_SQRT, *_SUMS}


class StepArguments:
    """The arguments of the steps and pulses in a right-hand side, as functions of (forcing, state, parameters)."""

    def __init__(self, symbols: Symbols, rate: Symbolic) -> None:
        arguments = list(_Finder(symbols).arguments(rate))
        of_time = [argument for argument in arguments if not symbols.depends(argument, symbols.state)]
        self.of_time = _function(symbols, of_time)
        """Those that depend on no state, if there are any."""
        self.along_run = _function(symbols, arguments) if len(arguments) > len(of_time) else None
        """All of them, if any depends on a state."""
        stacked = symbols.stack(*of_time)
        self._in_time_arguments = [symbols.depends(stacked, symbols.scalars[name]) for name in symbols.parameter_names]

    def key(self, parameters: Floats) -> bytes:
        """What `of_time` depends on, of the parameters."""
        return bytes(parameters[np.array(self._in_time_arguments, dtype=bool)])


def _function(symbols: Symbols, arguments: list[Symbolic]) -> Pointwise | None:
    if not arguments:
        return None
    return symbols.function(ca.densify(symbols.stack(*arguments)))


class _Finder:
    """Looks through a graph. A value in it *moves* if it depends on the time, an input or a state."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._moving = symbols.stack(symbols.forcing, symbols.state)
        self._moving_hashes = {hash(symbol) for symbol in ca.symvar(self._moving)}

    def arguments(self, rate: Symbolic) -> Iterator[Symbolic]:
        for node in self._moving_nodes(rate, _STEP_FUNCTIONS):
            yield node.dep(0)
        for node in self._moving_nodes(rate, {ca.OP_ATAN2}):
            yield from self._ratio(node)
        for node in self._moving_nodes(rate, _POWERS):
            yield from self._steep_power(node.dep(0), node.dep(1))
        # The base of a power may be a denominator too.
        operands = [node.dep(1 if node.op() == ca.OP_DIV else 0) for node in self._moving_nodes(rate, _QUOTIENTS)]
        for total in self._sums(operands):
            # A linear sum, as in x / (K + x), makes no step: it leads to a pole.
            if not ca.is_linear(total, self._moving):
                yield from self._ratio(total)
        for bend in self._ramp_bends(rate):
            if bend.n_dep() == 2:
                yield from self._ratio(bend)
            for total in self._sums(_operands(bend)):
                yield from self._ratio(total)

    def _moving_nodes(self, rate: Symbolic, operations: set[int]) -> list[Symbolic]:
        return [node for node in graph_nodes(self._symbols, rate, operations) if self._movers(node)]

    def _movers(self, value: Symbolic) -> frozenset[int]:
        """The time, inputs and states on which a value depends."""
        return frozenset(self._moving_hashes.intersection(map(hash, ca.symvar(value))))

    def _ramp_bends(self, rate: Symbolic) -> list[Symbolic]:
        """The bends that may pair up into a ramp, and that `Switches` cannot locate."""
        symbols = self._symbols
        bends = [bend for bend in self._moving_nodes(rate, BENDS) if symbols.depends(bend, symbols.varied)]
        counts = Counter(map(self._movers, bends))
        return [bend for bend in bends if counts[self._movers(bend)] > 1]

    def _sums(self, values: list[Symbolic]) -> Iterator[Symbolic]:
        """The moving sums from which the values are made by arithmetic alone."""
        pending = list(values)
        seen = set()
        while pending:
            node = pending.pop()
            if hash(node) in seen or node.op() not in _ARITHMETIC or not self._movers(node):
                continue
            seen.add(hash(node))
            if node.op() in _SUMS:
                yield node
            pending += _operands(node)

    def _ratio(self, node: Symbolic) -> Iterator[Symbolic]:
        """The moving operand of a node in units of the other, if that is steady."""
        steady, moving = sorted(_operands(node), key=lambda operand: len(self._movers(operand)))
        if self._movers(steady) or steady.is_zero():
            return
        yield ca.if_else(steady, moving / steady, 0)
        # In min(max(s, 0), 1), only s itself tells that the ramp is near.
        if moving.op() in (ca.OP_FMIN, ca.OP_FMAX):
            for inner in filter(self._movers, _operands(moving)):
                yield ca.if_else(steady, inner / steady, 0)

    def _steep_power(self, base: Symbolic, exponent: Symbolic) -> Iterator[Symbolic]:
        """A large power rises steeply where its base nears 1, as sin(t)**200 does."""
        if self._movers(exponent):
            yield exponent * ca.log(ca.fabs(base))
        elif not exponent.is_constant() or float(ca.mmax(ca.fabs(ca.evalf(exponent)))) >= LARGE_EXPONENT:
            yield ca.if_else(ca.fabs(exponent) < LARGE_EXPONENT, 0, exponent * (ca.fabs(base) - 1))


def _operands(node: Symbolic) -> list[Symbolic]:
    return [node.dep(index) for index in range(node.n_dep())]
