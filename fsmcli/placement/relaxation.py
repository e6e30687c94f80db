"""A lower bound on the loss of every feasible design, from the convex relaxation.

The relaxation lets a design be any mixture of feasible ones: an approximate design, in Kiefer's sense. It is solved by
the fully corrective Frank–Wolfe method (Frank and Wolfe 1956), also called simplicial decomposition (von Hohenbalken
1977). A linear problem brings in the next design, and Newton's method finds the best mixture of the designs so far.
By the Kiefer–Wolfowitz equivalence theorem each step gives a valid bound, so stopping early only loosens it.
"""

from dataclasses import dataclass

import numpy as np

from fsmcli.activity import tracked
from fsmcli.hints import Floats
from fsmcli.placement.constraints import Constraints, Design
from fsmcli.placement.feasibility import best_subset
from fsmcli.placement.objective import Objective
from fsmcli.placement.smoothing import SmoothedObjective

GAP_TOLERANCE = 2e-5
"""A loss this close to a lower bound counts as optimal. It is 0.002% in efficiency."""
# The operations allowed, in the unit of `Objective.scan_cost`: about a second. They set the number of steps.
_EFFORT = 2e9
_LEAST_STEPS = 8
_MOST_STEPS = 400
# What the Newton steps after each scan cost for one scenario: a fixed part, and this multiple of r³.
_NEWTON_OVERHEAD = 3e6
_NEWTON_FACTORISATIONS = 100
# The mixture need not be solved exactly, since the next Frank–Wolfe step changes it again.
_NEWTON_STEPS = 8
# The line search halves a step this often at most, and asks for this share of the predicted fall (Armijo's rule).
_HALVINGS = 25
_SUFFICIENT_DECREASE = 1e-4
# These are added to the diagonal of the Hessian, which is singular if two designs have the same information.
_RELATIVE_DAMPING = 1e-12
_ABSOLUTE_DAMPING = 1e-14
# Keeps M invertible on the way to a singular optimum. The bound is valid for any value.
_RIDGE = 1e-7
# The smoothing of a loss with corners starts mild, and is sharpened whenever it is what loosens the bound.
_FIRST_SHARPNESS = 4.0
_SHARPNESS_GROWTH = 4
_MOST_SHARPNESS = 16384.0
# The search for the budget's multiplier ends after this many steps, or once it gains less than this share.
_MULTIPLIER_STEPS = 25
_MULTIPLIER_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Relaxation:
    """The outcome of `relax`."""

    lower_bound: float
    """No feasible design has a lower loss."""
    weights: Floats
    """(n,): how often the best mixture that was found uses each candidate."""
    mixed: Floats
    """(k, n): the same for each of the designs that it mixes."""


class Atoms:
    """The pieces of information of which every design is a sum. By default they are the candidates."""

    def __init__(self, rows: list[Floats], known_rows: list[Floats], constraints: Constraints, count: int) -> None:
        self.rows = rows
        """(atoms, b, r) in each scenario."""
        self.known_rows = known_rows
        self.constraints = constraints
        self.count = count
        """The most members that a design may have."""
        self.cost = constraints.cost
        """What each atom takes from the budget."""

    @property
    def step_cost(self) -> float:
        """What scoring them all and finding the best design takes, beyond one scan of the candidates."""
        return 0.0

    def weights_of(self, design: Design) -> Floats:
        """How often a design holds each atom."""
        return np.bincount(design, minlength=len(self.cost)).astype(float)

    def uses(self, weights: Floats) -> Floats:
        """How often it then holds each candidate."""
        return weights

    def best(self, scores: Floats) -> Floats:
        """The weights of the design with the highest total score, without regard to the budget."""
        if not self.constraints.replicates:
            return self.weights_of(best_subset(self.constraints, scores, self.count, exactly=False))
        weights = np.zeros(len(scores))
        best = np.argmax(scores)
        if scores[best] > 0:
            weights[best] = self.count
        return weights

    def information(self, weights: Floats) -> list[Floats]:
        """M as (1, r, r) in each scenario, for the design with these weights."""
        used = np.flatnonzero(weights)
        scale = np.sqrt(weights[used])[:, None, None]
        matrices = []
        for own_rows, known_rows in zip(self.rows, self.known_rows, strict=True):
            rows = np.vstack([known_rows, *(own_rows[used] * scale)])
            matrices.append((rows.T @ rows)[None])
        return matrices


