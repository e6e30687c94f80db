"""A differentiable approximation of an objective, for the relaxation and for moving times off the grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fsmcli.hints import Floats
from fsmcli.placement.blocks import multiply
from fsmcli.placement.criteria import SmoothedLoss
from fsmcli.placement.objective import Objective
from fsmcli.placement.scenario import Scenario

# Eigenvalues that differ by no more than this share are equal in a divided difference.
_EQUAL_EIGENVALUES = 1e-8


class Derivatives(NamedTuple):
    """The first and second derivatives of a smoothed loss along k changes of M."""

    gradient: Floats
    hessian: Floats


@dataclass(frozen=True, eq=False)
class _SmoothedScenario:
    """The smoothed loss of one scenario, in axes that make M the identity and C diagonal."""

    loss: SmoothedLoss
    axes: Floats
    """(r, r). The first q columns belong to the target."""
    variances: Floats
    """(q,): the eigenvalues of C."""

    @classmethod
    def at(cls, scenario: Scenario, root: Floats, sharpness: float) -> Self:
        _, sd, rotation = np.linalg.svd(scenario.target @ root)
        variances = sd**2
        return cls(scenario.criterion.smoothed(variances, sharpness), root @ rotation.T, variances)

    def scores(self, left: Floats, right: Floats) -> Floats:
        """tr(N AᵀB) for the blocks A of `left` and B of `right`, where N = factor factorᵀ."""
        factor = self.axes[:, : len(self.variances)] * np.sqrt(self.loss.log_slopes)
        projected_left = multiply(left, factor)
        projected_right = projected_left if right is left else multiply(right, factor)
        return np.asarray(np.einsum("nik,nik->n", projected_left, projected_right))

    def derivatives(self, changes: Floats) -> Derivatives:
        """Along (k, r, r) changes of M, by the Daleckii–Krein formula for a function of a symmetric matrix."""
        padding = (0, len(self.axes) - len(self.variances))
        slopes = np.pad(self.loss.log_slopes, padding)
        variances = np.pad(self.variances, padding)
        exponent = self.loss.exponent

        gaps = np.subtract.outer(variances, variances)
        is_distinct = np.abs(gaps) > _EQUAL_EIGENVALUES * variances
        rises = np.subtract.outer(slopes * variances, slopes * variances)
        divided_differences = rises / np.where(is_distinct, gaps, 1)
        curvature = np.where(is_distinct, divided_differences, (exponent + 1) * slopes)

        rotated = self.axes.T @ changes @ self.axes
        gradient = -np.einsum("kii,i->k", rotated, slopes)
        flat = rotated.reshape(len(rotated), -1)
        hessian = (flat * curvature.ravel()) @ flat.T - exponent * np.outer(gradient, gradient)
        return Derivatives(gradient, hessian)


@dataclass(frozen=True, eq=False)
class SmoothedObjective:
    """A smooth convex approximation of an objective, at one information matrix M for each scenario.

    With N = −∂value/∂M, the loss of any design is at least intercept − log tr(N M(design)), because exp(−loss) is
    concave and homogeneous in M. This is the bound of the equivalence theorem (Kiefer and Wolfowitz 1960; Kiefer 1974).
    The largest loss over the scenarios is smoothed by log-sum-exp.
    """

    value: float
    intercept: float
    scenarios: list[_SmoothedScenario]
    weights: Floats
    """The derivative of `value` by each scenario's loss."""
    sharpness: float
    """That of the log-sum-exp; 0 for the mean over the scenarios."""

    @classmethod
    def at(cls, objective: Objective, roots: Sequence[Floats], sharpness: float) -> Self:
        """The approximation where each scenario's M⁻¹ is root rootᵀ. It follows corners as `sharpness` grows."""
        scenarios = [
            _SmoothedScenario.at(scenario, root, sharpness)
            for scenario, root in zip(objective.scenarios, roots, strict=True)
        ]
        values, intercepts = np.array([(scenario.loss.value, scenario.loss.intercept) for scenario in scenarios]).T
        if objective.best_losses is None:
            weights = np.full(len(scenarios), 1 / len(scenarios))
            return cls(values.mean(), intercepts.mean(), scenarios, weights, sharpness=0.0)
        excess = values - objective.best_losses
        value = np.logaddexp.reduce(sharpness * excess) / sharpness
        weights = np.exp(sharpness * (excess - value))
        return cls(value, weights @ (intercepts - objective.best_losses), scenarios, weights, sharpness)

    def scores(self, left: Sequence[Floats], right: Sequence[Floats] | None = None) -> Floats:
        """(n,): tr(N AᵀB) for blocks A and B, each given as (n, b, r) in every scenario.

        By default B is A. The score is then the sensitivity function of the equivalence theorem: the rate at which
        the loss falls as a candidate is given weight.
        """
        if right is None:
            right = left
        scores = [
            scenario.scores(left_rows, right_rows)
            for scenario, left_rows, right_rows in zip(self.scenarios, left, right, strict=True)
        ]
        return np.asarray(self.weights @ scores)

    def derivatives(self, changes: Sequence[Floats]) -> Derivatives:
        """The gradient and Hessian along k changes of M, given as (k, r, r) in every scenario."""
        parts = [scenario.derivatives(change) for scenario, change in zip(self.scenarios, changes, strict=True)]
        gradients = np.array([part.gradient for part in parts])
        hessians = np.array([part.hessian for part in parts])
        gradient = self.weights @ gradients
        deviations = gradients - gradient
        covariance = deviations.T * self.weights @ deviations
        return Derivatives(gradient, np.tensordot(self.weights, hessians, 1) + self.sharpness * covariance)
