"""The CasADi operation behind each operator and function of an expression."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce

import casadi as ca
import numpy as np

from fsmcli.model.compiled import Symbolic

Operations = Mapping[str, Callable[..., Symbolic]]

CONSTANTS = {"pi": np.pi, "e": np.e}

_SEAM = 2.0**-999
"""As good as 0, but no user's number, so that a comparison with it can be told from the user's own."""
_ERFC_TAIL_START = 2.5
"""Up to here, 1 − erf gives erfc to 13 digits."""
_ERFC_TERMS = 32
"""This many terms of the continued fraction give 13 digits in the tail."""
_STIRLING_SHIFT = 12
"""From here on, the terms of `_STIRLING_SERIES` give the logarithm of a factorial to round-off."""
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_MOD_DIGITS = 10
"""The digits of the period that `decimal_mod` keeps: more than a user types, and fewer than round-off spoils."""

_SAME_NAME_IN_CASADI = (
    *("exp", "log", "log10", "log1p", "expm1", "sign", "floor", "ceil", "erf", "hypot"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)


def is_before_seam(value: Symbolic) -> Symbolic:
    """value ≤ 0, as the choice between two formulas for the same smooth function."""
    return ca.lt(value, _SEAM)


def is_seam(node: Symbolic) -> bool:
    """Whether a node of a graph was made by `is_before_seam`, and so is no switch of the model."""
    if node.op() != ca.OP_LT or not node.dep(1).is_constant():
        return False
    return _SEAM in ca.evalf(node.dep(1)).nonzeros()


def _power(base: Symbolic, exponent: Symbolic) -> Symbolic:
    """base**exponent, with the limits of its derivatives at a base of 0.

    There the usual ∂/∂exponent = base**exponent · log(base) is 0 · ∞, as in a Hill term that starts at 0.
    """
    if isinstance(exponent, ca.DM) and not _has_maximum_as_factor(base):
        return base**exponent
    is_zero = ca.logic_not(base)
    # A graph has no branches, so each case at a base of 0 is a term that is 0 in the other cases.
    first_power = ca.logic_not(exponent - 1) * base
    zeroth_power = ca.logic_not(exponent)
    negative_power = ca.if_else(ca.logic_not(ca.fmin(exponent, 0)), 0, np.inf)
    # Both sides of if_else are differentiated, so the side that is not taken gets a base of 1.
    nonzero_base = base + is_zero
    return ca.if_else(is_zero, first_power + zeroth_power + negative_power, nonzero_base**exponent)


def _sqrt(value: Symbolic) -> Symbolic:
    """Where max(h, 0) is flat, so is its root, although the chain rule gives ∞ · 0."""
    if not _has_maximum_as_factor(value):
        return ca.sqrt(value)
    is_zero = ca.logic_not(value)
    nonzero_value = value + is_zero
    return ca.if_else(is_zero, 0, ca.sqrt(nonzero_value))


def _has_maximum_as_factor(value: Symbolic) -> bool:
    is_one_node = isinstance(value, ca.MX) or (isinstance(value, ca.SX) and value.is_scalar())
    if not is_one_node:
        return False
    if value.op() in (ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE, ca.OP_FMIN):
        return any(_has_maximum_as_factor(value.dep(index)) for index in range(value.n_dep()))
    return bool(value.op() == ca.OP_FMAX)


def erfc_parts(value: Symbolic) -> tuple[Symbolic, Symbolic]:
    """The mantissa and the exponent of erfc(value) = mantissa · exp(exponent).

    1 − erf loses every digit in the tail, where Laplace's continued fraction converges fast.
    """
    in_tail = is_before_seam(_ERFC_TAIL_START - value)
    tail_value = ca.if_else(in_tail, value, _ERFC_TAIL_START)
    fraction = tail_value
    for term in range(_ERFC_TERMS, 0, -1):
        fraction = tail_value + term / 2 / fraction
    # The exponent is continuous at the seam, where a jump would be taken for a steep transition.
    tail = np.exp(-(_ERFC_TAIL_START**2)) / (np.sqrt(np.pi) * fraction)
    return ca.if_else(in_tail, tail, 1 - ca.erf(value)), _ERFC_TAIL_START**2 - tail_value**2


def _erfc(value: Symbolic) -> Symbolic:
    mantissa, exponent = erfc_parts(value)
    return mantissa * ca.exp(exponent)


def _factorial(value: Symbolic) -> Symbolic:
    """Γ(value + 1), by Stirling's series for a larger argument and the recurrence back from there."""
    shifted = value + _STIRLING_SHIFT
    logarithm = (shifted + 0.5) * ca.log(shifted) - shifted + np.log(2 * np.pi) / 2
    for index, coefficient in enumerate(_STIRLING_SERIES):
        logarithm += coefficient / shifted ** (2 * index + 1)
    result = ca.exp(logarithm)
    for step in range(1, _STIRLING_SHIFT + 1):
        result /= value + step
    return result


def decimal_mod(value: Symbolic, period: Symbolic) -> Symbolic:
    """mod to ten digits of the period, as on paper: mod(0.6, 0.2) is 0, not 0.19999999999999996."""
    leading_exponent = ca.floor(ca.log10(ca.fabs(period)))
    scale = 10 ** (_MOD_DIGITS - 1 - leading_exponent)
    half_last_digit = ca.sign(period) / (2 * scale)
    remainder = value - period * ca.floor((value + half_last_digit) / period)
    return ca.floor(remainder * scale + 0.5) / scale


def _variadic(binary: Callable[[Symbolic, Symbolic], Symbolic]) -> Callable[..., Symbolic]:
    """Extend an operation on two arguments to any number of them, from left to right."""
    return lambda *arguments: reduce(binary, arguments)


OPERATIONS: Operations = {
    **{name: getattr(ca, name) for name in _SAME_NAME_IN_CASADI},
    "+": _variadic(operator.add),
    "*": _variadic(operator.mul),
    "/": operator.truediv,
    "**": _power,
    "pow": _power,
    "sqrt": _sqrt,
    "neg": operator.neg,
    "<": ca.lt,
    "<=": ca.le,
    ">": ca.gt,
    ">=": ca.ge,
    "==": ca.eq,
    "!=": ca.ne,
    "and": _variadic(ca.logic_and),
    "or": _variadic(ca.logic_or),
    "not": ca.logic_not,
    "where": ca.if_else,
    "ln": ca.log,
    "log2": lambda value: ca.log(value) / np.log(2),
    "abs": ca.fabs,
    "mod": lambda value, period: value - period * ca.floor(value / period),
    "arcsin": ca.asin,
    "arccos": ca.acos,
    "arctan": ca.atan,
    "arctan2": ca.atan2,
    "erfc": _erfc,
    "factorial": _factorial,
    "heaviside": lambda value: (1 + ca.sign(value)) / 2,
    "min": _variadic(ca.fmin),
    "minimum": _variadic(ca.fmin),
    "max": _variadic(ca.fmax),
    "maximum": _variadic(ca.fmax),
    "clip": lambda value, low, high: ca.fmin(ca.fmax(value, low), high),
}