def relax(objective: Objective, constraints: Constraints, count: int | None, start: Design) -> Relaxation:
    """Solve the relaxation for designs of up to `count` observations, or within the budget, from a feasible one."""
    assert objective.is_additive
    rows = [scenario.rows for scenario in objective.scenarios]
    known_rows = [scenario.known_rows for scenario in objective.scenarios]
    return frank_wolfe(objective, Atoms(rows, known_rows, constraints, count or constraints.max_count), start)


def frank_wolfe(objective: Objective, atoms: Atoms, start: Design) -> Relaxation:
    """The best mixture of the designs that can be made of these atoms."""
    mixture = _Mixture(objective, atoms, atoms.weights_of(start))
    start_loss = objective.loss(start)
    lower_bound = -np.inf
    sharpness = _FIRST_SHARPNESS
    known_rows = [rows[None] for rows in atoms.known_rows]
    for _ in tracked(range(_affordable_steps(objective, atoms)), "Bounding the best design"):
        smoothed = mixture.smoothed(mixture.shares, sharpness)
        weights, score_bound = _maximise_score(smoothed.scores(atoms.rows), atoms)
        duality_gap = float(np.log(score_bound + smoothed.scores(known_rows)[0]))
        lower_bound = max(lower_bound, smoothed.intercept - duality_gap)
        if min(start_loss, smoothed.value) - lower_bound < GAP_TOLERANCE:
            break
        smoothing_gap = smoothed.value - smoothed.intercept
        if duality_gap < smoothing_gap / 2:
            sharpness = min(_SHARPNESS_GROWTH * sharpness, _MOST_SHARPNESS)
        mixture.add(weights)
        mixture.optimise_shares(sharpness)
    return Relaxation(lower_bound, mixture.shares @ mixture.weights, mixture.weights)


def _affordable_steps(objective: Objective, atoms: Atoms) -> int:
    newton_cost = sum(
        _NEWTON_OVERHEAD + _NEWTON_FACTORISATIONS * scenario.dimension**3 for scenario in objective.scenarios
    )
    return int(np.clip(_EFFORT / (objective.scan_cost + atoms.step_cost + newton_cost), _LEAST_STEPS, _MOST_STEPS))


