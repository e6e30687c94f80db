"""The curvature that Gauss–Newton leaves out, learnt from the steps of a descent."""

import numpy as np

from fsmcli.hints import Floats
from fsmcli.inversion.objective import Point

# S is used if it leaves less than this share of the error in the gain that Gauss–Newton predicted.
_BETTER = 0.5


class ResidualCurvature:
    """The structured secant method of NL2SOL (Dennis, Gay and Welsch, 1981).

    The Hessian of the cost is P + S, where P is that of Gauss–Newton and S = −Σ rᵢ ∇²hᵢ. S matters where the residuals
    are large, and in any direction in which P nearly vanishes, as when a rate runs off to 0 or to infinity. Steps
    that ignore it there must be so short that the descent creeps. Its estimate costs no run of the model.
    """

    def __init__(self, size: int) -> None:
        self.matrix: Floats = np.zeros((size, size))
        """S, (p, p), by the whitened variables v."""
        self.helps = False
        """Whether P + S predicted the gain of the latest step much better than P did."""

    def learn(self, before: Point, after: Point, gain: float) -> None:
        """Update S with a step that lowered the cost by `gain`."""
        step = after.v - before.v
        jacobian = before.jacobian.matrix
        seen = jacobian @ step
        image = self.matrix @ step
        curvature = step @ image
        penalised = (np.sqrt(before.jacobian.prior_precision) * step)[before.prior.has_prior]
        miss = gain + before.gradient @ step + seen @ seen / 2 + penalised @ penalised / 2
        self.helps = bool(abs(miss + curvature / 2) < _BETTER * abs(miss))

        wanted = after.residual @ (jacobian - after.jacobian.matrix)
        if after.objective.likelihood.is_full:
            # The weights have moved too. S is then all that the mean of the two P misses.
            seen_after = after.jacobian.matrix @ step
            wanted = before.score - after.score - (seen @ jacobian + seen_after @ after.jacobian.matrix) / 2
        wanted += after.prior.residual_curvature(after.v) * step
        if abs(step @ wanted) < abs(curvature):
            # S shrinks with the residuals, faster than the updates alone would let it.
            share = abs(step @ wanted / curvature)
            self.matrix *= share
            image *= share
        change = after.gradient - before.gradient
        if (slope := change @ step) > 0:
            error = wanted - image
            direction = change / slope
            half = (error - (error @ step) / 2 * direction)[:, None] * direction
            self.matrix += half + half.T
        if not np.isfinite(self.matrix.sum()):
            self.matrix.fill(0.0)
