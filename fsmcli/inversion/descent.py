"""One trust-region loop for Gauss–Newton, its truncated form and Newton. It never goes uphill."""

from dataclasses import dataclass

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.inversion.local import GaussNewton, LocalModel
from fsmcli.inversion.objective import Objective, Point

# The decrease still promised, in units of `Point.variance_unit`, at which a search has converged.
SHARP = 1e-13
"""A step of under a millionth of a standard deviation."""
FIELD = 1e-5
LOOSE = 1e-2
# Where no step goes downhill any more, this much is still a minimum: a hundredth of a standard deviation.
_STALLED = 1e-4
_MOST_TRIALS = 40
# Beside a field, a step changes a scalar by at most this share of its size.
_STRIDE = 0.5
# Iterates of more controls than this are not worth keeping.
_KEPT_CONTROLS = 50


@dataclass(frozen=True)
class Iterate:
    cost: float
    gradient_norm: float
    """Of ∂J/∂c, or ∂J/∂v where there are priors or log scales, over the controls that are free."""
    control: Floats | None

    @classmethod
    def of(cls, point: Point) -> "Iterate":
        norm = float(np.linalg.norm(point.gradient[point.free]))
        return cls(point.cost, norm, point.control if len(point.v) <= _KEPT_CONTROLS else None)


@dataclass(frozen=True)
class Descent:
    point: Point
    history: tuple[Iterate, ...]
    converged: bool
    reason: str


def descend(
    objective: Objective, start: Floats, local: LocalModel, tolerance: float, most: int, boldness: float = 1.0
) -> Descent:
    """`boldness` is the first step's length, relative to the size of the start."""
    search = _Search(objective.at(start), local, boldness)
    history, progress = [Iterate.of(search.point)], objective.setting.progress
    while True:
        point, model = search.point, search.model
        blur = 10 * point.resolution * (np.linalg.norm(point.residual) + point.resolution)
        if model.decrement <= max(tolerance * point.variance_unit, (point.resolution / 10) ** 2):
            outcome = True, "the step is negligible"
        elif len(history) > most:
            outcome = False, f"it reached the limit of {most} iterations"
            break
        elif model.decrement <= blur:
            # The cost can no longer show a decrease, but the gradient still points to the minimum.
            if search.polish(history[-2].cost if len(history) > 1 else point.cost + blur, blur):
                history[-1] = Iterate.of(search.point)
                continue
            outcome = True, "the decrease is below the solver's accuracy"
        elif search.advance():
            history.append(Iterate.of(search.point))
            progress("Fitting", len(history) - 1, most + 1)
            continue
        elif model.decrement <= _STALLED * point.variance_unit or search.flat():
            outcome = True, "no step lowers the cost"
        else:
            outcome = False, "no step lowers the cost, though the gradient is not zero"
        if not search.rescale():
            break
    if steps := len(history) - 1:
        progress("Fitting", steps, steps)
    return Descent(search.point, tuple(history), *outcome)


