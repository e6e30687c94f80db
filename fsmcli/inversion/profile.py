"""Profile-likelihood intervals: how far one control can move while the others are refitted."""

from dataclasses import dataclass, replace

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats, no_progress
from fsmcli.inversion.descent import descend
from fsmcli.inversion.local import gauss_newton
from fsmcli.inversion.objective import Point

POINTS_PER_SIDE = 30
_TOLERANCE = 1e-8
_ITERATIONS = 100
_CLOSE = 1e-4
_CREEP = 0.2
# A profile has levelled off when its root has changed by less than this share at this many points in a row.
_LEVEL_CHANGE, _LEVEL_POINTS = 1e-3, 3


@dataclass(frozen=True)
class Profile:
    values: Floats
    """Increasing values of the control."""
    rises: Floats
    """2 (J − J_min) at each."""
    interval: tuple[float, float]
    """An end is the bound if the profile reaches it first, and infinite if it never rises enough."""


def profile(point: Point, index: int, quantile: float) -> Profile:
    """The interval in which 2 (J − J_min) ≤ quantile²."""
    samples = {float(point.control[index]): 0.0}
    low, high = (_side(point, index, quantile, sign, samples) for sign in (-1, 1))
    values = np.array(sorted(samples))
    return Profile(values, np.array([samples[value] for value in values]), (low, high))


def _side(best: Point, index: int, quantile: float, sign: int, samples: dict[float, float]) -> float:
    """Walk outwards, then close in, on the root of the rise, which is nearly linear in the control."""
    quiet, prior = replace(best.objective.setting, progress=no_progress), best.objective.prior
    objective, level = replace(best.objective, setting=quiet, pinned=index), 0
    reach = sign * (prior.bounds[sign > 0][index] - best.v[index])
    unit = prior.slope(best.control)[index] * prior.sd[index]
    std = np.nan_to_num(best.information.std[index] / unit, nan=np.inf)
    distance = min(quantile * std / 3, (1.0 if prior.logs[index] else abs(best.v[index]) / 4) or std, 1e100)
    inner, inner_root, outer, outer_root, start = 0.0, 0.0, np.inf, np.inf, best.v
    limit = sign * np.inf if not prior.logs[index] or sign > 0 else 0.0
    for _ in range(POINTS_PER_SIDE):
        distance = min(distance, reach)
        v = start.copy()
        v[index] = best.v[index] + sign * distance
        try:
            found = descend(objective, v, gauss_newton, _TOLERANCE, _ITERATIONS).point
        except NumericalError:
            outer, outer_root, distance = distance, np.inf, (inner + distance) / 2
            continue
        value, rise = float(found.control[index]), 2 * (found.cost - best.cost)
        samples[value], root = rise, np.sqrt(max(rise, 0))
        if abs(root - quantile) <= _CLOSE * quantile or (distance == reach and root < quantile):
            return value
        level = level + 1 if abs(root - inner_root) < _LEVEL_CHANGE * root else 0
        if level >= _LEVEL_POINTS and np.isinf(outer) and np.isinf(reach):
            return limit
        # Interpolation creeps where the profile is flat and then jumps, as where one factor of a product passes 0.
        creeping = root < inner_root + _CREEP * (quantile - inner_root)
        if root < quantile:
            inner, inner_root, start = distance, root, found.v
        else:
            outer, outer_root = distance, root
        if np.isfinite(outer_root) and not creeping:
            share = (quantile - inner_root) / (outer_root - inner_root)
            distance = inner + (outer - inner) * float(np.clip(share, 0.02, 0.98))
        elif np.isfinite(outer):
            distance = (inner + outer) / 2
        else:
            distance *= min(2.0, 1 + 0.4 * quantile / max(root, 1e-300))
    if not np.isfinite(outer_root):
        return limit
    v[index] = best.v[index] + sign * distance
    return float(prior.control(v)[index])
