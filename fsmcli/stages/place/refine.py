"""`place.refine`: a design's times leave the grid, within the same constraints."""

from itertools import pairwise

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.placement.constraints import Design
from fsmcli.placement.time_descent import Gap, TimeProblem, optimise_times
from fsmcli.stages.place.menu import window
from fsmcli.stages.place.planner import Planner

# Without replicates or a spacing, two times stay this share of a grid step apart: closer is a repeat.
_DISTINCT = 0.1
# The edge of an excluded stretch is found by scanning this many times, and then again around the edge.
_SCAN = 2001
# A design with fewer distinct times is preferred if its loss is no more than this above the other's.
_SIMPLER = 1e-5
# Times are tried as one if they are within this many grid steps, or this share of the time since the start.
_NEAR_STEPS = 2.5
_NEAR_SHARE = 0.15


def refine_design(planner: Planner, design: Design) -> tuple[Design, Floats] | None:
    """The candidates of a better design and the time to which each has moved; None if there is none."""
    objective, span = planner.objective(planner.rivals(design)), planner.context.spec.time
    members, repeats = np.unique(design, return_counts=True)
    times = planner.menu.heads.time[members]
    best, to_beat = None, objective.exact_loss(design)
    # A descent cannot see a step in the cost, so there is a second one in which no member's cost may rise.
    caps = [False, True] if planner.options.budget and planner.options.cost else [False]
    while True:
        movables = (_movable(planner, members.tolist(), repeats, times, capped) for capped in caps)
        descents = (optimise_times(objective, movable, span.start, span.step) for movable in movables)
        found = min(filter(None, descents), key=lambda each: each.loss, default=None)
        if found and found.loss < to_beat:
            times, to_beat = found.times, found.loss + _SIMPLER
            best = np.repeat(members, repeats).tolist(), np.repeat(times, repeats)
        merged = _merged(planner, members, repeats, times)
        if not planner.options.replicates or len(merged[0]) == len(members):
            return best
        members, repeats, times = merged


def _merged(planner: Planner, members: Ints, repeats: Ints, times: Floats) -> tuple[Ints, Ints, Floats]:
    """Gather replicates that are scattered around one optimal time at the most used of them."""
    span = planner.context.spec.time
    near = np.maximum(_NEAR_STEPS * span.step, _NEAR_SHARE * (times - span.start))
    keeper, totals = np.arange(len(members)), repeats.copy()
    for early, late in _in_sequence(planner, members.tolist()):
        if times[late] - times[early] < near[late]:
            keeper[late] = max(keeper[early], late, key=lambda place: repeats[place])
            totals[late], totals[early] = totals[late] + totals[early], 0
    return members[keeper[totals > 0]], totals[totals > 0], times[keeper[totals > 0]]


def _in_sequence(planner: Planner, members: Design, across_outputs: bool = False) -> list[tuple[int, int]]:
    """Pairs of members that follow each other in time, by default among those that read the same thing."""
    heads = planner.menu.heads.take(np.array(members))
    apart = planner.options.choose == "readings" and not across_outputs
    series: dict[tuple[float, ...], list[int]] = {}
    for place in np.argsort(heads.time, kind="stable").tolist():
        series.setdefault((heads.channel[place], *heads.point[place]) if apart else (), []).append(place)
    return [pair for places in series.values() for pair in pairwise(places)]


def _movable(planner: Planner, members: Design, repeats: Ints, times: Floats, capped: bool) -> TimeProblem:
    menu, options = planner.menu, planner.options
    spacing = options.min_spacing.time
    gap = spacing or (0.0 if options.replicates else _DISTINCT * planner.context.spec.time.step)
    pairs = _in_sequence(planner, members, across_outputs=spacing is not None) if gap else []

    def rows_at(times: Floats) -> list[Floats]:
        every = members * len(times)
        readings = menu.readings(every, times.ravel())
        return [lens.blocks(readings, menu.sizes[every])[0] for lens in planner.lenses]

    def spare_budget(times: Floats) -> float:
        costs = menu.price(menu.readings(members, times), menu.sizes[members])
        return float(1 - repeats @ costs / menu.constraints.cost_limit)

    return TimeProblem(
        times=times,
        repeats=repeats,
        bounds=np.array([[_reach(planner, each, edge, capped) for edge in _edges(planner, each)] for each in members]),
        gaps=[Gap(early, late, gap) for early, late in pairs],
        rows_at=rows_at,
        spare_budget=spare_budget if options.budget and options.cost else None,
    )


def _edges(planner: Planner, member: int) -> tuple[float, float]:
    """The window, drawn in to stay clear of grid times at which this member's readings are not on offer."""
    menu = planner.menu
    columns = menu.cells_of([member]) % menu.offered.shape[1]
    barred, time = menu.times[~menu.offered[:, columns].all(axis=1)], menu.heads.time[member]
    start, end = window(planner.context, planner.options)
    margin = planner.context.spec.time.step / _SCAN
    return (barred[barred < time] + margin).max(initial=start), (barred[barred > time] - margin).min(initial=end)


def _reach(planner: Planner, member: int, edge: float, capped: bool) -> float:
    """How far a member can move towards `edge` before `place.exclude` treats its outputs differently.

    If `capped`, also before they cost more.
    """
    options, evaluate = planner.options, planner.context.evaluate
    if options.exclude is None and not capped:
        return edge
    own = planner.menu.readings([member])
    outputs = planner.context.view.outputs if options.choose == "times" else own
    reached = float(own.time[0])
    for _ in range(3):
        times = np.linspace(reached, edge, max(_SCAN // len(outputs), 65))
        excluded = evaluate("place.exclude", options.exclude or "0", outputs.at(times)).reshape(len(times), -1) != 0
        changed = (excluded != excluded[0]).any(axis=1)
        if capped:
            costs = evaluate("place.cost", options.cost or "1", own.take(slice(1)).at(times))
            changed |= costs > costs[0]
        if not changed.any():
            return edge
        reached, edge = times[np.argmax(changed) - 1], times[np.argmax(changed)]
    return reached
