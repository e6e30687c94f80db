"""How a descent finds a maximum at which the mean of a count is 0."""

from dataclasses import dataclass, field

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.probability.families.family import MEAN
from fsmcli.probability.full.independent import TriangularRoot
from fsmcli.probability.full.part import Root

# The first descent leaves a mean below zero by about this many counts.
_FIRST_WIDTH = 1e-2
# Each further descent has this share of the previous width.
_NARROWING = 0.1


@dataclass(frozen=True, eq=False)
class MeanConstraint:
    """The constraint m ≥ 0 on the means of N readings, as an augmented Lagrangian (Rockafellar, 1973).

    A count of 0 is likeliest at m = 0, where its density ends. A descent that may not pass that edge sticks to it,
    and cannot move along it. So it may pass, at the cost ½ ε (f² − λ²), with the force f = max(λ − m / ε, 0). After
    each descent the multipliers λ become the forces, and ε falls. A reading that is no count has the margin m = ∞.
    """

    width: float = _FIRST_WIDTH
    """ε."""
    multipliers: Floats = field(default_factory=lambda: np.zeros(1))
    """λ, (N,)."""

    def forces(self, margins: Floats) -> Floats:
        """f, (N,), by which the cost falls as each mean grows."""
        return np.maximum(self.multipliers - margins / self.width, 0)

    def cost(self, margins: Floats) -> float:
        return self.width / 2 * float(np.sum(self.forces(margins) ** 2 - self.multipliers**2))

    def sharpened(self, margins: Floats) -> "MeanConstraint":
        return MeanConstraint(_NARROWING * self.width, self.forces(margins))

    def added_to(self, root: Root, residual: Floats, margins: Floats, rows: Ints) -> tuple[Root, Floats]:
        """The root and the residual of `Part.scoring` for some rows, with the curvature and the slope of this cost."""
        forces = self.forces(margins)[rows]
        if not forces.any():
            return root, residual
        blocks = root.blocks()
        assert blocks is not None  # Counts are independent.
        curvature = blocks.copy()
        curvature[MEAN, MEAN] += (forces > 0) / self.width
        score = root.transpose(residual[:, :, None])[:, :, 0]
        score[MEAN] += forces
        stiffer = TriangularRoot(curvature)
        return stiffer, stiffer.residual(score)
