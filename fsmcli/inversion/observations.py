"""Observed values, and the weights that a fit gives them."""

from dataclasses import dataclass, replace

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Bools, Floats
from fsmcli.interfaces import Channel, Predictor, Readings, Weights


@dataclass(frozen=True, eq=False)
class Observations:
    readings: Readings
    value: Floats
    """As the view predicts it: the logarithm, with `transform: log`."""
    noise: Weights
    """To start from; after a fit, the weights that it ended with."""
    follows: Bools
    """Rows whose noise is relative to the prediction."""
    estimated: Bools
    """Rows with no stated noise, which share one sd that the residuals give."""
    channels: tuple[Channel, ...]

    def spread(self, noise: Weights) -> float:
        """The weighted sum of squares about each channel's mean: what a model has to explain."""
        return float(np.sum(noise.whiten(self.value - self.readings.channel_means(self.value)) ** 2))

    def noise_at(self, predictor: Predictor, control: Floats, noise: Weights) -> Weights:
        """`noise`, with the rows that follow the prediction brought up to date."""
        if not self.follows.any():
            return noise
        sd = np.where(self.follows, predictor.noise(control).sd, noise.sd)
        if not sd.all():
            row = int(np.argmin(sd))
            name = self.channels[self.readings.channel[row]].observable
            cause = f"'{name}' is predicted to be 0 at t = {self.readings.time[row]:g}, so its relative noise is 0"
            raise bad_input(f"observe.{name}.noise", cause, "Add an absolute part, as in {relative: 0.1, sd: 0.01}.")
        return replace(noise, sd=sd)