class _Mixture:
    """A convex combination of k designs, each held as its information matrix in every scenario."""

    def __init__(self, objective: Objective, atoms: Atoms, weights: Floats) -> None:
        self._objective = objective
        self._atoms = atoms
        self._matrices = atoms.information(weights)
        """(k, r, r) for each scenario."""
        self.weights = atoms.uses(weights)[None]
        """(k, n): how often each design uses each candidate."""
        self.shares: Floats = np.ones(1)
        """(k,), with the sum 1."""

    def add(self, weights: Floats) -> None:
        """Take in another design, with the share 0."""
        new_matrices = self._atoms.information(weights)
        self._matrices = [np.concatenate(pair) for pair in zip(self._matrices, new_matrices, strict=True)]
        self.weights = np.vstack([self.weights, self._atoms.uses(weights)])
        self.shares = np.append(self.shares, 0.0)

    def smoothed(self, shares: Floats, sharpness: float) -> SmoothedObjective:
        """The smoothed objective at the mixture with these shares."""
        roots = []
        for matrices in self._matrices:
            values, vectors = np.linalg.eigh(np.tensordot(shares, matrices, 1))
            roots.append(vectors / np.sqrt(np.maximum(values, 0) + _RIDGE))
        return SmoothedObjective.at(self._objective, roots, sharpness)

    def optimise_shares(self, sharpness: float) -> None:
        """Take damped Newton steps in the shares, and drop the designs whose share reaches zero."""
        current = self.smoothed(self.shares, sharpness)
        for _ in range(_NEWTON_STEPS):
            gradient, hessian = current.derivatives(self._matrices)
            step = _newton_step(gradient, hessian, self.shares)
            slope = float(gradient @ step)
            if slope > -(GAP_TOLERANCE**2):
                break
            for length in 0.5 ** np.arange(_HALVINGS):
                trial_shares = self.shares + length * step
                trial = self.smoothed(trial_shares, sharpness)
                if trial.value <= current.value + _SUFFICIENT_DECREASE * length * slope:
                    self.shares = trial_shares
                    current = trial
                    break
            if length == 1 and slope > -GAP_TOLERANCE / 10:
                break
        kept = self.shares > 0
        self.weights = self.weights[kept]
        self.shares = self.shares[kept]
        self._matrices = [matrices[kept] for matrices in self._matrices]


def _newton_step(gradient: Floats, hessian: Floats, shares: Floats) -> Floats:
    """Minimise the quadratic model on the simplex by an active-set method: a share that reaches zero stays there."""
    hessian = hessian + np.diag(_RELATIVE_DAMPING * np.abs(hessian.diagonal()) + _ABSOLUTE_DAMPING)
    new_shares = shares.copy()
    is_free = np.ones(len(shares), dtype=bool)
    while is_free.sum() > 1:
        size = int(is_free.sum())
        # The last row and column of this Karush–Kuhn–Tucker system keep the sum of the shares.
        system = np.ones((size + 1, size + 1))
        system[:size, :size] = hessian[np.ix_(is_free, is_free)]
        system[size, size] = 0
        model_gradient = gradient + hessian @ (new_shares - shares)
        move = np.linalg.solve(system, np.append(-model_gradient[is_free], 0))[:size]

        lengths_to_zero = np.divide(new_shares[is_free], -move, out=np.full(size, np.inf), where=move < 0)
        longest = lengths_to_zero.min()
        new_shares[is_free] = np.maximum(new_shares[is_free] + min(1, longest) * move, 0)
        if longest >= 1:
            break
        blocking = np.flatnonzero(is_free)[np.argmin(lengths_to_zero)]
        new_shares[blocking] = 0
        is_free[blocking] = False
    return np.asarray(new_shares / new_shares.sum() - shares)


def _maximise_score(scores: Floats, atoms: Atoms) -> tuple[Floats, float]:
    """The linear problem of Frank–Wolfe: the weights with the highest total score, and a bound on any design's total.

    The budget enters by Lagrangian relaxation. As functions of the multiplier, the totals of a design over the budget
    and of one within it are two lines, and the next multiplier is where they cross.
    """
    cost = atoms.cost
    budget = atoms.constraints.cost_limit
    expensive = atoms.best(scores)
    affordable = np.zeros(len(scores))
    bound = float(expensive @ scores)
    if expensive @ cost <= budget:
        return expensive, bound
    for _ in range(_MULTIPLIER_STEPS):
        difference = expensive - affordable
        multiplier = max(float(difference @ scores / (difference @ cost)), 0.0)
        net_scores = scores - multiplier * cost
        best = atoms.best(net_scores)
        bound = min(bound, float(best @ scores + multiplier * (budget - best @ cost)))
        if (best - expensive) @ net_scores <= _MULTIPLIER_TOLERANCE * bound:
            break
        if best @ cost > budget:
            expensive = best
        else:
            affordable = best
    share = (budget - affordable @ cost) / ((expensive - affordable) @ cost)
    return share * expensive + (1 - share) * affordable, bound
