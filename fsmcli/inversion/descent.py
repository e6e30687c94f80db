"""One loop for Gauss–Newton, its truncated form and Newton's method, and its tests of convergence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats
from fsmcli.inversion.objective import Objective, Point
from fsmcli.inversion.subproblem import LocalModel
from fsmcli.inversion.trust_region import TrustRegion

# A tolerance is the decrease still promised, in units of `Point.variance_unit`, at which a descent has converged.
SCALAR_TOLERANCE = 1e-13
"""A step of under a millionth of a standard deviation."""
FIELD_TOLERANCE = 1e-5
"""For fields, where each iteration is costly."""
# Where no step goes downhill any more, this much is still a minimum: a hundredth of a standard deviation.
_STALLED_TOLERANCE = 1e-4
# The solver's error is known only to about this factor.
_ERROR_MARGIN = 10
# A descent creeps if this many iterations lower the cost by less than this share.
_STALL_ITERATIONS = 10
_STALL_DECREASE = 0.1
# However well it fits, it has stalled if this many lower the cost by less than this share.
_LONG_STALL_ITERATIONS = 50
_LONG_STALL_DECREASE = 0.01
# Iterates of more controls than this are not worth keeping.
_MOST_KEPT_CONTROLS = 50


@dataclass(frozen=True)
class Iterate:
    """One entry in the history of a descent."""

    cost: float
    gradient_norm: float
    """Of ∂J/∂c, or ∂J/∂v where there are priors or log scales, over the controls that are free."""
    control: Floats | None

    @classmethod
    def of(cls, point: Point) -> "Iterate":
        norm = float(np.linalg.norm(point.gradient[point.free]))
        control = point.control if len(point.v) <= _MOST_KEPT_CONTROLS else None
        return cls(point.cost, norm, control)


@dataclass(frozen=True)
class Descent:
    """Where one minimisation of a fixed cost ended, and why."""

    point: Point
    history: tuple[Iterate, ...]
    converged: bool
    reason: str
    stalled: bool = False
    """Whether it was given up because it crept, and could be continued."""


def descend(
    objective: Objective,
    start: Floats,
    local_model: LocalModel,
    tolerance: float,
    max_iterations: int,
    initial_radius: float = 1.0,
    is_poor: Callable[[Point], bool] | None = None,
) -> Descent:
    """Minimise the cost from v = `start`, never going uphill. `initial_radius` is relative to the size of the start.

    With `is_poor`, a descent is given up if it creeps for long, or at a point which fits poorly.
    """
    region = TrustRegion(objective.at(start), local_model, initial_radius)
    history = [Iterate.of(region.point)]
    stalled = False
    while True:
        point = region.point
        decrement = region.model.decrement
        # The cost is uncertain by this much, through the solver's error in the residual.
        noise_floor = _ERROR_MARGIN * point.resolution * float(np.linalg.norm(point.residual) + point.resolution)
        converged = True
        if decrement <= max(tolerance * point.variance_unit, (point.resolution / _ERROR_MARGIN) ** 2):
            reason = "the step is negligible"
        elif len(history) > max_iterations:
            converged = False
            reason = f"it reached the limit of {max_iterations} iterations"
            break
        elif is_poor and (_has_long_stalled(history) or (creeps(history) and is_poor(point))):
            converged = False
            stalled = True
            reason = "it stalled"
            break
        elif decrement <= noise_floor:
            # The cost can no longer show a decrease, but the gradient still points to the minimum.
            ceiling = point.cost + noise_floor
            if len(history) > 1:
                ceiling = min(ceiling, history[-2].cost)
            if region.polish(ceiling):
                history[-1] = Iterate.of(region.point)
                continue
            reason = "the decrease is below the solver's accuracy"
        elif region.advance():
            history.append(Iterate.of(region.point))
            objective.progress("Fitting", len(history) - 1, max_iterations + 1)
            continue
        elif decrement <= _STALLED_TOLERANCE * point.variance_unit or region.gradient_vanishes():
            reason = "no step lowers the cost"
        else:
            converged = False
            reason = "no step lowers the cost, though the gradient is not zero"
        if not region.rescale():
            break
    if steps := len(history) - 1:
        objective.progress("Fitting", steps, steps)
    return Descent(region.point, tuple(history), converged, reason, stalled)


def creeps(history: list[Iterate], iterations: int = _STALL_ITERATIONS, decrease: float = _STALL_DECREASE) -> bool:
    if len(history) <= iterations:
        return False
    return history[-1].cost > (1 - decrease) * history[-1 - iterations].cost


def _has_long_stalled(history: list[Iterate]) -> bool:
    return creeps(history, _LONG_STALL_ITERATIONS, _LONG_STALL_DECREASE)
