"""Finding a good design: greedy growth, then exchanges, then seeded kicks out of local optima."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from math import comb

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.placement.constraints import Constraints, Design, replicated
from fsmcli.placement.objective import Objective
from fsmcli.placement.relaxation import TOLERANCE, relax

# Operations that a search may spend on kicks, and that an enumeration may take: about half a second each.
EFFORT = 1e9
# What each member of a design adds to a scan and to the evaluations that follow it.
_COST_PER_MEMBER = 3e3
# Kicks in a row that may fail before the search ends.
_PATIENCE = 40
# With room for this many scans, it pays to ask the relaxation whether the design is already the best.
_WORTH_A_BOUND = 150
# Exchanges on a fine grid can creep for ever; they stop after this many passes, or below this gain in loss.
_PASSES = 25
_GAIN = 1e-8
# After two passes they also stop once they have taken this many operations.
_EXCHANGE_EFFORT = 8 * EFFORT
# An estimate from a low-rank update may be this much too high, through cancellation.
_ESTIMATE_ERROR = 1e-5
# How many of the best estimates are evaluated in full.
_VERIFIED = 6
# With more replicated observations than this, rounding the relaxation beats growing from nothing.
_CROWDED = 24


@dataclass
class Search:
    """A search for one objective. A count of None means as many observations as the budget buys."""

    objective: Objective
    constraints: Constraints
    generator: np.random.Generator
    effort: float = EFFORT
    spent: float = field(default=0.0, init=False)

    def best(self, count: int | None) -> Design:
        """The best design found. A count that no design can have is refused."""
        self.constraints.require(count or 1)
        design, scenarios = self._descend(count), self.objective.scenarios
        enough_rows = all(each.estimable and len(each.stack(design)) >= len(each.target) for each in scenarios)
        if enough_rows and np.isinf(self.objective.exact_loss(design)):
            strict = replace(self.objective, scenarios=tuple(replace(each, strict=True) for each in scenarios))
            second = replace(self, objective=strict)._descend(count)
            return min(design, second, key=self.objective.exact_loss)
        return design

    def _descend(self, count: int | None) -> Design:
        design = self.exchange(self._first(count), count)
        loss, failures = self.objective.loss(design), 0
        floor = -np.inf
        if self.effort - self.spent > _WORTH_A_BOUND * self.objective.scan_cost:
            floor = relax(self.objective, self.constraints, count or self.constraints.most, design).floor
        while failures < _PATIENCE and self.spent < self.effort and loss - floor > TOLERANCE:
            failures += 1
            if (trial := self._kick(design, count)) and (value := self.objective.loss(trial)) < loss + _GAIN:
                design, loss, failures = trial, value, failures if value > loss - _GAIN else 0
        return sorted(design)

    def resize(self, design: Design, count: int) -> Design:
        """A design of a larger, feasible count: grown from `design`, and exchanged while the effort lasts."""
        grown = (None if self._is_crowded(count) else self.grow(design, count)) or self._first(count)
        return self.exchange(grown, count) if self.spent < self.effort else grown

    def grow(self, design: Design, count: int | None, thrift: float = 0.0) -> Design | None:
        """Add the best candidate again and again. With `thrift` 1, the best for its cost."""
        rank = partial(self._value_for_money, thrift=thrift) if thrift else self._scan
        if count is not None:
            return self.constraints.fill(design, count, rank)
        design = list(design)
        while (free := self.constraints.open_to(design)).any():
            design.append(int(np.argmin(np.where(free, rank(design), np.inf))))
        return design

    def exchange(self, design: Design, count: int | None) -> Design:
        """Swap each member for the best candidate that may replace it, until no swap helps."""
        loss = self.objective.loss(design)
        limit = self.spent + _EXCHANGE_EFFORT
        for done in range(1, _PASSES + 1):
            before = loss
            for member in dict.fromkeys(design):
                rest = list(design)
                rest.remove(member)
                free = self.constraints.open_to(rest)
                free[member] = False
                pick, value, _ = best_addition(self.objective, rest, self._scan(rest), free, loss - _GAIN)
                if pick is not None:
                    design, loss = [*rest, pick], value
            if count is None:
                design = self.grow(design, None, thrift=1.0) or design
                loss = self.objective.loss(design)
            if loss > before - _GAIN or (done > 1 and self.spent > limit):
                break
        return design

    def _first(self, count: int | None) -> Design:
        """Greedy growth: from nothing or, with many replicates, from the relaxation rounded down."""
        constraints, thrift = self.constraints, 0.0 if count else 1.0
        fallback = constraints.complete([], count or 1) or []
        if self._is_crowded(count):
            weights = relax(self.objective, constraints, count or constraints.most, fallback).weights
            start = replicated(weights)
            if not constraints.broken(start) and (grown := self.grow(start, count, thrift)):
                return grown
        return self.grow([], count, thrift) or fallback

    def _is_crowded(self, count: int | None) -> bool:
        return self.constraints.replicates and (count or self.constraints.most) > _CROWDED

    def _kick(self, design: Design, count: int | None) -> Design | None:
        """Replace a few members by a random candidate and greedy ones, then exchange."""
        dropped = self.generator.integers(1, 5)
        kept = self.generator.permutation(design)[dropped:].tolist()
        ranks = self.generator.random(len(self.constraints))
        if np.isfinite(self.constraints.budget):
            kept = self._with_room_for(int(np.argmin(ranks)), kept, count)
        pick = self.constraints.next_pick(kept, count or len(kept) + 1, ranks)
        thrift = self.generator.uniform(0, 1.5) if np.isfinite(self.constraints.budget) else 0.0
        grown = None if pick is None else self.grow([*kept, pick], count, thrift)
        return grown and self.exchange(grown, count)

    def _with_room_for(self, candidate: int, design: Design, count: int | None) -> Design:
        """As much of a design as leaves the money for a candidate, which may cost as much as many members."""
        cost = self.constraints.cost
        spare = self.constraints.allowance - cost[candidate] - cost.min() * ((count or 1) - 1)
        if spare < 0:
            return design
        return design[: int(np.count_nonzero(np.cumsum(cost[design] - (cost.min() if count else 0)) <= spare))]

    def _scan(self, design: Design) -> Floats:
        self.spent += self.objective.scan_cost + _COST_PER_MEMBER * len(design)
        return self.objective.with_each(design)

    def _value_for_money(self, design: Design, thrift: float) -> Floats:
        cost = self.constraints.cost
        price = np.maximum(cost, _GAIN * (cost.max() or 1.0))
        return np.asarray((self._scan(design) - self.objective.loss(design)) / price**thrift)


def best_addition(
    objective: Objective, design: Design, estimates: Floats, free: Bools, to_beat: float
) -> tuple[int | None, float, float]:
    """The free candidate whose addition beats a loss, the loss then, and a floor under the untried."""
    hopeful = np.flatnonzero(free & (estimates < to_beat + _ESTIMATE_ERROR))
    hopeful = hopeful[np.argsort(estimates[hopeful], kind="stable")]
    pick = None
    for tried, candidate in enumerate(hopeful.tolist()):
        if tried == _VERIFIED or (pick is not None and estimates[candidate] >= to_beat):
            return pick, to_beat, float(estimates[candidate])
        if (loss := objective.loss([*design, candidate])) < to_beat:
            pick, to_beat = candidate, loss
    return pick, to_beat, np.inf


def enumerate_designs(
    objective: Objective, constraints: Constraints, count: int | None, incumbent: Design
) -> tuple[Design, float] | None:
    """The best of all feasible designs and a floor under every loss; None where there are too many."""
    depth, limit = count or constraints.most, int(EFFORT / objective.scan_cost)
    pool = len(constraints) + (depth if constraints.replicates else 0)
    # Constraints prune the tree, so it is walked even when it could be some way past the limit.
    if comb(pool, min(depth - 1, pool // 2)) > (limit if constraints.is_loose else 30 * limit):
        return None
    nodes = list(islice(constraints.walk([], depth), 2 * limit + 1))
    if len(nodes) > 2 * limit:
        return None
    best, loss, floor = incumbent, objective.loss(incumbent), np.inf
    for start, free in nodes:
        if free.any() and count in (None, len(start) + 1):
            pick, loss, unseen = best_addition(objective, start, objective.with_each(start), free, loss)
            best, floor = best if pick is None else [*start, pick], min(floor, unseen)
    return sorted(best), min(floor, loss)
