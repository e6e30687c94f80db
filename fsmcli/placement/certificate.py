"""A proof of how far a design can be from the best one, by the convex relaxation or by enumeration."""

from dataclasses import dataclass, replace
from itertools import islice
from math import comb

import numpy as np

from fsmcli.placement.constraints import Constraints, Design, replicated
from fsmcli.placement.correlated.bounds import lower_bound
from fsmcli.placement.feasibility import PartialDesign, partial_designs
from fsmcli.placement.objective import Objective
from fsmcli.placement.relaxation import GAP_TOLERANCE
from fsmcli.placement.search import EFFORT, best_addition

# This is taken off the lower bound, so that round-off cannot lift a certified efficiency above the true one.
_MARGIN = 1e-10
# Constraints prune the tree of designs, so it is walked even if it could be this many times too large.
_PRUNING = 30


@dataclass(frozen=True)
class Certificate:
    """A lower bound on the loss of all feasible designs, and so on the efficiency of any one of them."""

    lower_bound: float
    best: Design
    """The best design that was met on the way."""
    exhaustive: bool
    """Whether every design was tried."""

    def efficiency(self, loss: float) -> float:
        """A lower bound on the efficiency of a design with this exact loss."""
        return float(np.exp(min(self.lower_bound - loss, 0.0)))


def certify(objective: Objective, constraints: Constraints, count: int | None, design: Design) -> Certificate:
    """Bound all designs of `count` observations, or all within the budget, given a good feasible one."""
    certificate = _by_relaxation(objective, constraints, count, design)
    if objective.loss(certificate.best) - certificate.lower_bound > GAP_TOLERANCE:
        enumerated = _by_enumeration(objective, constraints, count, certificate.best)
        if enumerated is not None:
            certificate = replace(enumerated, lower_bound=max(certificate.lower_bound, enumerated.lower_bound))
    return replace(certificate, lower_bound=certificate.lower_bound - _MARGIN)


def _by_relaxation(objective: Objective, constraints: Constraints, count: int | None, design: Design) -> Certificate:
    relaxation = lower_bound(objective, constraints, count, design)
    rounded = replicated(relaxation.weights.round())
    if count in (None, len(rounded)) and not constraints.violation(rounded):
        design = min(design, rounded, key=objective.loss)
    return Certificate(relaxation.lower_bound, design, exhaustive=False)


def _by_enumeration(
    objective: Objective, constraints: Constraints, count: int | None, design: Design
) -> Certificate | None:
    """Try every feasible design, with one scan for all the choices of its last member. None if they are too many."""
    partials = _all_partial_designs(constraints, count or constraints.max_count, int(EFFORT / objective.scan_cost))
    if partials is None:
        return None
    best = design
    loss = objective.loss(design)
    untried_bound = np.inf
    for members, addable in partials:
        if not addable.any() or count not in (None, len(members) + 1):
            continue
        addition = best_addition(objective, members, objective.losses_after_adding(members), addable, loss)
        untried_bound = min(untried_bound, addition.untried_bound)
        if addition.candidate is not None:
            best = [*members, addition.candidate]
            loss = addition.loss
    return Certificate(min(untried_bound, loss), sorted(best), exhaustive=True)


def _all_partial_designs(constraints: Constraints, count: int, affordable_scans: int) -> list[PartialDesign] | None:
    """The feasible designs of fewer than `count` members, or None if scanning them would take too long."""
    pool = len(constraints)
    if constraints.replicates:
        pool += count
    widest_level = comb(pool, min(count - 1, pool // 2))
    widest_allowed = affordable_scans
    if constraints.couples_candidates:
        widest_allowed *= _PRUNING
    if widest_level > widest_allowed:
        return None
    most_nodes = 2 * affordable_scans  # The inner nodes of the tree seldom need a scan.
    partials = list(islice(partial_designs(constraints, count), most_nodes + 1))
    if len(partials) > most_nodes:
        return None
    return partials
