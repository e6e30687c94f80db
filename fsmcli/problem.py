"""The one object that stands between a model and the methods."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fsmcli.hints import Floats, Progress, no_progress
from fsmcli.interfaces import Controls, ForwardModel, Linearization, Prediction, Readings
from fsmcli.linear.information import Information
from fsmcli.linear.jacobian import WhitenedJacobian
from fsmcli.linear.spectrum import decompose
from fsmcli.probability.likelihood import NoiseModel, Observations
from fsmcli.probability.prior import Prior
from fsmcli.probability.weights import Weights

# A value that has fallen to this share of its peak is the solver's round-off, and so is its logarithm.
_ROUND_OFF = 1e-14


@dataclass(frozen=True, eq=False)
class InverseProblem:
    """A forward model h, the prior of its control c, the noise of its readings, and the data z that are in hand.

    The posterior is p(c | z) ∝ p(z | h(c)) p(c) (Tarantola, 2005). A fit finds its mode, and a design asks what
    further readings would add to it. Both work on the whitened Jacobian A = W S ∂c/∂v, (N, p), which is built here.
    To change a part, make another problem with `dataclasses.replace`.
    """

    model: ForwardModel
    prior: Prior
    noise: NoiseModel
    control: Floats
    """The best guess so far, at which a design linearises the model."""
    data: Observations | None = None
    matrix_free: bool | None = None
    """Whether Jacobians are only applied, and never formed. None decides by their size."""

    @property
    def controls(self) -> Controls:
        return self.model.controls

    def jacobian(self, linearization: Linearization, weights: Weights, control: Floats) -> WhitenedJacobian:
        """The whitened Jacobian of readings that were linearised at `control`."""
        return WhitenedJacobian(linearization, weights, self.prior, control, self.matrix_free)

    def planned_jacobian(self, readings: Readings, control: Floats) -> WhitenedJacobian:
        """The whitened Jacobian of the data in hand, if there are any, followed by readings that are planned."""
        predictor = self.model.select(readings)
        weights = self.planned_weights(readings, predictor.predict(control))
        if self.data is not None:
            predictor = self.model.select(self.data.readings.join(readings))
            weights = self.data_weights.join(weights)
        return self.jacobian(predictor.linearize(control), weights, control)

    def information(
        self, jacobian: WhitenedJacobian, *, truncate: float | None = None, progress: Progress = no_progress
    ) -> Information:
        """The Fisher information of a Jacobian's readings, and the posterior covariance that follows from it."""
        spectrum = decompose(jacobian, self.model.accuracy, truncate=truncate, progress=progress)
        return Information(jacobian, spectrum, self.model.accuracy, truncate is not None)

    @cached_property
    def data_weights(self) -> Weights:
        """The weights of the data in hand, at the best guess."""
        assert self.data is not None
        prediction = self.model.select(self.data.readings).predict(self.control)
        return self.data.likelihood.weights(prediction)

    def planned_weights(self, readings: Readings, prediction: Prediction) -> Weights:
        """The weights of readings that are yet to be made. Those that could not be made get the weight 0.

        This is the one rule for usable readings, in designs, sweeps and studies: the noise must not be zero, and a
        logarithm must be of more than round-off. Noise that is not stated is expected to be that of the data in hand.
        """
        noise = self.noise
        if self.data is not None:
            noise = noise.calibrated(self.data.readings, self.data_weights)
        weights = noise.likelihood(readings, prediction).weights(prediction)
        logs = self.model.logs[readings.channel]
        if not logs.any():
            return weights
        sizes = np.exp(np.where(logs, prediction.values, 0))
        is_resolved = share_of_peak(readings, sizes) > _ROUND_OFF
        return replace(weights, sd=np.where(logs & ~is_resolved, 0, weights.sd))


def share_of_peak(readings: Readings, sizes: Floats) -> Floats:
    """Each reading's size over its channel's largest so far, since growth from very little is well resolved."""
    shares = np.nan_to_num(sizes)
    for channel in np.unique(readings.channel):
        rows = np.flatnonzero(readings.channel == channel)
        times, time_index = np.unique(readings.time[rows], return_inverse=True)
        largest = np.zeros(len(times))
        np.maximum.at(largest, time_index, shares[rows])
        peaks = np.maximum.accumulate(largest)
        shares[rows] /= np.maximum(peaks[time_index], np.finfo(float).tiny)
    return shares
