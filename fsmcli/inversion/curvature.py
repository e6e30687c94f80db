"""The residual terms of the Hessian, which Gauss–Newton and the paper's y and w leave out.

They come from central differences of the exact Jacobian, with the residual held fixed, which is accurate
to about six digits.
"""

from collections.abc import Callable

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.interfaces import Weights
from fsmcli.inversion.objective import Point
from fsmcli.linear.information import LARGEST_MATRIX, Information
from fsmcli.linear.jacobian import WhitenedJacobian
from fsmcli.linear.spectrum import Spectrum

_RELATIVE_STEP = 1e-4


def hessian(
    point: Point, spectrum: Spectrum, noise_at: Callable[[Floats], Weights] | None = None, *, rough: bool = False
) -> Floats:
    """∂(gradient)/∂v in the spectrum's directions, (rank, rank).

    With `noise_at` the weights follow the prediction, and the result is not symmetric. A `rough` one, good to
    four digits, takes half the runs.
    """
    setting, prior = point.objective.setting, point.objective.prior
    matrix = np.diag(spectrum.values)
    if point.objective.quadratic and noise_at is None:
        return matrix
    misfit = point.objective.observed - point.jacobian.linearization.values

    def pull(v: Floats) -> Floats:
        control = prior.control(v, bounded=False)
        linearization = setting.predictor.linearize(control)
        noise = noise_at(control) if noise_at else point.objective.noise
        weights = noise.whiten_transpose(noise.whiten(misfit))[:, None]
        return prior.transpose(control, linearization.vector_jacobian_product(weights))[:, 0]

    here = point.v * prior.has_prior - point.gradient
    directions = spectrum.vectors / spectrum.scale[:, None]
    for column, (direction, step) in enumerate(zip(directions.T, _steps(point, spectrum, directions), strict=True)):
        change = pull(point.v + step * direction) - here if rough else _slope(pull, point.v, step * direction)
        matrix[:, column] -= directions.T @ change / step
    return matrix


def exact_sensitivity(point: Point, noise_at: Callable[[Floats], Weights] | None) -> Floats | None:
    """∂c/∂z with the residual terms, (p, N); None if that is too large. A control on a bound does not move."""
    jacobian: WhitenedJacobian = point.jacobian
    if np.prod(jacobian.shape) > LARGEST_MATRIX:
        return None
    information = held = point.information
    if not point.free.all():
        held = Information(jacobian, point.objective.setting.spectrum(jacobian, free=point.free), information.accuracy)
    response = np.linalg.lstsq(hessian(point, held.spectrum, noise_at), held.seen.T, rcond=1e-16)[0]
    return information.to_user(held.spectrum.vectors @ response)


def _steps(point: Point, spectrum: Spectrum, directions: Floats) -> Floats:
    """Along each direction, the step that changes no control, and no prediction, by more than a small share."""
    jacobian, controls = point.jacobian, point.objective.prior.controls
    slope = jacobian.prior.slope(point.control) * jacobian.prior.sd
    unsized = 1e-2 * jacobian.signal / jacobian.scale * slope  # for a first guess of 0, which says nothing of size
    size = np.maximum(np.abs(point.control), np.where(controls.background, np.abs(controls.background), unsized))
    size[jacobian.prior.logs] = point.control[jacobian.prior.logs]
    for unknown in controls.unknowns:
        if unknown.is_field and not unknown.log:
            size[unknown.span] = size[unknown.span].max()
    shares = np.abs(jacobian.prior.apply(point.control, directions)) / np.where(size, size, 1)[:, None]
    limit = 10 * (jacobian.signal or np.inf) / np.sqrt(spectrum.values)
    share = max(_RELATIVE_STEP, np.sqrt(point.objective.setting.accuracy))
    return np.asarray(share * np.minimum(1 / shares.max(axis=0), limit))


def _slope(function: Callable[[Floats], Floats], v: Floats, step: Floats) -> Floats:
    """A central difference; one-sided where the model is undefined on the other side."""
    sides = {}
    for sign in (1, -1):
        try:
            sides[sign] = function(v + sign * step)
        except NumericalError:
            if sign < 0 and not sides:
                raise
    if len(sides) == 2:
        return (sides[1] - sides[-1]) / 2
    ((sign, near),) = sides.items()
    return sign * (4 * near - function(v + 2 * sign * step) - 3 * function(v)) / 2