class _Search:
    """The current point, its model, and the trust region."""

    def __init__(self, point: Point, local: LocalModel, boldness: float) -> None:
        self._objective, self._local = point.objective, local
        setting, prior = self._objective.setting, self._objective.prior
        self._exact = self._objective.quadratic
        # Moré's scaling: a control whose effect fades must not be allowed ever longer steps.
        self._remembers = point.jacobian.small and not (
            self._exact or setting.truncate or prior.controls.in_field.any()
        )
        self._scale = self._largest = point.jacobian.scale if self._remembers else None
        self.point, self.model = point, self._model(point)
        size = np.where(prior.logs | prior.has_prior, 1.0, point.v) * self.model.spectrum.scale
        self._radius = boldness * float(np.linalg.norm(size) or np.linalg.norm(point.residual))
        if self._exact or setting.truncate:
            self._radius = np.inf

    def advance(self) -> bool:
        """Take a step that lowers the cost, if there is one."""
        point, model = self.point, self.model
        for _ in range(_MOST_TRIALS):
            step = self._clipped(model.step(self._radius))
            length, promised = float(np.linalg.norm(step * model.spectrum.scale)), model.decrease(step)
            trial = self._objective.attempt(point.v + step, point) if promised > 0 else None
            if trial and point.cost - trial.cost < 0.75 * promised and self._remembers:
                trial = self._bent(step, trial)
            ratio = (point.cost - trial.cost) / promised if trial else -np.inf
            if ratio < 0.25:
                self._radius = min(self._radius, length or self._radius) * (0.5 if ratio > 0 else 0.25)
            elif ratio > 0.75:
                self._radius = max(self._radius, 2 * length)
            if trial and ratio > 1e-4 and self._move(trial):
                return True
            if 0 < promised < 1e-15 * point.cost:
                break
        return False

    def polish(self, ceiling: float, blur: float) -> bool:
        """Take the full step if it brings the minimum nearer."""
        point, model = self.point, self.model
        trial = self._objective.attempt(point.v + self._clipped(model.step(np.inf)), point)
        if not trial or trial.cost > min(ceiling, point.cost + blur) or not self._move(trial):
            return False
        if self.model.decrement > 0.9 * model.decrement:
            self.point, self.model = point, model
        return self.point is trial

    def rescale(self) -> bool:
        """Forget the earlier scales if they may hide a direction; whether that changed anything."""
        own = self.point.jacobian.scale if self._scale is not None else None
        if self._scale is None or own is None or np.all(self._scale <= 10 * own):
            return False
        self._scale = own
        self.model = self._model(self.point)
        self._radius = float(np.linalg.norm(self.point.residual))
        return True

    def flat(self) -> bool:
        """Whether the gradient has vanished, as at a minimum where the Jacobian loses rank."""
        point = self.point
        slopes = point.gradient / (self.model.spectrum.scale if self._largest is None else self._largest)
        return bool(np.abs(slopes[point.free]).max(initial=0) <= 1e-6 * np.linalg.norm(point.residual))

    def _move(self, trial: Point) -> bool:
        try:
            if self._scale is not None and self._largest is not None:
                self._scale, self._largest = (
                    np.maximum(old, trial.jacobian.scale) for old in (self._scale, self._largest)
                )
            self.point, self.model = trial, self._model(trial)
        except NumericalError:  # the state is finite there, but its sensitivities are not
            self._radius /= 4
            return False
        return True

    def _model(self, point: Point) -> GaussNewton:
        """Over the free controls, less any on a bound that the step would push through it."""
        setting, (low, high) = self._objective.setting, self._objective.prior.bounds
        free, at_low, at_high = point.free, point.v <= low, point.v >= high
        while True:
            plain = free.all() and (self._scale is None or np.array_equal(self._scale, point.jacobian.scale))
            spectrum = point.information.spectrum if plain else setting.spectrum(point.jacobian, self._scale, free)
            if not np.any(free & (at_low | at_high)):
                break
            step = -spectrum.solve(point.gradient[:, None])[:, 0]
            if not np.any(blocked := free & ((at_low & (step < 0)) | (at_high & (step > 0)))):
                break
            free = free & ~blocked
        self._free = free
        return self._local(point, spectrum)

    def _clipped(self, step: Floats) -> Floats:
        v, (low, high) = self.point.v, self._objective.prior.bounds
        if not (self._remembers or self._exact):
            step = np.clip(step, -(reach := self._reach()), reach)
        target = v + step * self._free
        return np.where((target < low) | (target > high), np.clip(target, low, high) - v, step * self._free)

    def _reach(self) -> Floats:
        """How far a step may move each v. Until a field has its shape, what it says of a scalar is little use."""
        prior = self._objective.prior
        controls, size = prior.controls, prior.size(self.point.control)
        held = ~controls.in_field & (controls.background != 0) & controls.in_field.any()
        return np.where(held, _STRIDE * size / prior.sd, np.inf)

    def _bent(self, step: Floats, trial: Point) -> Point:
        """Follow a curved valley: correct the step for what its linear prediction missed."""
        jacobian = self.point.jacobian
        missed = trial.residual - self.point.residual + jacobian.matrix @ step
        correction, scale = self.model.solve(jacobian.matrix.T @ missed), self.model.spectrum.scale
        if not 1e-3 < np.linalg.norm(correction * scale) / np.linalg.norm(step * scale) < 0.5:
            return trial
        bent = self._objective.attempt(self.point.v + self._clipped(step + correction), self.point)
        return bent if bent and bent.cost < trial.cost else trial
