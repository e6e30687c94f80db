"""Which sets of candidates make a design that can be carried out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np

from fsmcli.errors import InputError, bad_input
from fsmcli.hints import Bools, Floats, Ints

Design = list[int]

# Lets 0.3 - 0.1 count as a spacing of 0.2, and three costs of 0.1 as a budget of 0.3.
_ROUND_OFF = 1e-9
# Packing points in a plane is NP-hard: backtracking gives up after this many partial designs.
_PACKING_STEPS = 3000
# Favourites tried for each place in a design before one that is known to fit is taken.
_FAVOURITES = 12


@dataclass(frozen=True, eq=False)
class Constraints:
    """Limits on a design. Spacing binds every two different candidates in it."""

    time: Floats
    point: Floats
    """(n, grid axes)."""
    cost: Floats
    budget: float = np.inf
    time_gap: float = 0.0
    space_gap: float = 0.0
    replicates: bool = False

    def __len__(self) -> int:
        return len(self.cost)

    @property
    def allowance(self) -> float:
        return self.budget * (1 + _ROUND_OFF)

    @property
    def is_loose(self) -> bool:
        """Whether no choice of a candidate shuts out a different one."""
        return not (self.time_gap or self.space_gap or np.isfinite(self.budget))

    def take(self, rows: Ints) -> Self:
        return replace(self, time=self.time[rows], point=self.point[rows], cost=self.cost[rows])

    @cached_property
    def line(self) -> tuple[Floats, float] | None:
        """Positions and their least gap, where a spacing applies along a single axis."""
        if self.time_gap:
            return self.time, self.time_gap * (1 - _ROUND_OFF)
        if self.space_gap and self.point.shape[1] == 1:
            return self.point[:, 0], self.space_gap * (1 - _ROUND_OFF)
        return None

    @cached_property
    def most(self) -> int:
        """A count that no design can exceed. Replicates need a budget and costs above zero."""
        if self.replicates:
            return int(self.allowance / self.cost.min())
        return int(np.searchsorted(np.cumsum(np.sort(self.cost)), self.allowance, side="right"))

    def open_to(self, design: Design) -> Bools:
        """The candidates that may be added to `design`."""
        free = self.cost <= self.allowance - self.cost[design].sum()
        if self.time_gap or self.space_gap:
            for member in set(design):
                free &= ~(self._near_in_time(member) | self._near_in_space(member))
        if not self.replicates:
            free[design] = False
        return np.asarray(free)

    def broken(self, design: Design) -> str | None:
        """The key of a constraint that `design` breaks."""
        members = sorted(set(design))
        if len(members) < len(design) and not self.replicates:
            return "replicates"
        if self.time_gap and any(self._near_in_time(member)[members].any() for member in members):
            return "min_spacing.time"
        if self.space_gap and any(self._near_in_space(member)[members].any() for member in members):
            return "min_spacing.space"
        return "budget" if self.cost[design].sum() > self.allowance else None

    def complete(self, design: Design, count: int) -> Design | None:
        """Candidates that bring `design` to `count` within every limit, if any are found."""
        need = count - len(design)
        if need <= 0:
            return []
        free = self.open_to(design)
        if self.replicates:
            rest = [int(np.argmin(np.where(free, self.cost, np.inf)))] * need if free.any() else []
        else:
            rest = self.best_subset(np.where(free, -self.cost, -np.inf), need, exactly=True)
        if len(rest) < need or self.cost[design + rest].sum() > self.allowance:
            return None
        return self._pack(design, count) if self.space_gap and self.broken(design + rest) else rest

    def best_subset(self, values: Floats, count: int, *, exactly: bool) -> Design:
        """Up to `count` different candidates with the largest sum, spaced along `line`.

        The budget and spacing in a plane are not applied. Unless `exactly`, losses are left out.
        """
        if self.line:
            return _best_spaced(values, *self.line, count, exactly)
        top = np.argpartition(-values, count)[:count] if count < len(values) else np.arange(len(values))
        return [int(i) for i in top[values[top] > (-np.inf if exactly else 0)]]

    def require(self, count: int) -> None:
        """Refuse a count that no design can have, naming the constraint at fault."""
        if self.complete([], count) is None:
            raise self._blame(count)

    def next_pick(self, design: Design, count: int, ranks: Floats, look_ahead: bool = True) -> int | None:
        """The lowest-ranked candidate that leaves room to reach `count`; None at a dead end."""
        free = self.open_to(design)
        free &= self.cost <= self.allowance - self.cost[design].sum() - self._least_cost(count - len(design) - 1)
        if not free.any():
            return None
        ranks = np.where(free, ranks, np.inf)
        if len(design) + 1 == count or self.is_loose or not look_ahead:
            return int(np.argmin(ranks))
        for pick in np.argsort(ranks, kind="stable")[: min(_FAVOURITES, free.sum())].tolist():
            if self.complete([*design, pick], count) is not None:
                return int(pick)
        rest = self.complete(design, count)
        return rest[int(np.argmin(ranks[rest]))] if rest else None

    def fill(self, design: Design, count: int, rank: Callable[[Design], Floats]) -> Design | None:
        """Grow `design` to `count` by `next_pick`, ranking the candidates anew each time."""
        for look_ahead in (False, True):  # Looking ahead is slow, and only a tight packing needs it.
            grown = list(design)
            while len(grown) < count:
                if (pick := self.next_pick(grown, count, rank(grown), look_ahead)) is None:
                    break
                grown.append(pick)
            else:
                return grown
        return None

    def walk(self, design: Design, count: int) -> Iterator[tuple[Design, Bools]]:
        """Every feasible extension of `design` shorter than `count`, once, with what may follow it."""
        stack = [(design, 0)]
        while stack:
            partial, first = stack.pop()
            free = self.open_to(partial)
            free[:first] = False
            yield partial, free
            if len(partial) + 1 < count:
                stack.extend(([*partial, int(i)], int(i)) for i in np.flatnonzero(free)[::-1])

    def _least_cost(self, count: int) -> float:
        if np.isinf(self.budget):
            return 0.0
        return float(count * self.cost.min() if self.replicates else np.sort(self.cost)[:count].sum())

    def _near_in_time(self, member: int) -> Bools:
        near = np.abs(self.time - self.time[member]) < self.time_gap * (1 - _ROUND_OFF)
        near[member] = False
        return np.asarray(near)

    def _near_in_space(self, member: int) -> Bools:
        near = sum((axis - axis[member]) ** 2 for axis in self.point.T) + np.zeros(len(self))
        near[member] = np.inf
        return np.asarray(near < (self.space_gap * (1 - _ROUND_OFF)) ** 2)

    def _pack(self, design: Design, count: int) -> Design | None:
        """Complete a design that is spaced in a plane: cheapest first, in rows, then by backtracking."""
        for order in (self.cost, np.arange(len(self))):
            rest: Design = []
            free = self.open_to(design)
            while free.any() and len(design + rest) < count:
                rest.append(pick := int(np.argmin(np.where(free, order, np.inf))))
                free &= ~(self._near_in_time(pick) | self._near_in_space(pick))
                free[pick] = False
            if len(design + rest) == count and not self.broken(design + rest):
                return rest
        for partial, free in islice(self.walk(design, count), 0 if design else _PACKING_STEPS):
            if len(partial) + 1 == count and free.any():
                return [*partial, int(np.argmax(free))]
        return None

    def _blame(self, count: int) -> InputError:
        if count > len(self) and not self.replicates:
            cause = f"{count} are asked for, and the window and exclusions leave {len(self)} candidates"
            return bad_input("place.count", cause, "Lower the count, allow more, or set replicates: true.")
        unpriced = replace(self, budget=np.inf)
        if (cheapest := unpriced.complete([], count)) is not None:
            cause = f"the cheapest design of {count} that was found costs {self.cost[cheapest].sum():g}"
            return bad_input("place.budget", cause, f"Raise the budget from {self.budget:g}, or lower the count.")
        in_time = replace(unpriced, space_gap=0.0).complete([], count) is None
        key, gap = ("time", self.time_gap) if in_time else ("space", self.space_gap)
        cause = f"found no {count} candidates that are all {gap:g} apart"
        return bad_input(f"place.min_spacing.{key}", cause, "Lower the spacing or the count.")


def replicated(repeats: Floats | Ints) -> Design:
    """The design that holds each candidate this often, rounded down."""
    return [int(i) for i in np.repeat(np.arange(len(repeats)), repeats.astype(int))]


def _best_spaced(values: Floats, position: Floats, gap: float, count: int, exactly: bool) -> Design:
    """Dynamic programme: totals[k][i] is the best sum of k + 1 spaced candidates of which i is the last."""
    order = np.argsort(position, kind="stable")
    values, position = values[order], position[order]
    before = np.searchsorted(position, position - gap, side="right")
    totals = [values]
    while len(totals) < count and totals[-1].max() > -np.inf:
        totals.append(values + np.append(-np.inf, np.maximum.accumulate(totals[-1]))[before])
    best = [total.max() for total in totals]
    size = len(totals) if exactly else int(np.argmax([0.0, *best]))
    if exactly and best[-1] == -np.inf:
        return []
    design, limit = [], len(values)
    for total in reversed(totals[:size]):
        last = int(np.argmax(total[:limit]))
        design.append(int(order[last]))
        limit = int(before[last])
    return design
