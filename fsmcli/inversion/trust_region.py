"""The trust region of a descent: which steps it tries, and which it accepts."""

import math
from collections import deque

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Bools, Floats
from fsmcli.inversion.objective import Point
from fsmcli.inversion.schur import SchurGaussNewton
from fsmcli.inversion.secant import ResidualCurvature
from fsmcli.inversion.subproblem import Bundle, GaussNewton, LocalModel, QuasiNewton, gauss_newton

# In units of `Point.variance_unit`, the change of the cost over a hundredth of a standard deviation.
_TINY_CHANGE = 1e-4
_MOST_TRIALS = 40
# The ratio of a step's decrease to the promised one: above the first the step is taken, below the second the region
# shrinks, and above the third it grows. These are the usual values (Nocedal and Wright, 2006, chapter 4).
_ACCEPTED_RATIO = 1e-4
_POOR_RATIO = 0.25
_GOOD_RATIO = 0.75
# The gradients vouch for a step if the gain that they imply is within this share of the promised one.
_GRADIENTS_AGREE = 0.5
# Where all controls are logarithms, the region grows until a step may change one of them by this much.
_LOG_STRIDE = 3.0
# Beside a field, a step changes a scalar by at most this share of its size.
_SCALAR_STRIDE = 0.5
# A second-order correction is tried if it promises this share of what the step fell short by, and is shorter than
# this share of the step.
_WORTH_CORRECTING = 0.3
_LARGEST_CORRECTION = 0.5
_KEPT_GRADIENTS = 60


