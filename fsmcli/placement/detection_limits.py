"""Keeping a design inside the limits of detection."""

from dataclasses import replace

import numpy as np

from fsmcli.hints import Bools
from fsmcli.interfaces import Readings
from fsmcli.placement.candidates import CandidateSet
from fsmcli.placement.options import DesignOptions
from fsmcli.problem import InverseProblem

_TOO_FEW = (
    "At the best guess, too few candidates are inside the limits of detection, so the design has readings that will "
    "probably be censored, and that tell little."
)


def within_limits(
    problem: InverseProblem, candidates: CandidateSet, options: DesignOptions, warnings: list[str]
) -> CandidateSet:
    """Leave out each candidate whose readings are all predicted to be beyond their limits, if enough others remain.

    Its expected information can be high, but it would more likely than not give no value. A robust design does not
    rest on the one prediction, so it weighs every candidate.
    """
    limits = problem.noise.limits
    region = candidates.region
    if limits is None or region.is_fixed or options.robust:
        return candidates

    def exclude(readings: Readings) -> Bools:
        is_forbidden = region.exclude(readings) if region.exclude else np.zeros(len(readings), dtype=bool)
        values = problem.model.select(readings).predict(problem.control).untransformed
        lower, upper = limits[:, readings.channel]
        gives_value = ~is_forbidden & (values >= lower) & (values <= upper)
        if region.choose == "readings":
            return np.asarray(~gives_value)
        together = readings.time[:, None] if region.choose == "times" else readings.point
        _, candidate = np.unique(together, axis=0, return_inverse=True)
        return np.asarray(is_forbidden | (np.bincount(candidate, gives_value)[candidate] == 0))

    inside = candidates.without(candidates.cells[exclude(candidates.all_readings)])
    if len(inside) == len(candidates) and not options.refine:
        return candidates
    if len(inside) < (1 if region.replicates else options.count or 1):
        warnings.append(_TOO_FEW)
        return candidates
    return replace(inside, region=replace(region, exclude=exclude))
