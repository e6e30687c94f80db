"""Moving a design's times off the grid, within the same constraints. `time_descent.py` makes each descent."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.placement.candidate_jacobians import CandidateJacobians
from fsmcli.placement.candidates import CandidateSet
from fsmcli.placement.constraints import Design
from fsmcli.placement.design_problem import DesignProblem
from fsmcli.placement.objective import Objective
from fsmcli.placement.time_descent import Gap, OptimisedTimes, TimeProblem, optimise_times

# Without replicates or a spacing, two times stay this share of a grid step apart: closer is a repeat.
_DISTINCT = 0.1
# The edge of an excluded stretch is found by scanning about this many readings, at no fewer than this many times.
# Each further round scans the interval in which the last one found the edge.
_SCAN_READINGS = 2001
_LEAST_SCAN_TIMES = 65
_SCAN_ROUNDS = 3
# A design with fewer distinct times is preferred if its loss is no more than this above the other's.
_SIMPLER = 1e-5
# Times are tried as one if they are within this many grid steps, or this share of the time since the start.
_NEAR_STEPS = 2.5
_NEAR_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class MovedDesign:
    """A design on the grid, and the time to which each of its members has moved."""

    members: Design
    times: Floats


@dataclass(frozen=True, eq=False)
class _Support:
    """The support points of a design: its distinct members, how often it holds each, and their present times."""

    members: Design
    repeats: Ints
    times: Floats

    def expanded(self) -> MovedDesign:
        return MovedDesign(np.repeat(self.members, self.repeats).tolist(), np.repeat(self.times, self.repeats))


def refine_times(design_problem: DesignProblem, objective: Objective, design: Design) -> MovedDesign | None:
    """A better design with its times off the grid; None if none is found.

    With replicates, support points that end close together are merged, and the descent is repeated.
    """
    candidates = design_problem.candidates
    members, repeats = np.unique(design, return_counts=True)
    support = _Support(members.tolist(), repeats, candidates.first_readings.time[members])
    best = None
    loss_to_beat = objective.exact_loss(design)
    while True:
        descent = _best_descent(design_problem, objective, support)
        if descent is not None and descent.loss < loss_to_beat:
            support = replace(support, times=descent.times)
            best = support.expanded()
            loss_to_beat = descent.loss + _SIMPLER
        merged = _merged(candidates, support)
        if not candidates.region.replicates or len(merged.members) == len(support.members):
            return best
        support = merged


def _best_descent(design_problem: DesignProblem, objective: Objective, support: _Support) -> OptimisedTimes | None:
    """A descent cannot see a step in the cost, so there is a second one in which no member's cost may rise."""
    region = design_problem.candidates.region
    time_problems = [_time_problem(design_problem, support, cap_costs=False)]
    if region.budget and region.cost:
        time_problems.append(_time_problem(design_problem, support, cap_costs=True))
    descents = [optimise_times(objective, time_problem, region.start, region.step) for time_problem in time_problems]
    feasible = [descent for descent in descents if descent is not None]
    return min(feasible, key=lambda descent: descent.loss, default=None)


def _merged(candidates: CandidateSet, support: _Support) -> _Support:
    """Gather the replicates that are scattered around one optimal time at the most used of them."""
    region = candidates.region
    times = support.times
    near = np.maximum(_NEAR_STEPS * region.step, _NEAR_SHARE * (times - region.start))
    representative = np.arange(len(times))
    totals = support.repeats.copy()
    for earlier, later in _successive_pairs(candidates, support.members, across_outputs=False):
        if times[later] - times[earlier] < near[later]:
            if support.repeats[representative[earlier]] >= support.repeats[later]:
                representative[later] = representative[earlier]
            totals[later] += totals[earlier]
            totals[earlier] = 0
    kept = representative[totals > 0]
    return _Support([support.members[position] for position in kept], totals[totals > 0], times[kept])


def _successive_pairs(candidates: CandidateSet, members: Design, *, across_outputs: bool) -> list[tuple[int, int]]:
    """The positions of members that follow each other in one condition: all, or those that read the same thing."""
    firsts = candidates.first_readings.take(np.array(members))
    chooses_readings = candidates.region.choose == "readings"
    series: dict[tuple[float, ...], list[int]] = {}
    for position in np.argsort(firsts.time, kind="stable").tolist():
        key: tuple[float, ...] = ()
        if chooses_readings:
            key = (firsts.condition[position],)
            if not across_outputs:
                key += (firsts.channel[position], *firsts.point[position])
        series.setdefault(key, []).append(position)
    return [pair for positions in series.values() for pair in pairwise(positions)]


