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

    def information(self, weighted: WhitenedJacobian) -> Information:
        """A linear model's is the same at every control and for all data, and is computed once."""
        for noise, coordinates, information in self._factored:
            if noise is weighted.noise and coordinates is weighted.coordinates:
                return information
        self._factored.clear()
        information = Information(weighted, self.spectrum(weighted), self.accuracy, self.truncate is not None)
        if self.linear and weighted.coordinates.linear:
            self._factored.append((weighted.noise, weighted.coordinates, information))
        return information

    def spectrum(self, weighted: WhitenedJacobian, scale: Floats | None = None, free: Bools | None = None) -> Spectrum:
        return decompose(
            weighted, self.accuracy, truncate=self.truncate, scale=scale, free=free, progress=self.progress
        )


@dataclass(frozen=True, eq=False)
class Objective:
    setting: Setting
    observed: Floats
    noise: Weights
    coordinates: Prior
    pinned: int | None = None
    """A control that is held where it starts."""

    @property
    def quadratic(self) -> bool:
        return self.setting.linear and self.coordinates.linear

    def at(self, v: Floats, near: "Point | None" = None) -> "Point":
        """Raises NumericalError where the model fails. A v within round-off of a bound is put on it."""
        for bound in self.coordinates.bounds:
            v = np.where(np.abs(v - bound) <= 4 * np.spacing(np.abs(v)), bound, v)
        v = np.clip(v, *self.coordinates.bounds)
        control = self.coordinates.control(v)
        linearization = self.setting.predictor.linearize(control, near=near.weighted.linearization if near else None)
        weighted = WhitenedJacobian(linearization, self.noise, self.coordinates, control, self.setting.matrix_free)
        return Point(self, v, weighted, self.residual(linearization.values))

    def attempt(self, v: Floats, near: "Point | None" = None) -> "Point | None":
        try:
            return self.at(v, near)
        except NumericalError:
            return None

    def cost(self, v: Floats) -> float:
        """Without a Jacobian; infinite where the model fails."""
        try:
            return self.total(v, self.residual(self.setting.predictor.predict(self.coordinates.control(v))))
        except NumericalError:
            return np.inf

    def total(self, v: Floats, residual: Floats) -> float:
        pulled = v[self.coordinates.has_prior]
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
    weighted: WhitenedJacobian
    residual: Floats
    """Whitened."""

    @property
    def control(self) -> Floats:
        return self.weighted.control

    def reweighted(self, noise: Weights) -> "Point":
        """The same point under other weights, without another run of the model."""
        objective, weighted = replace(self.objective, noise=noise), replace(self.weighted, noise=noise)
        return Point(objective, self.v, weighted, objective.residual(weighted.linearization.values))

    @cached_property
    def cost(self) -> float:
        return self.objective.total(self.v, self.residual)

    @cached_property
    def gradient(self) -> Floats:
        """∂J/∂v."""
        return self.v * self.objective.coordinates.has_prior - self.weighted.transpose(self.residual[:, None])[:, 0]

    @cached_property
    def information(self) -> Information:
        return self.objective.setting.information(self.weighted)

    @cached_property
    def free(self) -> Bools:
        """All controls but a pinned one, and those that the gradient presses against a bound."""
        low, high = self.objective.coordinates.bounds
        free = ~(((self.v <= low) & (self.gradient >= 0)) | ((self.v >= high) & (self.gradient <= 0)))
        if self.objective.pinned is not None:
            free[self.objective.pinned] = False
        return free

    @cached_property
    def variance_unit(self) -> float:
        """The mean square of the residuals: twice the rise in J that one standard deviation brings."""
        return 2 * self.cost / max(1, len(self.residual) - (len(self.v) if self.weighted.small else 0))

    @cached_property
    def resolution(self) -> float:
        """The solver's error in the whitened residual."""
        return max(self.objective.setting.accuracy, 1e-15) * self.weighted.signal
