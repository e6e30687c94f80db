"""How many observations a design needs."""

from collections.abc import Callable

import numpy as np

from fsmcli.placement.constraints import Constraints, Design
from fsmcli.placement.feasibility import is_feasible_count, next_member
from fsmcli.placement.scenario import Scenario
from fsmcli.placement.search import Search

# The precision curve has every count up to this one, and then this many more in geometric steps.
_DENSE_COUNTS = 12
# It runs to twice the chosen count, and at least to this one.
_LEAST_LAST_COUNT = 6


def fewest_for_estimability(scenario: Scenario, gramian: Scenario, constraints: Constraints) -> int:
    """The count at which greedy growth makes the target estimable, or gives the Gramian G all the rank it can have.

    The target of `scenario` leads if it is a part of the unknowns that the priors and data leave undetermined.
    """
    if not gramian.dimension:
        return 1
    guide = gramian
    if np.isinf(scenario.exact_loss([])) and len(scenario.target) < scenario.dimension:
        guide = scenario
    design: Design = []
    while True:
        member = next_member(constraints, design, len(design) + 1, guide.losses_after_adding(design))
        if member is None:
            break
        if design and gramian.rank([*design, member]) == gramian.rank(design):
            break
        design.append(member)
        if gramian.has_full_rank(design) or not np.isinf(guide.exact_loss(design)):
            break
    return max(len(design), 1)


def fewest_that_suffice(suffices: Callable[[int], bool | None], most: int) -> int | None:
    """The least count up to `most` that suffices, by doubling and then bisection; None if there is none.

    `suffices` returns None for a count that is too large to be feasible.
    """
    too_few = 0
    upper = 1
    upper_suffices = suffices(upper)
    while upper_suffices is False:
        if upper >= most:
            return None
        too_few = upper
        upper = min(2 * upper, most)
        upper_suffices = suffices(upper)
    while upper - too_few > 1:
        middle = (too_few + upper) // 2
        middle_suffices = suffices(middle)
        if middle_suffices is False:
            too_few = middle
        else:
            upper = middle
            upper_suffices = middle_suffices
    return upper if upper_suffices else None


def curve_counts(chosen: int) -> list[int]:
    """The counts at which the precision curve is evaluated."""
    last = max(2 * chosen, _LEAST_LAST_COUNT)
    last_dense = min(last, _DENSE_COUNTS)
    geometric = np.geomspace(last_dense, last, _DENSE_COUNTS).round().astype(int)
    return sorted({*range(1, last_dense + 1), *geometric.tolist(), chosen})


def designs_by_count(search: Search, counts: list[int], known: dict[int, Design]) -> dict[int, Design]:
    """A design for each count that is feasible: the known one, or else one that is grown from the design before."""
    designs: dict[int, Design] = {}
    design: Design = []
    for count in counts:
        if count in known:
            design = known[count]
        elif is_feasible_count(search.constraints, count):
            design = search.enlarge(design, count)
        else:
            break
        designs[count] = design
    return designs
