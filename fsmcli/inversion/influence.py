"""How each observation moves the estimate: the exact ∂c/∂z, and the impact of leaving one out."""

from functools import partial

import numpy as np

from fsmcli.hints import Floats
from fsmcli.inversion.curvature import hessian
from fsmcli.inversion.objective import Point
from fsmcli.inversion.rounds import reweighted
from fsmcli.linear.information import LARGEST_MATRIX, Information

# A field's Hessian takes two runs for each direction. This many multiplications take a few seconds.
_HESSIAN_WORK = 5e7
# An observation whose leverage is within this of 1 is one that the others cannot do without.
_FULL_LEVERAGE = 1e-8
_RCOND = 1e-16


def exact_sensitivity(point: Point) -> Floats | None:
    """∂c/∂z with the Hessian's residual terms, (p, N), or None if that is too costly.

    It follows from the implicit function theorem on ∂J/∂v = 0. A control on a bound does not move.
    """
    objective = point.objective
    jacobian = point.jacobian
    if not _hessian_is_affordable(point) or np.prod(jacobian.shape) > LARGEST_MATRIX:
        return None
    over_free = point.information
    if not point.free.all():
        over_free = Information(jacobian, objective.spectrum(jacobian, free=point.free), objective.accuracy)
    likelihood_at = partial(reweighted, objective) if objective.likelihood.follows_prediction.any() else None
    spectrum = over_free.spectrum
    response = np.linalg.lstsq(hessian(point, spectrum, likelihood_at), over_free.seen.T, rcond=_RCOND)[0]
    return point.information.to_user(spectrum.vectors @ response)


def impact(point: Point) -> Floats | None:
    """The estimate minus the estimate without each observation, (p, N): DFBETA (Belsley, Kuh and Welsch, 1980).

    To first order it is ∂c/∂z_i (Q e)_i / Q_ii, with the residuals e and Q = R⁻¹ − R⁻¹ S P⁻¹ Sᵀ R⁻¹. It is NaN for
    an observation that the others cannot do without.
    """
    information = point.information
    sensitivity = information.estimate_sensitivity()
    if sensitivity is None:
        return None
    weights = point.weights
    precision = weights.precision()
    explained = weights.whiten_transpose(information.seen) ** 2 @ (1 / information.spectrum.values)
    left = np.where(explained < (1 - _FULL_LEVERAGE) * precision, precision - explained, np.nan)
    return np.asarray(sensitivity * weights.whiten_transpose(point.residual) / left)


def _hessian_is_affordable(point: Point) -> bool:
    objective = point.objective
    if objective.quadratic or not objective.controls.has_field:
        return True
    model = objective.problem.model
    spectrum = point.information.spectrum
    return len(spectrum.values) * model.column_cost <= _HESSIAN_WORK
