"""Designs that are made without a model, for comparison."""

import numpy as np

from fsmcli.hints import Floats
from fsmcli.placement.constraints import Constraints, Design
from fsmcli.placement.feasibility import fill
from fsmcli.placement.objective import Objective
from fsmcli.placement.search import EFFORT

# The random designs are as many as a tenth of a search's effort allows, within these odd numbers.
_LEAST_DRAWS = 7
_MOST_DRAWS = 31
_RANDOM_EFFORT = EFFORT / 10
# The operations that it takes to draw one member of a random design.
_COST_PER_MEMBER = 1e5


def evenly_spaced(constraints: Constraints, count: int, *, skip_first: bool = False) -> Design | None:
    """The feasible design nearest to equal steps from the first candidate time to the last finite one.

    With `skip_first` the steps are counted from the first time, which is not itself used.
    """
    time = constraints.time
    if np.isinf(time).all():
        return None
    last = time[np.isfinite(time)].max()
    even_times = np.linspace(time.min(), last, count + skip_first)[-count:]

    def distances_from_next_time(design: Design) -> Floats:
        return np.asarray(np.abs(time - even_times[len(design)]))

    return fill(constraints, [], count, distances_from_next_time)


def median_random(
    objective: Objective, constraints: Constraints, count: int, generator: np.random.Generator
) -> Design | None:
    """Of several feasible designs that are drawn at random, the one with the median loss."""

    def random_ranks(_: Design) -> Floats:
        return generator.random(len(constraints))

    affordable = _RANDOM_EFFORT / (objective.scan_cost + _COST_PER_MEMBER * count)
    draws = int(np.clip(affordable, _LEAST_DRAWS, _MOST_DRAWS))
    if draws % 2 == 0:
        draws += 1
    attempts = [fill(constraints, [], count, random_ranks) for _ in range(draws)]
    designs = [design for design in attempts if design]
    if not designs:
        return None
    return sorted(designs, key=objective.loss)[len(designs) // 2]
