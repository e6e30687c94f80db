"""Multistart: a fit from several first guesses, of which the best is kept."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats
from fsmcli.inversion.objective import Point
from fsmcli.inversion.options import FitOptions
from fsmcli.inversion.restarts import SAME_COST
from fsmcli.probability.draws import RandomStreams, draw_start
from fsmcli.probability.prior import Prior

# Starts whose costs differ by less than this share found the same minimum, as far as the data can tell.
_SAME_MINIMUM = 1e-4
# So did those whose residuals are within this many times the solver's error, as with exact data.
_ERROR_MARGIN = 1e3


@dataclass(frozen=True)
class Attempt:
    """Where the fit from one start ended."""

    start: Floats
    control: Floats
    negative_log: float
    """The negative log posterior with its normaliser, which compares fits that ended with different weights."""
    converged: bool

    @classmethod
    def failed(cls, start: Floats) -> "Attempt":
        return cls(start, np.full(len(start), np.nan), np.inf, converged=False)


def first_guesses(prior: Prior, options: FitOptions) -> list[Floats]:
    """The background, followed by random controls."""
    streams = RandomStreams(options.seed)
    drawn = [draw_start(prior, streams.generator("starts", index)) for index in range(1, options.starts)]
    return [prior.controls.background, *drawn]


def is_comparable(point: Point) -> bool:
    """Whether the solver is known to be accurate enough to tell this minimum from others by its cost."""
    return point.objective.problem.model.adaptive and point.noise_floor <= _SAME_MINIMUM * point.size


def best_attempt(attempts: Sequence[Attempt]) -> Attempt:
    """Of those with the least cost, the first that converged."""
    least = min(attempt.negative_log for attempt in attempts)
    ties = [attempt for attempt in attempts if attempt.negative_log <= least + SAME_COST * abs(least)]
    return max(ties, key=lambda attempt: attempt.converged)


def excess_costs(attempts: Sequence[Attempt]) -> Floats:
    """Each attempt's cost above the best one's, and NaN if it failed."""
    costs = np.array([attempt.negative_log for attempt in attempts])
    return np.where(np.isfinite(costs), costs - costs.min(), np.nan)


def count_at_minimum(attempts: Sequence[Attempt], minimum: Point) -> int:
    """How many of the attempts reached the best fit."""
    tolerance = _SAME_MINIMUM * minimum.size + (_ERROR_MARGIN * minimum.resolution) ** 2
    return int(np.sum(excess_costs(attempts) <= tolerance))
