"""Seeded draws of the unknowns, for a design that does not rest on one guess."""

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.problem import InverseProblem


def draw_controls(
    problem: InverseProblem, count: int, generator: np.random.Generator, warnings: list[str]
) -> list[Floats]:
    """Draw each unknown from its prior, cut at its bounds; else evenly between its bounds, on its scale.

    An unknown with neither keeps its value in `problem.control`.
    """
    prior = problem.prior
    unknowns = problem.controls.unknowns
    lower, upper = prior.limits
    is_uniform = np.isfinite(upper - lower) & ~prior.is_drawn
    is_drawn = is_uniform | prior.is_drawn
    fixed = [unknown.name for unknown in unknowns if not is_drawn[unknown.span.start]]
    if len(fixed) == len(unknowns):
        fix = "Give an unknown a prior, or both of its bounds."
        raise bad_input("place.robust", "there is nothing to draw the unknowns from", fix)
    if fixed:
        warnings.append(f"place.robust keeps {', '.join(fixed)} fixed: give a prior or both bounds to vary them.")

    lower = lower[is_uniform]
    upper = upper[is_uniform]
    on_log_scale = prior.logs[is_uniform] & (lower > 0)
    ratio = np.divide(upper, lower, out=np.ones_like(upper), where=on_log_scale)
    draws = []
    for shares in _latin_hypercube(count, len(lower), generator):
        control = problem.control.copy()
        if prior.is_drawn.any():
            control[prior.is_drawn] = prior.sample(generator)[prior.is_drawn]
        control[is_uniform] = np.where(on_log_scale, lower * ratio**shares, lower + shares * (upper - lower))
        draws.append(control)
    return draws


def _latin_hypercube(count: int, dimensions: int, generator: np.random.Generator) -> Floats:
    """(count, dimensions) in [0, 1), with each range covered evenly (McKay, Beckman and Conover 1979)."""
    strata = generator.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return np.asarray((strata + generator.random(strata.shape)) / count)
