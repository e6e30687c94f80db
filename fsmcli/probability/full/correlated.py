"""Gaussian readings whose noise is correlated in time or in space, as a part of a full likelihood."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.probability.families.family import MEAN, SCALE, stretch
from fsmcli.probability.full.part import Part, Root
from fsmcli.probability.series import Series, SeriesLayout, along_and_across
from fsmcli.probability.series_information import SeriesInformation, Varying
from fsmcli.probability.series_root import SeriesRoot

TIME = 2
LENGTH = 3
"""The entries of θ that hold the correlation time and length."""


class SeriesFactors:
    """What follows from the correlation of some series alone. Each factor is made when it is first needed."""

    def __init__(self, series: Series, varying: Varying) -> None:
        self.series = series
        self.varying = varying

    @cached_property
    def root(self) -> SeriesRoot:
        return SeriesRoot(self.series)

    @cached_property
    def information(self) -> SeriesInformation:
        return SeriesInformation(self.root, self.varying)

    @cached_property
    def rough(self) -> "SeriesFactors":
        """The same, with the information that a descent makes do with."""
        rough = SeriesFactors(self.series, self.varying)
        rough.root = self.root
        rough.information = SeriesInformation(self.root, self.varying, is_rough=True)
        return rough

    def whiten(self, changes: Floats, count: int) -> Floats:
        """From `JointWeights.series_changes`, (n, 1 or 4, k), rows whose Gramian is their information, (K, n, k)."""
        rows = np.zeros((count, len(changes), changes.shape[2]))
        rows[MEAN] = self.root.solve(changes[:, MEAN])
        if self.varying.at_all:
            rows[SCALE:][self.information.places] = self.information.apply(changes[:, SCALE:])
        return rows


@dataclass(frozen=True, eq=False)
class CorrelatedRoot(Root):
    """The root of the information of n readings in series, in the order of their layout."""

    factors: SeriesFactors
    """Of the usable readings."""
    layout: SeriesLayout
    """Of all of them."""
    sd: Floats
    count: int
    usable: Ints | slice = field(default_factory=lambda: slice(None))
    stretch: Floats = field(default_factory=lambda: np.ones((1, 1)))
    """(K, n): a factor for each row, with which a descent takes steps of a better length."""

    def among(self, usable: Bools) -> "CorrelatedRoot":
        if usable.all():
            return self
        factors = SeriesFactors(self.factors.series.take(usable), self.factors.varying)
        return replace(self, factors=factors, usable=np.flatnonzero(usable))

    def series_changes(self, changes: Floats) -> Floats:
        """From changes of θ, (K, n, k), those that `JointWeights.series_changes` gives."""
        mean = np.divide(changes[MEAN].T, self.sd, out=np.zeros(changes[MEAN].T.shape), where=self.sd > 0).T
        if not self.factors.varying.at_all:
            return np.asarray(mean[:, None])
        length = changes[LENGTH] if self.count > LENGTH else np.zeros_like(mean)
        return np.stack([mean, changes[SCALE], *along_and_across(self.layout, changes[TIME], length, 0.0)], axis=1)

    def apply(self, changes: Floats) -> Floats:
        rows = np.zeros_like(changes)
        if len(self.factors.series.layout):
            rows[:, self.usable] = self.factors.whiten(self.series_changes(changes)[self.usable], self.count)
        return rows * self.stretch[:, :, None]

    def transpose(self, residuals: Floats) -> Floats:
        factors = self.factors
        gradients = np.zeros_like(residuals)
        if not len(factors.series.layout):
            return gradients
        residuals = (residuals * self.stretch[:, :, None])[:, self.usable]
        gradients[MEAN, self.usable] = factors.root.solve_transpose(residuals[MEAN]) / self.sd[self.usable, None]
        if factors.varying.at_all:
            by_noise = factors.information.transpose(residuals[SCALE:][factors.information.places])
            gradients[SCALE:, self.usable] = _as_theta(factors.series.layout, by_noise)[: self.count - SCALE]
        return gradients

    def blocks(self) -> Floats | None:
        """Where the noise has unknowns, leaving a reading out changes what its neighbours tell of them."""
        precision = None if self.factors.varying.at_all else self.factors.root.precision()
        if precision is None:
            return None
        blocks = np.zeros((self.count, self.count, len(self.sd)))
        blocks[MEAN, MEAN, self.usable] = precision / self.sd[self.usable] ** 2
        return blocks

    def mean_effects(self, residuals: Floats) -> Floats:
        effects = np.zeros_like(residuals[MEAN])
        if len(self.factors.series.layout):
            whitened = residuals[MEAN, self.usable]
            effects[self.usable] = self.factors.root.multiply(whitened) * self.factors.root.solve_transpose(whitened)
        return np.asarray(effects)


class CorrelatedNormal(Part):
    """z ~ N(m, R), where Rᵢⱼ = sdᵢ sdⱼ exp(−|Δt| / time − distance / length) within each series.

    The density is the product of those of the innovations: the prediction error decomposition of Schweppe (1965). The
    readings are in the order of `layout`, and θ holds the mean, the sd, the `TIME` and the `LENGTH`.
    """

    def __init__(self, layout: SeriesLayout, varying: Varying) -> None:
        self._layout = layout
        self._varying = varying
        self._last: SeriesFactors | None = None

    def log_density(self, observed: Floats, theta: Floats) -> float:
        normaliser = np.log(np.sqrt(2 * np.pi) * theta[SCALE]) + self._factors(theta).root.log_diagonal
        return -self.misfit(observed, theta) - float(normaliser.sum())

    def score(self, observed: Floats, theta: Floats) -> Floats:
        """That of the time, and that of the length, is right only in its sum over each series."""
        scores = np.zeros_like(theta)
        scores[MEAN] = -self.value_score(observed, theta)
        if self._varying.at_all:
            by_noise = self._factors(theta).rough.information.score(_errors(observed, theta))
            scores[SCALE:] = _as_theta(self._layout, by_noise)[: len(theta) - SCALE]
        return scores

    def value_score(self, observed: Floats, theta: Floats) -> Floats:
        return np.asarray(-self._factors(theta).root.solve_transpose(self._innovations(observed, theta)) / theta[SCALE])

    def misfit(self, observed: Floats, theta: Floats) -> float:
        return float(np.sum(self._innovations(observed, theta) ** 2)) / 2

    def information(self, theta: Floats, count: int) -> CorrelatedRoot:
        return CorrelatedRoot(self._factors(theta), self._layout, theta[SCALE].copy(), count)

    def scoring(self, observed: Floats, theta: Floats, count: int, *, expected: bool) -> tuple[Root, Floats]:
        """Where the errors are larger than θ expects, so is the curvature in the parameters of the noise."""
        root = self.information(theta, count)
        residual = np.zeros((count, len(observed)))
        residual[MEAN] = self._innovations(observed, theta)
        if not self._varying.at_all:
            return root, residual
        if not expected:
            root = replace(root, factors=root.factors.rough)
        errors = _errors(observed, theta)
        information = root.factors.information
        residual[SCALE:][information.places] = information.residual(errors)
        if expected:
            return root, residual
        mean_of = self._layout.readings.channel_means
        curvatures = np.ones_like(residual)
        curvatures[SCALE] = stretch(mean_of(residual[MEAN] ** 2))
        curvatures[TIME:] = np.maximum(mean_of(errors**2), 1)
        return replace(root, stretch=np.sqrt(curvatures)), residual / np.sqrt(curvatures)

    def sample(self, theta: Floats, generator: np.random.Generator) -> Floats:
        noise = self._factors(theta).root.multiply(generator.standard_normal(len(self._layout)))
        return np.asarray(theta[MEAN] + theta[SCALE] * noise)

    def standardised(self, observed: Floats, theta: Floats, generator: np.random.Generator) -> Floats:
        return self._innovations(observed, theta)

    def sd(self, theta: Floats) -> Floats:
        return np.asarray(theta[SCALE])

    def take(self, rows: Bools) -> "CorrelatedNormal":
        return CorrelatedNormal(self._layout.take(rows), self._varying)

    def _innovations(self, observed: Floats, theta: Floats) -> Floats:
        return self._factors(theta).root.solve(_errors(observed, theta))

    def _factors(self, theta: Floats) -> SeriesFactors:
        """They are kept for as long as the time and the length stay."""
        length = theta[LENGTH] if len(theta) > LENGTH else theta[TIME]
        series = Series.of(self._layout, theta[TIME], length)
        last = self._last
        if not (last and np.array_equal([last.series.scale, last.series.length], [series.scale, series.length])):
            last = self._last = SeriesFactors(series, self._varying)
        return last


def _errors(observed: Floats, theta: Floats) -> Floats:
    return np.asarray((observed - theta[MEAN]) / theta[SCALE])


def _as_theta(layout: SeriesLayout, gradients: Floats) -> Floats:
    """Gradients by the log sd, scale and length of a series, (n, 3, …), as those by the entries of θ, (3, n, …)."""
    sd, scale, length = np.moveaxis(gradients, 1, 0)
    along_space = layout.channels.along_space[layout.readings.channel]
    return np.stack([sd, np.where(along_space, 0, scale.T).T, np.where(along_space, scale.T, length.T).T])
