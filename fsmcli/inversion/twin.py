"""Identical-twin experiments: observations that are drawn from a known truth."""

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.interfaces import ForwardModel, Readings
from fsmcli.logarithms import untransformed
from fsmcli.probability.likelihood import DataTable, NoiseModel, Observations


class Twin:
    """The true system at some readings, and its noise."""

    def __init__(self, system: ForwardModel, truth: Floats, noise: NoiseModel, readings: Readings) -> None:
        self._readings = readings
        self._log_units = system.log_units[readings.channel]
        self._prediction = noise.select(system, readings).predict(truth)
        self._likelihood = noise.likelihood(readings, self._prediction)
        usable = self._likelihood.usable(self._prediction)
        if not usable.all():
            row = int(np.argmin(usable))
            name = system.channels[readings.channel[row]].observable
            cause = f"the true '{name}' is 0 at t = {readings.time[row]:g}, so its noise would be 0"
            raise bad_input(f"observe.{name}.noise", cause, "Add an absolute part, as in {relative: 0.1, sd: 0.01}.")

    def draw(self, generator: np.random.Generator) -> Observations:
        """One draw of the observations, with the likelihood that they were drawn from."""
        return Observations(self._readings, self._likelihood.sample(self._prediction, generator), self._likelihood)

    def as_measured(self, drawn: Observations, noise: NoiseModel, *, has_priors: bool) -> Observations:
        """A draw as a user would have it who read it from a file, and knew of its noise only what `noise` says."""
        measured = untransformed(drawn.value, self._log_units)
        no_sd = np.full(len(drawn.value), np.nan)
        table = DataTable("the twin", self._readings, measured, drawn.value, no_sd, lines=None)
        likelihood, _ = noise.likelihood_of_data(table, has_priors=has_priors)
        return Observations(self._readings, drawn.value, likelihood)