class TrustRegion:
    """The current point, a quadratic model of the cost there, and the region |D s| ≤ radius in which it is trusted.

    This is the Levenberg–Marquardt method in the form of Moré (1978). For small problems the scaling D is the largest
    norm that each column of the Jacobian has had, so that a control whose effect fades is not allowed ever longer
    steps. Logarithms have no units, and share the largest of their scales: with its own, a faint one would at once be
    sent to where it has no effect at all (Transtrum and Sethna, 2012). Bounds are kept by an active set.
    """

    def __init__(self, point: Point, local_model: LocalModel, initial_radius: float) -> None:
        self._objective = objective = point.objective
        self._local_model = local_model
        self._prior = prior = objective.prior
        self._takes_full_steps = objective.quadratic or bool(objective.truncate)
        is_small = point.jacobian.small and not self._takes_full_steps
        self._eliminates = point.jacobian.has_arrow_form and local_model is gauss_newton and not self._takes_full_steps
        """Whether each condition's own unknowns are eliminated from the equations of a step."""
        self._is_scaled = self._eliminates or (is_small and not objective.controls.has_field)
        self._learns = is_small and local_model is gauss_newton and not self._eliminates
        self._logs = np.flatnonzero(prior.logs & ~prior.has_prior)
        self._samples: deque[tuple[float, Floats]] = deque(maxlen=_KEPT_GRADIENTS)
        """The gradients at both ends of each tiny step that passed a minimum, with a bound on the cost along it."""
        self.point = point
        self.restart(initial_radius)

    def restart(self, radius: float | None = None) -> None:
        """Forget the earlier scales, the curvature and the radius, any of which may keep a gain out of reach."""
        point = self.point
        self._scale = self._own_scale(point) if self._is_scaled else None
        """Moré's scaling, where it is used."""
        self._curvature = ResidualCurvature(len(point.v)) if self._learns else None
        self.model = self._model_at(point, self._scale)
        self._radius = (radius or 1.0) * self._natural_radius()

    def forget_curvature(self) -> None:
        """What was learnt from very short steps, as beside a singularity, can make a slope look like a minimum."""
        self._curvature = None
        if isinstance(self.model, QuasiNewton):
            self.model = self._model_at(self.point, self._scale)

    def sample_gradients(self, reach: float) -> None:
        """Let the next step heed the gradients on both sides of the kinks that are within `reach` in cost."""
        point = self.point
        nearby = [gradient for cost, gradient in self._samples if cost <= point.cost + reach]
        if nearby:
            self.model = Bundle(point, self.model.spectrum, np.column_stack([point.gradient, *nearby]))

    def is_stationary(self) -> bool:
        """Whether the model promises next to nothing even for a step that may change every control by its own size."""
        model = self.model
        tiny = tiny_change(self.point)
        return model.decrement <= tiny or model.decrease(model.step(self._natural_radius())) <= tiny

    def advance(self, negligible: float) -> float:
        """Take a step that lowers the cost, and return its gain. It is 0 if even a `negligible` gain is not found."""
        point = self.point
        model = self.model
        tiny = tiny_change(point)
        for _ in range(_MOST_TRIALS):
            step = self._within_bounds(model.step(self._radius))
            promised = model.decrease(step)
            trial = self._objective.attempt(point.v + step, point) if promised > 0 else None
            gain = -np.inf
            if trial:
                trial = self._corrected(step, trial, promised)
                gain = point.cost - trial.cost
                if max(promised, abs(gain)) <= tiny:
                    gain = self._tiny_gain(trial, promised)
            ratio = gain / promised if trial else -np.inf
            self._resize(ratio, _length(step * model.scale))
            if trial and ratio > _ACCEPTED_RATIO and self._move(trial, gain):
                return gain
            if 0 < promised <= negligible:
                break
        return 0.0

    def _tiny_gain(self, trial: Point, promised: float) -> float:
        """The solver's error can hide a gain from the cost, but not from the trapezoidal rule on the gradients."""
        point = self.point
        gain = point.cost - trial.cost
        step = trial.v - point.v
        try:
            slope_after = float(trial.gradient @ step)
        except NumericalError:
            return -np.inf
        if slope_after > 0:
            cost = point.cost + max(promised, abs(gain))
            self._samples += ((cost, point.gradient), (cost, trial.gradient))
        by_gradients = -(float(point.gradient @ step) + slope_after) / 2
        agree = abs(by_gradients - promised) <= _GRADIENTS_AGREE * promised
        return by_gradients if agree and abs(gain - by_gradients) <= point.noise_floor else gain

    def _corrected(self, step: Floats, trial: Point, promised: float) -> Point:
        """Follow a curved valley, by a second-order correction for what a poor step's linear prediction missed.

        It is the geodesic acceleration of Transtrum and Sethna (2012), with the curvature taken from the trial itself.
        """
        point = self.point
        gain = point.cost - trial.cost
        if self._scale is None or gain >= _GOOD_RATIO * promised:
            return trial
        jacobian = point.jacobian
        change = trial.residual - point.residual
        if self._objective.likelihood.is_full:  # The trial has other weights.
            change = point.weights.whiten(np.nan_to_num(point.linearization.values - trial.linearization.values))
        missed = change + jacobian.apply(step[:, None])[:, 0]
        slope = jacobian.transpose(missed[:, None])[:, 0]
        correction = self.model.solve(slope)
        is_short = _length(correction * self._scale) < _LARGEST_CORRECTION * _length(step * self._scale)
        if not is_short or slope @ correction / 2 < _WORTH_CORRECTING * (promised - gain):
            return trial
        corrected = self._objective.attempt(point.v + self._within_bounds(step + correction), point)
        if corrected and corrected.cost < trial.cost:
            return corrected
        return trial

    def _resize(self, ratio: float, step_length: float) -> None:
        if not ratio >= _POOR_RATIO:
            tried = min(self._radius, step_length or self._radius)
            self._radius = tried / 2 if ratio > 0 else tried / 4
        elif ratio > _GOOD_RATIO:
            self._radius = max(self._radius, min(2 * step_length, self._largest_radius()))

    def _natural_radius(self) -> float:
        """That of a step which changes every control by its own size."""
        if self._takes_full_steps:
            return np.inf
        point = self.point
        prior = self._prior
        sizes = np.where(prior.logs | prior.has_prior, np.maximum(prior.guess_distance, 1.0), point.v)
        return _length(sizes * self.model.scale) or _length(point.residual)

    def _largest_radius(self) -> float:
        count = len(self._logs)
        if self._scale is None or count < len(self._scale):
            return np.inf
        return float(self._scale[0]) * max(_LOG_STRIDE, math.sqrt(count))

    def _own_scale(self, point: Point) -> Floats:
        scale = point.jacobian.scale
        if len(self._logs) > 1:
            scale = scale.copy()
            scale[self._logs] = scale[self._logs].max()
        return scale

    def _move(self, trial: Point, gain: float) -> bool:
        """Move to a trial point, unless its sensitivities fail although its state is finite."""
        try:
            scale = None if self._scale is None else np.maximum(self._scale, self._own_scale(trial))
            if self._curvature:
                self._curvature.learn(self.point, trial, gain)
            self.model = self._model_at(trial, scale)
        except NumericalError:
            self._radius /= 4
            return False
        if scale is not None and self._scale is not None and len(self._logs) == len(scale):
            self._radius *= scale[0] / self._scale[0]  # The region stays the same.
        self._scale = scale
        self.point = trial
        return True

    def _model_at(self, point: Point, scale: Floats | None) -> GaussNewton:
        """The model over the free controls, less any on a bound that its step would push through the bound."""
        free = point.free
        while True:
            model = self._model_over(point, scale, free)
            if not (free & point.on_edge).any():
                return model
            step = model.undamped_step()
            blocked = free & point.is_blocked(step) & (step != 0)
            if not blocked.any():
                return model
            free = free & ~blocked

    def _model_over(self, point: Point, scale: Floats | None, free: Bools) -> GaussNewton:
        if self._eliminates:
            return SchurGaussNewton(point, scale, free)
        # The rank is judged under the point's own scale, so that no other can hide a direction.
        spectrum = point.information_over(free).spectrum
        if scale is not None and scale is not spectrum.scale:
            spectrum = spectrum.rescaled(scale)
        if self._curvature and self._curvature.helps:
            return QuasiNewton(point, spectrum, self._curvature.matrix)
        return self._local_model(point, spectrum)

    def _within_bounds(self, step: Floats) -> Floats:
        """The step, cut back to the bounds."""
        v = self.point.v
        lower, upper = self.point.bounds
        if self._scale is None and not self._objective.quadratic:
            reach = self._reach()
            step = np.clip(step, -reach, reach)
        target = v + step
        if not ((target < lower) | (target > upper)).any():
            return step
        if self._scale is not None:
            step = self._along_bounds(step, lower - v, upper - v)
        return np.clip(step, lower - v, upper - v)

    def _along_bounds(self, step: Floats, lower: Floats, upper: Floats) -> Floats:
        """Hold the control that first meets its bound there, and let the others make up for it, until none is outside.

        Merely cutting the step would lead out of a narrow valley that runs into a bound.
        """
        responses: list[tuple[int, Floats]] = []
        for _ in range(len(step)):
            inside = np.clip(step, lower, upper)
            outside = np.flatnonzero(inside != step)
            if not len(outside):
                break
            held = int(outside[np.argmin(inside[outside] / step[outside])])
            response = self.model.solve(np.eye(1, len(step), held)[0])
            for index, earlier in responses:
                response = response - response[index] * earlier
            if not response[held] > 0:
                break
            response = response / response[held]
            responses.append((held, response))
            step = step + (inside[held] - step[held]) * response
            step[held] = inside[held]
        return step

    def _reach(self) -> Floats:
        """How far a step may move each v. Until a field has its shape, what it says of a scalar is of little use."""
        prior = self._prior
        controls = prior.controls
        limited = ~controls.in_field & (controls.background != 0) & controls.has_field
        return np.where(limited, _SCALAR_STRIDE * prior.size(self.point.control) / prior.sd, np.inf)


def tiny_change(point: Point) -> float:
    """A change of the cost that no user would notice, or that the solver's error could explain."""
    return max(_TINY_CHANGE * point.variance_unit, point.noise_floor)


def _length(vector: Floats) -> float:
    return math.sqrt(vector @ vector)
