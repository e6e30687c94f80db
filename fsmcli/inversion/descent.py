"""One loop for Gauss–Newton, its truncated form and Newton's method, and its tests of convergence."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fsmcli.hints import Floats
from fsmcli.inversion.objective import Objective, Point
from fsmcli.inversion.subproblem import LocalModel
from fsmcli.inversion.trust_region import TrustRegion, tiny_change

# A tolerance is the decrease still promised, in units of `Point.variance_unit`, at which a descent has converged.
SCALAR_TOLERANCE = 1e-13
"""A step of under a millionth of a standard deviation."""
FIELD_TOLERANCE = 1e-5
"""For fields, where each iteration is costly."""
ROUGH_TOLERANCE = 1e-6
"""Enough to tell which of several starts is the best."""
# A gain that changes nothing: that of a step of a thousandth of a standard deviation.
_NO_GAIN = 1e-6
# A pass has nothing to gain if so many steps in a row gain less than that together. Near an ordinary minimum,
# they are enough to reach the tolerance.
_PATIENCE = 8
_ROUGH_PATIENCE = 2
# A pass that gained nothing is followed by another if the gradients that it found leave this share of the promise.
_KINK_PROGRESS = 0.9
_NOTHING_TO_GAIN = "no more is to be gained"
# Iterates of more controls than this are not worth keeping.
_MOST_KEPT_CONTROLS = 50


@dataclass(frozen=True)
class Iterate:
    """One entry in the history of a descent."""

    cost: float
    gradient_norm: float
    """Of ∂J/∂c, or ∂J/∂v where there are priors or log scales, over the controls that are free."""
    control: Floats | None
    size: float
    """As in `Point.size`."""

    @classmethod
    def of(cls, point: Point) -> "Iterate":
        norm = math.sqrt(point.gradient**2 @ point.free)
        control = point.control if len(point.v) <= _MOST_KEPT_CONTROLS else None
        return cls(point.cost, norm, control, point.size)


@dataclass(frozen=True)
class Descent:
    """Where one minimisation of a fixed cost ended, and why."""

    point: Point
    history: tuple[Iterate, ...]
    converged: bool
    reason: str
    stalled: bool = False
    """Whether it was given up because it crept, and could be continued."""


IsHopeless = Callable[[list[Iterate], Point], bool]
"""Whether a descent with this history, which is now at this point, is to be given up."""


def descend(
    objective: Objective,
    start: Floats,
    local_model: LocalModel,
    tolerance: float,
    max_iterations: int,
    initial_radius: float = 1.0,
    is_hopeless: IsHopeless | None = None,
    *,
    rough: bool = False,
) -> Descent:
    """Minimise the cost from v = `start`, never going uphill. `initial_radius` is relative to the size of the start.

    The descent goes in passes. A pass ends when its model promises nothing, or its steps gain nothing. What a pass
    has learnt may be what stops it, so the next starts afresh, until one gains nothing at all. A `rough` descent
    believes the first pass that ends at a minimum.
    """
    region = TrustRegion(objective.at(start), local_model, initial_radius)
    history = [Iterate.of(region.point)]
    patience = _ROUGH_PATIENCE if rough else _PATIENCE
    gains: list[float] = []
    iterations = 0
    previous: _Pass | None = None
    while True:
        point = region.point
        is_idle = len(gains) >= patience and sum(gains[-patience:]) <= point.negligible(_NO_GAIN)
        if region.model.decrement > point.negligible(tolerance) and not is_idle:
            if iterations >= max_iterations:
                return Descent(point, tuple(history), False, f"it reached the limit of {max_iterations} iterations")
            if is_hopeless and is_hopeless(history, point):
                return Descent(point, tuple(history), False, "it stalled", stalled=True)
            if gain := region.advance(point.negligible(tolerance)):
                gains.append(gain)
                iterations += 1
                _record(history, region.point)
                objective.progress("Fitting", iterations, max_iterations + 1)
                continue

        ended = _end_pass(region, tolerance, sum(gains), previous, rough=rough)
        if ended.is_last:
            if iterations:
                objective.progress("Fitting", iterations, iterations)
            return Descent(point, tuple(history), ended.at_minimum, ended.reason)
        previous = ended
        gains = []


@dataclass(frozen=True)
class _Pass:
    """How a pass of a descent ended."""

    at_minimum: bool
    reason: str
    is_last: bool = True
    decrement: float = 0.0
    """What the next pass is promised at its start."""


def _end_pass(region: TrustRegion, tolerance: float, gain: float, previous: _Pass | None, *, rough: bool) -> _Pass:
    """Judge the point at which a pass has ended, and restart the region for the next."""
    point = region.point
    if rough and region.is_stationary():
        return _Pass(True, _NOTHING_TO_GAIN)
    region.forget_curvature()
    at_minimum = region.is_stationary()
    region.restart()
    nothing = point.negligible(max(tolerance, _NO_GAIN))
    if region.model.decrement <= nothing:
        return _Pass(True, "the step is negligible")

    nothing = max(nothing, point.noise_floor)
    stuck_since = previous if gain <= nothing else None
    region.sample_gradients(tiny_change(point) if stuck_since else nothing)
    decrement = region.model.decrement
    at_minimum = at_minimum or region.is_stationary()
    is_last = False
    if stuck_since:
        at_minimum = at_minimum or stuck_since.at_minimum
        # Where several kinks meet, each pass may find only one more of them.
        is_last = at_minimum or not decrement < _KINK_PROGRESS * stuck_since.decrement
    reason = _NOTHING_TO_GAIN if at_minimum else "no step lowers the cost, though the gradient is not zero"
    return _Pass(at_minimum, reason, is_last, decrement)


def _record(history: list[Iterate], point: Point) -> None:
    """A step that only the gradients could judge replaces the iterates whose cost the solver's error made lower."""
    while history and history[-1].cost < point.cost:
        history.pop()
    history.append(Iterate.of(point))


def creeps(history: list[Iterate], iterations: int, decrease: float) -> bool:
    """Whether the last `iterations` lowered the cost by less than the share `decrease`."""
    if len(history) <= iterations:
        return False
    earlier = history[-1 - iterations]
    return earlier.cost - history[-1].cost < decrease * earlier.size
