"""Further first guesses for a multistart fit."""

import numpy as np

from fsmcli.hints import Floats
from fsmcli.probability.prior import Prior

# Without a prior or two bounds, a start is the first guess times e^N(0, this²): mostly within a factor of 10.
_SPREAD = 1.2


def draw_start(prior: Prior, generator: np.random.Generator) -> Floats:
    """From each prior; else evenly between two bounds (in the log, on a log scale); else around the guess."""
    controls, (low, high) = prior.controls, prior.bounds
    guess, normal = prior.of(controls.background), generator.standard_normal(controls.size)
    for unknown in controls.unknowns:
        if unknown.is_field and unknown.name not in prior.priors:  # keep its shape
            normal[unknown.span] = normal[unknown.span.start] / 2
    around = np.where(guess == 0, normal, guess * np.exp(_SPREAD * normal))
    around = np.where(prior.logs, guess + _SPREAD * normal, around)
    between = low + generator.random(controls.size) * (high - low)
    boxed = np.isfinite(between) & ~controls.in_field
    v = np.select([prior.has_prior, boxed], [prior.within_bounds(normal), between], around)
    mirrored = np.select([v < low, v > high], [2 * low - v, 2 * high - v], v)
    return prior.control(np.clip(mirrored, low, high))
