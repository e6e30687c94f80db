"""Gaussian noise: absolute, relative or correlated, on the value or on its logarithm."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.interfaces import Prediction, Readings
from fsmcli.probability.correlation import NoiseCovariance, correlate
from fsmcli.probability.likelihood import DataTable, Likelihood, NoiseModel
from fsmcli.probability.quasi_likelihood import QuasiLikelihood
from fsmcli.probability.round_off import is_round_off
from fsmcli.probability.weights import Correlated, Weights

# Until there is a prediction, relative noise is taken of the data, but of at least this share of their mean.
_LEAST_SHARE = 0.05
# Where an unknown noise is weighed against something else, it starts as this share of the data's spread. From a
# large one, the rounds can settle on calling everything noise.
_FIRST_NOISE = 0.1


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The combined error model of N readings: sd² = absolute² + (relative · value)² + (relative_to_mean · mean)².

    Where a reading is a logarithm, the relative parts are divided by the value, as sd(log z) = sd(z) / z.
    """

    readings: Readings
    absolute: Floats
    relative: Floats
    relative_to_mean: Floats
    log_units: Floats

    @property
    def logs(self) -> Bools:
        return self.log_units > 0

    @property
    def is_relative(self) -> Bools:
        return np.logical_or(self.relative, self.relative_to_mean)

    def sd_at(self, prediction: Prediction) -> Floats:
        """The model is run only if the noise depends on it."""
        if not (self.is_relative.any() or self.logs.any()):
            return self.absolute
        return self.sd(prediction.untransformed, prediction.mean_magnitudes)

    def sd(self, untransformed: Floats, mean_magnitudes: Floats) -> Floats:
        """It is 0 where purely relative noise meets a zero, and where a logarithm does not exist.

        Any other sd follows from its own reading alone, so that it is the same in every design that holds the reading.
        """
        size = np.abs(untransformed)
        varying = np.hypot(self.relative * size, self.relative_to_mean * mean_magnitudes)
        varying[self.logs] /= (self.log_units * np.where(size > 0, size, 1))[self.logs]
        vanishes = (self.absolute == 0) & (self.relative_to_mean == 0)
        if vanishes.any():
            vanishes &= is_round_off(self.readings, size, mean_magnitudes)
        has_no_logarithm = self.logs & (untransformed <= 0)
        return np.where(vanishes | has_no_logarithm, 0, np.hypot(self.absolute, varying))


class Gaussian(Likelihood):
    """z ~ N(h, R), so that the negative log is ½ |W (z − h)|², with WᵀW = R⁻¹.

    R is constant during a descent. Noise that is relative to the prediction is brought up to date between descents,
    which is iteratively reweighted least squares (Carroll and Ruppert, 1988), not maximum likelihood.
    """

    is_quadratic = True

    def __init__(
        self,
        weights: Weights,
        errors: ErrorModel | None = None,
        follows_prediction: Bools | None = None,
        estimated: Bools | None = None,
    ) -> None:
        """`errors` gives the sd of the rows that follow the prediction."""
        super().__init__(len(weights.sd))
        self._weights = weights
        self._errors = errors
        if follows_prediction is not None:
            self.follows_prediction = follows_prediction
        if estimated is not None:
            self.estimated = estimated

    def negative_log(self, observed: Floats, prediction: Prediction) -> float:
        residual = self.residual(observed, prediction)
        return float(residual @ residual) / 2

    def log_density(self, observed: Floats, prediction: Prediction) -> float:
        if not self._weights.usable.all():
            return np.nan
        return -self.negative_log(observed, prediction) - self._weights.log_normaliser()

    def weights(self, prediction: Prediction) -> Weights:
        return self._weights

    def sample(self, prediction: Prediction, generator: np.random.Generator) -> Floats:
        normal = generator.standard_normal(len(self._weights.sd))
        return prediction.values + self._weights.colour(normal)

    def take(self, rows: Bools) -> "Gaussian":
        return Gaussian(Weights(self._weights.sd[rows]))

    def log_normaliser(self) -> float:
        return float(np.log(self._weights.sd).sum())

    def reweighted(self, prediction: Prediction) -> "Gaussian":
        if self._errors is None or not self.follows_prediction.any():
            return self
        return self.with_sd(np.where(self.follows_prediction, self._errors.sd_at(prediction), self._weights.sd))

    def with_sd(self, sd: Floats) -> "Gaussian":
        likelihood = copy(self)
        likelihood._weights = replace(self._weights, sd=sd)
        return likelihood

    def with_common_sd(self, sd: float) -> "Gaussian":
        return self.with_sd(np.where(self.estimated, sd, self._weights.sd))

    def following(self, prediction: Prediction) -> Likelihood:
        if self._errors is None:
            return self
        relative = np.where(self.follows_prediction & ~self._errors.logs, self._errors.relative, 0.0)
        if not relative.any():
            return self
        floor = np.hypot(self._errors.absolute, self._errors.relative_to_mean * prediction.mean_magnitudes)
        floor = np.where(relative > 0, floor, self._weights.sd)
        return QuasiLikelihood(replace(self._weights, sd=floor), relative, prediction.values)

    def rise(self, observed: Floats, best: Prediction, other: Prediction) -> float:
        """With relative noise it is that of the quasi-likelihood, which the reweighted fit maximises.

        A part of the noise that depends on other rows is held at each end in turn, as in the trapezoidal rule.
        """
        ends = [self.reweighted(end).following(end) for end in (best, other)]
        return float(np.mean([end.negative_log(observed, other) - end.negative_log(observed, best) for end in ends]))


