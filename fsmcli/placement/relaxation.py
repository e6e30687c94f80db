"""A floor under the loss of every feasible design, from the convex relaxation.

The relaxation lets a design be any mixture of feasible ones. It is solved by simplicial decomposition:
Newton's method finds the best mixture of the designs met so far, and a linear problem brings in the next.
Each step yields a valid floor, so stopping early only loosens it.
"""

from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats
from fsmcli.placement.constraints import Constraints, Design
from fsmcli.placement.objective import Objective, SmoothedObjective

# The floor is good enough when it is this close to the relaxed optimum: 0.002% in efficiency.
TOLERANCE = 2e-5
# Operations allowed, in the unit of `Objective.scan_cost`: about a second.
_EFFORT = 2e9
_STEPS = range(8, 400)
_NEWTON_STEPS = 8
_HALVINGS = 25
# Keeps M invertible on the way to a singular optimum. The floor is valid for any value.
_RIDGE = 1e-7
# How closely the stand-in follows a loss with corners: at first, and at most.
_SHARPNESS = (4.0, 16384.0)


@dataclass(frozen=True)
class Relaxed:
    floor: float
    """No feasible design has a lower loss."""
    weights: Floats
    """How often the best mixture found uses each candidate."""


def relax(objective: Objective, constraints: Constraints, count: int, start: Design) -> Relaxed:
    """Solve the relaxation for designs of up to `count` observations, from a feasible one."""
    mixture = _Mixture.of(objective, np.bincount(start, minlength=len(constraints)).astype(float))
    ceiling, floor, sharpness = objective.loss(start), -np.inf, _SHARPNESS[0]
    rows = [scenario.rows for scenario in objective.scenarios]
    bases = [scenario.base[None] for scenario in objective.scenarios]
    step_cost = objective.scan_cost + sum(3e6 + 100 * each.shape[2] ** 3 for each in rows)
    for _ in range(int(np.clip(_EFFORT / step_cost, _STEPS.start, _STEPS.stop))):
        touch = mixture.touch(mixture.shares, sharpness)
        weights, most = _best_weights(touch.scores(rows), constraints, count)
        gap = float(np.log(most + touch.scores(bases)[0]))
        floor = max(floor, touch.floor - gap)
        if min(ceiling, touch.value) - floor < TOLERANCE:
            break
        if gap < (touch.value - touch.floor) / 2:
            sharpness = min(4 * sharpness, _SHARPNESS[1])
        mixture.add(weights)
        mixture.improve(sharpness)
    return Relaxed(floor, mixture.shares @ mixture.weights)


@dataclass
class _Mixture:
    """Shares of a few designs, each held as its information matrix in every scenario."""

    objective: Objective
    weights: Floats
    """(designs, n)."""
    matrices: list[Floats]
    shares: Floats

    @classmethod
    def of(cls, objective: Objective, weights: Floats) -> "_Mixture":
        return cls(objective, weights[None], _information(objective, weights), np.ones(1))

    def add(self, weights: Floats) -> None:
        new = _information(self.objective, weights)
        self.matrices = [np.concatenate(pair) for pair in zip(self.matrices, new, strict=True)]
        self.weights, self.shares = np.vstack([self.weights, weights]), np.append(self.shares, 0.0)

    def touch(self, shares: Floats, sharpness: float) -> SmoothedObjective:
        roots = []
        for matrices in self.matrices:
            values, axes = np.linalg.eigh(np.tensordot(shares, matrices, 1))
            roots.append(axes / np.sqrt(np.maximum(values, 0) + _RIDGE))
        return self.objective.touch(roots, sharpness)

    def improve(self, sharpness: float) -> None:
        """Newton steps in the shares. A design whose share reaches zero is dropped."""
        touch = self.touch(self.shares, sharpness)
        for _ in range(_NEWTON_STEPS):
            gradient, hessian = touch.derivatives(self.matrices)
            step = _newton_step(gradient, hessian, self.shares)
            slope = float(gradient @ step)
            if slope > -(TOLERANCE**2):
                break
            for length in 0.5 ** np.arange(_HALVINGS):
                trial = self.touch(self.shares + length * step, sharpness)
                if trial.value <= touch.value + 1e-4 * length * slope:
                    self.shares, touch = self.shares + length * step, trial
                    break
            if length == 1 and slope > -TOLERANCE / 10:
                break
        kept = self.shares > 0
        self.weights, self.shares = self.weights[kept], self.shares[kept]
        self.matrices = [each[kept] for each in self.matrices]


def _information(objective: Objective, weights: Floats) -> list[Floats]:
    used = np.flatnonzero(weights)
    scale = np.sqrt(weights[used])[:, None, None]
    stacks = (np.vstack([each.base, *(each.rows[used] * scale)]) for each in objective.scenarios)
    return [(stack.T @ stack)[None] for stack in stacks]


def _newton_step(gradient: Floats, hessian: Floats, shares: Floats) -> Floats:
    """Descend the quadratic model on the simplex, fixing each share at zero as it gets there."""
    hessian = hessian + np.diag(1e-12 * np.abs(hessian.diagonal()) + 1e-14)
    new, free = shares.copy(), np.ones(len(shares), dtype=bool)
    while free.sum() > 1:
        size = int(free.sum())
        system = np.ones((size + 1, size + 1))
        system[:size, :size], system[size, size] = hessian[np.ix_(free, free)], 0
        move = np.linalg.solve(system, np.append(-(gradient + hessian @ (new - shares))[free], 0))[:size]
        room = np.divide(new[free], -move, out=np.full(size, np.inf), where=move < 0)
        new[free] = np.maximum(new[free] + min(1, room.min()) * move, 0)
        if room.min() >= 1:
            break
        blocked = np.flatnonzero(free)[np.argmin(room)]
        new[blocked], free[blocked] = 0, False
    return np.asarray(new / new.sum() - shares)


def _best_weights(scores: Floats, constraints: Constraints, count: int) -> tuple[Floats, float]:
    """The mixture of designs with the highest total score, and a ceiling over every feasible design's.

    The budget enters by a Lagrange multiplier, found where the lines of two designs cross.
    """

    def best_at(price: float) -> Floats:
        values = scores - price * constraints.cost
        if constraints.replicates:
            return np.asarray(count * ((np.arange(len(values)) == np.argmax(values)) & (values > 0)), dtype=float)
        chosen = constraints.best_subset(values, count, exactly=False)
        return np.bincount(chosen, minlength=len(values)).astype(float)

    cost, budget = constraints.cost, constraints.allowance
    dear, cheap = best_at(0.0), np.zeros(len(scores))
    ceiling = float(dear @ scores)
    if dear @ cost <= budget:
        return dear, ceiling
    for _ in range(_HALVINGS):
        price = max(float((dear - cheap) @ scores / ((dear - cheap) @ cost)), 0.0)
        found = best_at(price)
        ceiling = min(ceiling, float(found @ scores + price * (budget - found @ cost)))
        if (found - dear) @ (scores - price * cost) <= 1e-12 * ceiling:
            break
        dear, cheap = (found, cheap) if found @ cost > budget else (dear, found)
    share = (budget - cheap @ cost) / ((dear - cheap) @ cost)
    return share * dear + (1 - share) * cheap, ceiling
