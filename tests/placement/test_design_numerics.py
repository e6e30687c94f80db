"""Low-rank updates, derivatives and robust objectives, each against a direct computation."""

from itertools import combinations

import numpy as np
import pytest

from fsmcli.placement.certificate import certify
from fsmcli.placement.constraints import Constraints
from fsmcli.placement.counts import fewest_that_suffice
from fsmcli.placement.criteria import AOptimality, DOptimality, EOptimality
from fsmcli.placement.objective import Objective
from fsmcli.placement.preconditioner import Preconditioner
from fsmcli.placement.relaxation import relax
from fsmcli.placement.scenario import Scenario
from fsmcli.placement.search import EFFORT, Search
from fsmcli.placement.smoothing import SmoothedObjective

CRITERIA = [DOptimality(), AOptimality(), EOptimality()]


def scenario_of(rows, criterion, target=None, prior=0.0):
    identity = np.eye(rows.shape[2])
    base = prior * identity if prior else identity[:0]
    target = identity if target is None else target
    return Scenario.of(Preconditioner.of(rows, base, 0.0), rows, base, target, criterion)


def unconstrained(n, **limits):
    return Constraints(np.arange(n, dtype=float), np.zeros((n, 0)), np.ones(n), **limits)


@pytest.mark.parametrize("criterion", CRITERIA[:2])
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("targets", [2, 70])
def test_low_rank_updates_follow_a_changing_design(criterion, size, targets):
    generator = np.random.default_rng(0)
    rows = generator.standard_normal((20, size, 70))
    target = generator.standard_normal((targets, 70))
    scenario = scenario_of(rows, criterion, target, prior=0.5)
    for design in ([], [3], [3, 7], [3, 7, 7], [3, 9, 7], [1, 2, 4, 5, 6], [1, 2, 4, 5]):
        direct = [scenario.loss([*design, candidate]) for candidate in range(20)]
        assert scenario.losses_after_adding(design) == pytest.approx(direct, abs=1e-9)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("worst", [None, np.array([0.1, -0.2])])
def test_the_smoothed_objective_has_the_derivatives_that_it_reports(criterion, worst):
    generator = np.random.default_rng(1)
    target = generator.standard_normal((3, 4))
    scenarios = [scenario_of(generator.standard_normal((6, 2, 4)), criterion, target) for _ in range(2)]
    objective = Objective(tuple(scenarios), worst)
    matrices = [scenario.rows.swapaxes(1, 2) @ scenario.rows for scenario in scenarios]

    def smoothed(weights):
        inverses = [np.linalg.inv(np.tensordot(weights, terms, 1)) for terms in matrices]
        return SmoothedObjective.at(objective, [np.linalg.cholesky(inverse) for inverse in inverses], 5.0)

    weights = generator.uniform(0.5, 1, 6)
    step = 1e-5 * generator.standard_normal(6)
    gradient, hessian = smoothed(weights).derivatives(matrices)
    ahead = smoothed(weights + step)
    behind = smoothed(weights - step)
    assert ahead.value - behind.value == pytest.approx(2 * gradient @ step, rel=1e-6)
    change = ahead.derivatives(matrices)[0] - behind.derivatives(matrices)[0]
    assert change == pytest.approx(2 * hessian @ step, rel=1e-5, abs=1e-12)
    assert smoothed(weights).scores([scenario.rows for scenario in scenarios]) == pytest.approx(-gradient)


@pytest.mark.parametrize(
    ("criterion", "count", "points", "variance"),
    [
        (DOptimality(), 3, [-1, 0, 1], 4 ** (-1 / 3)),
        (AOptimality(), 4, [-1, 0, 0, 1], 8 / 4),
        (EOptimality(), 5, [-1, 0, 0, 0, 1], 5 / 5),
    ],
)
def test_the_textbook_designs_for_a_parabola(criterion, count, points, variance):
    """Weights (1, 1, 1)/3, (1, 2, 1)/4 and (1, 3, 1)/5 are optimal even among continuous designs."""
    x = np.linspace(-1, 1, 201)
    objective = Objective((scenario_of(np.vander(x, 3)[:, None], criterion),))
    limits = unconstrained(len(x), replicates=True)
    design = Search(objective, limits, np.random.default_rng(0), EFFORT / 5).best(count)
    assert x[design] == pytest.approx(points)
    bound = relax(objective, limits, count, list(range(10, 10 * count + 1, 10))).lower_bound
    assert 0.999 * variance < np.exp(bound) <= variance


@pytest.mark.parametrize("worst", [False, True])
def test_robust_designs_match_enumeration(worst):
    time = np.linspace(0.1, 4, 14)
    jacobians = [np.column_stack([np.exp(-k * time), time * np.exp(-k * time)]) for k in (0.3, 1, 3)]
    designs = list(combinations(range(14), 3))
    losses = np.array(
        [[-np.linalg.slogdet(rows[list(d)].T @ rows[list(d)])[1] / 2 for rows in jacobians] for d in designs]
    )
    combined = (losses - losses.min(axis=0)).max(axis=1) if worst else losses.mean(axis=1)
    scenarios = tuple(scenario_of(rows[:, None], DOptimality()) for rows in jacobians)
    objective = Objective(scenarios, losses.min(axis=0) if worst else None)
    limits = unconstrained(14)
    design = Search(objective, limits, np.random.default_rng(0), EFFORT / 5).best(3)
    assert tuple(design) == designs[np.argmin(combined)]
    assert combined.min() - 0.1 < relax(objective, limits, 3, design).lower_bound <= combined.min() + 1e-10
    assert certify(objective, limits, 3, design).lower_bound == pytest.approx(combined.min(), abs=1e-4)


@pytest.mark.parametrize(
    ("needed", "feasible", "answer"), [(1, 9, 1), (37, 99, 37), (37, 37, 37), (37, 36, None), (101, 200, None)]
)
def test_the_fewest_is_found_below_the_first_infeasible_count(needed, feasible, answer):
    assert fewest_that_suffice(lambda count: count >= needed if count <= feasible else None, 100) == answer


def test_d_prefers_a_poor_regular_design_to_a_rich_singular_one():
    rich = np.diag([1.0] * 7 + [0.0])
    poor = np.diag([0.01] * 7 + [1.0])
    objective = Objective((scenario_of(np.array([rich, poor]), DOptimality()),))
    assert objective.loss([0]) < objective.loss([1])
    assert Search(objective, unconstrained(2), np.random.default_rng(0)).best(1) == [1]