@dataclass(frozen=True)
class ChannelNoise:
    """The terms of one channel's `ErrorModel`."""

    absolute: float = 0.0
    relative: float = 0.0
    relative_to_mean: float = 0.0
    log_unit: float = 0.0
    stated: bool = True
    """If the user states no noise, a design takes `absolute`, and a fit estimates the noise."""

    @classmethod
    def unstated(cls, log_unit: float) -> "ChannelNoise":
        return cls(absolute=1.0, log_unit=log_unit, stated=False)


class GaussianNoise(NoiseModel):
    """Gaussian noise on every channel. It is independent, except within an observable that has a covariance."""

    def __init__(self, channels: Sequence[ChannelNoise], covariances: Sequence[NoiseCovariance] = ()) -> None:
        self._channels = channels
        self._covariances = covariances
        self.can_vanish = np.array([noise.log_unit > 0 or not noise.absolute for noise in channels])
        for covariance in covariances:
            self.can_vanish[covariance.channels] = [channels[index].log_unit > 0 for index in covariance.channels]

    def likelihood(self, readings: Readings, prediction: Prediction) -> Gaussian:
        errors, groups, _ = self._errors(readings, None)
        return Gaussian(Weights(errors.sd_at(prediction), groups))

    def likelihood_of_data(self, table: DataTable, *, has_priors: bool) -> tuple[Gaussian, list[str]]:
        readings = table.readings
        errors, groups, uneven = self._errors(readings, table.lines)
        in_file = ~np.isnan(table.sd)
        in_spec = np.array([noise.stated for noise in self._channels])[readings.channel]
        warnings = data_warnings(table, in_spec, uneven)

        size = np.abs(table.untransformed)
        means = readings.channel_means(size)
        size = np.maximum(size, _LEAST_SHARE * np.where(means, means, 1))
        sd = np.where(in_file, table.sd, errors.sd(size, readings.channel_means(size)))
        estimated = ~in_spec & ~in_file
        if estimated.any() and (has_priors or not estimated.all()):
            of_their_channels = np.isin(readings.channel, readings.channel[estimated])
            sd[estimated] = _FIRST_NOISE * _spread(table.value[of_their_channels])
        return Gaussian(Weights(sd, groups), errors, errors.is_relative & ~in_file, estimated), warnings

    def unstated(self) -> "GaussianNoise":
        return GaussianNoise([ChannelNoise.unstated(noise.log_unit) for noise in self._channels])

    def calibrated(self, readings: Readings, weights: Weights) -> "GaussianNoise":
        channels = list(self._channels)
        for index, noise in enumerate(channels):
            if not noise.stated:
                channels[index] = replace(noise, absolute=typical_sd(readings, weights, index))
        return GaussianNoise(channels, self._covariances)

    def _errors(self, readings: Readings, lines: Ints | None) -> tuple[ErrorModel, tuple[Correlated, ...], list[str]]:
        """The sd's terms, the correlated rows, and the observables whose replicates had to be paired by order."""
        terms = np.array([[noise.absolute, noise.relative, noise.relative_to_mean] for noise in self._channels], float)
        absolute, relative, relative_to_mean = (column[readings.channel] for column in terms.T)
        log_units = np.array([noise.log_unit for noise in self._channels])[readings.channel]
        groups: list[Correlated] = []
        uneven = []
        for covariance in self._covariances:
            correlation = correlate(covariance, readings, lines)
            absolute[correlation.rows] = correlation.sd
            groups += correlation.groups
            if correlation.paired_by_order:
                uneven.append(covariance.observable)
        return ErrorModel(readings, absolute, relative, relative_to_mean, log_units), tuple(groups), uneven


def data_warnings(table: DataTable, in_spec: Bools, uneven: Sequence[str]) -> list[str]:
    """`in_spec` marks the rows whose noise the spec states. `uneven` names observables that were paired by order."""
    warnings = [
        f"{table.file}: at some times the entries of '{name}' are repeated unequally often, so its covariance "
        f"ties together the first reading of each, then the second. Order the rows to match."
        for name in uneven
    ]
    if np.any(~np.isnan(table.sd) & in_spec):
        warnings.append(f"{table.file}: its sd column takes the place of the spec's noise, in the rows that have one.")
    return warnings


def typical_sd(readings: Readings, weights: Weights, channel: int) -> float:
    """What a channel with no stated noise is expected to have: the median sd of its data, or else of all the data."""
    sd = weights.sd[readings.channel == channel]
    return float(np.median(sd if len(sd) else weights.sd))


def _spread(values: Floats) -> float:
    """Their standard deviation; if they are all equal, their size; and 1 if they are all zero."""
    return float(values.std() or np.abs(values).max() or 1)