def _time_problem(design_problem: DesignProblem, support: _Support, *, cap_costs: bool) -> TimeProblem:
    candidates = design_problem.candidates
    region = candidates.region
    members = support.members

    def jacobians_at(times: Floats) -> list[CandidateJacobians]:
        repeated = members * len(times)
        readings = candidates.moved_readings(repeated, times.ravel())
        sizes = candidates.sizes[repeated]
        is_coupled = not design_problem.scenarios[0].is_additive
        predictor = design_problem.problem.select(readings)
        return [
            jacobian.of_readings(readings, sizes, is_coupled=is_coupled, predictor=predictor)
            for jacobian in design_problem.scenario_jacobians
        ]

    def spare_budget(times: Floats) -> float:
        costs = candidates.costs(candidates.moved_readings(members, times), candidates.sizes[members])
        return float(1 - support.repeats @ costs / candidates.constraints.cost_limit)

    limits = [_time_limits(candidates, member, design_problem.jump_times(member)) for member in members]
    bounds = [
        [_furthest_time(candidates, member, limit, cap_costs=cap_costs) for limit in own_limits]
        for member, own_limits in zip(members, limits, strict=True)
    ]
    return TimeProblem(
        times=support.times,
        repeats=support.repeats,
        bounds=np.array(bounds),
        gaps=_gaps(candidates, members),
        jacobians_at=jacobians_at,
        spare_budget=spare_budget if region.budget and region.cost else None,
    )


def _gaps(candidates: CandidateSet, members: Design) -> list[Gap]:
    region = candidates.region
    if region.time_gap:
        pairs = _successive_pairs(candidates, members, across_outputs=True)
        return [Gap(earlier, later, region.time_gap) for earlier, later in pairs]
    if region.replicates:
        return []
    pairs = _successive_pairs(candidates, members, across_outputs=False)
    return [Gap(earlier, later, _DISTINCT * region.step) for earlier, later in pairs]


def _time_limits(candidates: CandidateSet, member: int, jumps: Floats) -> tuple[float, float]:
    """The window, drawn in to stay clear of the grid times at which this member's readings are not allowed.

    A descent cannot see a jump, so a member also stays between its two events. It may come to rest just before one.
    """
    region = candidates.region
    outputs = candidates.cells_of([member]) % candidates.allowed.shape[1]
    forbidden = candidates.times[~candidates.allowed[:, outputs].all(axis=1)]
    time = candidates.first_readings.time[member]
    first, last = region.time_limits
    margin = region.step / _SCAN_READINGS
    earliest = (forbidden[forbidden < time] + margin).max(initial=first)
    model = candidates.model
    if span := max(model.channels[channel].span for channel in model.outputs.channel[outputs]):
        earliest = max(earliest, min(time, region.start + span))
    latest = (forbidden[forbidden > time] - margin).min(initial=last)
    is_past = jumps <= time + region.time_tolerance
    if is_past.any():
        # An event on the grid can be read at its very time. Any other could be missed by a time that is rounded.
        event = jumps[is_past][-1]
        on_grid = region.grid[np.abs(region.grid - event) <= region.time_tolerance]
        earliest = max(earliest, min(time, on_grid[0] if len(on_grid) else event + margin))
    latest = max(time, (jumps[~is_past] - margin).min(initial=latest))
    return earliest, latest


def _furthest_time(candidates: CandidateSet, member: int, limit: float, *, cap_costs: bool) -> float:
    """How far a member can move towards `limit` before the exclusion treats its outputs differently.

    With `cap_costs`, it also stops before it costs more.
    """
    region = candidates.region
    if region.exclude is None and not cap_costs:
        return limit
    readings = candidates.readings([member])
    outputs = candidates.model.outputs if region.choose == "times" else readings

    def has_changed(times: Floats) -> Bools:
        changed = np.zeros(len(times), dtype=bool)
        if region.exclude is not None:
            excluded = region.exclude(outputs.at(times)).reshape(len(times), -1)
            changed |= (excluded != excluded[0]).any(axis=1)
        if cap_costs and region.cost is not None:
            costs = region.cost(readings.take(slice(1)).at(times))
            changed |= costs > costs[0]
        return changed

    reached = float(readings.time[0])
    for _ in range(_SCAN_ROUNDS):
        times = np.linspace(reached, limit, max(_SCAN_READINGS // len(outputs), _LEAST_SCAN_TIMES))
        changed = has_changed(times)
        if not changed.any():
            return limit
        first_change = np.argmax(changed)
        reached = times[first_change - 1]
        limit = times[first_change]
    return reached
