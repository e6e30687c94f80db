"""Building designs that keep to their constraints, and refusing a count that none can have."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from fsmcli.errors import InputError, bad_input
from fsmcli.hints import Bools, Floats
from fsmcli.placement.constraints import Constraints, Design, SpacedAxis

# Packing points in a plane is NP-hard: backtracking gives up after this many partial designs.
_PACKING_STEPS = 3000
# This many of the best-ranked candidates are tried for each place, before one that is known to fit is taken.
_LOOK_AHEAD_TRIES = 12


class PartialDesign(NamedTuple):
    """A node of the tree of all feasible designs."""

    members: Design
    addable: Bools
    """The candidates that may come next. None precedes the last member, so that each design is met once."""


def is_feasible_count(constraints: Constraints, count: int) -> bool:
    """Whether a design of `count` observations can be found."""
    return completion(constraints, [], count) is not None


def require_feasible_count(constraints: Constraints, count: int) -> None:
    """Refuse a count that no design can have, and name the constraint at fault."""
    if not is_feasible_count(constraints, count):
        raise _infeasible_count_error(constraints, count)


def completion(constraints: Constraints, design: Design, count: int) -> Design | None:
    """Cheap candidates that bring `design` to `count` within every limit, or None if none are found."""
    missing = count - len(design)
    if missing <= 0:
        return []
    addable = constraints.addable(design)
    if not constraints.replicates:
        additions = best_subset(constraints, np.where(addable, -constraints.cost, -np.inf), missing, exactly=True)
    elif addable.any():
        additions = [lowest_allowed(constraints.cost, addable)] * missing
    else:
        return None
    if len(additions) < missing or constraints.exceeds_budget(design + additions):
        return None
    if constraints.space_gap and constraints.violation(design + additions):
        return _completion_in_plane(constraints, design, count)
    return additions


def best_subset(constraints: Constraints, values: Floats, count: int, *, exactly: bool) -> Design:
    """Up to `count` different candidates with the largest sum of values, spaced along `constraints.spaced_axis`.

    The budget and a spacing in a plane are not applied. Unless `exactly` is set, negative values are left out, and
    the spacing is not applied across a periodic seam: the sum is then an upper bound.
    """
    axis = constraints.spaced_axis
    if axis and exactly:
        return _best_subset_on_circle(axis, values, count)
    if axis:
        return _best_spaced_subset(axis, values, count, exactly=False)
    best = np.arange(len(values))
    if count < len(values):
        best = np.argpartition(-values, count)[:count]
    threshold = -np.inf if exactly else 0
    return [int(candidate) for candidate in best[values[best] > threshold]]


def lowest_allowed(ranks: Floats, allowed: Bools) -> int:
    """The allowed candidate with the lowest rank."""
    return int(np.argmin(np.where(allowed, ranks, np.inf)))


def next_member(
    constraints: Constraints, design: Design, count: int, ranks: Floats, *, look_ahead: bool = True
) -> int | None:
    """The lowest-ranked candidate that leaves room for `design` to reach `count`, or None at a dead end.

    Without `look_ahead`, room is left in the budget but not in the spacings.
    """
    reserve = constraints.least_cost(count - len(design) - 1)
    allowed = constraints.addable(design)
    allowed &= constraints.cost <= constraints.unspent(design) - reserve
    if not allowed.any():
        return None
    ranks = np.where(allowed, ranks, np.inf)
    is_last = len(design) + 1 == count
    if is_last or not constraints.couples_candidates or not look_ahead:
        return int(np.argmin(ranks))
    tries = min(_LOOK_AHEAD_TRIES, allowed.sum())
    for candidate in np.argsort(ranks, kind="stable")[:tries].tolist():
        if completion(constraints, [*design, candidate], count) is not None:
            return int(candidate)
    additions = completion(constraints, design, count)
    if not additions:
        return None
    return additions[int(np.argmin(ranks[additions]))]


def fill(constraints: Constraints, design: Design, count: int, rank: Callable[[Design], Floats]) -> Design | None:
    """Grow `design` to `count` by `next_member`, and rank the candidates anew for each place."""
    for look_ahead in (False, True):  # Looking ahead is slow, and only a tight packing needs it.
        grown = list(design)
        while len(grown) < count:
            member = next_member(constraints, grown, count, rank(grown), look_ahead=look_ahead)
            if member is None:
                break
            grown.append(member)
        if len(grown) >= count:
            return grown
    return None


def partial_designs(constraints: Constraints, count: int) -> Iterator[PartialDesign]:
    """Every feasible design of fewer than `count` members, once, depth first."""
    stack: list[Design] = [[]]
    while stack:
        members = stack.pop()
        addable = constraints.addable(members)
        if members:
            addable[: members[-1]] = False
        yield PartialDesign(members, addable)
        if len(members) + 1 < count:
            stack.extend([*members, int(candidate)] for candidate in np.flatnonzero(addable)[::-1])


def _completion_in_plane(constraints: Constraints, design: Design, count: int) -> Design | None:
    """Complete a design that is spaced in a plane: cheapest first, then row by row, then by backtracking."""
    for ranks in (constraints.cost, np.arange(len(constraints), dtype=float)):
        additions: Design = []
        addable = constraints.addable(design)
        while addable.any() and len(design + additions) < count:
            member = lowest_allowed(ranks, addable)
            additions.append(member)
            addable &= ~constraints.too_close_to(member)
            addable[member] = False
        if len(design + additions) == count and not constraints.violation(design + additions):
            return additions
    if design:  # Backtracking is too slow to repeat for every partial design of a search.
        return None
    for members, addable in islice(partial_designs(constraints, count), _PACKING_STEPS):
        if len(members) + 1 == count and addable.any():
            return [*members, int(np.argmax(addable))]
    return None


def _best_subset_on_circle(axis: SpacedAxis, values: Floats, count: int) -> Design:
    """The best `count` spaced candidates that also keep the gap across the seam. A line is a circle without end.

    They lie on an arc that is one gap short of the circle. Each start of that arc within the first gap is tried.
    """
    positions = axis.positions
    longest_arc = axis.period - axis.gap
    on_line = _best_spaced_subset(axis, values, count, exactly=True)
    if len(on_line) < 2 or np.ptp(positions[on_line]) <= longest_arc:
        return on_line
    subsets = []
    for start in np.unique(positions[values > -np.inf]):
        on_arc = (positions >= start) & (positions <= start + longest_arc)
        subsets.append(_best_spaced_subset(axis, np.where(on_arc, values, -np.inf), count, exactly=True))
        if start + longest_arc >= positions.max():
            break
    return max(subsets, key=lambda subset: (len(subset), values[subset].sum()))


def _best_spaced_subset(axis: SpacedAxis, values: Floats, count: int, *, exactly: bool) -> Design:
    """Weighted interval scheduling with a limit on the count, by dynamic programming.

    totals[k][i] is the best sum of k + 1 spaced candidates of which the last along the axis is i.
    """
    order, predecessors = axis.ordered
    values = values[order]
    totals = [values]
    while len(totals) < count and totals[-1].max() > -np.inf:
        best_so_far = np.append(-np.inf, np.maximum.accumulate(totals[-1]))
        totals.append(values + best_so_far[predecessors])

    best_by_size = [total.max() for total in totals]
    if not exactly:
        totals = totals[: int(np.argmax([0.0, *best_by_size]))]
    elif best_by_size[-1] == -np.inf:
        return []

    subset = []
    limit = len(values)
    for total in reversed(totals):
        last = int(np.argmax(total[:limit]))
        subset.append(int(order[last]))
        limit = int(predecessors[last])
    return subset


def _infeasible_count_error(constraints: Constraints, count: int) -> InputError:
    """Lift the constraints one after another, and blame the one whose removal allows the count."""
    if count > len(constraints) and not constraints.replicates:
        if constraints.lacks_repeats:
            cause = f"{count} are asked for, and the data hold all but {len(constraints)} of the candidates already"
            fix = "Lower the count, or offer more, as with a later time.end or a new run under `conditions`."
            return bad_input("place.count", cause, fix)
        cause = f"{count} are asked for, and the window and exclusions leave {len(constraints)} candidates"
        return bad_input("place.count", cause, "Lower the count, allow more, or set replicates: true.")

    without_budget = replace(constraints, budget=np.inf)
    cheapest = completion(without_budget, [], count)
    if cheapest is not None:
        cause = f"the cheapest design of {count} that was found costs {constraints.cost[cheapest].sum():g}"
        return bad_input("place.budget", cause, f"Raise the budget from {constraints.budget:g}, or lower the count.")

    if is_feasible_count(replace(without_budget, space_gap=0.0), count):
        key = "place.min_spacing.space"
        gap = constraints.space_gap
    else:
        key = "place.min_spacing.time"
        gap = constraints.time_gap
    return bad_input(key, f"found no {count} candidates that are all {gap:g} apart", "Lower the spacing or the count.")
