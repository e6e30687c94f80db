"""Seeded draws of the unknowns, for a design that does not rest on one guess."""

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.stages.context import Context


def draw_controls(context: Context, count: int) -> list[Floats]:
    """From each unknown's prior, cut at its bounds; else evenly between its bounds, on its scale."""
    controls, prior = context.view.controls, context.prior
    low, high = (controls.spread([unknown.bounds[side] for unknown in controls.unknowns]) for side in (0, 1))
    bounded = np.isfinite(high - low) & ~prior.has_prior
    fixed = [each.name for each in controls.unknowns if not (bounded | prior.has_prior)[each.span.start]]
    if len(fixed) == len(controls.unknowns):
        fix = "Give an unknown a prior, or both of its bounds."
        raise bad_input("place.robust", "there is nothing to draw the unknowns from", fix)
    if fixed:
        context.warn(f"place.robust keeps {', '.join(fixed)} fixed: give a prior or both bounds to vary them.")
    generator = context.generator("place.robust")
    # A Latin hypercube: each unknown's range is covered evenly, even by a few draws.
    strata = generator.permuted(np.tile(np.arange(count), (bounded.sum(), 1)), axis=1).T
    shares = (strata + generator.random(strata.shape)) / count
    start, end = low[bounded], high[bounded]
    log = (controls.spread([unknown.log for unknown in controls.unknowns]) > 0)[bounded] & (start > 0)
    ratio = np.divide(end, start, out=np.ones_like(end), where=log)
    draws = []
    for share in shares:
        control = context.control.copy()
        if (drawn := prior.has_prior).any():
            normal = drawn * generator.standard_normal(controls.size)
            control[drawn] = prior.control(prior.within_bounds(normal))[drawn]
        control[bounded] = np.where(log, start * ratio**share, start + share * (end - start))
        draws.append(control)
    return draws
