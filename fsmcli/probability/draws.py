"""Seeded random numbers, and the first guesses of a multistart fit."""

import zlib
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats
from fsmcli.probability.prior import Prior

# Without a prior or two bounds, a start is the first guess times e^N(0, this²): mostly within a factor of 10.
_SPREAD = 1.2


@dataclass(frozen=True)
class RandomStreams:
    """Independent streams of random numbers, so that no result depends on what was computed before it."""

    seed: int = 0

    def generator(self, purpose: str, *counters: int) -> np.random.Generator:
        """A stream that depends on the seed and these arguments alone."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode()), *counters])


def draw_start(prior: Prior, generator: np.random.Generator) -> Floats:
    """A control that is drawn from each prior; else evenly between two bounds, on its scale; else around the guess."""
    controls = prior.controls
    lower, upper = prior.bounds
    guess = prior.to_whitened(controls.background)
    normal = generator.standard_normal(controls.size)
    for unknown in controls.unknowns:
        if unknown.is_field and unknown.name not in prior.priors:  # One draw for all nodes keeps the field's shape.
            normal[unknown.span] = normal[unknown.span.start] / 2

    around_guess = np.where(guess == 0, normal, guess * np.exp(_SPREAD * normal))
    around_guess = np.where(prior.logs, guess + _SPREAD * normal, around_guess)
    with np.errstate(invalid="ignore"):
        between_bounds = lower + generator.random(controls.size) * (upper - lower)
    has_two_bounds = np.isfinite(between_bounds) & ~controls.in_field
    v = np.select([prior.is_drawn, has_two_bounds], [prior.within_bounds(normal), between_bounds], around_guess)
    mirrored = np.select([v < lower, v > upper], [2 * lower - v, 2 * upper - v], v)
    return prior.from_whitened(np.clip(mirrored, lower, upper))
