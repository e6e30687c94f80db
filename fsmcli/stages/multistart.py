"""A fit from several first guesses, of which the best is kept."""

from dataclasses import dataclass

import numpy as np

from fsmcli.errors import FsmError
from fsmcli.hints import Floats
from fsmcli.inversion.observations import Observations
from fsmcli.inversion.starts import draw_start
from fsmcli.stages.context import Context
from fsmcli.stages.fitting import Estimate, Fitting


@dataclass(frozen=True)
class Attempt:
    """Where one start ended. A failed one has an infinite score."""

    start: Floats
    control: Floats
    score: float
    """The negative log likelihood, which compares fits that ended with different weights."""
    converged: bool


def attempt(fitting: Fitting, observations: Observations, start: Floats) -> Attempt:
    try:
        estimate = fitting.fit(observations, start)
    except FsmError:
        return Attempt(start, np.full(len(start), np.nan), np.inf, False)
    point = estimate.fit.point
    return Attempt(
        start,
        estimate.control,
        point.cost + float(np.log(point.objective.noise.sd).sum()),
        estimate.fit.converged,
    )


def multistart(
    context: Context, fitting: Fitting, observations: Observations
) -> tuple[Estimate, list[Attempt]]:
    """The first start is the background. The best is fitted again here, for its history and uncertainty."""
    count = context.spec.invert.starts
    if count == 1:
        return fitting.fit(observations), []
    drawn = (draw_start(context.coordinates, context.generator("starts", index)) for index in range(1, count))
    starts = [context.view.controls.background, *drawn]
    attempts = [attempt(fitting, observations, start) for start in starts]
    least = min(each.score for each in attempts)
    ties = [each for each in attempts if each.score <= least + 1e-6 * abs(least)]
    return fitting.fit(observations, max(ties, key=lambda each: each.converged).start), attempts
