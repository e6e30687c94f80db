"""The cost J(v) = ½ |W (z − h)|² + ½ |v|², the last over the controls that have a prior."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Bools, Floats, Progress, no_progress
from fsmcli.interfaces import Predictor, Weights
from fsmcli.linear.information import Information
from fsmcli.linear.jacobian import WhitenedJacobian
from fsmcli.linear.spectrum import Spectrum, decompose
from fsmcli.probability.prior import Prior


@dataclass(frozen=True, eq=False)
class Setting:
    """A model at some readings, and how its linearised problems are solved. It holds no observed values."""

    predictor: Predictor
    accuracy: float
    linear: bool
    truncate: float | None = None
    matrix_free: bool | None = None
    progress: Progress = no_progress
    _factored: list[tuple[Weights, Prior, Information]] = field(default_factory=list, init=False)

    def information(self, jacobian: WhitenedJacobian) -> Information:
        """A linear model's is the same at every control and for all data, and is computed once."""
        for noise, prior, information in self._factored:
            if noise is jacobian.weights and prior is jacobian.prior:
                return information
        self._factored.clear()
        information = Information(jacobian, self.spectrum(jacobian), self.accuracy, self.truncate is not None)
        if self.linear and jacobian.prior.linear:
            self._factored.append((jacobian.weights, jacobian.prior, information))
        return information

    def spectrum(self, jacobian: WhitenedJacobian, scale: Floats | None = None, free: Bools | None = None) -> Spectrum:
        return decompose(
            jacobian, self.accuracy, truncate=self.truncate, scale=scale, free=free, progress=self.progress
        )


@dataclass(frozen=True, eq=False)
class Objective:
    setting: Setting
    observed: Floats
    noise: Weights
    prior: Prior
    pinned: int | None = None
    """A control that is held where it starts."""

    @property
    def quadratic(self) -> bool:
        return self.setting.linear and self.prior.linear

    def at(self, v: Floats, near: "Point | None" = None) -> "Point":
        """Raises NumericalError where the model fails. A v within round-off of a bound is put on it."""
        for bound in self.prior.bounds:
            v = np.where(np.abs(v - bound) <= 4 * np.spacing(np.abs(v)), bound, v)
        v = np.clip(v, *self.prior.bounds)
        control = self.prior.control(v)
        linearization = self.setting.predictor.linearize(control, near=near.jacobian.linearization if near else None)
        jacobian = WhitenedJacobian(linearization, self.noise, self.prior, control, self.setting.matrix_free)
        return Point(self, v, jacobian, self.residual(linearization.values))

    def attempt(self, v: Floats, near: "Point | None" = None) -> "Point | None":
        try:
            return self.at(v, near)
        except NumericalError:
            return None

    def cost(self, v: Floats) -> float:
        """Without a Jacobian; infinite where the model fails."""
        try:
            return self.total(v, self.residual(self.setting.predictor.predict(self.prior.control(v))))
        except NumericalError:
            return np.inf

    def total(self, v: Floats, residual: Floats) -> float:
        pulled = v[self.prior.has_prior]
        return float(residual @ residual + pulled @ pulled) / 2

    def residual(self, predicted: Floats) -> Floats:
        residual = self.noise.whiten(self.observed - predicted)
        if np.isnan(predicted).any():
            raise NumericalError(
                "An observable with `transform: log` is predicted to be zero or negative where there are data. "
                "Change the first guess, or leave those rows out."
            )
        if not np.isfinite(residual @ residual):
            raise NumericalError("The misfit overflows. Change the first guess.")
        return residual


@dataclass(frozen=True, eq=False)
class Point:
    """The cost at one v, and its derivatives when they are asked for."""

    objective: Objective
    v: Floats
    jacobian: WhitenedJacobian
    residual: Floats
    """Whitened."""

    @property
    def control(self) -> Floats:
        return self.jacobian.control

    def reweighted(self, noise: Weights) -> "Point":
        """The same point under other weights, without another run of the model."""
        objective, jacobian = replace(self.objective, noise=noise), replace(self.jacobian, weights=noise)
        return Point(objective, self.v, jacobian, objective.residual(jacobian.linearization.values))

    @cached_property
    def cost(self) -> float:
        return self.objective.total(self.v, self.residual)

    @cached_property
    def gradient(self) -> Floats:
        """∂J/∂v."""
        return self.v * self.objective.prior.has_prior - self.jacobian.transpose(self.residual[:, None])[:, 0]

    @cached_property
    def information(self) -> Information:
        return self.objective.setting.information(self.jacobian)

    @cached_property
    def free(self) -> Bools:
        """All controls but a pinned one, and those that the gradient presses against a bound."""
        low, high = self.objective.prior.bounds
        free = ~(((self.v <= low) & (self.gradient >= 0)) | ((self.v >= high) & (self.gradient <= 0)))
        if self.objective.pinned is not None:
            free[self.objective.pinned] = False
        return free

    @cached_property
    def variance_unit(self) -> float:
        """The mean square of the residuals: twice the rise in J that one standard deviation brings."""
        return 2 * self.cost / max(1, len(self.residual) - (len(self.v) if self.jacobian.small else 0))

    @cached_property
    def resolution(self) -> float:
        """The solver's error in the whitened residual."""
        return max(self.objective.setting.accuracy, 1e-15) * self.jacobian.signal
