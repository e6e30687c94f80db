"""The information that each candidate would bring, at one value of the control."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.linear.spectrum import rank_tolerance
from fsmcli.placement.constraints import Design
from fsmcli.placement.criteria import Criterion, Trace, multiply, triangle

# Information added in every direction while searching, against 1 for an average candidate. It ranks
# singular designs by how nearly they reach the target. Nothing that is reported includes it.
RIDGE = 1e-10
# In a strict scenario, each direction of the target that only the ridge holds adds 1000 to the loss.
_BARRIER = 1e3 * RIDGE
# A target is estimable when no more than this share of it lies in directions that are not seen.
_UNSEEN_SHARE = 1e-6
# What is below this share of the largest value is round-off.
_ROUND_OFF = 1e-11
# Updated forms are recomputed once they have shrunk by this factor, before they lose too many digits.
_SHRINKAGE = 1e-5
# With more coordinates than this, updating the root of the base is quicker than factorising M anew.
_LOW_RANK_FROM = 48


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """Prior in which an average design has unit information in every direction that can be seen."""

    axes: Floats
    """(given coordinates, r)."""
    scale: Floats
    hidden: Floats
    """Orthonormal directions, after dividing the coordinates by `scale`, that no candidate sees."""
    tolerance: float

    @classmethod
    def of(cls, rows: Floats, base: Floats, accuracy: float) -> Self:
        """From the candidates' rows (n, b, k), rows already known, and the relative error of both."""
        flat = rows.reshape(-1, rows.shape[2])
        parts = [triangle(part) for part in np.array_split(flat, 1 + flat.size // 2**22)]
        average = np.vstack([np.vstack(parts) / np.sqrt(len(rows)), base])
        scale = np.linalg.norm(average, axis=0)
        scale[scale == 0] = 1.0
        _, values, axes = np.linalg.svd(triangle(average / scale))
        tolerance = rank_tolerance(accuracy)
        rank = int(np.sum(values > tolerance * values[0]))
        return cls(axes[:rank].T / values[:rank] / scale[:, None], scale, axes[rank:].T, tolerance)

    def sees(self, target: Floats) -> bool:
        """Whether all the candidates together can estimate every row of `target`."""
        return _lies_outside(target / self.scale, self.hidden)

    def express(self, rows: Floats) -> Floats:
        """Candidates' rows in these coordinates, with no more rows in a block than it can have rank."""
        rows = multiply(rows, self.axes)
        return triangle(rows) if rows.shape[1] > rows.shape[2] else rows


class _Forms:
    """A F Fᵀ Aᵀ for every candidate, kept up to date as F Fᵀ changes by matrices of low rank."""

    def __init__(self, rows: Floats) -> None:
        self._rows = rows
        self._last: dict[str, tuple[Floats, Floats, float]] = {}
        # An exchange swaps one candidate for another, and each moves F Fᵀ by twice its rows at most.
        self._probes = np.random.default_rng(0).standard_normal((rows.shape[2], 4 * rows.shape[1] + 2))

    def __call__(self, slot: str, factor: Floats) -> Floats:
        if factor.shape[1] < 4 * self._probes.shape[1]:
            return self._direct(factor)
        matrix = factor @ factor.T
        size = float(np.linalg.norm(matrix))
        if slot in self._last:
            previous, forms, peak = self._last[slot]
            change = matrix - previous
            basis = np.linalg.qr(change @ self._probes).Q
            core = basis.T @ change @ basis
            missed = np.linalg.norm(change - basis @ core @ basis.T)
            if size > _SHRINKAGE * peak and missed < _ROUND_OFF * peak:
                seen = multiply(self._rows, basis)
                forms = forms + _outer(multiply(seen, core), seen)
                self._last[slot] = matrix, forms, max(peak, size)
                return forms
        self._last[slot] = matrix, self._direct(factor), size
        return self._last[slot][1]

    def _direct(self, factor: Floats) -> Floats:
        parts = []
        for rows in np.array_split(self._rows, min(len(self._rows), 1 + self._rows.size // 2**20)):
            seen = multiply(rows, factor)
            parts.append(
                np.einsum("nik,njk->nij", seen, seen, optimize=False)
                if seen.shape[1] < 4
                else seen @ seen.swapaxes(1, 2)
            )
        return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Scenario:
    """M(design) = baseᵀ base + Σ AᵢᵀAᵢ, and how it is judged. All arrays are in `frame`."""

    rows: Floats
    """(n, b, r): each candidate's whitened Jacobian A, padded with rows of zeros."""
    base: Floats
    """Rows for the priors and the observations already made."""
    target: Floats
    """K (q, r), of full row rank."""
    criterion: Criterion
    frame: Preconditioner
    estimable: bool
    """False when no design reaches all of the target: `target` is then the part that can be reached."""
    strict: bool = False
    """Whether the loss has a barrier against singular designs. The ridge alone is a weak one for D."""

    @classmethod
    def of(cls, frame: Preconditioner, rows: Floats, base: Floats, target: Floats, criterion: Criterion) -> Self:
        """From arrays in the original coordinates."""
        known = triangle(base @ frame.axes)
        return cls(frame.express(rows), known, target, criterion, frame, True).aimed_at(target, criterion)

    def aimed_at(self, target: Floats, criterion: Criterion) -> Self:
        """The same candidates, judged for another target, given in the original coordinates."""
        lengths = np.linalg.norm(target / self.frame.scale, axis=1, keepdims=True)
        visible = (target / np.where(lengths > 0, lengths, 1)) @ self.frame.axes
        visible /= np.linalg.norm(self.frame.axes * self.frame.scale[:, None], axis=0)
        rank = int(np.sum(np.linalg.svd(visible, compute_uv=False) > _ROUND_OFF))
        inside = target @ self.frame.axes
        if rank < len(inside):
            _, values, axes = np.linalg.svd(inside, full_matrices=False)
            inside = values[:rank, None] * axes[:rank]
        return replace(self, target=inside, criterion=criterion, estimable=self.frame.sees(target))

    def take(self, candidates: Ints) -> Self:
        return self if len(candidates) == len(self.rows) else replace(self, rows=self.rows[candidates])

    @cached_property
    def forms(self) -> _Forms:
        return _Forms(self.rows)

    def stack(self, design: Design) -> Floats:
        """Rows whose Gramian is M(design)."""
        repeats = np.bincount(np.array(design, dtype=int))
        members = repeats.nonzero()[0]
        chosen = self.rows[members] * np.sqrt(repeats[members])[:, None, None]
        return np.concatenate([self.base, chosen.reshape(-1, self.base.shape[1])])

    def root(self, design: Design, ridge: float = RIDGE) -> Floats:
        """A square root of the inverse of M(design) + ridge I."""
        _, size, width = self.rows.shape
        if design and ridge == RIDGE and width > max(_LOW_RANK_FROM, 2 * size * len(design)):
            seen = self.rows[design].reshape(-1, width) @ self._base_root
            axes, values, _ = np.linalg.svd(seen.T, full_matrices=False)
            return np.asarray(self._base_root - self._base_root @ axes * (1 - 1 / np.hypot(1, values)) @ axes.T)
        stack = np.concatenate([self.stack(design), np.sqrt(ridge) * np.eye(width)])
        return np.asarray(np.linalg.inv(triangle(stack)))

    @cached_property
    def _base_root(self) -> Floats:
        return self.root([])

    def loss(self, design: Design) -> float:
        """The criterion with the ridge: finite for every design."""
        root = self.root(design)
        loss = self.criterion.loss(self.target @ root)
        return loss + _BARRIER * float(np.sum((self._target_axes @ root) ** 2)) if self.strict else loss

    def with_each(self, design: Design) -> Floats:
        root = self.root(design)
        losses = self.criterion.with_each(self, root, self.target @ root)
        if self.strict:
            losses = losses + _BARRIER * np.exp(Trace().with_each(self, root, self._target_axes @ root))
        return losses

    @cached_property
    def _target_axes(self) -> Floats:
        return np.linalg.qr(self.target.T).Q.T

    def rank(self, design: Design) -> int:
        return len(self._spectrum(design)[0])

    def exact_loss(self, design: Design) -> float:
        """The criterion itself: infinite where the design cannot estimate the target."""
        return self.exact_losses(design, [self])[0]

    def exact_losses(self, design: Design, aims: list[Self]) -> list[float]:
        """`exact_loss` for several results of `aimed_at`, from one factorisation."""
        values, axes = self._spectrum(design)
        seen, unseen = axes[: len(values)].T, axes[len(values) :].T
        return [
            aim.criterion.loss(aim.target @ seen / values)
            if aim.estimable and len(aim.target) <= len(values) and _lies_outside(aim.target, unseen)
            else np.inf
            for aim in aims
        ]

    def _spectrum(self, design: Design) -> tuple[Floats, Floats]:
        """The singular values of `stack` that stand above its errors, and all of its right vectors."""
        _, values, axes = np.linalg.svd(triangle(self.stack(design)))
        return values[values > self.frame.tolerance * values.max(initial=1.0)], axes


def _lies_outside(rows: Floats, directions: Floats) -> bool:
    return bool(np.all(np.linalg.norm(rows @ directions, axis=1) <= _UNSEEN_SHARE * np.linalg.norm(rows, axis=1)))


def _outer(left: Floats, right: Floats) -> Floats:
    """left @ rightᵀ block by block. For blocks of a row or two, einsum saves a BLAS call on each."""
    if left.shape[1] <= 2:
        return np.asarray(np.einsum("nik,njk->nij", left, right))
    return left @ right.swapaxes(1, 2)
