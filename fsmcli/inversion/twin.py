"""Identical-twin experiments: observations that are drawn from a known truth."""

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.interfaces import ForwardModel, Readings
from fsmcli.probability.likelihood import NoiseModel, Observations


class Twin:
    """The true system at some readings, and its noise. A fit to its draws is told the size of that noise."""

    def __init__(self, system: ForwardModel, truth: Floats, noise: NoiseModel, readings: Readings) -> None:
        self._readings = readings
        self._prediction = system.select(readings).predict(truth)
        self._likelihood = noise.likelihood(readings, self._prediction)
        usable = self._likelihood.usable(self._prediction)
        if not usable.all():
            row = int(np.argmin(usable))
            name = system.channels[readings.channel[row]].observable
            cause = f"the true '{name}' is 0 at t = {readings.time[row]:g}, so its noise would be 0"
            raise bad_input(f"observe.{name}.noise", cause, "Add an absolute part, as in {relative: 0.1, sd: 0.01}.")

    def draw(self, generator: np.random.Generator) -> Observations:
        """One draw of the observations."""
        return Observations(self._readings, self._likelihood.sample(self._prediction, generator), self._likelihood)
