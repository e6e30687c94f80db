"""Finding a good exact design: greedy growth, Fedorov exchange, and seeded perturbations out of local optima."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fsmcli.activity import Activity, gauged_by
from fsmcli.hints import Bools, Floats
from fsmcli.machine.sharing import adjust_threads
from fsmcli.placement.constraints import Constraints, Design, replicated
from fsmcli.placement.feasibility import completion, fill, lowest_allowed, next_member, require_feasible_count
from fsmcli.placement.objective import Objective
from fsmcli.placement.relaxation import GAP_TOLERANCE, relax
from fsmcli.placement.scenario import Scenario

EFFORT = 1e9
"""The operations that a search may spend on perturbations, and that an enumeration may take: half a second each."""
# What each member of a design adds to a scan and to the evaluations that follow it.
_COST_PER_MEMBER = 3e3
# The search ends after this many perturbations in a row without a gain.
_PATIENCE = 40
# A perturbation drops from one to this many members. More would undo most of a small design.
_MOST_DROPPED = 4
# With a budget, a perturbation weighs costs by a random exponent up to this, so that it tries few expensive
# observations as well as many cheap ones.
_MOST_COST_EXPONENT = 1.5
# With effort left for this many scans, it pays to ask the relaxation whether the design is already the best.
_SCANS_WORTH_A_BOUND = 150
# Exchanges on a fine grid can creep for ever. They stop after this many passes, or below this gain in loss.
_MOST_PASSES = 25
_LEAST_GAIN = 1e-8
# After two passes they also stop once they have taken this many operations.
_EXCHANGE_EFFORT = 8 * EFFORT
# A free candidate counts as costing this share of the most expensive one, so that its gain per cost is finite.
_LEAST_RELATIVE_COST = 1e-8
# An estimate from a low-rank update may be this much too high, through cancellation.
_ESTIMATE_ERROR = 1e-5
# This many of the best estimates are evaluated in full.
_VERIFIED = 6
# With more replicated observations than this, rounding the relaxation is better than growing from nothing.
_MANY_REPLICATES = 24
# If the ridge lowers a design's loss by more than this, it is not small beside the faint candidates that the design
# needs, and the search is repeated with finer ones.
_RIDGE_EFFECT = 1e-3
_FINE_RIDGES = (1e-18, 1e-26, 1e-34)


@dataclass
class Search:
    """An iterated local search for the exact design with the lowest loss.

    The first design is grown greedily (Wynn 1970). The local search is the Fedorov exchange (Fedorov 1972), in the
    modified form of Cook and Nachtsheim (1980), which makes the best swap for one member at a time. Random
    perturbations follow until the effort is spent, or until the relaxation proves that the design is optimal.

    In every method, a count of None means as many observations as the budget buys.
    """

    objective: Objective
    constraints: Constraints
    generator: np.random.Generator
    effort: float = EFFORT
    spent: float = field(default=0.0, init=False)
    """The operations so far, in the unit of `Objective.scan_cost`."""

    def best(self, count: int | None) -> Design:
        """The best design that is found. A count that no design can have is refused."""
        require_feasible_count(self.constraints, count or 1)
        with Activity("Exchange search", self.effort), gauged_by(lambda: self.spent):
            design = self._iterated_search(count)
        scenarios = self.objective.scenarios
        if self._is_needlessly_singular(design):
            design = self._again(design, count, [replace(scenario, has_barrier=True) for scenario in scenarios])
        if _RIDGE_EFFECT < self.objective.exact_loss(design) - self.objective.loss(design) < np.inf:
            for ridge in _FINE_RIDGES:
                design = self._again(design, count, [replace(scenario, ridge=ridge) for scenario in scenarios])
        return design

    def enlarge(self, design: Design, count: int) -> Design:
        """A design of a larger, feasible count: grown from `design`, and exchanged while the effort lasts."""
        grown = None
        if not self._has_many_replicates(count):
            grown = self._grow(design, count)
        if not grown:
            grown = self._initial_design(count)
        if self.spent < self.effort:
            return self.exchange(grown, count)
        return grown

    def exchange(self, design: Design, count: int | None) -> Design:
        """Swap each member for the best candidate that may replace it, until no swap helps."""
        loss = self.objective.loss(design)
        effort_limit = self.spent + _EXCHANGE_EFFORT
        for passes in range(1, _MOST_PASSES + 1):
            loss_before = loss
            for member in dict.fromkeys(design):
                others = list(design)
                others.remove(member)
                allowed = self.constraints.addable(others)
                allowed[member] = False
                addition = best_addition(self.objective, others, self._scan(others), allowed, loss - _LEAST_GAIN)
                if addition.candidate is not None:
                    design = [*others, addition.candidate]
                    loss = addition.loss
            if count is None:  # The swaps may have freed some of the budget.
                design = self._grow(design, None, cost_exponent=1.0) or design
                loss = self.objective.loss(design)
            if loss > loss_before - _LEAST_GAIN or (passes > 1 and self.spent > effort_limit):
                break
        return design

    def _again(self, design: Design, count: int | None, scenarios: list[Scenario]) -> Design:
        """The better of `design` and the outcome of a new search, in other versions of the scenarios."""
        objective = replace(self.objective, scenarios=tuple(scenarios))
        search = Search(objective, self.constraints, self.generator, self.effort)
        return min(design, search._iterated_search(count), key=self.objective.exact_loss)

    def _iterated_search(self, count: int | None) -> Design:
        design = self.exchange(self._initial_design(count), count)
        loss = self.objective.loss(design)
        lower_bound = -np.inf
        if self.objective.is_additive and self.effort - self.spent > _SCANS_WORTH_A_BOUND * self.objective.scan_cost:
            lower_bound = relax(self.objective, self.constraints, count, design).lower_bound
        failures = 0
        while failures < _PATIENCE and self.spent < self.effort and loss - lower_bound > GAP_TOLERANCE:
            failures += 1
            perturbed = self._perturb(design, count)
            if not perturbed:
                continue
            trial = self.exchange(perturbed, count)
            trial_loss = self.objective.loss(trial)
            if trial_loss < loss + _LEAST_GAIN:  # A tie is accepted too, which lets the search cross a plateau.
                if trial_loss <= loss - _LEAST_GAIN:
                    failures = 0
                design = trial
                loss = trial_loss
        return sorted(design)

    def _is_needlessly_singular(self, design: Design) -> bool:
        """Whether the design cannot estimate the target, although another with as many rows might."""
        for scenario in self.objective.scenarios:
            if not scenario.estimable or len(scenario.design_rows(design)) < len(scenario.target):
                return False
        return bool(np.isinf(self.objective.exact_loss(design)))

    def _initial_design(self, count: int | None) -> Design:
        """Greedy growth: from nothing or, with many replicates, from the relaxation rounded down."""
        cost_exponent = 0.0 if count else 1.0
        cheapest = completion(self.constraints, [], count or 1) or []
        grown = None
        if self._has_many_replicates(count):
            rounded = replicated(relax(self.objective, self.constraints, count, cheapest).weights)
            if not self.constraints.violation(rounded):
                grown = self._grow(rounded, count, cost_exponent)
        if not grown:
            grown = self._grow([], count, cost_exponent)
        return grown or cheapest

    def _has_many_replicates(self, count: int | None) -> bool:
        return self.constraints.replicates and (count or self.constraints.max_count) > _MANY_REPLICATES

    def _grow(self, design: Design, count: int | None, cost_exponent: float = 0.0) -> Design | None:
        """Add the candidate with the best gain / cost**cost_exponent, again and again. None at a dead end."""
        rank = partial(self._ranks, cost_exponent=cost_exponent)
        if count is not None:
            return fill(self.constraints, design, count, rank)
        design = list(design)
        while True:
            addable = self.constraints.addable(design)
            if not addable.any():
                return design
            design.append(lowest_allowed(rank(design), addable))

    def _perturb(self, design: Design, count: int | None) -> Design | None:
        """Replace a few members by one random candidate and by greedy ones. None at a dead end."""
        dropped = self.generator.integers(1, _MOST_DROPPED + 1)
        kept = self.generator.permutation(design)[dropped:].tolist()
        random_ranks = self.generator.random(len(self.constraints))
        cost_exponent = 0.0
        if self.constraints.has_budget:
            kept = self._leave_budget_for(int(np.argmin(random_ranks)), kept, count)
            cost_exponent = self.generator.uniform(0, _MOST_COST_EXPONENT)
        newcomer = next_member(self.constraints, kept, count or len(kept) + 1, random_ranks)
        if newcomer is None:
            return None
        return self._grow([*kept, newcomer], count, cost_exponent)

    def _leave_budget_for(self, candidate: int, design: Design, count: int | None) -> Design:
        """The first members of `design` that can be afforded beside a candidate, which may cost as much as many."""
        cost = self.constraints.cost
        spare = self.constraints.cost_limit - cost[candidate]
        member_costs = cost[design]
        if count:  # Every other place in the design must be filled, at the lowest cost or more.
            spare -= cost.min() * (count - 1)
            member_costs = member_costs - cost.min()
        if spare < 0:
            return design
        affordable = int(np.count_nonzero(np.cumsum(member_costs) <= spare))
        return design[:affordable]

    def _scan(self, design: Design) -> Floats:
        """The loss after adding each candidate. The work is charged to the effort."""
        adjust_threads()
        self.spent += self.objective.scan_cost + _COST_PER_MEMBER * len(design)
        return self.objective.losses_after_adding(design)

    def _ranks(self, design: Design, cost_exponent: float) -> Floats:
        losses = self._scan(design)
        if not cost_exponent:
            return losses
        cost = self.constraints.cost
        positive_cost = np.maximum(cost, _LEAST_RELATIVE_COST * (cost.max() or 1.0))
        return np.asarray((losses - self.objective.loss(design)) / positive_cost**cost_exponent)


@dataclass(frozen=True)
class Addition:
    """The outcome of `best_addition`."""

    candidate: int | None
    """None if no candidate beats the given loss."""
    loss: float
    """The loss with this candidate, or else the given loss."""
    untried_bound: float
    """A lower bound on the losses of the promising candidates that were not evaluated in full."""


def best_addition(objective: Objective, design: Design, estimates: Floats, allowed: Bools, to_beat: float) -> Addition:
    """The allowed candidate whose addition gives the lowest loss below `to_beat`.

    `estimates` come from `losses_after_adding`. They may be inexact, so the best of them are evaluated in full.
    """
    promising = np.flatnonzero(allowed & (estimates < to_beat + _ESTIMATE_ERROR))
    promising = promising[np.argsort(estimates[promising], kind="stable")]
    best = None
    for tried, candidate in enumerate(promising.tolist()):
        if tried == _VERIFIED or (best is not None and estimates[candidate] >= to_beat):
            return Addition(best, to_beat, float(estimates[candidate]))
        loss = objective.loss([*design, candidate])
        if loss < to_beat:
            best = candidate
            to_beat = loss
    return Addition(best, to_beat, np.inf)
