"""A spacing holds within one condition. The references are enumerations."""

from itertools import combinations

import numpy as np
import pytest

from fsmcli.placement.constraints import Constraints
from fsmcli.placement.feasibility import best_subset, completion


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("axis", ["time", "line", "circle"])
def test_spaced_subsets_agree_with_enumeration(seed, axis):
    generator = np.random.default_rng(seed)
    positions = generator.integers(0, 10, 9) / 10
    run = generator.integers(0, 3, 9)
    values = generator.normal(0.5, 1, 9)
    gap = 0.3
    distances = np.abs(positions[:, None] - positions)
    limits = {"time_gap": gap} if axis == "time" else {"space_gap": gap}
    if axis == "circle":
        distances = np.minimum(distances, 1 - distances)
        limits["periods"] = (1.0,)
    is_apart = (distances > gap - 1e-9) | (run[:, None] != run)
    constraints = Constraints(positions, positions[:, None], np.ones(9), run=run, **limits)

    best = 0
    for count in range(1, 8):
        designs = [list(design) for design in combinations(range(9), count)]
        feasible = [design for design in designs if all(is_apart[pair] for pair in combinations(design, 2))]
        assert [design for design in designs if not constraints.violation(design)] == feasible
        assert (completion(constraints, [], count) is not None) == bool(feasible)
        best = max([best, *(values[design].sum() for design in feasible)])
        found = values[best_subset(constraints, values, count, exactly=False)].sum()
        assert found >= best - 1e-12
        assert axis == "circle" or found == pytest.approx(best)
