"""The optimality criteria: convex measures of the size of the target's covariance C = K M⁻¹ Kᵀ.

M is the Fisher information of a design, and K (q, r) is the Jacobian of the target. The criteria are those of
Atkinson, Donev and Tobias, Optimum Experimental Designs, with SAS (2007). Each loss is the logarithm of a variance,
so exp(best loss − loss) is an efficiency. A criterion receives two square roots:

    root         (r, r)   M⁻¹ = root rootᵀ
    target_root  (q, r)   K root, so that C = target_root target_rootᵀ

To add a criterion, write a subclass of `Criterion` and give it a row in `CRITERIA`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from fsmcli.hints import Floats
from fsmcli.placement.blocks import multiply, triangular_factor

# E-optimality follows this many of the largest variances, beyond the number that one candidate can lower.
_SPARE_DIRECTIONS = 4
# What is left of a variance after an update is no more accurate than this share of it.
_CANCELLATION = 1e-15
# The short cut for A-optimality holds the fourth power of `root`, so it is accurate only while that stays below this.
_WELL_CONDITIONED = 3e2


class CandidateRows(Protocol):
    """The whitened Jacobians A of all the candidates."""

    @property
    def rows(self) -> Floats:
        """(n, b, r)."""

    def quadratic_forms(self, series: str, factor: Floats) -> Floats:
        """A F Fᵀ Aᵀ as (n, b, b). Successive factors F under one name of `series` differ little, which saves work."""


@dataclass(frozen=True)
class Omitted:
    """The part of a target that a truncated basis leaves out. No design changes it."""

    count: int = 0
    """The number of its dimensions."""
    variance: float = 0.0
    """The sum of their prior variances."""


@dataclass(frozen=True)
class SmoothedLoss:
    """A differentiable approximation of a loss at one M, in terms of the eigenvalues λ of C."""

    value: float
    intercept: float
    """Any M' has a loss of at least intercept − log tr(N M'), where N = −∂value/∂M."""
    log_slopes: Floats
    """∂value/∂log λ."""
    exponent: float
    """The slopes are proportional to λ to this power."""


@dataclass(frozen=True)
class Criterion(ABC):
    """A loss for which exp(−loss) is concave and homogeneous in M: an information function (Pukelsheim 1993)."""

    omitted: Omitted = field(default_factory=Omitted)

    @abstractmethod
    def loss(self, target_root: Floats) -> float:
        """The logarithm of the size of C."""

    @abstractmethod
    def losses_after_adding(self, candidates: CandidateRows, root: Floats, target_root: Floats) -> Floats:
        """(n,): the loss after adding each candidate to the design, or a close lower bound on it."""

    @abstractmethod
    def smoothed(self, variances: Floats, sharpness: float) -> SmoothedLoss:
        """The loss at the eigenvalues of C. `sharpness` says how closely to follow a loss that has corners."""

    def block_size(self, readings: int, targets: int) -> int:
        """The size of the matrix that `losses_after_adding` factorises for each candidate."""
        return readings

    def follows_worst_direction(self, targets: int) -> bool:
        """Whether the loss is at least that of the least well determined combination of the targets."""
        return True


class DOptimality(Criterion):
    """D-optimality: log det C / q. With fewer targets than coordinates this is Ds-optimality.

    A candidate multiplies det M by det(I + A M⁻¹ Aᵀ), by the matrix determinant lemma.
    """

    def loss(self, target_root: Floats) -> float:
        diagonal = triangular_factor(target_root.T).diagonal()
        log_det = 2 * np.log(np.abs(diagonal)).sum()
        return float(log_det / (len(target_root) + self.omitted.count))

    def losses_after_adding(self, candidates: CandidateRows, root: Floats, target_root: Floats) -> Floats:
        targets = len(target_root)
        gain = _log_det_plus_identity(candidates.quadratic_forms("all", root))
        if targets < len(root):
            nuisance = np.linalg.qr(target_root.T, mode="complete").Q[:, targets:]
            gain -= _log_det_plus_identity(candidates.quadratic_forms("nuisance", root @ nuisance))
        return self.loss(target_root) - gain / (targets + self.omitted.count)

    def smoothed(self, variances: Floats, sharpness: float) -> SmoothedLoss:
        slope = 1 / (len(variances) + self.omitted.count)
        value = float(slope * np.log(variances).sum())
        return SmoothedLoss(value, intercept=value, log_slopes=np.full(len(variances), slope), exponent=0.0)

    def follows_worst_direction(self, targets: int) -> bool:
        return targets + self.omitted.count == 1


class AOptimality(Criterion):
    """A-optimality: log tr C. For a target of one number this is c-optimality.

    A candidate lowers C by Bᵀ (I + A M⁻¹ Aᵀ)⁻¹ B with B = A M⁻¹ Kᵀ, by the Woodbury identity.
    """

    def loss(self, target_root: Floats) -> float:
        return float(np.log(np.sum(target_root**2) + self.omitted.variance))

    def losses_after_adding(self, candidates: CandidateRows, root: Floats, target_root: Floats) -> Floats:
        forms = candidates.quadratic_forms("all", root)
        readings = forms.shape[1]
        if len(target_root) > readings and (readings == 1 or np.abs(root).max() < _WELL_CONDITIONED):
            # The short cut needs only B Bᵀ, which is smaller than B.
            target_forms = candidates.quadratic_forms("target", root @ target_root.T)
            gain = np.einsum("nii->n", _solve_plus_identity(forms, target_forms))
        else:
            covariances = multiply(candidates.rows, root @ target_root.T)
            gain = np.einsum("nik,nik->n", covariances, _solve_plus_identity(forms, covariances))
        total = np.sum(target_root**2)
        remaining = np.maximum(total - gain, _CANCELLATION * total)
        return np.asarray(np.log(remaining + self.omitted.variance))

    def smoothed(self, variances: Floats, sharpness: float) -> SmoothedLoss:
        total = variances.sum() + self.omitted.variance
        value = float(np.log(total))
        return SmoothedLoss(value, intercept=value, log_slopes=variances / total, exponent=1.0)


class EOptimality(Criterion):
    """E-optimality: the logarithm of the largest eigenvalue of C.

    The Woodbury update is made only among the leading eigenvectors of C, which gives a lower bound on the loss.
    """

    def loss(self, target_root: Floats) -> float:
        return float(2 * np.log(np.linalg.norm(target_root, 2)))

    def losses_after_adding(self, candidates: CandidateRows, root: Floats, target_root: Floats) -> Floats:
        kept = candidates.rows.shape[1] + _SPARE_DIRECTIONS
        _, sd, axes = np.linalg.svd(target_root, full_matrices=False)
        leading = axes[:kept].T * sd[:kept]
        covariances = multiply(candidates.rows, root @ leading)
        forms = candidates.quadratic_forms("all", root)
        remaining = leading.T @ leading - covariances.swapaxes(1, 2) @ _solve_plus_identity(forms, covariances)
        largest = np.linalg.eigvalsh(remaining)[:, -1]
        return np.asarray(np.log(np.maximum(largest, _CANCELLATION * sd[0] ** 2)))

    def smoothed(self, variances: Floats, sharpness: float) -> SmoothedLoss:
        """A p-norm of the eigenvalues. The intercept rests on their weighted mean, which is below the largest."""
        largest = variances.max()
        weights = (variances / largest) ** (sharpness - 1)
        powers = weights * variances / largest
        return SmoothedLoss(
            value=np.log(largest) + np.log(powers.sum()) / sharpness,
            intercept=np.log(weights @ variances / weights.sum()),
            log_slopes=powers / powers.sum(),
            exponent=sharpness,
        )

    def block_size(self, readings: int, targets: int) -> int:
        return max(readings, min(targets, readings + _SPARE_DIRECTIONS))


@dataclass(frozen=True)
class CriterionEntry:
    """A criterion, and what it needs of the target."""

    criterion: type[Criterion]
    is_invariant: bool = False
    """Whether the best design is the same after any invertible linear change of the target, such as of its units."""
    needs_scalar_target: bool = False


CRITERIA = {
    "D": CriterionEntry(DOptimality, is_invariant=True),
    "A": CriterionEntry(AOptimality),
    "E": CriterionEntry(EOptimality),
    "c": CriterionEntry(AOptimality, needs_scalar_target=True),
}
"""The criteria, by the names that `place.method` takes."""


def _log_det_plus_identity(forms: Floats) -> Floats:
    if forms.shape[1] == 1:
        return np.asarray(np.log1p(np.maximum(forms[:, 0, 0], 0)))
    return np.asarray(np.linalg.slogdet(_plus_identity(forms)).logabsdet)


def _solve_plus_identity(forms: Floats, right_side: Floats) -> Floats:
    if forms.shape[1] == 1:
        return right_side / (1 + forms)
    return np.asarray(np.linalg.solve(_plus_identity(forms), right_side))


def _plus_identity(forms: Floats) -> Floats:
    """I + forms, kept invertible where round-off would swallow the I."""
    return np.asarray(forms + np.eye(forms.shape[1]) * (1 + _CANCELLATION * forms))
