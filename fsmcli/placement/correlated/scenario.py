"""The Fisher information of designs whose candidates share noise with each other, or with the data in hand."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.placement.blocks import triangular_factor
from fsmcli.placement.constraints import Design
from fsmcli.placement.correlated.increments import Increments
from fsmcli.placement.correlated.pool import SeriesPool
from fsmcli.placement.scenario import Blocks, Scenario

# A direction in which the known information is below this share of its largest is too faint to take anything from.
_FAINT = 1e-10


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrelatedScenario(Scenario):
    """M(design) = Sᵀ R⁻¹ S over the data and the design together, with the information about the noise itself.

    R is not block diagonal, so that M is no sum over the members (Sacks and Ylvisaker 1966; Näther 1985). `rows` holds
    only those of a candidate's readings whose noise is its own. The others are in `pool`.
    """

    pool: SeriesPool
    is_additive: ClassVar[bool] = False

    @property
    def height(self) -> int:
        return min(super().height + self.increments.height, self.dimension)

    @property
    def update_cost(self) -> float:
        return self.increments.cost + len(self.rows) * self.height * self.dimension**2

    @cached_property
    def increments(self) -> Increments:
        return Increments(self.pool, len(self.rows))

    def take(self, candidates: Ints) -> Self:
        return replace(super().take(candidates), pool=self.pool.of_candidates(candidates))

    def additions(self, design: Design, wanted: Bools | None = None) -> Blocks:
        rows = np.concatenate([self.rows, self.increments.rows(design, wanted)], axis=1)
        if rows.shape[1] > self.dimension:
            rows = triangular_factor(rows)
        return Blocks(rows)

    def member_rows(self, design: Design) -> Floats:
        """They include the rows of the data in the pool."""
        return np.concatenate([super().member_rows(design), self.pool.rows(self.pool.known_with(design))])

    @cached_property
    def fixed_rows(self) -> Floats:
        """Without the data in the pool, which are subtracted in coordinates that make what is known the identity."""
        if not len(self.pool.data):
            return self.known_rows
        in_pool = self.pool.rows(self.pool.data) @ np.linalg.pinv(self.known_rows, rcond=_FAINT)
        values, vectors = np.linalg.eigh(np.eye(len(self.known_rows)) - in_pool.T @ in_pool)
        return np.asarray((vectors * np.sqrt(np.maximum(values, 0))).T @ self.known_rows)

    def spanning_rows(self) -> Floats:
        return np.concatenate([self.rows, self.pool.spanning_rows(len(self.rows))], axis=1)
