"""The readings of a pair of times whose noise is correlated in time or in space."""

from dataclasses import dataclass, replace

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Readings
from fsmcli.probability.full.correlated import SeriesFactors
from fsmcli.probability.full.joint_weights import JointWeights
from fsmcli.probability.series import Series, SeriesLayout
from fsmcli.probability.series_information import Varying


@dataclass(frozen=True, eq=False)
class PairRoot:
    """The whitening of the usable readings of some pairs, each pair on its own."""

    factors: SeriesFactors
    inverse_sd: Floats
    """(pairs, 2 s)."""

    def by_observed(self, residuals: Floats) -> Floats:
        """(∂r/∂z)ᵀ @ residuals, (pairs, rows, k) → (pairs, 2 s, k)."""
        pairs, readings = self.inverse_sd.shape
        rows = self.factors.series.layout.rows
        result = np.zeros((pairs * readings, residuals.shape[2]))
        if len(rows):
            result[rows] = self.factors.root.solve_transpose(residuals[:, :readings].reshape(result.shape)[rows])
        return np.asarray(result.reshape(pairs, readings, -1) * self.inverse_sd[:, :, None])


@dataclass(frozen=True, eq=False)
class SeriesPairs:
    """The s outputs that belong to series, at each of T times.

    Where both times of a pair are one, an output that is correlated in time is read once: it would have the same noise.
    """

    outputs: Ints
    """(s,): which of the m outputs they are."""
    series: Series
    """Of all T s readings, time by time."""
    inverse_sd: Floats
    """(T, s). It is 0 where a reading is not usable."""
    factors: Floats
    """(T, s, 1 or 4, K): from the changes of the model's values for a reading to its `series_changes`."""
    varying: Varying

    @classmethod
    def of(cls, weights: JointWeights, readings: Readings, times: int) -> "SeriesPairs":
        """`readings` are all the outputs at each time."""
        assert weights.series is not None
        order = np.argsort(weights.series.layout.rows)
        rows = weights.series.layout.rows[order].reshape(times, -1)
        units = np.repeat(np.eye(weights.rows // len(readings)), len(readings), axis=0)
        factors = weights.series_changes(units)[order]
        inverse_sd = np.divide(1, weights.sd[rows], out=np.zeros(rows.shape), where=weights.usable[rows])
        series = weights.series.take(order)
        return cls(rows[0], series, inverse_sd, factors.reshape(*rows.shape, *factors.shape[1:]), weights.varying)

    def changes(self, times: slice, sensitivities: Floats) -> Floats:
        """From the model's sensitivities at some times, (some times, K, m, k), to (some times, s, 1 or 4, k)."""
        return np.asarray(self.factors[times] @ sensitivities[:, :, self.outputs].swapaxes(1, 2))

    def whiten(self, changes: Floats, first: Ints, second: Ints) -> tuple[Floats, PairRoot]:
        """From the `changes` at all times, the rows of some pairs, (pairs, rows, k). The first 2 s are the means'."""
        size = len(self.outputs)
        times = np.column_stack([first, second])
        source = (times[:, :, None] * size + np.arange(size)).ravel()
        readings = self.series.layout.readings.take(source)
        channels = self.series.layout.channels
        inverse_sd = self.inverse_sd[times]
        inverse_sd[first == second, 1] *= ~channels.in_time[readings.channel[:size]]
        pair = np.repeat(np.arange(len(first)), 2 * size)
        apart = replace(readings, condition=readings.condition * len(first) + pair)
        kept = np.flatnonzero(inverse_sd)
        layout = SeriesLayout.of(channels, apart.take(kept), kept)
        source = source[layout.rows]
        factors = SeriesFactors(Series(layout, self.series.scale[source], self.series.length[source]), self.varying)

        _, _, depth, columns = changes.shape
        rows = np.zeros((depth, len(pair), columns))
        if len(source):
            rows[:, layout.rows] = factors.whiten(changes.reshape(-1, depth, columns)[source], depth)
        by_pair = rows.reshape(depth, len(first), -1, columns).swapaxes(0, 1).reshape(len(first), -1, columns)
        return by_pair, PairRoot(factors, inverse_sd.reshape(len(first), -1))
