"""Design criteria: convex measures of the size of the target's covariance C = K M⁻¹ Kᵀ.

Each loss is the logarithm of a variance, so exp(best loss - loss) is an efficiency. A criterion sees
the information M through `root`, where M⁻¹ = root rootᵀ, and the target through spread = K root.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fsmcli.hints import Floats

# E looks at this many of the largest variances, beyond the number that one candidate can lower.
_SPARE_DIRECTIONS = 4
# What is left of a variance after an update is no more accurate than this share of it.
_CANCELLATION = 1e-15
# The short cut for A holds the fourth power of `root`, so it is accurate only while that stays below this.
_WELL_CONDITIONED = 3e2


class Candidates(Protocol):
    """The whitened rows A of every candidate."""

    @property
    def rows(self) -> Floats:
        """(n, b, r)."""

    def forms(self, slot: str, factor: Floats) -> Floats:
        """A F Fᵀ Aᵀ as (n, b, b). Successive factors in one slot differ little, which saves work."""


@dataclass(frozen=True)
class Tangent:
    """A smooth stand-in for a loss at one M, in terms of the eigenvalues λ of C."""

    value: float
    floor: float
    """Any M' has a loss of at least floor - log tr(N M'), where N = -∂value/∂M."""
    shares: Floats
    """∂value/∂log λ."""
    power: float
    """The shares are proportional to λ to this power."""


class Criterion(Protocol):
    def loss(self, spread: Floats) -> float: ...

    def with_each(self, candidates: Candidates, root: Floats, spread: Floats) -> Floats:
        """The loss after adding each candidate, by a low-rank update; or a close lower bound on it."""

    def tangent(self, variances: Floats, sharpness: float) -> Tangent:
        """`sharpness` is how closely to follow a loss that has corners."""

    def block_size(self, readings: int, targets: int) -> int:
        """The size of the matrix that `with_each` factorises for each candidate."""


@dataclass(frozen=True)
class Determinant:
    """D: log det C per target. With fewer targets than coordinates this is Ds."""

    unseen: int = 0
    """The number of targets that lie outside the coordinates."""

    def loss(self, spread: Floats) -> float:
        return float(2 * np.log(np.abs(triangle(spread.T).diagonal())).sum() / (len(spread) + self.unseen))

    def with_each(self, candidates: Candidates, root: Floats, spread: Floats) -> Floats:
        gain = _log_det_plus_one(candidates.forms("all", root))
        if len(spread) < len(root):
            nuisance = np.linalg.qr(spread.T, mode="complete").Q[:, len(spread) :]
            gain -= _log_det_plus_one(candidates.forms("nuisance", root @ nuisance))
        return self.loss(spread) - gain / (len(spread) + self.unseen)

    def tangent(self, variances: Floats, sharpness: float) -> Tangent:
        share = 1 / (len(variances) + self.unseen)
        value = float(share * np.log(variances).sum())
        return Tangent(value, value, np.full(len(variances), share), 0.0)

    def block_size(self, readings: int, targets: int) -> int:
        return readings


@dataclass(frozen=True)
class Trace:
    """A, and c for one target: log tr C. `unseen` is the variance that lies outside the coordinates."""

    unseen: float = 0.0

    def loss(self, spread: Floats) -> float:
        return float(np.log(np.sum(spread**2) + self.unseen))

    def with_each(self, candidates: Candidates, root: Floats, spread: Floats) -> Floats:
        forms = candidates.forms("all", root)
        if len(spread) > forms.shape[1] and (forms.shape[1] == 1 or np.abs(root).max() < _WELL_CONDITIONED):
            gain = np.einsum("nii->n", _solve_plus_one(forms, candidates.forms("target", root @ spread.T)))
        else:
            seen = multiply(candidates.rows, root @ spread.T)
            gain = np.einsum("nik,nik->n", seen, _solve_plus_one(forms, seen))
        total = np.sum(spread**2)
        return np.asarray(np.log(np.maximum(total - gain, _CANCELLATION * total) + self.unseen))

    def tangent(self, variances: Floats, sharpness: float) -> Tangent:
        total = variances.sum() + self.unseen
        return Tangent(float(np.log(total)), float(np.log(total)), variances / total, 1.0)

    def block_size(self, readings: int, targets: int) -> int:
        return readings


@dataclass(frozen=True)
class LargestVariance:
    """E: the logarithm of the largest eigenvalue of C."""

    def loss(self, spread: Floats) -> float:
        return float(2 * np.log(np.linalg.norm(spread, 2)))

    def with_each(self, candidates: Candidates, root: Floats, spread: Floats) -> Floats:
        size = candidates.rows.shape[1]
        _, sd, axes = np.linalg.svd(spread, full_matrices=False)
        leading = axes[: size + _SPARE_DIRECTIONS].T * sd[: size + _SPARE_DIRECTIONS]
        seen = multiply(candidates.rows, root @ leading)
        left = leading.T @ leading - seen.swapaxes(1, 2) @ _solve_plus_one(candidates.forms("all", root), seen)
        return np.asarray(np.log(np.maximum(np.linalg.eigvalsh(left)[:, -1], _CANCELLATION * sd[0] ** 2)))

    def tangent(self, variances: Floats, sharpness: float) -> Tangent:
        """A p-norm of the eigenvalues. The floor rests on their weighted mean, which is below the largest."""
        largest = variances.max()
        weights = (variances / largest) ** (sharpness - 1)
        powers = weights * variances / largest
        value = np.log(largest) + np.log(powers.sum()) / sharpness
        return Tangent(value, np.log(weights @ variances / weights.sum()), powers / powers.sum(), sharpness)

    def block_size(self, readings: int, targets: int) -> int:
        return max(readings, min(targets, readings + _SPARE_DIRECTIONS))


def multiply(blocks: Floats, matrix: Floats) -> Floats:
    """blocks @ matrix, as one large product."""
    return (blocks.reshape(-1, blocks.shape[2]) @ matrix).reshape(*blocks.shape[:2], matrix.shape[1])


def triangle(rows: Floats) -> Floats:
    """The triangular R with RᵀR = rowsᵀ rows."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _log_det_plus_one(forms: Floats) -> Floats:
    if forms.shape[1] == 1:
        return np.asarray(np.log1p(np.maximum(forms[:, 0, 0], 0)))
    return np.asarray(np.linalg.slogdet(_plus_one(forms)).logabsdet)


def _solve_plus_one(forms: Floats, right: Floats) -> Floats:
    return right / (1 + forms) if forms.shape[1] == 1 else np.asarray(np.linalg.solve(_plus_one(forms), right))


def _plus_one(forms: Floats) -> Floats:
    """I + forms, kept invertible where round-off would swallow the I."""
    return np.asarray(forms + np.eye(forms.shape[1]) * (1 + _CANCELLATION * forms))
