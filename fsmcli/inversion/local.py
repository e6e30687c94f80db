"""Quadratic models of the cost at a point, and the step that each takes inside a trust region."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.inversion.curvature import hessian
from fsmcli.inversion.objective import Point
from fsmcli.linear.spectrum import Spectrum

_CG_ITERATIONS = 200
# Conjugate gradients stop when the decrease that is left is this share of the first.
_CG_TOLERANCE = 1e-10
# Of the Hessian, as a share of the least that Gauss–Newton sees.
_LEAST_CURVATURE = 1e-3


class GaussNewton:
    """J + gᵀs + ½ sᵀPs, with Levenberg–Marquardt steps."""

    def __init__(self, point: Point, spectrum: Spectrum) -> None:
        self.point, self.spectrum = point, spectrum
        scaled = point.gradient * spectrum.free / spectrum.scale
        self._along = spectrum.vectors.T @ scaled
        self._outside = spectrum.rest * max(0.0, float(scaled @ scaled - self._along @ self._along))
        self.damping = 0.0
        self.decrement = float(self._along**2 @ (1 / spectrum.values) + self._outside) / 2
        """The decrease that a full Gauss–Newton step promises."""

    def step(self, radius: float) -> Floats:
        """The minimiser with |scale ∘ s| ≤ radius, to within a tenth of the radius."""
        self.damping = self._damping(radius)
        return self.solve(-self.point.gradient)

    def solve(self, gradient: Floats) -> Floats:
        return self.spectrum.solve(gradient[:, None], self.damping)[:, 0]

    def decrease(self, step: Floats) -> float:
        spectrum, scaled = self.spectrum, step * self.spectrum.scale
        along = spectrum.vectors.T @ scaled
        curvature = (spectrum.values - spectrum.rest) @ along**2 + spectrum.rest * (scaled @ scaled)
        return float(-self.point.gradient @ step - curvature / 2)

    def _damping(self, radius: float) -> float:
        """Newton's method on 1/|s(λ)| = 1/radius, which is concave and so approached from below."""
        squares, values = np.append(self._along**2, self._outside), np.append(self.spectrum.values, 1.0)
        damping = 0.0
        for _ in range(100):
            lengths = squares / (values + damping) ** 2
            if (length := np.sqrt(lengths.sum())) <= 1.1 * radius:
                break
            damping += (length / radius - 1) * length**2 / np.sum(lengths / (values + damping))
        return damping


class Truncated(GaussNewton):
    """The paper's step: Gauss–Newton in the kept singular directions, shortened by a line search."""

    def step(self, radius: float) -> Floats:
        full = self.solve(-self.point.gradient)
        return full * min(1.0, radius / max(float(np.linalg.norm(full * self.spectrum.scale)), 1e-300))


class MatrixFree(GaussNewton):
    """Steps by conjugate gradients on tangent and adjoint runs, preconditioned by the low-rank factor."""

    def solve(self, gradient: Floats) -> Floats:
        residual, step = gradient * self.spectrum.free, np.zeros_like(gradient)
        direction = super().solve(residual)
        first = size = float(residual @ direction)
        for _ in range(_CG_ITERATIONS):
            if size <= _CG_TOLERANCE * first:
                break
            image = self._product(direction) + self.damping * self.spectrum.scale**2 * direction
            length = size / float(direction @ image)
            step += length * direction
            residual -= length * image
            preconditioned, previous = super().solve(residual), size
            size = float(residual @ preconditioned)
            direction = preconditioned + size / previous * direction
        return step

    def decrease(self, step: Floats) -> float:
        return float(-self.point.gradient @ step - step @ self._product(step) / 2)

    def _product(self, direction: Floats) -> Floats:
        jacobian = self.point.jacobian
        image = jacobian.transpose(jacobian.apply(direction[:, None]))[:, 0] + jacobian.prior.has_prior * direction
        return np.asarray(image * self.spectrum.free)


class Newton(GaussNewton):
    """Steps by the full Hessian, with its negative curvatures reflected so that every step goes downhill."""

    @cached_property
    def _full(self) -> GaussNewton:
        spectrum = self.spectrum
        try:
            matrix = hessian(self.point, spectrum, rough=True)
        except NumericalError:  # at the edge of the model's domain
            return GaussNewton(self.point, spectrum)
        values, rotation = np.linalg.eigh((matrix + matrix.T) / 2)
        values = np.maximum(np.abs(values), _LEAST_CURVATURE * spectrum.values[-1])
        return GaussNewton(self.point, replace(spectrum, vectors=spectrum.vectors @ rotation, values=values))

    def step(self, radius: float) -> Floats:
        return self._full.step(radius)

    def solve(self, gradient: Floats) -> Floats:
        return self._full.solve(gradient)

    def decrease(self, step: Floats) -> float:
        return self._full.decrease(step)


def gauss_newton(point: Point, spectrum: Spectrum) -> GaussNewton:
    if point.objective.setting.truncate:
        return Truncated(point, spectrum)
    return (MatrixFree if spectrum.rest and spectrum.remainder is not None else GaussNewton)(point, spectrum)


LocalModel = Callable[[Point, Spectrum], GaussNewton]
