"""The Fisher information that each candidate would bring, at one value of the control."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.linear.rank import significant_singular_values
from fsmcli.placement.blocks import inverse_root, triangular_factor
from fsmcli.placement.constraints import Design
from fsmcli.placement.criteria import AOptimality, Criterion
from fsmcli.placement.preconditioner import Preconditioner, is_estimable
from fsmcli.placement.quadratic_forms import QuadraticForms

RIDGE = 1e-10
"""The information that a search adds in every direction, against 1 for an average candidate.

It ranks singular designs by how nearly they estimate the target. Nothing that is reported includes it.
"""
# With the barrier, each direction of the target that only the ridge determines adds 1000 to the loss.
_BARRIER = 1e3 * RIDGE
# With more coordinates than this, a low-rank update of the root is quicker than a new factorisation of M.
_LOW_RANK_FROM = 48
# A covariance below this, between quantities of unit variance, is round-off.
_NO_COVARIANCE = 1e-14
# Rows that are faint beside the average candidate may be round-off. They count only if the loss with them exceeds that
# of the average design by less than this, which round-off could not achieve.
_CREDIBLE_EXCESS = np.log(1e6)


class Blocks:
    """What each candidate would add to a design, as the criteria take it."""

    def __init__(self, rows: Floats) -> None:
        self.rows = rows
        self.quadratic_forms = QuadraticForms(rows)


@dataclass(frozen=True, eq=False)
class Scenario:
    """The Fisher information of any design at one control, and the criterion that judges it.

        M(design) = known_rowsᵀ known_rows + Σ AᵢᵀAᵢ,  over the members i of the design.

    A design for one scenario is locally optimal (Chernoff 1953). With priors among the known rows, M is the
    posterior precision and the design is Bayesian (Chaloner and Verdinelli 1995). All arrays are in the r coordinates
    of `preconditioner`.
    """

    rows: Floats
    """(n, b, r): each candidate's whitened Jacobian A, padded with rows of zeros."""
    known_rows: Floats
    """Rows for the priors and for the observations that are already made."""
    target: Floats
    """K (q, r), of full row rank."""
    criterion: Criterion
    preconditioner: Preconditioner
    estimable: bool
    """False if no design estimates all of the target. `target` is then the part that can be estimated."""
    has_barrier: bool = False
    """Whether the loss has a barrier against singular designs. For D-optimality the ridge alone is a weak one."""
    ridge: float = RIDGE
    is_additive: ClassVar[bool] = True
    """Whether M is a sum over the members."""

    @classmethod
    def of(
        cls,
        preconditioner: Preconditioner,
        rows: Floats,
        known_rows: Floats,
        target: Floats,
        criterion: Criterion,
        **fields: Any,
    ) -> Self:
        """From arrays in the original coordinates, and the `fields` of a subclass."""
        return cls(
            rows=preconditioner.transform_candidates(rows),
            known_rows=triangular_factor(known_rows @ preconditioner.axes),
            target=preconditioner.transform_target(target),
            criterion=criterion,
            preconditioner=preconditioner,
            estimable=preconditioner.can_estimate(target),
            **fields,
        )

    @property
    def dimension(self) -> int:
        """r, the highest rank that a design can have."""
        return int(self.rows.shape[2])

    @property
    def height(self) -> int:
        """b, the number of rows that a candidate adds."""
        return int(self.rows.shape[1])

    @property
    def update_cost(self) -> float:
        """About how many operations `additions` takes."""
        return 0.0

    @property
    def fixed_rows(self) -> Floats:
        """Rows whose Gramian is the part of M that no design changes."""
        return self.known_rows

    @property
    def is_blind(self) -> bool:
        """Whether no candidate tells anything of the target, so that all designs are alike."""
        if not len(self.target):
            return True
        # The average design has the identity as its information, so this is each reading's covariance with the target.
        covariances = (block @ self._orthonormal_target.T for block in self.spanning_rows())
        return all(np.abs(covariance).max() < _NO_COVARIANCE for covariance in covariances)

    def with_target(self, target: Floats, criterion: Criterion) -> Self:
        """The same candidates, judged for another target, which is given in the original coordinates."""
        transformed = self.preconditioner.transform_target(target)
        estimable = self.preconditioner.can_estimate(target)
        return replace(self, target=transformed, criterion=criterion, estimable=estimable)

    def take(self, candidates: Ints) -> Self:
        """The scenario of a subset of the candidates, which is listed in increasing order."""
        if len(candidates) == len(self.rows):
            return self
        return replace(self, rows=self.rows[candidates])

    def spanning_rows(self) -> Floats:
        """(n, …, r): rows for each candidate that together span all that any design can tell."""
        return self.rows

    def additions(self, design: Design) -> Blocks:
        """Rows whose Gramian is what each candidate would add to M(design)."""
        return self._blocks

    def design_rows(self, design: Design) -> Floats:
        """Rows whose Gramian is M(design)."""
        return np.concatenate([self.fixed_rows, self.member_rows(design)])

    def member_rows(self, design: Design) -> Floats:
        """Those of `design_rows` that are not `fixed_rows`."""
        repeats = np.bincount(np.array(design, dtype=int))
        members = repeats.nonzero()[0]
        chosen = self.rows[members] * np.sqrt(repeats[members])[:, None, None]
        return np.asarray(chosen.reshape(len(members) * self.rows.shape[1], self.dimension))

    def covariance_root(self, design: Design, ridge: float | None = None) -> Floats:
        """(r, r): a square root of the inverse of M(design) + ridge I, by default with the scenario's own ridge."""
        ridge = ridge or self.ridge
        new_rows = self.height * len(design)
        if design and ridge == self.ridge and self.dimension > max(_LOW_RANK_FROM, 2 * new_rows):
            return self._updated_root(design)
        return self._root_of(self.design_rows(design), ridge)

    def loss(self, design: Design) -> float:
        """The criterion with the ridge, which is finite for every design."""
        root = self.covariance_root(design)
        loss = self.criterion.loss(self.target @ root)
        if self.has_barrier:
            loss += _BARRIER * float(np.sum((self._orthonormal_target @ root) ** 2))
        return loss

    def losses_after_adding(self, design: Design) -> Floats:
        """(n,): `loss` after adding each candidate to `design`, or a close lower bound on it."""
        root = self.covariance_root(design)
        additions = self.additions(design)
        losses = self.criterion.losses_after_adding(additions, root, self.target @ root)
        if self.has_barrier:
            log_variances = AOptimality().losses_after_adding(additions, root, self._orthonormal_target @ root)
            losses = losses + _BARRIER * np.exp(log_variances)
        return losses

    def rank(self, design: Design) -> int:
        """The numerical rank of M(design)."""
        values, _ = self._significant_svd(design)
        return len(values)

    def has_full_rank(self, design: Design) -> bool:
        return self.rank(design) == self.dimension

    def loses_faint_rows(self, design: Design) -> bool:
        """Whether the design would have a higher rank if all its rows were equally long."""
        return self._rank_of_unit_rows(design) > self.rank(design)

    def exact_loss(self, design: Design) -> float:
        """The criterion without the ridge, which is infinite if the design cannot estimate the target."""
        return self.exact_losses(design, [self])[0]

    def exact_losses(self, design: Design, variants: list[Self]) -> list[float]:
        """`exact_loss` for several results of `with_target`, from one factorisation."""
        values, vectors = self._significant_svd(design)
        rank = len(values)
        row_space = vectors[:rank].T
        null_space = vectors[rank:].T
        faint_root = None
        rows = self.design_rows(design)
        if rank < self.dimension <= len(rows) and self._rank_of_unit_rows(design) == self.dimension:
            faint_root = inverse_root(rows)
        losses = []
        for variant in variants:
            if (loss := variant._credible_loss(faint_root)) is not None:
                losses.append(loss)
            elif variant.estimable and len(variant.target) <= rank and is_estimable(variant.target, null_space):
                losses.append(variant.criterion.loss(variant.target @ row_space / values))
            else:
                losses.append(np.inf)
        return losses

    def _credible_loss(self, faint_root: Floats | None) -> float | None:
        """The loss of a design that has full rank only through faint rows, unless those may be round-off."""
        if faint_root is None or not (self.estimable and self.criterion.follows_worst_direction(len(self.target))):
            return None
        loss = self.criterion.loss(self.target @ faint_root)
        if loss < self.criterion.loss(self.target) + _CREDIBLE_EXCESS:
            return loss
        return None

    def _rank_of_unit_rows(self, design: Design) -> int:
        rows = self.design_rows(design)
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        values = np.asarray(np.linalg.svd(rows / np.where(lengths > 0, lengths, 1), compute_uv=False), dtype=float)
        return int(significant_singular_values(values, self.preconditioner.tolerance).sum())

    def _significant_svd(self, design: Design) -> tuple[Floats, Floats]:
        """The singular values of `design_rows` that stand above its errors, and all of its right singular vectors."""
        _, values, vectors = np.linalg.svd(triangular_factor(self.design_rows(design)))
        is_significant = significant_singular_values(values, self.preconditioner.tolerance, least_reference=1.0)
        return values[is_significant], vectors

    def _updated_root(self, design: Design) -> Floats:
        """The Woodbury identity for square roots: L (I − V (1 − 1/√(1 + σ²)) Vᵀ), where A L = U σ Vᵀ."""
        root = self._root_without_design
        rows = self.rows[design] if self.is_additive else self.member_rows(design)
        whitened = rows.reshape(-1, self.dimension) @ root
        vectors, values, _ = np.linalg.svd(whitened.T, full_matrices=False)
        shrinkage = 1 - 1 / np.hypot(1, values)
        return np.asarray(root - root @ vectors * shrinkage @ vectors.T)

    @cached_property
    def _root_without_design(self) -> Floats:
        return self._root_of(self.fixed_rows, self.ridge)

    def _root_of(self, rows: Floats, ridge: float) -> Floats:
        with_ridge = np.concatenate([rows, np.sqrt(ridge) * np.eye(self.dimension)])
        return np.asarray(np.linalg.inv(triangular_factor(with_ridge)))

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.rows)

    @cached_property
    def _orthonormal_target(self) -> Floats:
        orthonormal_columns = np.linalg.qr(self.target.T).Q
        return orthonormal_columns.T
