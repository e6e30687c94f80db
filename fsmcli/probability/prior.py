"""The variables v in which problems are solved: log scales are applied, and every prior is N(0, I)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.interfaces import Controls
from fsmcli.probability.modes import Modes

# No mode's sd is below this share of the largest, so that round-off in a field stays small in v.
_LEAST_MODE = 1e-8


@dataclass(frozen=True)
class GaussianPrior:
    """Centred on the background; of the logarithm, for an unknown on a log scale."""

    sd: float
    length: float | None = None
    """With it a field is smooth; without it, its nodes are independent."""
    smoothness: float = 3.0


class Prior:
    """c = background + L v where there is a prior LLᵀ, and c = v elsewhere; on a log scale, log c."""

    def __init__(self, controls: Controls, priors: Mapping[str, GaussianPrior]) -> None:
        self.controls, self.priors = controls, dict(priors)
        self.logs: Bools = controls.spread([unknown.log for unknown in controls.unknowns]) > 0
        self.has_prior: Bools = controls.spread([unknown.name in priors for unknown in controls.unknowns]) > 0
        self.linear = not self.logs.any()
        self._centre = np.where(self.has_prior, self._logged(controls.background), 0)
        self.limits = [controls.spread([unknown.bounds[end] for unknown in controls.unknowns]) for end in (0, 1)]
        self.sd = np.ones(controls.size)
        """The diagonal part of L: for a smooth field, the sd of each mode."""
        self.smooth: list[tuple[slice, Modes]] = []
        for unknown in controls.unknowns:
            if (prior := priors.get(unknown.name)) and prior.length:
                modes = Modes(unknown.axes)
                sd = np.exp(modes.log_spectrum(prior.sd, prior.length, prior.smoothness) / 2)
                self.sd[unknown.span] = np.maximum(sd, _LEAST_MODE * sd.max())
                self.smooth.append((unknown.span, modes))
            elif prior:
                self.sd[unknown.span] = prior.sd

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """In v. A smooth field has none."""
        with np.errstate(divide="ignore"):
            low, high = ((self._logged(limit) - self._centre) / self.sd for limit in self.limits)
        return low, high

    def control(self, v: Floats, *, bounded: bool = True) -> Floats:
        control = self._centre + self._colour(v[:, None])[:, 0]
        control[self.logs] = np.exp(control[self.logs])
        return np.clip(control, *self.limits) if bounded else control

    def of(self, control: Floats) -> Floats:
        v = self._logged(control) - self._centre
        for span, modes in self.smooth:
            v[span] = modes.solve(v[span, None])[:, 0]
        return v / self.sd

    def within_bounds(self, normal: Floats) -> Floats:
        """Standard normal draws, made into draws of v from each prior cut at its bounds."""
        from scipy.special import ndtr, ndtri

        low, high = ndtr(self.bounds)
        return np.where(self.has_prior & (high - low < 1), ndtri(low + ndtr(normal) * (high - low)), normal)

    def size(self, control: Floats) -> Floats:
        """What counts as a change of 100% in each control: its value or its guess, and 1 on a log scale."""
        return np.where(self.logs, 1, np.maximum(np.abs(control), np.abs(self.controls.background)))

    def slope(self, control: Floats) -> Floats:
        """∂c/∂(log c) on a log scale, and 1 elsewhere."""
        return np.where(self.logs, control, 1.0)

    def apply(self, control: Floats, changes: Floats) -> Floats:
        """∂c/∂v @ changes, (p, k)."""
        result = self._colour(changes)
        result *= self.slope(control)[:, None]
        return result

    def transpose(self, control: Floats, gradients: Floats) -> Floats:
        result = gradients * self.slope(control)[:, None]
        for span, modes in self.smooth:
            result[span] = modes.transpose(result[span])
        result *= self.sd[:, None]
        return result

    def unit_variance(self, control: Floats) -> Floats:
        """The variance of each control when v is N(0, I)."""
        variance = self.sd**2
        for span, modes in self.smooth:
            variance[span] = modes.variance(variance[span])
        return variance * self.slope(control) ** 2

    def prior_variance(self, control: Floats) -> Floats:
        """In the user's units; infinite without a prior."""
        return np.where(self.has_prior, self.unit_variance(control), np.inf)

    def _logged(self, control: Floats) -> Floats:
        values = control.copy()
        values[self.logs] = np.log(np.maximum(values[self.logs], 0))
        return values

    def _colour(self, v: Floats) -> Floats:
        values = v * self.sd[:, None]
        for span, modes in self.smooth:
            values[span] = modes.apply(values[span])
        return values
