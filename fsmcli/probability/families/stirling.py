"""What Stirling's formula leaves of log Γ.

With it, differences of log Γ and of ψ keep their digits where a dispersion or the degrees of freedom grow without end.
"""

import numpy as np
from scipy.special import digamma, gammaln

from fsmcli.hints import Floats

HALF_LOG_2PI = 0.5 * float(np.log(2 * np.pi))
# From here on, five terms of the asymptotic series are exact to round-off.
_SERIES_FROM = 15.0
_COEFFICIENTS = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])
_POWERS = np.array([1, 3, 5, 7, 9])


def remainder(x: Floats) -> Floats:
    """δ(x) = log Γ(x) − (x − ½) log x + x − ½ log 2π."""
    small = np.minimum(x, _SERIES_FROM)
    direct = gammaln(small) - (small - 0.5) * np.log(small) + small - HALF_LOG_2PI
    inverse = 1 / np.maximum(x, _SERIES_FROM)
    return np.where(x < _SERIES_FROM, direct, inverse * np.polyval(_COEFFICIENTS[::-1], inverse**2))


def remainder_slope(x: Floats) -> Floats:
    """δ′(x) = ψ(x) − log x + 1 / 2x."""
    small = np.minimum(x, _SERIES_FROM)
    direct = digamma(small) - np.log(small) + 0.5 / small
    square = (1 / np.maximum(x, _SERIES_FROM)) ** 2
    return np.where(x < _SERIES_FROM, direct, -square * np.polyval((_POWERS * _COEFFICIENTS)[::-1], square))
