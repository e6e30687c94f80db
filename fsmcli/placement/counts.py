"""How many observations it takes."""

from collections.abc import Callable

import numpy as np

from fsmcli.placement.constraints import Constraints, Design
from fsmcli.placement.scenario import Scenario
from fsmcli.placement.search import Search

# The precision curve has every count up to this one, and then this many more in geometric steps.
_DENSE_COUNTS = 12


def fewest_that_can_do(goal: Scenario, gramian: Scenario, constraints: Constraints) -> int:
    """The count at which greedy growth makes the target estimable, or gives G all the rank it can have."""
    design: Design = []
    aimed = goal if np.isinf(goal.exact_loss([])) and len(goal.target) < goal.rows.shape[2] else gramian
    while not design or (gramian.rank(design) < gramian.rows.shape[2] and np.isinf(aimed.exact_loss(design))):
        pick = constraints.next_pick(design, len(design) + 1, aimed.with_each(design))
        if pick is None or (design and gramian.rank([*design, pick]) == gramian.rank(design)):
            break
        design.append(pick)
    return max(len(design), 1)


def fewest_that_reach(reaches: Callable[[int], bool | None], most: int) -> int | None:
    """The least count that passes, by doubling and bisection. `reaches` is None for an infeasible count."""
    low, high = 0, 1
    while (outcome := reaches(high)) is False:
        if high >= most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        if (found := reaches(middle)) is False:
            low = middle
        else:
            high, outcome = middle, found
    return high if outcome else None


def curve_counts(chosen: int) -> list[int]:
    """The counts of the precision curve: from one to twice the chosen count."""
    last = max(2 * chosen, 6)
    steps = np.geomspace(min(last, _DENSE_COUNTS), last, _DENSE_COUNTS).round().astype(int).tolist()
    return sorted({*range(1, min(last, _DENSE_COUNTS) + 1), *steps, chosen})


def designs_by_count(search: Search, counts: list[int], known: dict[int, Design]) -> dict[int, Design]:
    """Each design grown from the one before, and exchanged while the search's effort lasts."""
    designs: dict[int, Design] = {}
    design: Design = []
    for count in counts:
        if count in known:
            design = known[count]
        elif search.constraints.complete([], count) is None:
            break
        else:
            design = search.resize(design, count)
        designs[count] = design
    return designs
