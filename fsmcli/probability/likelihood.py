"""What a fit and a design need to know of the noise, whatever its distribution."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.interfaces import Companions, ForwardModel, Prediction, Predictor, Readings
from fsmcli.logarithms import log_jacobian
from fsmcli.probability.weights import Weights

_ROUND_OFF = 1e-13


class Likelihood(ABC):
    """The density p(z | h) of N observed values z, given their predictions h.

    A fit uses it by Fisher scoring (Nelder and Wedderburn, 1972): each step is a weighted least-squares step, with
    the `weights` W at the current prediction and a `residual` r for which Wᵀ r is the score. A design needs only W,
    as the Fisher information about the control is (W S)ᵀ (W S).

    A subclass implements the four abstract methods. The defaults of the others suit an exponential family with the
    mean h and no parameter of its own. `FullLikelihood` serves any other.
    """

    is_quadratic = False
    """Whether the negative log is quadratic in h, so that the weights are the same at every prediction."""
    is_full = False
    """Whether the noise may have parameters of its own, which a prediction then holds after its N values."""

    def __init__(self, size: int) -> None:
        self.follows_prediction: Bools = np.zeros(size, dtype=bool)
        """The rows whose noise is held during a descent, and then brought up to date by `reweighted`."""
        self.estimated: Bools = np.zeros(size, dtype=bool)
        """The rows with no stated noise. They share one sd, which the residuals give to `with_common_sd`."""
        self.is_set_aside = False
        """Whether that sd could not be estimated, and was made large so that those rows overrule no others."""

    @property
    def shares_scale(self) -> Bools:
        """The rows that have one sd in common, which the fit estimates although it is no control."""
        return self.estimated

    @property
    def has_fitted_noise(self) -> Bools:
        """The rows whose noise adapts to their residuals, so that the size of those says nothing of the fit."""
        return self.estimated

    @property
    def is_count(self) -> Bools:
        """The rows that are counts."""
        return np.zeros_like(self.estimated)

    @property
    def has_kink(self) -> Bools:
        """The rows whose density has a kink at the prediction."""
        return np.zeros_like(self.estimated)

    @abstractmethod
    def negative_log(self, observed: Floats, prediction: Prediction) -> float:
        """−log p(z | h) up to a constant. Unless the likelihood `is_full`, it is the `misfit`."""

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

    def scoring(self, observed: Floats, prediction: Prediction, *, expected: bool = False) -> tuple[Weights, Floats]:
        """W and r for a step. Unless the `expected` information is asked for, WᵀW may be any curvature that serves."""
        return self.weights(prediction), self.residual(observed, prediction)

    def misfit(self, observed: Floats, prediction: Prediction) -> float:
        """−log p(z | h), less its value at h = z. That is half the deviance, and for Gaussian noise half of χ²."""
        return self.negative_log(observed, prediction)

    def log_density(self, observed: Floats, prediction: Prediction) -> float:
        """log p(z | h) with all its constants. It is NaN where it does not exist, or is not known."""
        return np.nan

    def standardised(self, observed: Floats, prediction: Prediction) -> Floats:
        """Residuals, (N,), that are independent and standard normal if the prediction is true."""
        return self.residual(observed, prediction)

    def censoring(self, observed: Floats) -> Floats:
        """(N,): −1 for a value that is only known to be below its limit, 1 for one above it, and otherwise 0."""
        return np.zeros(len(observed))

    def score_changes(self, observed: Floats, prediction: Prediction, changes: Floats) -> tuple[Floats, Floats]:
        """The derivatives of ∂ log p / ∂h and of ∂ log p / ∂z along each column of changes of h, if it `is_full`."""
        raise NotImplementedError

    def require_noise(self, prediction: Prediction, observed: Floats | None = None) -> None:
        """Raise `InputError` if the noise is negative at this prediction, or is zero where a value was `observed`."""
        return

    def held(self, prediction: Prediction) -> "Likelihood":
        """The likelihood whose own parameters keep the values that they have at this prediction."""
        return self

    def rounding(self, observed: Floats, prediction: Prediction) -> float:
        """By how much the true negative log exceeds the one that a descent minimises."""
        return 0.0

    def rounded(self) -> "Likelihood":
        """The likelihood whose kinks are rounded as widely as at the start of a fit."""
        return self

    def sharpened(self, observed: Floats, prediction: Prediction) -> "Likelihood":
        """The likelihood whose kinks are rounded less, for a descent from this prediction."""
        return self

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
    """(N,), as the model predicts it: the logarithm, with a `transform`."""
    likelihood: Likelihood

    def take(self, rows: Bools) -> "Observations":
        return Observations(self.readings.take(rows), self.value[rows], self.likelihood.take(rows))

    def log_likelihood(self, model: ForwardModel, prediction: Prediction) -> float:
        """The log density of the values as they were measured, before any logarithm. It is NaN if there is none."""
        is_measured = self.likelihood.censoring(self.value) == 0
        of_logarithms = log_jacobian(self.value, is_measured * model.log_units[self.readings.channel])
        return self.likelihood.log_density(self.value, prediction) + of_logarithms

    def deviations(self, prediction: Prediction) -> Floats:
        """z − h, (N,). A censored reading has its limit for z, and 0 if the prediction is beyond that limit too."""
        deviations = self.value - prediction.values[: len(self.value)]
        censoring = self.likelihood.censoring(self.value)
        return np.where((censoring == 0) | (censoring * deviations > 0), deviations, 0)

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
    limits: Floats | None = None
    """(2, N): the lower and the upper limit of each `value`, if any has one. A value beyond them is censored."""


class NoiseModel(ABC):
    """The noise of a model's channels. It gives the likelihood of any readings of them."""

    can_vanish: Bools
    """For each channel, whether its noise shrinks to nothing with its value, so that some readings are unusable."""
    limits: Floats | None = None
    """(2, channels): the lower and the upper limits of detection, before any logarithm, if there are any."""
    parameters: tuple[Companions, ...] = ()
    """The expressions of the noise that the model must evaluate for each reading."""

    @property
    def rows_per_reading(self) -> int:
        """In a whitened Jacobian."""
        return 1 + len(self.parameters)

    def select(self, model: ForwardModel, readings: Readings) -> Predictor:
        """Prepare a model for the predictions that a likelihood needs: the N values, and N for each parameter."""
        if not self.parameters:
            return model.select(readings)
        copies, rows = np.divmod(np.arange(self.rows_per_reading * len(readings)), len(readings))
        accompanied = replace(readings.take(rows), channel=readings.channel[rows] + copies * len(model.channels))
        return model.with_companions(self.parameters).select(accompanied)

    def scan(self, model: ForwardModel, control: Floats, times: Floats, directions: Floats) -> Iterator[Floats]:
        """`ForwardModel.scan`, in which the m outputs are followed by m for each parameter."""
        if not self.parameters:
            return model.scan(control, times, directions)
        accompanied = model.with_companions(self.parameters)
        order = np.argsort(accompanied.outputs.channel // len(model.channels), kind="stable")
        return (piece[:, order] for piece in accompanied.scan(control, times, directions))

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
