"""How far any design can be from the best one."""

from dataclasses import dataclass

import numpy as np

from fsmcli.placement.constraints import Constraints, Design, replicated
from fsmcli.placement.objective import Objective
from fsmcli.placement.relaxation import TOLERANCE, relax
from fsmcli.placement.search import enumerate_designs

# Taken off the floor, so that round-off cannot lift a bound above the true efficiency.
_MARGIN = 1e-10


@dataclass(frozen=True)
class Certificate:
    floor: float
    """No feasible design has a lower loss."""
    best: Design
    """The best design met on the way."""
    exhaustive: bool
    """Whether every design was tried."""

    def efficiency(self, loss: float) -> float:
        """A lower bound on the efficiency of a design with this exact loss."""
        return float(np.exp(min(self.floor - loss, 0.0)))


def certify(objective: Objective, constraints: Constraints, count: int | None, design: Design) -> Certificate:
    """Bound all designs of `count` observations, or all within the budget, given a good feasible one."""
    relaxed = relax(objective, constraints, count or constraints.most, design)
    floor, rounded = relaxed.floor, replicated(relaxed.weights.round())
    if count in (None, len(rounded)) and not constraints.broken(rounded):
        design = min(design, rounded, key=objective.loss)
    if objective.loss(design) - floor > TOLERANCE and (
        found := enumerate_designs(objective, constraints, count, design)
    ):
        return Certificate(max(floor, found[1]) - _MARGIN, found[0], exhaustive=True)
    return Certificate(floor - _MARGIN, design, exhaustive=False)
