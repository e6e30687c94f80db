"""Designs made without a model, to compare against."""

import numpy as np

from fsmcli.hints import Floats
from fsmcli.placement.constraints import Constraints, Design
from fsmcli.placement.objective import Objective
from fsmcli.placement.search import EFFORT

# Random designs drawn for their median: as many as the effort allows within these odd numbers.
_DRAWS = (7, 31)


def evenly_spaced(constraints: Constraints, count: int, skip_first: bool = False) -> Design | None:
    """The feasible design nearest to equal steps from the first candidate time to the last.

    With `skip_first` the steps are counted from the first time, which is not itself used.
    """
    time = constraints.time
    aims = np.linspace(time.min(), time.max(), count + skip_first)[int(skip_first) :]
    return constraints.fill([], count, lambda design: np.abs(time - aims[len(design)]))


def median_random(
    objective: Objective, constraints: Constraints, count: int, generator: np.random.Generator
) -> Design | None:
    """Of several feasible designs drawn at random, the one with the median loss."""

    def shuffled(_: Design) -> Floats:
        return generator.random(len(constraints))

    draws = int(np.clip(EFFORT / 10 / (objective.scan_cost + 1e5 * count), *_DRAWS)) | 1
    designs = [design for _ in range(draws) if (design := constraints.fill([], count, shuffled))]
    return sorted(designs, key=objective.loss)[len(designs) // 2] if designs else None
