"""One loss over one or more scenarios, and its smooth stand-in with derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli.hints import Floats
from fsmcli.placement.constraints import Design
from fsmcli.placement.criteria import Tangent, multiply
from fsmcli.placement.scenario import Scenario

# Effort is counted in operations, never in seconds, so that a seed gives one design on any machine.
# These are the fixed costs of a scan and of one small factorisation in it, in the same unit.
_SCAN_OVERHEAD = 3e5
_BLOCK_OVERHEAD = 1e3
# Eigenvalues this close, relatively, are equal in a divided difference.
_EQUAL = 1e-8


@dataclass(frozen=True, eq=False)
class Objective:
    """The mean loss over the scenarios or, given their best losses in `worst_against`, the worst excess."""

    scenarios: tuple[Scenario, ...]
    worst_against: Floats | None = None

    @cached_property
    def scan_cost(self) -> float:
        """About how many operations one call of `with_each` takes."""
        total = 0.0
        for scenario in self.scenarios:
            n, b, r = scenario.rows.shape
            solved = scenario.criterion.block_size(b, len(scenario.target))
            small = _BLOCK_OVERHEAD * (solved - 1) + solved**3
            total += _SCAN_OVERHEAD + n * (50 + b * r * min(r, 8 * b + 4) + small) + 4 * r**3
        return total

    def loss(self, design: Design) -> float:
        return float(self._combine([scenario.loss(design) for scenario in self.scenarios]))

    def exact_loss(self, design: Design) -> float:
        return float(self._combine([scenario.exact_loss(design) for scenario in self.scenarios]))

    def with_each(self, design: Design) -> Floats:
        return self._combine([scenario.with_each(design) for scenario in self.scenarios])

    def touch(self, roots: Sequence[Floats], sharpness: float) -> "SmoothedObjective":
        """The smooth stand-in where each scenario's M⁻¹ is root rootᵀ."""
        parts = [_Part.of(scenario, root, sharpness) for scenario, root in zip(self.scenarios, roots, strict=True)]
        values, floors = np.array([(part.tangent.value, part.tangent.floor) for part in parts]).T
        if self.worst_against is None:
            return SmoothedObjective(values.mean(), floors.mean(), parts, np.full(len(parts), 1 / len(parts)), 0.0)
        excess = values - self.worst_against
        value = np.logaddexp.reduce(sharpness * excess) / sharpness
        weights = np.exp(sharpness * (excess - value))
        return SmoothedObjective(value, weights @ (floors - self.worst_against), parts, weights, sharpness)

    def _combine(self, losses: Sequence[float] | Sequence[Floats]) -> Floats:
        stacked = np.array(losses)
        if self.worst_against is None:
            return np.asarray(stacked.mean(axis=0))
        return np.asarray((stacked.T - self.worst_against).max(axis=-1))


@dataclass(frozen=True, eq=False)
class _Part:
    """One scenario, in axes that make M the identity and C diagonal."""

    tangent: Tangent
    axes: Floats
    variances: Floats

    @classmethod
    def of(cls, scenario: Scenario, root: Floats, sharpness: float) -> "_Part":
        _, sd, turn = np.linalg.svd(scenario.target @ root)
        return cls(scenario.criterion.tangent(sd**2, sharpness), root @ turn.T, sd**2)

    def scores(self, rows: Floats, others: Floats) -> Floats:
        aim = self.axes[:, : len(self.variances)] * np.sqrt(self.tangent.shares)
        seen = multiply(rows, aim)
        return np.asarray(np.einsum("nik,nik->n", seen, seen if others is rows else multiply(others, aim)))

    def derivatives(self, matrices: Floats) -> tuple[Floats, Floats]:
        """The gradient and Hessian along (k, r, r) changes of M, by the Daleckii-Krein formula."""
        padding = (0, len(self.axes) - len(self.variances))
        shares, variances = np.pad(self.tangent.shares, padding), np.pad(self.variances, padding)
        apart = np.subtract.outer(variances, variances)
        distinct = np.abs(apart) > _EQUAL * variances
        slopes = np.subtract.outer(shares * variances, shares * variances) / np.where(distinct, apart, 1)
        curvature = np.where(distinct, slopes, (self.tangent.power + 1) * shares)
        turned = self.axes.T @ matrices @ self.axes
        gradient = -np.einsum("kii,i->k", turned, shares)
        flat = turned.reshape(len(turned), -1)
        return gradient, (flat * curvature.ravel()) @ flat.T - self.tangent.power * np.outer(gradient, gradient)


@dataclass(frozen=True, eq=False)
class SmoothedObjective:
    """A smooth convex stand-in for an objective, at one information matrix per scenario.

    With N = -∂value/∂M, any design has a loss of at least floor - log tr(N M(design)): the equivalence
    theorem, which holds because exp(-loss) is concave and homogeneous in M.
    """

    value: float
    floor: float
    parts: list[_Part]
    weights: Floats
    sharpness: float

    def scores(self, rows: Sequence[Floats], others: Sequence[Floats] | None = None) -> Floats:
        """tr(N AᵀB) for blocks A and B, each given as (n, b, r) in every scenario. B is A by default."""
        triples = zip(self.parts, rows, others or rows, strict=True)
        return np.asarray(self.weights @ [part.scores(left, right) for part, left, right in triples])

    def derivatives(self, matrices: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The gradient and Hessian along k changes of M, given as (k, r, r) in each scenario."""
        pairs = [part.derivatives(each) for part, each in zip(self.parts, matrices, strict=True)]
        gradients, hessians = (np.array(arrays) for arrays in zip(*pairs, strict=True))
        gradient = self.weights @ gradients
        scatter = (gradients - gradient).T * self.weights @ (gradients - gradient)
        return gradient, np.tensordot(self.weights, hessians, 1) + self.sharpness * scatter
