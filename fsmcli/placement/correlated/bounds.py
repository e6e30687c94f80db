"""The choice of a lower bound on the loss of every feasible design."""

from dataclasses import replace

import numpy as np

from fsmcli.placement.constraints import Constraints, Design, replicated
from fsmcli.placement.correlated.paths import Steps
from fsmcli.placement.correlated.scenario import CorrelatedScenario
from fsmcli.placement.correlated.virtual_noise import majorant
from fsmcli.placement.objective import Objective
from fsmcli.placement.relaxation import Relaxation, frank_wolfe, relax

# The information of all the candidates together is found only if no series has more stations than this.
_MOST_STATIONS = 3000


def lower_bound(objective: Objective, constraints: Constraints, count: int | None, start: Design) -> Relaxation:
    """A relaxation that suits the noise. Its bound is −∞ if correlated candidates are too many for any."""
    scenarios = [scenario for scenario in objective.scenarios if isinstance(scenario, CorrelatedScenario)]
    if not scenarios:
        return relax(objective, constraints, count, start)
    most = count or constraints.max_count
    if steps := Steps.of(scenarios, constraints, most):
        return _with_best_path(objective, constraints, frank_wolfe(objective, steps, start))

    # No design tells more than all the candidates together.
    bound = -np.inf
    if all(scenario.pool.layout.stations.max(initial=0) <= _MOST_STATIONS for scenario in scenarios):
        bound = objective.loss(list(range(len(constraints))))
    if independent := majorant(objective, scenarios, constraints, most):
        bound = max(bound, relax(independent, constraints, count, start).lower_bound)
    weights = np.bincount(start, minlength=len(constraints)).astype(float)
    return Relaxation(bound, weights, weights[None])


def _with_best_path(objective: Objective, constraints: Constraints, relaxation: Relaxation) -> Relaxation:
    """A mixture of paths rounds to nothing of use, so its best feasible path stands for it."""
    feasible = [path for path in np.floor(relaxation.mixed) if not constraints.violation(replicated(path))]
    best = min(feasible, key=lambda path: objective.loss(replicated(path)), default=relaxation.weights)
    return replace(relaxation, weights=best)
