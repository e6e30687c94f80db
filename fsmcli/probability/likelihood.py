"""What a fit and a design need to know of the noise, whatever its distribution."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.interfaces import Prediction, Readings
from fsmcli.probability.weights import Weights

_ROUND_OFF = 1e-13


class Likelihood(ABC):
    """The density p(z | h) of N observed values z, given their predictions h.

    A fit uses it by Fisher scoring (Nelder and Wedderburn, 1972): each step is a weighted least-squares step, with
    the `weights` W at the current prediction and a `residual` r for which Wᵀ r is the score. A design needs only W,
    as the Fisher information about the control is (W S)ᵀ (W S).

    A subclass implements the four abstract methods. The defaults of the others suit an exponential family with the
    mean h and no parameter of its own. Any other family must also override `residual`, and have a smooth negative log.
    """

    is_quadratic = False
    """Whether the negative log is quadratic in h, so that the weights are the same at every prediction."""

    def __init__(self, size: int) -> None:
        self.follows_prediction: Bools = np.zeros(size, dtype=bool)
        """The rows whose noise is held during a descent, and then brought up to date by `reweighted`."""
        self.estimated: Bools = np.zeros(size, dtype=bool)
        """The rows with no stated noise. They share one sd, which the residuals give to `with_common_sd`."""
        self.is_set_aside = False
        """Whether that sd could not be estimated, and was made large so that those rows overrule no others."""

    @abstractmethod
    def negative_log(self, observed: Floats, prediction: Prediction) -> float:
        """−log p(z | h), less its value at h = z. That is half the deviance, and for Gaussian noise half of χ²."""

    @abstractmethod
    def weights(self, prediction: Prediction) -> Weights:
        """The root W of the Fisher information about h."""

    @abstractmethod
    def sample(self, prediction: Prediction, generator: np.random.Generator) -> Floats:
        """One draw of z, (N,)."""

    @abstractmethod
    def take(self, rows: Bools) -> "Likelihood":
        """The likelihood of some of the readings, for a rough fit. It may ignore their correlation."""

    def residual(self, observed: Floats, prediction: Prediction) -> Floats:
        """The working residual r, (N,). By default it is Pearson's, W (z − h)."""
        return self.weights(prediction).whiten(observed - prediction.values)

    def score(self, observed: Floats, prediction: Prediction) -> Floats:
        """∂ log p / ∂h, (N,)."""
        return self.weights(prediction).whiten_transpose(self.residual(observed, prediction))

    def usable(self, prediction: Prediction) -> Bools:
        """Which readings could be made. One whose noise would be zero, for example, could not."""
        return self.weights(prediction).usable

    def log_normaliser(self) -> float:
        """What `negative_log` leaves out, up to a constant that `reweighted` and `with_common_sd` do not change."""
        return 0.0

    def reweighted(self, prediction: Prediction) -> "Likelihood":
        """The likelihood for the next round of iteratively reweighted least squares."""
        return self

    def following(self, prediction: Prediction) -> "Likelihood":
        """One whose weights move during a descent near this prediction, towards where the rounds would end."""
        return self

    def with_sd(self, sd: Floats) -> "Likelihood":
        """The likelihood with these standard deviations, which are new only in rows that follow or are estimated."""
        return self

    def with_common_sd(self, sd: float) -> "Likelihood":
        """The likelihood with this sd in the `estimated` rows."""
        return self

    def set_aside(self, sd: float) -> "Likelihood":
        """The likelihood with this sd in the `estimated` rows for good, although it is not an estimate."""
        likelihood = copy(self.with_common_sd(sd))
        likelihood.is_set_aside = True
        return likelihood

    def rise(self, observed: Floats, best: Prediction, other: Prediction) -> float:
        """How much less likely the data are under `other` than under `best`, as a difference of negative logs."""
        return self.negative_log(observed, other) - self.negative_log(observed, best)


@dataclass(frozen=True, eq=False)
class Observations:
    """Values that were observed at N readings, and their likelihood."""

    readings: Readings
    value: Floats
    """(N,), as the model predicts it: the logarithm, with `transform: log`."""
    likelihood: Likelihood

    def take(self, rows: Bools) -> "Observations":
        return Observations(self.readings.take(rows), self.value[rows], self.likelihood.take(rows))

    def total_sum_of_squares(self, weights: Weights) -> float:
        """What a model has to explain: χ² of the model that has one constant for each channel, under these weights."""
        channel = self.readings.channel
        precision = np.bincount(channel, weights.precision()).astype(float)
        precision[precision == 0] = 1
        means = np.bincount(channel, weights.precision() * self.value) / precision
        if weights.groups:
            means = self._generalised_means(weights, means, precision)
        return float(np.sum(weights.whiten(self.value - means[channel]) ** 2))

    def _generalised_means(self, weights: Weights, start: Floats, precision: Floats) -> Floats:
        """The channels' means by generalised least squares, as their noise is correlated."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        channel = self.readings.channel
        scale = 1 / np.sqrt(precision)
        design = LinearOperator(
            (len(channel), len(start)),
            matvec=lambda means: weights.whiten((scale * means)[channel]),
            rmatvec=lambda residual: scale * np.bincount(channel, weights.whiten_transpose(residual)),
        )
        correction = lsqr(design, weights.whiten(self.value - start[channel]), atol=_ROUND_OFF, btol=_ROUND_OFF)[0]
        return np.asarray(start + scale * correction)


@dataclass(frozen=True, eq=False)
class DataTable:
    """Measurements as a user's file gives them."""

    file: str
    readings: Readings
    untransformed: Floats
    """(N,): the values before any logarithm."""
    value: Floats
    """(N,): the values as the model predicts them."""
    sd: Floats
    """(N,): the file's own standard deviations, and NaN where it has none."""
    lines: Ints | None
    """(N,): the line of each reading in a wide table, where a line holds what was measured together."""


class NoiseModel(ABC):
    """The noise of a model's channels. It gives the likelihood of any readings of them."""

    can_vanish: Bools
    """For each channel, whether its noise shrinks to nothing with its value, so that some readings are unusable."""

    @abstractmethod
    def likelihood(self, readings: Readings, prediction: Prediction) -> Likelihood:
        """The likelihood of readings that are planned or simulated, where the system is as in `prediction`."""

    @abstractmethod
    def likelihood_of_data(self, table: DataTable, *, has_priors: bool) -> tuple[Likelihood, list[str]]:
        """The likelihood with which a fit to measurements starts, and any warnings."""

    def unstated(self) -> "NoiseModel":
        """The noise as a user would have it who does not know its size. By default its size needs no stating."""
        return self

    def calibrated(self, readings: Readings, weights: Weights) -> "NoiseModel":
        """The noise to expect next, after a fit to these readings has ended with these weights."""
        return self
