"""The cost whose minimum is the fixed point of reweighting, where the noise grows with the prediction."""

from dataclasses import replace

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.interfaces import Prediction
from fsmcli.probability.likelihood import Likelihood
from fsmcli.probability.weights import Weights


class QuasiLikelihood(Likelihood):
    """The quasi-likelihood of Wedderburn (1974) for the variance V(h) = floor² + (relative · h)².

    Its negative log is ∫ (h − z) / V(h) dh, so that its score is (z − h) / V(h). Rows with `relative` = 0 are Gaussian,
    and only they may be correlated.
    """

    def __init__(self, floor: Weights, relative: Floats, near: Floats) -> None:
        """`near` holds predictions, (N,). With no floor, the cost exists only on their side of zero."""
        super().__init__(len(relative))
        self._floor = floor
        self._relative = relative
        self._near = near
        self._varies = relative > 0
        self._constant = replace(floor, sd=np.where(self._varies, 0.0, floor.sd))

    def negative_log(self, observed: Floats, prediction: Prediction) -> float:
        residual = self._constant.whiten(observed - prediction.values)
        rows = self._varies
        value = observed[rows]
        floor = self._floor.sd[rows]
        near = self._near[rows]
        # The integral starts at z, unless a pole of 1 / V lies between z and the predictions.
        start = np.where((floor > 0) | (value * near > 0), value, near)
        integrals = _integral(value, start, prediction.values[rows], floor, self._relative[rows])
        return float(residual @ residual / 2 + integrals.sum())

    def weights(self, prediction: Prediction) -> Weights:
        return replace(self._floor, sd=np.hypot(self._floor.sd, self._relative * prediction.values))

    def sample(self, prediction: Prediction, generator: np.random.Generator) -> Floats:
        return prediction.values + self.weights(prediction).colour(generator.standard_normal(len(self._relative)))

    def take(self, rows: Bools) -> "QuasiLikelihood":
        return QuasiLikelihood(Weights(self._floor.sd[rows]), self._relative[rows], self._near[rows])


def _integral(observed: Floats, start: Floats, end: Floats, floor: Floats, relative: Floats) -> Floats:
    """∫ (h − z) / V(h) dh from `start` to `end`, in a form that keeps its digits when they are close."""
    distance = end - start
    start_variance = floor**2 + (relative * start) ** 2
    end_variance = floor**2 + (relative * end) ** 2
    product = floor**2 + relative**2 * start * end
    growth = relative**2 * distance * (start + end) / start_variance
    with np.errstate(divide="ignore", invalid="ignore"):
        log_ratio = np.where(growth > -0.5, np.log1p(growth), np.log(end_variance / start_variance))
        angle = np.arctan2(floor * relative * distance, product)
        integral_of_precision = np.where(floor > 0, angle / (floor * relative), distance / product)
        integrals = log_ratio / (2 * relative**2) - observed * integral_of_precision
    return np.where((floor > 0) | (product > 0), integrals, np.inf)
