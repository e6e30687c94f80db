"""The trust region of a descent: which steps it tries, and which it accepts."""

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Bools, Floats
from fsmcli.inversion.objective import Point
from fsmcli.inversion.subproblem import GaussNewton, LocalModel
from fsmcli.linear.spectrum import Spectrum

_MOST_TRIALS = 40
# The ratio of a step's decrease to the promised one: above the first the step is taken, below the second the region
# shrinks, and above the third it grows. These are the usual values (Nocedal and Wright, 2006, chapter 4).
_ACCEPTED_RATIO = 1e-4
_POOR_RATIO = 0.25
_GOOD_RATIO = 0.75
# A decrease below this share of the cost is lost in round-off.
_ROUND_OFF = 1e-15
# A step that the cost cannot judge must leave less than this share of the decrease that was promised.
_POLISH_PROGRESS = 0.9
# A remembered scale that is this many times too large may hide its control from the steps.
_STALE_SCALE = 10
# The gradient has vanished if the cosine between the residual and each column is below this (`gtol` in MINPACK).
_FLAT_COSINE = 1e-6
# Beside a field, a step changes a scalar by at most this share of its size.
_SCALAR_STRIDE = 0.5
# A second-order correction is tried if its length, as a share of the step's, lies between these.
_LEAST_CORRECTION = 1e-3
_LARGEST_CORRECTION = 0.5


