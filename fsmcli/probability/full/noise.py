"""The noise of a model's channels, where a fit maximises the full likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Companions, Condition, Prediction, Readings
from fsmcli.logarithms import transformed
from fsmcli.probability.correlation import NoiseCovariance, correlate
from fsmcli.probability.families.family import MEAN, PARAMETERS, SCALE
from fsmcli.probability.full.channel import ChannelDistribution
from fsmcli.probability.full.correlated import CorrelatedNormal
from fsmcli.probability.full.fixed_covariance import FixedCovariance
from fsmcli.probability.full.independent import Independent
from fsmcli.probability.full.likelihood import FullLikelihood, ReadingFacts
from fsmcli.probability.full.parameters import NoiseParameters
from fsmcli.probability.full.part import Part
from fsmcli.probability.gaussian import data_warnings, typical_sd
from fsmcli.probability.likelihood import DataTable, NoiseModel
from fsmcli.probability.series import CorrelatedChannels, SeriesLayout
from fsmcli.probability.weights import Correlated, Weights


class FullNoise(NoiseModel):
    """A distribution for each channel. Readings are independent, except under a covariance or in a series."""

    def __init__(
        self,
        channels: Sequence[ChannelDistribution],
        conditions: Sequence[Condition],
        covariances: Sequence[NoiseCovariance] = (),
        correlated: CorrelatedChannels | None = None,
    ) -> None:
        self._correlated = correlated
        self._channels = tuple(channels)
        self._conditions = conditions
        self._covariances = covariances
        self.can_vanish = np.array([channel.can_vanish for channel in channels])
        limits = np.array([channel.limits for channel in channels]).T
        self.limits = limits if np.isfinite(limits).any() else None
        self.parameters = _varying_parameters(channels)
        self._stated = np.ones((max(PARAMETERS, *(1 + len(each.values) for each in channels)), len(channels)))
        """The constants in each channel's θ, and NaN where the model gives the value."""
        self._stated[MEAN] = np.nan
        for index, channel in enumerate(channels):
            constants = [np.nan if isinstance(value, str) else value for value in channel.values]
            self._stated[SCALE : SCALE + len(constants), index] = constants
        self._log_units = np.array([channel.log_unit for channel in channels])

    def likelihood(self, readings: Readings, prediction: Prediction) -> FullLikelihood:
        likelihood, _ = self._likelihood(readings, self._limits(readings), np.full(len(readings), np.nan), None)
        likelihood.require_noise(prediction)
        return likelihood

    def likelihood_of_data(self, table: DataTable, *, has_priors: bool) -> tuple[FullLikelihood, list[str]]:
        readings = table.readings
        limits = self._limits(readings)
        if table.limits is not None:
            limits = table.limits
        likelihood, uneven = self._likelihood(readings, limits, table.sd, table.lines)
        in_spec = np.array([channel.is_stated for channel in self._channels])[readings.channel]
        unstated = ~in_spec & np.isnan(table.sd)
        if unstated.any():
            likelihood = likelihood.sharing_scale(unstated, table.value)
        return likelihood, [*data_warnings(table, in_spec, uneven), *self._replicate_warnings(table)]

    def calibrated(self, readings: Readings, weights: Weights) -> "FullNoise":
        channels = list(self._channels)
        for index, channel in enumerate(channels):
            if not channel.is_stated:
                channels[index] = replace(channel, values=(typical_sd(readings, weights, index), *channel.values[1:]))
        return FullNoise(channels, self._conditions, self._covariances, self._correlated)

    def _replicate_warnings(self, table: DataTable) -> list[str]:
        if self._correlated is None:
            return []
        uneven = SeriesLayout.of(self._correlated, table.readings).uneven_channels()
        return [
            f"{table.file}: some readings of '{name}' are repeated at one time and place more often than others. Its "
            f"correlated noise ties together the first reading of each, then the second. If the replicates are "
            f"separate runs, label them in a condition column. If they share their noise, give their mean."
            for name in dict.fromkeys(self._channels[channel].observable for channel in uneven)
        ]

    def _limits(self, readings: Readings) -> Floats:
        """(2, N): those of each reading's channel, as they are compared."""
        limits = np.array([channel.limits for channel in self._channels]).T
        lower = np.nan_to_num(transformed(limits[0], self._log_units), nan=-np.inf, neginf=-np.inf)
        return np.array([lower, transformed(limits[1], self._log_units)])[:, readings.channel]

    def _likelihood(
        self, readings: Readings, limits: Floats, own_sd: Floats, lines: Ints | None
    ) -> tuple[FullLikelihood, list[str]]:
        """It also names the observables whose replicates had to be paired by their order."""
        channel = readings.channel
        has_own_sd = ~np.isnan(own_sd)
        stated = self._stated[:, channel]
        stated[SCALE, has_own_sd] = own_sd[has_own_sd]
        relative = np.where(has_own_sd, 0, np.array([each.relative for each in self._channels])[channel])
        units = self._log_units[channel]
        floor = np.divide(relative, units, out=np.zeros(len(units)), where=units > 0)
        is_count = np.array([each.family.is_discrete for each in self._channels])[channel]
        lower, upper = limits

        parts: list[tuple[Ints, Part]] = []
        groups: list[Correlated] = []
        uneven = []
        is_independent = np.ones(len(readings), dtype=bool)
        for covariance in self._covariances:
            correlation = correlate(covariance, readings, lines)
            rows = correlation.rows
            stated[SCALE, rows] = np.where(has_own_sd[rows], own_sd[rows], correlation.sd)
            is_independent[rows] = False
            groups += correlation.groups
            if correlation.paired_by_order:
                uneven.append(covariance.observable)
        if not is_independent.all():
            rows = np.flatnonzero(~is_independent)
            own_groups = tuple((np.searchsorted(rows, members), factor) for members, factor in groups)
            parts.append((rows, FixedCovariance(Weights(stated[SCALE, rows], own_groups))))
        if self._correlated is not None and len(layout := SeriesLayout.of(self._correlated, readings)):
            varying = reduce(or_, [each.varying for each in self._channels])
            if varying.sd and has_own_sd[layout.rows].any():
                varying = replace(varying, sd_shape=True)
            parts.append((layout.rows, CorrelatedNormal(layout, varying)))
            is_independent[layout.rows] = False
        for kind, family in {type(each.family): each.family for each in self._channels}.items():
            is_of_kind = np.array([type(each.family) is kind for each in self._channels])
            rows = np.flatnonzero(is_independent & is_of_kind[channel])
            if len(rows):
                parts.append((rows, Independent(family.rounded(), lower[rows], upper[rows])))

        count = self.rows_per_reading
        parameters = NoiseParameters(count, stated, np.where(units > 0, 0, relative), floor, is_count, lower)
        sharing = Weights(np.ones(len(readings)), tuple(groups))
        facts = ReadingFacts(readings, self._channels, self._conditions, upper, sharing)
        return FullLikelihood(facts, tuple(parts), parameters), uneven


def _varying_parameters(channels: Sequence[ChannelDistribution]) -> tuple[Companions, ...]:
    """Up to the last parameter that is not a constant in every channel, the expressions for it."""
    count = int(any(not channel.is_stated or (channel.relative and not channel.log_unit) for channel in channels))
    expressions: dict[int, dict[str, tuple[str, str]]] = {}
    for channel in channels:
        for index, (key, value) in enumerate(zip(channel.keys, channel.values, strict=True)):
            if isinstance(value, str):
                expressions.setdefault(index, {})[channel.observable] = (key, value)
                count = max(count, index + 1)
    if any(channel.varying.at_all for channel in channels):
        # The information of a series has that many rows for each reading, whichever of its parameters vary.
        count = max(count, *(len(channel.keys) for channel in channels))
    return tuple(expressions.get(index, {}) for index in range(count))
