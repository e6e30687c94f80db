"""The coefficients of the Adams–Moulton methods and of the numerical differentiation formulas (NDFs), in one form.

Both carry a polynomial P of degree q, the order, as its backward differences D_j at equal steps h:

    P(t + s h) = Σ D_j B_j(s),    B_j(s) = s (s + 1) ⋯ (s + j − 1) / j!.

A step extrapolates P to the prediction Σ D_j, with the slope Σ γ_j D_j / h, where γ_j = 1 + ½ + … + 1/j. It then adds
d Λ(s), where Λ(0) = 1 and the correction d solves

    Σ γ_j D_j + α d = h f(Σ D_j + d).

The families differ in what Λ leaves alone: the past slopes (Adams), or the past values (backward differentiation).
For both, α = Λ'(0), except that an NDF multiplies it by 1 − κ (Klopfenstein 1971; Shampine and Reichelt 1997).

The tables are indexed by [family, order].
"""

from math import comb, factorial

import numpy as np
from numpy.polynomial import Polynomial

from fsmcli.hints import Floats
from fsmcli.solvers.compiled.layout import HISTORY, MAX_ORDER

NDF = 0
ADAMS = 1
MAX_NDF_ORDER = 5

_KAPPA = (0, -0.1850, -1 / 9, -0.0823, -0.0415, 0)
_GAMMA = np.concatenate([[0], np.cumsum(1 / np.arange(1, HISTORY))])

ADAMS_STABILITY = np.array([0, 1.5, 1.5, 1.5, 1.5, 1.2, 0.8, 0.53, 0.34, 0.21])
"""The largest h |λ| of each order: 70% of its interval of stability, and never so much that a decay rings."""

ALPHA = np.ones((2, MAX_ORDER + 1))
BASE_WEIGHTS = np.zeros((2, MAX_ORDER + 1, HISTORY))
"""1 − γ_j / α. With them a step solves y = Σ weight_j D_j + (h / α) f(y)."""
CORRECTION = np.zeros((2, MAX_ORDER + 1, HISTORY))
"""The differences of Λ. The last, times d, estimates the difference of order q + 1."""
ERROR_CONSTANT = np.ones((2, MAX_ORDER + 1))
"""The local error, as a multiple of the difference of order q + 1."""
HIGHEST_TERM = np.zeros((2, MAX_ORDER + 1, HISTORY))
"""The differences of the polynomial, with D_q = 1, by which order q differs from order q − 1."""


def _differences(polynomial: Polynomial) -> Floats:
    differences = np.zeros(HISTORY)
    for order in range(polynomial.degree() + 1):
        differences[order] = sum((-1) ** back * comb(order, back) * polynomial(-back) for back in range(order + 1))
    return differences


def _vanishing_at(first: int, count: int) -> Polynomial:
    """The monic polynomial with roots at so many steps, going back from `first` steps ago."""
    polynomial = Polynomial([1.0])
    for back in range(first, first + count):
        polynomial *= Polynomial([back, 1.0])
    return polynomial


def _fill_tables() -> None:
    for order in range(1, MAX_NDF_ORDER + 1):
        ALPHA[NDF, order] = (1 - _KAPPA[order]) * _GAMMA[order]
        CORRECTION[NDF, order, : order + 1] = 1
        ERROR_CONSTANT[NDF, order] = _KAPPA[order] * _GAMMA[order] + 1 / (order + 1)
        HIGHEST_TERM[NDF, order, order] = 1
    for order in range(1, MAX_ORDER + 1):
        correction = _vanishing_at(1, order - 1).integ(lbnd=-1)
        correction /= correction(0)
        ALPHA[ADAMS, order] = correction.deriv()(0)
        CORRECTION[ADAMS, order] = _differences(correction)
        ERROR_CONSTANT[ADAMS, order] = abs(_vanishing_at(0, order).integ(lbnd=-1)(0)) / factorial(order)
        HIGHEST_TERM[ADAMS, order] = _differences(_vanishing_at(0, order - 1).integ() / factorial(order - 1))
    BASE_WEIGHTS[:] = 1 - _GAMMA / ALPHA[..., None]


_fill_tables()
