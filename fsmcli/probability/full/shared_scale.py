"""The one scale of the readings whose noise is not stated."""

import numpy as np
from scipy.optimize import brentq

from fsmcli.hints import Bools, Floats
from fsmcli.probability.families.family import MEAN, SCALE
from fsmcli.probability.full.part import Parts

# Where the model matches every value, the scale stops at this share of the largest.
_LEAST_SHARE = 1e-14
# The bracket grows by this much in the logarithm, and at most so many times.
_STRIDE = 2.0
_MOST_STRIDES = 50
_TOLERANCE = 1e-14


def best_shared_scale(parts: Parts, observed: Floats, theta: Floats, shares: Bools) -> float:
    """The scale of the rows `shares` that maximises the likelihood: the root of its score, by Brent's method."""
    trial = theta.copy()
    concerned = [(rows, part) for rows, part in parts if shares[rows].any()]

    def score(log_scale: float) -> float:
        trial[SCALE, shares] = np.exp(log_scale)
        return sum(part.score(observed[rows], trial[:, rows])[SCALE, shares[rows]].sum() for rows, part in concerned)

    least = np.log(_LEAST_SHARE * (np.abs(observed[shares]).max() or 1))
    with np.errstate(divide="ignore"):
        near = max(np.log(np.median(np.abs(observed - theta[MEAN])[shares])), least)
    stride = _STRIDE if score(near) > 0 else -_STRIDE
    for _ in range(_MOST_STRIDES):
        far = max(near + stride, least)
        if score(far) * stride <= 0:
            return float(np.exp(brentq(score, near, far, xtol=_TOLERANCE)))
        if far == least:
            break
        near = far
    return float(np.exp(far))
