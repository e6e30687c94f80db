"""From the minimum of a cost whose kinks are rounded, as those of Laplace noise are, to that of the true cost."""

from collections.abc import Callable

from fsmcli.hints import Floats
from fsmcli.inversion.descent import Descent
from fsmcli.inversion.objective import Objective, Point

# The kinks narrow tenfold each time, so the last are a billionth of the noise wide.
_MOST_DESCENTS = 9
EXACT_GAP = 1e-8
"""How far below its maximum a fit may leave the log-likelihood."""
ROUGH_GAP = 1e-4
"""The same, for a descent that stops sooner itself."""


def sharpen(point: Point, minimise: Callable[[Objective, Floats], Descent], gap: float) -> list[Descent]:
    """The descents that follow one which ended at `point`. There are none if nothing is rounded.

    The rounded cost is nowhere above the true one. So where the two agree at its minimum, that is the true minimum.
    """
    descents: list[Descent] = []
    while len(descents) < _MOST_DESCENTS and rounding(point) > gap:
        objective = point.objective
        likelihood = objective.likelihood.sharpened(objective.data.value, point.linearization)
        descents.append(minimise(objective.with_likelihood(likelihood), point.v))
        point = descents[-1].point
    return descents


def rounding(point: Point) -> float:
    """By how much the true cost exceeds the rounded one."""
    data = point.objective.data
    return data.likelihood.rounding(data.value, point.linearization)
