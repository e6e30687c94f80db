"""The search and its certificate against small problems solved by plain enumeration."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np
import pytest

from fsmcli.errors import InputError
from fsmcli.placement.certificate import certify
from fsmcli.placement.constraints import Constraints
from fsmcli.placement.criteria import AOptimality, DOptimality, EOptimality
from fsmcli.placement.feasibility import completion, require_feasible_count
from fsmcli.placement.objective import Objective
from fsmcli.placement.preconditioner import Preconditioner
from fsmcli.placement.relaxation import relax
from fsmcli.placement.scenario import Scenario
from fsmcli.placement.search import EFFORT, Search

PROBLEMS = 200
CRITERIA = {
    "D": (DOptimality(), lambda variances: np.log(variances).mean(axis=-1)),
    "A": (AOptimality(), lambda variances: np.log(variances.sum(axis=-1))),
    "E": (EOptimality(), lambda variances: np.log(variances.max(axis=-1))),
}


@dataclass
class Problem:
    objective: Objective
    constraints: Constraints
    count: int | None
    losses: dict
    """The loss of every feasible design."""


def feasible(design, limits):
    pairs = list(combinations(sorted(set(design)), 2))
    return (
        limits.cost[list(design)].sum() <= limits.budget
        and all(abs(limits.time[i] - limits.time[j]) >= limits.time_gap for i, j in pairs)
        and all(np.hypot(*(limits.point[i] - limits.point[j])) >= limits.space_gap for i, j in pairs)
    )


def draw_constraints(generator, n, count, kind):
    cost = generator.uniform(0.7, 2, n)
    return Constraints(
        time=np.sort(generator.random(n)),
        point=generator.random((n, 2)),
        cost=cost,
        budget=1.2 * count if kind in ("budget", "spend", "all") else np.inf,
        time_gap=0.4 / count if kind in ("time", "all") else 0.0,
        space_gap=0.25 if kind == "space" else 0.0,
        replicates=kind == "replicates",
    )


def make_problem(seed):
    """Sums of exponentials or random rows, in wild units, with each criterion and kind of constraint."""
    generator = np.random.default_rng(seed)
    n = generator.integers(8, 12)
    p = generator.integers(2, 5)
    size = generator.integers(1, 3)
    count = int(-(-p // size) + generator.integers(0, 2))
    kind = ["none", "budget", "time", "space", "replicates", "spend", "all"][seed % 7]
    limits = draw_constraints(generator, n, count, kind)
    units = 10.0 ** generator.integers(-6, 7, p)
    smooth = np.exp(-limits.time[:, None, None] * 3 * np.arange(p) * generator.uniform(0.5, 2, (size, p)))
    rows = smooth if seed % 2 else generator.standard_normal((n, size, p))
    base = np.eye(p)[: generator.integers(0, p + 1) if seed % 5 == 0 else 0]
    target = generator.standard_normal((generator.integers(1, p + 1), p))
    criterion, measure = CRITERIA["DAE"[seed % 3]]

    choose = combinations_with_replacement if limits.replicates else combinations
    sizes = range(1, limits.max_count + 1) if kind == "spend" else [count]
    designs = [design for k in sizes for design in choose(range(n), k) if feasible(design, limits)]
    losses = {}
    for design in designs:
        stack = np.vstack([base, *rows[list(design)]])
        _, values, axes = np.linalg.svd(stack)
        regular = len(values) == p and values[-1] > 1e-10 * values[0]
        losses[design] = measure(np.linalg.svdvals(target @ axes.T / values) ** 2) if regular else np.inf
    scenario = Scenario.of(
        Preconditioner.of(rows * units, base * units, 0.0), rows * units, base * units, target * units, criterion
    )
    return Problem(Objective((scenario,)), limits, None if kind == "spend" else count, losses)


@cache
def solved():
    """(problem, design, best loss) for the first PROBLEMS seeds that have a regular feasible design."""
    results = []
    seed = 0
    while len(results) < PROBLEMS:
        problem = make_problem(seed)
        seed += 1
        best = min(problem.losses.values(), default=np.inf)
        if np.isfinite(best):
            search = Search(problem.objective, problem.constraints, np.random.default_rng(0), EFFORT / 60)
            results.append((problem, search.best(problem.count), best))
    return results


def test_a_short_search_alone_is_feasible_and_nearly_always_optimal():
    efficiencies = np.array([np.exp(best - problem.losses[tuple(design)]) for problem, design, best in solved()])
    assert np.mean(efficiencies > 1 - 1e-9) >= 0.95


def test_the_certificate_is_true_and_finds_the_optimum():
    for problem, design, best in solved():
        certificate = certify(problem.objective, problem.constraints, problem.count, design)
        assert certificate.lower_bound <= best
        assert not certificate.exhaustive or certificate.lower_bound > best - 1e-3
        assert problem.losses[tuple(certificate.best)] == pytest.approx(best, abs=1e-4)
        assert problem.objective.exact_loss(design) == pytest.approx(problem.losses[tuple(design)], abs=1e-6)


def test_the_relaxation_holds_from_the_worst_start():
    for problem, _, best in solved()[::7]:
        worst = list(max(problem.losses, key=problem.losses.get))
        count = problem.count or problem.constraints.max_count
        assert relax(problem.objective, problem.constraints, count, worst).lower_bound <= best + 1e-10


@pytest.mark.parametrize("kind", ["budget", "time", "space", "all"])
def test_a_count_is_refused_exactly_when_no_design_has_it(kind):
    for seed in range(15):
        limits = draw_constraints(np.random.default_rng(seed), 9, 2, kind)
        for count in range(1, 8):
            if any(feasible(design, limits) for design in combinations(range(9), count)):
                assert feasible(completion(limits, [], count), limits)
            else:
                with pytest.raises(InputError, match=r"place\.(budget|min_spacing)"):
                    require_feasible_count(limits, count)
