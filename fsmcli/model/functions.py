"""The CasADi operation behind each operator and function of an expression."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce

import casadi as ca
import numpy as np

from fsmcli.model.compiled import Symbolic

Operations = Mapping[str, Callable[..., Symbolic]]

CONSTANTS = {"pi": np.pi, "e": np.e}

# From here on, this many terms give erfc to 13 digits, as 1 − erf does up to here.
_ERFC_TAIL, _ERFC_TERMS = 2.5, 32


def _power(base: Symbolic, exponent: Symbolic) -> Symbolic:
    """base**exponent, with the limits of its derivatives at a base of 0.

    There the usual ∂/∂exponent = base**exponent · log(base) is 0 · ∞, as in a Hill term that starts at 0.
    """
    if isinstance(exponent, ca.DM) and not _clamped(base):
        return base**exponent
    zero = ca.eq(base, 0)
    at_zero = ca.eq(exponent, 1) * base + ca.eq(exponent, 0) + ca.if_else(ca.eq(ca.fmin(exponent, 0), 0), 0, np.inf)
    return ca.if_else(zero, at_zero, (base + zero) ** exponent)


def _sqrt(value: Symbolic) -> Symbolic:
    """Where max(h, 0) is flat, so is its root, although the chain rule gives ∞ · 0."""
    if not _clamped(value):
        return ca.sqrt(value)
    zero = ca.eq(value, 0)
    return ca.if_else(zero, 0, ca.sqrt(value + zero))


def _clamped(value: Symbolic) -> bool:
    """Whether a maximum is one of the factors of `value`."""
    if not isinstance(value, ca.SX | ca.MX) or (isinstance(value, ca.SX) and not value.is_scalar()):
        return False
    if value.op() in (ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE, ca.OP_FMIN):
        return any(_clamped(value.dep(i)) for i in range(value.n_dep()))
    return bool(value.op() == ca.OP_FMAX)


def _erfc(value: Symbolic) -> Symbolic:
    """1 − erf loses every digit in the tail, where Laplace's continued fraction converges fast."""
    in_tail = ca.eq(ca.fmax(value, _ERFC_TAIL), value)
    fraction = far = ca.if_else(in_tail, value, _ERFC_TAIL)
    for term in range(_ERFC_TERMS, 0, -1):
        fraction = far + term / 2 / fraction
    return ca.if_else(in_tail, ca.exp(-(far**2)) / (np.sqrt(np.pi) * fraction), 1 - ca.erf(value))


def decimal_mod(value: Symbolic, period: Symbolic) -> Symbolic:
    """mod to ten digits of the period, as on paper: mod(0.6, 0.2) is 0, not 0.19999999999999996."""
    scale = 10 ** (9 - ca.floor(ca.log10(ca.fabs(period))))
    rest = value - period * ca.floor((value + ca.sign(period) / (2 * scale)) / period)
    return ca.floor(rest * scale + 0.5) / scale


def _folded(pair: Callable[[Symbolic, Symbolic], Symbolic]) -> Callable[..., Symbolic]:
    return lambda *arguments: reduce(pair, arguments)


_SAME_NAME = "exp log log10 log1p expm1 sign floor ceil sin cos tan asin acos atan atan2"
_SAME_NAME += " sinh cosh tanh asinh acosh atanh erf hypot"

OPERATIONS: Operations = {
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    "+": _folded(operator.add),
    "*": _folded(operator.mul),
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
    "and": _folded(ca.logic_and),
    "or": _folded(ca.logic_or),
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
    "heaviside": lambda value: (1 + ca.sign(value)) / 2,
    "min": _folded(ca.fmin),
    "minimum": _folded(ca.fmin),
    "max": _folded(ca.fmax),
    "maximum": _folded(ca.fmax),
    "clip": lambda value, low, high: ca.fmin(ca.fmax(value, low), high),
}
