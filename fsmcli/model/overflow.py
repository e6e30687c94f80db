"""Arithmetic on exponentials that overflow while the expression around them does not, as in 1 / (1 + exp(s)).

A value that holds an exponential is also carried as mantissa · exp(exponent). Sums take out their largest exponent,
as in the log-sum-exp trick, and quotients, products and logarithms cancel exponents before they are evaluated. These
are identities, so derivatives stay exact, and a result that is itself too large is still infinite.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import casadi as ca
import numpy as np

from fsmcli.model.compiled import Symbolic
from fsmcli.model.functions import OPERATIONS, erfc_parts, is_before_seam

_SATURATED_EXPONENT = 600.0
"""Here a saturating function has long reached its limit, while the chain rule still has room below overflow."""
_SATURATING = ("exp", "expm1", "tanh", "atan", "arctan", "erf", "erfc", "min", "minimum", "clip")
"""The functions that level off at a large argument, of one sign at least."""
LARGE_EXPONENT = 16
"""From here on a power is treated as an exponential, as it overflows or underflows at ordinary values of its base."""
_SMALLEST_BASE = 1e-290
"""Added to the magnitude of a base, so that its logarithm and its derivative are finite at 0."""


@dataclass(frozen=True)
class LargeParameter:
    """A parameter whose first guess would be a `LARGE_EXPONENT`."""

    value: Symbolic


@dataclass(frozen=True)
class Exponential:
    """A value that equals mantissa · exp(exponent), and that may overflow although these two do not."""

    value: Symbolic
    mantissa: Symbolic
    exponent: Symbolic


Operand = Exponential | LargeParameter | Symbolic


def plain(operand: Operand) -> Symbolic:
    """The graph of an operand."""
    if isinstance(operand, Exponential | LargeParameter):
        return operand.value
    return operand


def operate(name: str, operation: Callable[..., Symbolic], operands: Sequence[Operand]) -> Operand:
    """Apply `operation`, which has this name in an expression."""
    if name not in ("**", "pow"):
        operands = [operand.value if isinstance(operand, LargeParameter) else operand for operand in operands]
    if name in _SATURATING:
        operands = [_saturated(operand) for operand in operands]
    value = operation(*map(plain, operands))
    if name in _SOURCES:
        return _SOURCES[name](value, *operands)
    if name in _RULES and any(isinstance(operand, Exponential) for operand in operands):
        return _RULES[name](value, *operands)
    return value


def _parts(operand: Operand) -> Exponential:
    if isinstance(operand, Exponential):
        return operand
    return Exponential(operand, operand, ca.DM(0))


def _from_parts(mantissa: Symbolic, exponent: Symbolic) -> Exponential:
    return Exponential(mantissa * ca.exp(exponent), mantissa, exponent)


def _saturated(operand: Operand) -> Symbolic:
    if not isinstance(operand, Exponential):
        return operand
    is_excessive = is_before_seam(_SATURATED_EXPONENT - operand.exponent)
    return operand.mantissa * ca.exp(ca.if_else(is_excessive, _SATURATED_EXPONENT, operand.exponent))


def _on_common_exponent(name: str, first: Exponential, second: Exponential) -> Exponential:
    """Apply an operation f for which f(c a, c b) = c f(a, b), with the larger exponential as c."""
    operation = OPERATIONS[name]
    difference = first.exponent - second.exponent
    second_is_larger = is_before_seam(difference)
    first_factor = ca.exp(ca.if_else(second_is_larger, difference, 0))
    second_factor = ca.exp(ca.if_else(second_is_larger, 0, -difference))
    mantissa = operation(first.mantissa * first_factor, second.mantissa * second_factor)
    exponent = ca.if_else(second_is_larger, second.exponent, first.exponent)
    return Exponential(operation(first.value, second.value), mantissa, exponent)


def _sum(value: Symbolic, *terms: Operand) -> Exponential:
    exponentials = [term for term in terms if isinstance(term, Exponential)]
    others = [term for term in terms if not isinstance(term, Exponential)]
    if others:
        exponentials.append(_parts(OPERATIONS["+"](*others)))
    total = reduce(partial(_on_common_exponent, "+"), exponentials)
    return Exponential(value, total.mantissa, total.exponent)


def _where(value: Symbolic, condition: Operand, if_true: Operand, if_false: Operand) -> Exponential:
    first = _parts(if_true)
    second = _parts(if_false)
    choose = partial(OPERATIONS["where"], plain(condition))
    return Exponential(value, choose(first.mantissa, second.mantissa), choose(first.exponent, second.exponent))


def _product(value: Symbolic, *factors: Operand) -> Exponential:
    mantissa = OPERATIONS["*"](*(_parts(factor).mantissa for factor in factors))
    exponents = [factor.exponent for factor in factors if isinstance(factor, Exponential)]
    if len(exponents) == 1:
        return Exponential(value, mantissa, exponents[0])
    return _from_parts(mantissa, OPERATIONS["+"](*exponents))


def _quotient(value: Symbolic, numerator: Operand, denominator: Operand) -> Exponential:
    above = _parts(numerator)
    if not isinstance(denominator, Exponential):
        return Exponential(value, above.mantissa / denominator, above.exponent)
    return _from_parts(above.mantissa / denominator.mantissa, above.exponent - denominator.exponent)


def _power(value: Symbolic, base: Operand, power: Operand) -> Operand:
    is_large = isinstance(power, LargeParameter)
    power = plain(power)
    if isinstance(power, ca.DM):
        is_large = bool(np.abs(power.full()).max() >= LARGE_EXPONENT)
    if isinstance(base, Exponential):
        return _from_parts(OPERATIONS["**"](base.mantissa, power), power * base.exponent)
    base = plain(base)
    if isinstance(base, ca.DM) and not isinstance(power, ca.DM) and np.all(base.full() > 0):
        return Exponential(value, ca.DM(1), power * ca.log(base))
    if is_large:
        sign = _sign(base)
        magnitude = sign * base + _SMALLEST_BASE
        return Exponential(value, OPERATIONS["**"](sign, power), power * ca.log(magnitude))
    return value


def _sign(value: Symbolic) -> Symbolic:
    """±1, and 1 at 0."""
    return 2 * is_before_seam(-value) - 1


def _logarithm(base: float, _: Symbolic, argument: Exponential) -> Symbolic:
    return (ca.log(argument.mantissa) + argument.exponent) / np.log(base)


def _log1p(_: Symbolic, argument: Exponential) -> Symbolic:
    is_small = is_before_seam(argument.exponent)
    excess = ca.if_else(is_small, 0, argument.exponent)
    scaled = argument.mantissa * ca.exp(ca.if_else(is_small, argument.exponent, 0))
    return excess + ca.log1p(scaled + ca.expm1(-excess))


def _expm1(value: Symbolic, argument: Symbolic) -> Exponential:
    is_small = is_before_seam(argument)
    excess = ca.if_else(is_small, 0, argument)
    mantissa = ca.expm1(ca.if_else(is_small, argument, 0)) - ca.expm1(-excess)
    return Exponential(value, mantissa, excess)


def _hyperbolic(value: Symbolic, argument: Operand, *, is_odd: bool) -> Exponential:
    sign = _sign(plain(argument))
    magnitude = sign * plain(argument)
    half_gap = -ca.expm1(-2 * magnitude) / 2
    if is_odd:
        return Exponential(value, sign * half_gap, magnitude)
    return Exponential(value, 1 - half_gap, magnitude)


_SOURCES: dict[str, Callable[..., Operand]] = {
    "exp": lambda value, argument: Exponential(value, ca.DM(1), argument),
    "expm1": _expm1,
    "sinh": partial(_hyperbolic, is_odd=True),
    "cosh": partial(_hyperbolic, is_odd=False),
    "erfc": lambda value, argument: Exponential(value, *erfc_parts(argument)),
    "**": _power,
    "pow": _power,
}
"""The operations that give an exponential. Like the rules, each takes its result as written, and its operands."""

_RULES: dict[str, Callable[..., Operand]] = {
    "+": _sum,
    "*": _product,
    "/": _quotient,
    "where": _where,
    "hypot": lambda _, first, second: _on_common_exponent("hypot", _parts(first), _parts(second)),
    "neg": lambda value, argument: Exponential(value, -argument.mantissa, argument.exponent),
    "abs": lambda value, argument: Exponential(value, ca.fabs(argument.mantissa), argument.exponent),
    "sqrt": lambda _, argument: _from_parts(OPERATIONS["sqrt"](argument.mantissa), argument.exponent / 2),
    "log": partial(_logarithm, np.e),
    "ln": partial(_logarithm, np.e),
    "log2": partial(_logarithm, 2),
    "log10": partial(_logarithm, 10),
    "log1p": _log1p,
}
"""The operations that treat an exponential operand in a way of their own."""
