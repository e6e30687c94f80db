"""From states to readings, and to the rows of their Jacobian."""

from functools import cached_property, lru_cache

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Readings
from fsmcli.model.forcing import Forcing
from fsmcli.model.observables import Observables
from fsmcli.solvers.diagnosis import likely_causes
from fsmcli.solvers.integrator import Rows


class Schedule:
    """Readings in the order of their times, all under the same conditions."""

    def __init__(self, observables: Observables, forcing: Forcing, readings: Readings) -> None:
        self._observables, self._readings = observables, readings
        self.times, self._time = np.unique(readings.time, return_inverse=True)
        self.forcings = forcing.read(self.times)
        self.offsets: Ints = np.searchsorted(self._time, np.arange(len(self.times) + 1))
        self._taps, self._weights = observables.taps(readings)
        self._logs = observables.logs[readings.channel]
        self.needs_states = bool(self._logs.any()) or not observables.jacobian.constant

    def values(self, first: int, states: Floats, parameters: Floats, forcings: Floats | None = None) -> Floats:
        """(2, readings): each value before any log, and the mean magnitude of its observable."""
        observables, (low, high) = self._observables, self.offsets[[first, first + len(states)]]
        forcings = self.forcings[first : first + len(states)] if forcings is None else forcings
        everything, time = observables.values(forcings, states, parameters), self._time[low:high] - first
        values = (everything[time[:, None], self._taps[low:high]] * self._weights[low:high]).sum(axis=1)
        if not np.isfinite(values).all():
            bad = int(np.argmin(np.isfinite(values)))
            raise self._undefined(low + bad, forcings[time[bad], 0], "value")
        means = np.add.reduceat(np.abs(everything), observables.firsts, axis=1) / observables.sizes
        return np.stack(
            [values, np.nan_to_num(means[time, observables.source_of[self._readings.channel[low:high]]], posinf=0)]
        )

    def rows(self, first: int, states: Floats, parameters: Floats, forcings: Floats | None = None) -> Rows:
        indptr, entries, weights, time = self._pattern
        low, high = self.offsets[[first, first + len(states)]]
        span, jacobian = slice(indptr[low], indptr[high]), self._observables.jacobian
        data, time = weights[span], time[span] - first
        if len(data):
            forcings = self.forcings[first : first + len(states)] if forcings is None else forcings
            data = data * jacobian.values(forcings, states, parameters)[0 if jacobian.constant else time, entries[span]]
            if not np.isfinite(data).all():
                bad = int(np.argmin(np.isfinite(data)))
                row = int(np.searchsorted(indptr, span.start + bad, side="right")) - 1
                raise self._undefined(row, forcings[time[bad], 0], "derivative")
            if self._logs[low:high].any():  # the log of 0 has no sensitivity; its noise marks it as unusable
                values = self.values(first, states, parameters, forcings)[0]
                slopes = np.where(self._logs[low:high], 1 / np.where(values > 0, values, np.inf), 1)
                data *= np.repeat(slopes, np.diff(indptr[low : high + 1]))
        return Rows(indptr[low : high + 1] - indptr[low], jacobian.indices[entries[span]], data, time)

    @cached_property
    def _pattern(self) -> tuple[Ints, Ints, Floats, Ints]:
        """Each reading's first term; and each term's non-zero of ∂h, its weight and its time."""
        indptr = self._observables.jacobian.indptr
        counts = np.diff(indptr)[self._taps] * (self._weights != 0)
        flat, ends = counts.ravel(), np.cumsum(counts)
        entries = np.arange(ends[-1]) + np.repeat(indptr[self._taps.ravel()] - (ends - flat), flat)
        per_row = counts.sum(axis=1)
        return (
            np.r_[0, np.cumsum(per_row)],
            entries,
            np.repeat(self._weights.ravel(), flat),
            np.repeat(self._time, per_row),
        )

    def _undefined(self, row: int, time: float, what: str) -> NumericalError:
        symbols = self._observables.symbols
        name = self._observables.channels[self._readings.channel[row]].observable
        options = symbols.document.spec.observe.get(name)
        causes = likely_causes(symbols, options.expr if options else None)
        return NumericalError(
            f"The observable '{name}' has no finite {what} at t = {time:.6g}: {causes}. Add a small constant "
            f"to the argument; for a log, use `transform: log`."
        )


class EveryTime:
    """The same readings at each of many times, without a list of them all."""

    def __init__(self, observables: Observables, forcing: Forcing, outputs: Readings, times: Floats) -> None:
        self._forcings = forcing.read(times)
        self._tile = lru_cache(maxsize=4)(lambda count: Schedule(observables, forcing, outputs.at(times[:count])))
        self.offsets: Ints = len(outputs) * np.arange(len(times) + 1)
        self.needs_states = self._tile(1).needs_states

    def rows(self, first: int, states: Floats, parameters: Floats) -> Rows:
        return self._tile(max(1, len(states))).rows(0, states, parameters, self._forcings[first : first + len(states)])
