"""Moving the times of a design off the grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.placement.constraints import replicated
from fsmcli.placement.criteria import multiply
from fsmcli.placement.objective import Objective
from fsmcli.placement.scenario import RIDGE

# (ridge, sharpness) of successive descents: a wide valley leads into a singular optimum's narrow one.
_STAGES = ((1e-3, 16.0), (1e-5, 64.0), (1e-7, 512.0), (RIDGE, 4096.0))
_ITERATIONS = 60
# A valley can be so flat that a step along it gains next to nothing, and still lead a long way.
_SETTLED = 1e-14
# The step of the central differences in time, as a share of each time's own scale.
_DIFFERENCE = 1e-4
# SLSQP meets a constraint only to round-off, so each is drawn in by this share.
_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Movable:
    """The distinct members of a design, and what holds their times."""

    times: Floats
    repeats: Ints
    bounds: Floats
    """(members, 2)."""
    gaps: list[tuple[int, int, float]]
    """(earlier member, later member, least distance)."""
    rows_at: Callable[[Floats], list[Floats]]
    """Times (sets, members) → for each scenario, their whitened rows (sets * members, b, k)."""
    spare_budget: Callable[[Floats], float] | None
    """The share of the budget that is left with the members at these times."""


def refine(objective: Objective, movable: Movable, start: float, step: float) -> tuple[Floats, float] | None:
    """Descend from the given times by SLSQP. Returns the times and their exact loss, if they are feasible."""
    from scipy.optimize import minimize

    design = replicated(movable.repeats)
    scale = _scales(movable.times, start, step)
    low, high = movable.bounds.T

    @lru_cache(maxsize=4)
    def sample(*times: float) -> tuple[Objective, list[Floats]]:
        """The objective with the members at these times, and the slopes of their rows in scaled time."""
        nearby = np.clip(times + _DIFFERENCE * np.outer([0, -1, 1], scale), low, high)
        width = np.maximum((nearby[2] - nearby[1]) / scale, _SLACK)[:, None, None]
        moved, slopes = [], []
        for scenario, rows in zip(objective.scenarios, movable.rows_at(nearby), strict=True):
            here, before, after = np.split(multiply(rows, scenario.frame.axes), 3)
            moved.append(replace(scenario, rows=here))
            slopes.append((after - before) / width)
        return replace(objective, scenarios=tuple(moved)), slopes

    def descend(scaled: Floats, ridge: float, sharpness: float) -> tuple[float, Floats]:
        moved, slopes = sample(*scaled * scale)
        touch = moved.touch([scenario.root(design, ridge * len(design)) for scenario in moved.scenarios], sharpness)
        return touch.value, -2 * movable.repeats * touch.scores([each.rows for each in moved.scenarios], slopes)

    scaled = movable.times / scale
    for stage in _STAGES:
        scaled = minimize(
            descend,
            scaled,
            args=stage,
            jac=True,
            method="SLSQP",
            bounds=movable.bounds / scale[:, None],
            constraints=_inequalities(movable, scale),
            options={"maxiter": _ITERATIONS, "ftol": _SETTLED},
        ).x
    times = np.clip(scaled * scale, low, high)
    for edge in (low, high):
        times = np.where(np.abs(times - edge) < _SLACK * scale, edge, times)
    spaced = all(times[late] - times[early] >= gap for early, late, gap in movable.gaps)
    if not spaced or (movable.spare_budget and movable.spare_budget(times) < 0):
        return None
    return times, sample(*times)[0].exact_loss(design)


def _scales(times: Floats, start: float, step: float) -> Floats:
    """How far each time may be expected to move: a part of the way to its nearest neighbour or the start."""
    apart = np.abs(np.subtract.outer(times, np.append(times, start)))
    nearest = np.where(apart > 0, apart, np.inf).min(axis=1)
    return np.asarray(np.where(np.isfinite(nearest), np.maximum(nearest / 2, step), step))


def _inequalities(movable: Movable, scale: Floats) -> Any:
    def margins(scaled: Floats) -> Floats:
        times = np.clip(scaled * scale, *movable.bounds.T)
        grain = 4 * np.spacing(np.abs(times).max())
        spacing = [(times[late] - times[early] - grain) / gap - 1 for early, late, gap in movable.gaps]
        return np.subtract(spacing + ([movable.spare_budget(times)] if movable.spare_budget else []), _SLACK)

    return [{"type": "ineq", "fun": margins}] if movable.gaps or movable.spare_budget else []
