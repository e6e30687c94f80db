"""The Jacobians of candidates, and the scenario that they make."""

from dataclasses import dataclass, replace

import numpy as np

from fsmcli.hints import Floats
from fsmcli.placement.blocks import multiply
from fsmcli.placement.correlated.pool import SeriesPool
from fsmcli.placement.correlated.scenario import CorrelatedScenario
from fsmcli.placement.criteria import Criterion
from fsmcli.placement.preconditioner import Preconditioner
from fsmcli.placement.scenario import Scenario


@dataclass(frozen=True, eq=False)
class CandidateJacobians:
    """The Jacobians of n candidates in a basis of r columns."""

    rows: Floats
    """(n, b, r): whitened, and padded with rows of zeros."""
    power: Floats
    """(n, r): the squared sensitivity, without weights, to each control or to each column of a truncated basis."""
    pool: SeriesPool | None = None
    """The readings whose noise ties a candidate to others or to the data. `rows` is then without them."""

    def preconditioner(self, known_rows: Floats, accuracy: float) -> Preconditioner:
        rows = self.rows
        if self.pool is not None:
            rows = np.concatenate([rows, self.pool.spanning_rows(len(rows))], axis=1)
        return Preconditioner.of(rows, known_rows, accuracy)

    def scenario(
        self, preconditioner: Preconditioner, known_rows: Floats, target: Floats, criterion: Criterion
    ) -> Scenario:
        if self.pool is None:
            return Scenario.of(preconditioner, self.rows, known_rows, target, criterion)
        pool = self.pool.transformed(preconditioner.axes)
        return CorrelatedScenario.of(preconditioner, self.rows, known_rows, target, criterion, pool=pool)

    def in_place_of(self, scenario: Scenario) -> Scenario:
        """A scenario with these candidates instead of its own. Their rows are not compressed."""
        axes = scenario.preconditioner.axes
        if self.pool is None:
            return replace(scenario, rows=multiply(self.rows, axes))
        assert isinstance(scenario, CorrelatedScenario)
        return replace(scenario, rows=multiply(self.rows, axes), pool=self.pool.transformed(axes))
