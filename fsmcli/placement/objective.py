"""The loss that a search minimises, over one scenario or several."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli.hints import Floats
from fsmcli.placement.constraints import Design
from fsmcli.placement.scenario import Scenario

# Effort is counted in operations, never in seconds, so that a seed gives one design on any machine.
# These are the fixed costs of a scan, of each candidate in it, and of each row of a small factorisation.
_SCAN_OVERHEAD = 3e5
_CANDIDATE_OVERHEAD = 50
_BLOCK_OVERHEAD = 1e3


@dataclass(frozen=True, eq=False)
class Objective:
    """The loss of a design over the scenarios. A robust design has one scenario for each draw of the unknowns.

    By default it is the mean loss, which gives a pseudo-Bayesian design (Pronzato and Walter 1985). With `best_losses`
    it is the largest excess over them, which gives a standardised maximin design (Dette 1997).
    """

    scenarios: tuple[Scenario, ...]
    best_losses: Floats | None = None
    """For each scenario, the loss of the best design for that scenario alone."""

    @property
    def is_additive(self) -> bool:
        """Whether a candidate adds the same information to every design, as it does if its noise is its own."""
        return all(scenario.is_additive for scenario in self.scenarios)

    @cached_property
    def scan_cost(self) -> float:
        """About how many operations a scan takes, which is one call of `losses_after_adding`."""
        total = 0.0
        for scenario in self.scenarios:
            n = len(scenario.rows)
            b = scenario.height
            r = scenario.dimension
            block = scenario.criterion.block_size(b, len(scenario.target))
            factorisation = _BLOCK_OVERHEAD * (block - 1) + block**3
            quadratic_form = b * r * min(r, 8 * b + 4)
            total += _SCAN_OVERHEAD + n * (_CANDIDATE_OVERHEAD + quadratic_form + factorisation) + 4 * r**3
            total += scenario.update_cost
        return total

    def loss(self, design: Design) -> float:
        """The loss with the ridge, which is finite for every design."""
        return float(self._combine([scenario.loss(design) for scenario in self.scenarios]))

    def exact_loss(self, design: Design) -> float:
        """The loss without the ridge, which is infinite if the design cannot estimate the target."""
        return float(self._combine([scenario.exact_loss(design) for scenario in self.scenarios]))

    def losses_after_adding(self, design: Design) -> Floats:
        """(n,): `loss` after adding each candidate to `design`, or a close lower bound on it."""
        return self._combine([scenario.losses_after_adding(design) for scenario in self.scenarios])

    def _combine(self, losses: Sequence[float] | Sequence[Floats]) -> Floats:
        stacked = np.array(losses)
        if self.best_losses is None:
            return np.asarray(stacked.mean(axis=0))
        return np.asarray((stacked.T - self.best_losses).max(axis=-1))