class TrustRegion:
    """The current point, a quadratic model of the cost there, and the region |D s| ≤ radius in which it is trusted.

    This is the Levenberg–Marquardt method in the form of Moré (1978). For small problems the scaling D is the largest
    norm that each column of the Jacobian has had, so that a control whose effect fades is not allowed ever longer
    steps. Bounds are kept by an active set, and by projecting each step.
    """

    def __init__(self, point: Point, local_model: LocalModel, initial_radius: float) -> None:
        self._objective = objective = point.objective
        self._local_model = local_model
        self._prior = prior = objective.prior
        takes_full_steps = objective.quadratic or bool(objective.truncate)
        self._scale: Floats | None = None
        """Moré's scaling, where it is used."""
        if point.jacobian.small and not (takes_full_steps or objective.controls.has_field):
            self._scale = point.jacobian.scale
        self._largest_scale = self._scale
        """The same, but never forgotten."""
        self.point = point
        self.model = self._model_at(point)
        self._radius = np.inf
        if not takes_full_steps:
            size = np.where(prior.logs | prior.has_prior, 1.0, point.v) * self.model.scale
            self._radius = initial_radius * float(np.linalg.norm(size) or np.linalg.norm(point.residual))

    def advance(self) -> bool:
        """Take a step that lowers the cost, and return whether there was one."""
        point = self.point
        model = self.model
        for _ in range(_MOST_TRIALS):
            step = self._projected(model.step(self._radius))
            promised = model.decrease(step)
            trial = self._try(step, promised)
            ratio = (point.cost - trial.cost) / promised if trial else -np.inf
            self._resize(ratio, float(np.linalg.norm(step * model.scale)))
            if trial and ratio > _ACCEPTED_RATIO and self._move(trial):
                return True
            if 0 < promised < _ROUND_OFF * point.cost:
                break
        return False

    def polish(self, ceiling: float) -> bool:
        """Take the full step if it brings the minimum nearer, and the cost stays under `ceiling`."""
        point = self.point
        model = self.model
        trial = self._objective.attempt(point.v + self._projected(model.step(np.inf)), point)
        if not trial or trial.cost > ceiling or not self._move(trial):
            return False
        if self.model.decrement > _POLISH_PROGRESS * model.decrement:
            self.point = point
            self.model = model
            return False
        return True

    def rescale(self) -> bool:
        """Forget the earlier scales if they may hide a direction, and return whether that was so."""
        if self._scale is None:
            return False
        own = self.point.jacobian.scale
        if np.all(self._scale <= _STALE_SCALE * own):
            return False
        self._scale = own
        self.model = self._model_at(self.point)
        self._radius = float(np.linalg.norm(self.point.residual))
        return True

    def gradient_vanishes(self) -> bool:
        """Whether this is a stationary point, as at a minimum where the Jacobian loses rank."""
        point = self.point
        scale = self.model.scale if self._largest_scale is None else self._largest_scale
        slopes = np.abs(point.gradient / scale)[point.free]
        return bool(slopes.max(initial=0) <= _FLAT_COSINE * np.linalg.norm(point.residual))

    def _try(self, step: Floats, promised: float) -> Point | None:
        """The point after a step, or None if the step promises nothing or the model fails there."""
        point = self.point
        if not promised > 0:
            return None
        trial = self._objective.attempt(point.v + step, point)
        if trial and self._scale is not None and point.cost - trial.cost < _GOOD_RATIO * promised:
            return self._corrected(step, trial)
        return trial

    def _corrected(self, step: Floats, trial: Point) -> Point:
        """Follow a curved valley, by a second-order correction for what the step's linear prediction missed.

        It is the geodesic acceleration of Transtrum and Sethna (2012), with the curvature taken from the trial itself.
        """
        point = self.point
        matrix = point.jacobian.matrix
        missed = trial.residual - point.residual + matrix @ step
        correction = self.model.solve(matrix.T @ missed)
        scale = self.model.scale
        share = np.linalg.norm(correction * scale) / np.linalg.norm(step * scale)
        if not _LEAST_CORRECTION < share < _LARGEST_CORRECTION:
            return trial
        corrected = self._objective.attempt(point.v + self._projected(step + correction), point)
        if corrected and corrected.cost < trial.cost:
            return corrected
        return trial

    def _resize(self, ratio: float, step_length: float) -> None:
        if ratio < _POOR_RATIO:
            tried = min(self._radius, step_length or self._radius)
            self._radius = tried / 2 if ratio > 0 else tried / 4
        elif ratio > _GOOD_RATIO:
            self._radius = max(self._radius, 2 * step_length)

    def _move(self, trial: Point) -> bool:
        """Move to a trial point, unless its sensitivities fail although its state is finite."""
        try:
            if self._scale is not None and self._largest_scale is not None:
                self._scale = np.maximum(self._scale, trial.jacobian.scale)
                self._largest_scale = np.maximum(self._largest_scale, trial.jacobian.scale)
            self.model = self._model_at(trial)
        except NumericalError:
            self._radius /= 4
            return False
        self.point = trial
        return True

    def _model_at(self, point: Point) -> GaussNewton:
        """The model over the free controls, less any on a bound that its step would push through the bound."""
        lower, upper = self._prior.bounds
        at_lower = point.v <= lower
        at_upper = point.v >= upper
        free = point.free
        while True:
            spectrum = self._spectrum(point, free)
            if not np.any(free & (at_lower | at_upper)):
                break
            step = -spectrum.solve(point.gradient[:, None])[:, 0]
            blocked = free & ((at_lower & (step < 0)) | (at_upper & (step > 0)))
            if not blocked.any():
                break
            free = free & ~blocked
        self._free = free
        return self._local_model(point, spectrum)

    def _spectrum(self, point: Point, free: Bools) -> Spectrum:
        """The point's own spectrum is used where it can be, as the estimate will need it anyway."""
        has_own_scale = self._scale is None or np.array_equal(self._scale, point.jacobian.scale)
        if has_own_scale and free.all():
            return point.information.spectrum
        return self._objective.spectrum(point.jacobian, self._scale, free)

    def _projected(self, step: Floats) -> Floats:
        """The step, cut back to the bounds."""
        v = self.point.v
        lower, upper = self._prior.bounds
        if self._scale is None and not self._objective.quadratic:
            reach = self._reach()
            step = np.clip(step, -reach, reach)
        step = np.where(self._free, step, 0.0)
        target = v + step
        return np.where((target < lower) | (target > upper), np.clip(target, lower, upper) - v, step)

    def _reach(self) -> Floats:
        """How far a step may move each v. Until a field has its shape, what it says of a scalar is of little use."""
        prior = self._prior
        controls = prior.controls
        limited = ~controls.in_field & (controls.background != 0) & controls.has_field
        return np.where(limited, _SCALAR_STRIDE * prior.size(self.point.control) / prior.sd, np.inf)
