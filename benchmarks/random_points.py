"""The error of the default settings at 50 random points inside each published problem's bounds, against AMICI's.

The model is built once, at its nominal values, as in a fit. The error of a point is that of its worst column, relative
to that column's own largest entry, so a faint sensitivity counts as much as a strong one. Columns that the reference
does not resolve are left out, and so are points with no solution. The target is no more failures than AMICI, and a
median, ninth decile and largest error that are no greater than its own, over the points that both solve.
"""

import numpy as np

from benchmarks.collocation import references
from benchmarks.common import Row
from benchmarks.kinetic_problems import PUBLISHED, problems
from benchmarks.with_amici import Amici
from benchmarks.with_fsm import Fsm

POINTS = 50
QUANTILES = (0.5, 0.9, 1)


def compare(problem):
    solved = [reference for reference in references(problem, problem.random_points(POINTS)) if reference]
    ours = Fsm(problem.path)
    peer = Amici(problem)
    solver = peer.solver()
    errors = np.array(
        [
            [reference.error(ours.solution(reference.control)) for reference in solved],
            [reference.error(peer.solution(solver, reference.control)) for reference in solved],
        ]
    )
    failures = np.isinf(errors).sum(axis=1)
    shared = errors[:, np.isfinite(errors).all(axis=0)]
    quantiles = np.quantile(shared, QUANTILES, axis=1).T
    sides = [
        "{:.0e}, {:.0e}, {:.0e} and {} failures".format(*own, failed)
        for own, failed in zip(quantiles, failures, strict=True)
    ]
    met = failures[0] <= failures[1] and np.all(quantiles[0] <= quantiles[1])
    unresolved = np.mean([~reference.resolved for reference in solved])
    check = (
        f"{len(solved)} points have a solution, and {unresolved:.1%} of their columns are left out; "
        f"worse at {np.sum(errors[0] > errors[1])} points; "
        f"our largest error at any point solved is {errors[0][np.isfinite(errors[0])].max():.0e}"
    )
    return Row(f"{problem.name}: median, 90%, largest", "{}; AMICI {}".format(*sides), "no worse", met, check)


def rows():
    yield from map(compare, problems(PUBLISHED))
