"""Gauss–Newton steps for many conditions with unknowns of their own, at a cost in proportion to their number."""

from functools import cached_property

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.inversion.objective import Point
from fsmcli.inversion.subproblem import DAMPING_ITERATIONS, RADIUS_SLACK, GaussNewton
from fsmcli.linear.rank import rank_tolerance
from fsmcli.linear.spectrum import Spectrum


class SchurGaussNewton(GaussNewton):
    """The model of `GaussNewton`, whose systems are solved as an `ArrowMatrix`, with no eigendecomposition.

    Where that class leaves out the directions that nothing determines, this one gives every direction the least
    curvature that counts.
    """

    def __init__(self, point: Point, scale: Floats | None, free: Bools) -> None:
        """Without a `scale`, D is that of the point's Jacobian."""
        jacobian = point.jacobian
        self.point = point
        self.scale = jacobian.scale if scale is None else scale
        self.gradient = point.gradient
        self.damping = 0.0
        self._free = free
        self._inverse_scale = free / self.scale
        least = (rank_tolerance(point.objective.accuracy, squared=True) * jacobian.scale) ** 2
        precision = jacobian.arrow.shifted(jacobian.prior_precision + least)
        self._precision = precision.scaled(self._inverse_scale).shifted(np.where(free, 0.0, 1.0))
        self.decrement = float(self.gradient @ self.solve(self.gradient)) / 2

    @cached_property
    def spectrum(self) -> Spectrum:  # type: ignore[override]
        """It is computed only for steps along a kink."""
        return self.point.information_over(self._free).spectrum.rescaled(self.scale)

    def undamped_step(self) -> Floats:
        return -self._inverse_scale * self._solve_scaled(self.gradient * self._inverse_scale, 0.0)

    def solve(self, gradient: Floats) -> Floats:
        return self._inverse_scale * self._solve_scaled(gradient * self._inverse_scale, self.damping)

    def decrease(self, step: Floats) -> float:
        scaled = self._free * step * self.scale
        return float(-self.gradient @ step - scaled @ self._precision.apply(scaled) / 2)

    def _solve_scaled(self, gradient: Floats, damping: float) -> Floats:
        return self._precision.shifted(np.full(len(gradient), damping)).solve(gradient)

    def _damping(self, radius: float) -> float:
        gradient = self.gradient * self._inverse_scale
        damping = 0.0
        for _ in range(DAMPING_ITERATIONS):
            step = self._solve_scaled(gradient, damping)
            length = float(np.linalg.norm(step))
            if length <= RADIUS_SLACK * radius:
                break
            damping += (length / radius - 1) * length * length / float(step @ self._solve_scaled(step, damping))
        return damping
