"""The full Hessian of the cost, with the residual terms that Gauss–Newton and the paper's y and w leave out.

Those terms come from central differences of the exact Jacobian, with the misfit z − h held fixed. They are accurate to
about six digits. For a full likelihood the score is held fixed, and the likelihood's own curvature is added.
"""

from collections.abc import Callable

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.interfaces import Linearization, Prediction
from fsmcli.inversion.objective import Point
from fsmcli.linear.arrow import ArrowMatrix
from fsmcli.linear.spectrum import Spectrum
from fsmcli.probability.likelihood import Likelihood
from fsmcli.probability.prior import Prior

_RELATIVE_STEP = 1e-4
# A first guess of 0 says nothing of a control's size. It is taken as what changes the predictions by this share.
_UNSIZED_SHARE = 1e-2
# A control's size counts for no more than what changes the predictions by this many times their own size.
_LARGEST_EFFECT = 10
# Differences along the eigenvectors suit a sloppy model best. They serve until they take this many times the runs.
_LEAST_COMPRESSION = 3


def hessian(
    point: Point,
    spectrum: Spectrum,
    likelihood_at: Callable[[Prediction], Likelihood] | None = None,
    *,
    rough: bool = False,
) -> Floats:
    """∂(gradient)/∂v in the spectrum's directions, (rank, rank).

    With `likelihood_at` the weights follow the prediction, and the result is not symmetric. A `rough` Hessian, which
    is good to four digits, takes half the runs.
    """
    objective = point.objective
    prior = point.prior
    matrix = np.diag(spectrum.values)
    directions = spectrum.directions
    if not prior.is_gaussian:
        matrix += directions.T * prior.residual_curvature(point.v) @ directions
    if objective.quadratic and likelihood_at is None:
        return matrix
    observed = objective.data.value
    is_full = objective.likelihood.is_full
    score_here = point.score
    if is_full:
        own_score = objective.likelihood.score(observed, point.linearization)
        score_here = _by_whitened(point.prior, point.control, point.linearization, own_score)
        changes = prediction_changes(point, directions)
        score_changes, _ = objective.likelihood.score_changes(observed, point.linearization, changes)
        seen = point.weights.whiten(changes)
        matrix -= seen.T @ seen + changes.T @ score_changes

    def score_at(v: Floats) -> Floats:
        """The gradient of the log likelihood at v, if the misfit there were that of the point."""
        control = prior.from_whitened(v, bounded=False)
        linearization = objective.predictor.linearize(control)
        if is_full:
            return _by_whitened(prior, control, linearization, own_score)
        likelihood = likelihood_at(linearization) if likelihood_at else objective.likelihood
        weights = likelihood.weights(linearization)
        weighted_misfit = weights.whiten_transpose(weights.whiten(observed - point.linearization.values))
        return _by_whitened(prior, control, linearization, weighted_misfit)

    def score_change(step: Floats) -> Floats:
        if rough:
            return score_at(point.v + step) - score_here
        return difference(score_at, point.v, step)

    if is_compressible(point, spectrum, weights_follow=likelihood_at is not None):
        return matrix - directions.T @ _compressed_differences(point, spectrum, score_change) @ directions
    for column, length in enumerate(step_lengths(point, directions, np.sqrt(spectrum.values))):
        matrix[:, column] -= directions.T @ score_change(length * directions[:, column]) / length
    return matrix


def is_compressible(point: Point, spectrum: Spectrum, *, weights_follow: bool) -> bool:
    """Whether the Hessian can move an unknown in all the conditions at once, and saves many runs by that."""
    controls = point.prior.controls
    if controls.has_field or point.weights.ties_conditions or (weights_follow and not _has_own_noise(point)):
        return False
    return bool(_LEAST_COMPRESSION * controls.is_in_first_run.sum() <= len(spectrum.values))


def _has_own_noise(point: Point) -> bool:
    """Whether each weight can follow only its own prediction, which keeps the Hessian symmetric."""
    prediction = point.linearization
    is_scalar = np.array_equal(prediction.mean_magnitudes, np.abs(prediction.untransformed))
    return is_scalar and not point.weights.is_correlated


def _compressed_differences(point: Point, spectrum: Spectrum, score_change: Callable[[Floats], Floats]) -> Floats:
    """∂(score)/∂v, (p, p), from one difference for each unknown. It is 0 for the controls that are held."""
    lengths = step_lengths(point, np.eye(len(point.v)), point.jacobian.scale)
    steps = np.where(spectrum.directions.any(axis=1), lengths, 0.0)

    def product(vectors: Floats) -> Floats:
        return np.column_stack([steps * score_change(steps * vector) for vector in vectors.T])

    return ArrowMatrix.from_products(point.prior.controls, product).scaled(1 / lengths).dense()


def prediction_changes(point: Point, directions: Floats) -> Floats:
    """S ∂c/∂v @ directions."""
    control_changes = point.prior.apply(point.control, directions)
    if point.jacobian.small:
        return point.linearization.matrix() @ control_changes
    return point.linearization.apply(control_changes)


def _by_whitened(prior: Prior, control: Floats, linearization: Linearization, score: Floats) -> Floats:
    """A gradient by the predictions, as one by v."""
    return prior.transpose(control, linearization.vector_jacobian_product(score[:, None]))[:, 0]


def step_lengths(point: Point, directions: Floats, slopes: Floats) -> Floats:
    """Along each direction, the step that changes no control, and no prediction, by more than a small share.

    `slopes` has the norm of the whitened Jacobian along each direction.
    """
    sizes = _control_sizes(point)
    shares = np.abs(point.prior.apply(point.control, directions)) / np.where(sizes, sizes, 1)[:, None]
    limit = _LARGEST_EFFECT * (point.jacobian.signal or np.inf) / slopes
    share = max(_RELATIVE_STEP, np.sqrt(point.objective.accuracy))
    return np.asarray(share * np.minimum(1 / shares.max(axis=0), limit))


def _control_sizes(point: Point) -> Floats:
    """What counts as a large change of each control. The nodes of a field share one size."""
    jacobian = point.jacobian
    prior = point.prior
    guess = prior.controls.background
    slope = prior.slope(point.control) * prior.sd
    by_effect = _UNSIZED_SHARE * jacobian.signal / jacobian.scale * slope
    sizes: Floats = np.maximum(np.abs(point.control), np.where(guess, np.abs(guess), by_effect))
    sizes[prior.logs] = point.control[prior.logs]
    for unknown in prior.controls.unknowns:
        if unknown.is_field and not unknown.log:
            sizes[unknown.span] = sizes[unknown.span].max()
    return sizes


def difference(function: Callable[[Floats], Floats], v: Floats, step: Floats) -> Floats:
    """A central difference. Where the model is undefined on one side, a one-sided one of the same order."""
    sides = {}
    for sign in (1, -1):
        try:
            sides[sign] = function(v + sign * step)
        except NumericalError:
            if sign < 0 and not sides:
                raise
    if len(sides) == 2:
        return (sides[1] - sides[-1]) / 2
    sign, near = sides.popitem()
    return sign * (4 * near - function(v + 2 * sign * step) - 3 * function(v)) / 2
