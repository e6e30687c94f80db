"""Minimising a design's loss over its times, which are free to leave the time grid.

The method is sequential quadratic programming (SLSQP; Kraft 1988) on the smoothed objective. The gradient needs the
change of each member's Jacobian with its time, which comes from central differences.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.placement.candidate_jacobians import CandidateJacobians
from fsmcli.placement.constraints import replicated
from fsmcli.placement.objective import Objective
from fsmcli.placement.scenario import RIDGE
from fsmcli.placement.smoothing import SmoothedObjective


class _Smoothing(NamedTuple):
    ridge: float
    sharpness: float


# Successive descents are smoothed less and less: a wide valley leads into the narrow one of a singular optimum.
_CONTINUATION = (
    _Smoothing(ridge=1e-3, sharpness=16.0),
    _Smoothing(ridge=1e-5, sharpness=64.0),
    _Smoothing(ridge=1e-7, sharpness=512.0),
    _Smoothing(ridge=RIDGE, sharpness=4096.0),
)
# The limit for each descent. Every iteration runs the model.
_MOST_ITERATIONS = 60
# A valley can be so flat that a step along it gains next to nothing, and still lead a long way.
_LOSS_TOLERANCE = 1e-14
# The step of the central differences in time, as a share of each time's scale.
_DIFFERENCE_STEP = 1e-4
# SLSQP meets a constraint only to round-off, so each is tightened by this share.
_SLACK = 1e-9
# Each descent starts at times that the last one has just evaluated, so a few evaluations are remembered.
_REMEMBERED = 4


class Gap(NamedTuple):
    """The least distance in time between two members, which are given by their positions in `TimeProblem.times`."""

    earlier: int
    later: int
    least: float


@dataclass(frozen=True, eq=False)
class TimeProblem:
    """The distinct members of a design, and the constraints on their times."""

    times: Floats
    """(members,): where the descent starts."""
    repeats: Ints
    """(members,): how often the design holds each."""
    bounds: Floats
    """(members, 2)."""
    gaps: list[Gap]
    jacobians_at: Callable[[Floats], list[CandidateJacobians]]
    """From times (sets, members), the Jacobians of sets × members candidates in each scenario."""
    spare_budget: Callable[[Floats], float] | None
    """The share of the budget that is left with the members at these times; None if their cost cannot matter."""


@dataclass(frozen=True, eq=False)
class OptimisedTimes:
    """The times at which a descent ended, and their exact loss."""

    times: Floats
    loss: float


@dataclass(frozen=True, eq=False)
class _MovedMembers:
    """The members at some times."""

    objective: Objective
    """The objective whose candidates are these members, then the same a little earlier, and then a little later."""
    widths: Floats
    """From each earlier time to the later one, in scaled times."""

    def gradient(self, smoothed: SmoothedObjective, repeats: Ints) -> Floats:
        """The derivative of the smoothed loss by each member's scaled time."""
        scenarios = self.objective.scenarios
        if self.objective.is_additive:
            rows, before, after = zip(*(np.split(scenario.rows, 3) for scenario in scenarios), strict=True)
            slopes = [(late - early) / self.widths[:, None, None] for early, late in zip(before, after, strict=True)]
            return np.asarray(-2 * repeats * smoothed.scores(rows, slopes))
        members = list(range(len(repeats)))
        gradient = np.zeros(len(members))
        for member in members:
            others = members[:member] + members[member + 1 :]
            for sign, moved in ((1, member + len(members)), (-1, member + 2 * len(members))):
                blocks = [scenario.member_rows([*others, moved])[None] for scenario in scenarios]
                gradient[member] += sign * smoothed.scores(blocks)[0]
        return gradient / self.widths


def optimise_times(objective: Objective, problem: TimeProblem, start: float, step: float) -> OptimisedTimes | None:
    """Descend from the given times; None if the result is not feasible. `start` and `step` are those of the grid."""
    from scipy.optimize import minimize

    design = replicated(problem.repeats)
    scale = _time_scales(problem.times, start, step)

    @lru_cache(maxsize=_REMEMBERED)
    def members_at(*times: float) -> _MovedMembers:
        return _move_members(objective, problem, np.array(times), scale)

    def loss_and_gradient(scaled_times: Floats, ridge: float, sharpness: float) -> tuple[float, Floats]:
        moved = members_at(*scaled_times * scale)
        scenarios = moved.objective.scenarios
        roots = [scenario.covariance_root(design, ridge * len(design)) for scenario in scenarios]
        smoothed = SmoothedObjective.at(moved.objective, roots, sharpness)
        return smoothed.value, moved.gradient(smoothed, problem.repeats)

    scaled_times = problem.times / scale
    for smoothing in _CONTINUATION:
        descent = minimize(
            loss_and_gradient,
            scaled_times,
            args=smoothing,
            jac=True,
            method="SLSQP",
            bounds=problem.bounds / scale[:, None],
            constraints=_inequalities(problem, scale),
            options={"maxiter": _MOST_ITERATIONS, "ftol": _LOSS_TOLERANCE},
        )
        scaled_times = descent.x
    times = _snap_to_bounds(scaled_times * scale, problem.bounds, scale)
    if not _is_feasible(problem, times):
        return None
    final = members_at(*times)
    return OptimisedTimes(times, final.objective.exact_loss(design))


def _time_scales(times: Floats, start: float, step: float) -> Floats:
    """How far each time may be expected to move: half the way to its nearest neighbour or the start, or one step."""
    distances = np.abs(np.subtract.outer(times, np.append(times, start)))
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
    return np.asarray(np.where(np.isfinite(nearest), np.maximum(nearest / 2, step), step))


def _move_members(objective: Objective, problem: TimeProblem, times: Floats, scale: Floats) -> _MovedMembers:
    offsets = _DIFFERENCE_STEP * np.outer([0, -1, 1], scale)
    stencil = np.clip(times + offsets, *problem.bounds.T)
    widths = np.maximum((stencil[2] - stencil[1]) / scale, _SLACK)
    moved = zip(problem.jacobians_at(stencil), objective.scenarios, strict=True)
    scenarios = tuple(jacobians.in_place_of(scenario) for jacobians, scenario in moved)
    return _MovedMembers(replace(objective, scenarios=scenarios), widths)


def _inequalities(problem: TimeProblem, scale: Floats) -> list[dict[str, Any]]:
    """The spacings and the budget, in the form that SciPy takes: margins that must not be negative."""
    if not problem.gaps and not problem.spare_budget:
        return []

    def margins(scaled_times: Floats) -> Floats:
        times = np.clip(scaled_times * scale, *problem.bounds.T)
        round_off = 4 * np.spacing(np.abs(times).max())
        shares = [(times[gap.later] - times[gap.earlier] - round_off) / gap.least - 1 for gap in problem.gaps]
        if problem.spare_budget:
            shares.append(problem.spare_budget(times))
        return np.subtract(shares, _SLACK)

    return [{"type": "ineq", "fun": margins}]


def _snap_to_bounds(times: Floats, bounds: Floats, scale: Floats) -> Floats:
    """Put the times that are outside a bound, or within round-off of it, exactly on it."""
    times = np.clip(times, *bounds.T)
    for bound in bounds.T:
        times = np.where(np.abs(times - bound) < _SLACK * scale, bound, times)
    return times


def _is_feasible(problem: TimeProblem, times: Floats) -> bool:
    if not all(times[gap.later] - times[gap.earlier] >= gap.least for gap in problem.gaps):
        return False
    return problem.spare_budget is None or problem.spare_budget(times) >= 0
