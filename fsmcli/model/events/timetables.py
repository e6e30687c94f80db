"""The times at which an event fires in one run, and how they move with the unknown parameters."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from fsmcli.errors import NumericalError, Problem
from fsmcli.hints import Floats
from fsmcli.model.compiled import Compiled, Symbolic
from fsmcli.model.events.description import ListedTimes, RepeatedTimes, TabulatedTimes
from fsmcli.model.forcing import Forcing
from fsmcli.model.scope import Scope
from fsmcli.model.switches import MAX_SWITCHES
from fsmcli.model.symbols import Symbols
from fsmcli.spec.expressions import names_in


class BadTimes(NumericalError):
    """The parameters give an event no proper times. At the first guess that is the fault of the spec."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.problem = problem


class Firings(NamedTuple):
    """The times of one event, in no particular order. Some may lie outside the span."""

    times: Floats
    gradients: Floats
    """(times, q): ∂time/∂(unknown parameters)."""
    columns: Floats
    """(times, columns): the values from the rows of a table."""


class Timetable(ABC):
    """When an event fires, if the parameters alone decide that."""

    moves: bool
    """Whether an unknown parameter has a say."""

    @abstractmethod
    def firings(self, parameters: Floats) -> Firings:
        """At least those within the span."""

    def last_time(self, parameters: Floats) -> float:
        """The time of the last firing, were the span endless."""
        return float(self.firings(parameters).times.max(initial=-np.inf))


def timetable_of(
    symbols: Symbols, forcing: Forcing, key: str, times: ListedTimes | RepeatedTimes | TabulatedTimes
) -> Timetable:
    """The timetable of the event at `key` in the spec."""
    if isinstance(times, RepeatedTimes):
        return _Repeated(symbols, forcing, key, times)
    if isinstance(times, TabulatedTimes):
        return _Tabulated(symbols, key, times)
    return _Listed(symbols, f"{key}.at", [_of_parameters(symbols, f"{key}.at", text, {}) for text in times.texts])


def _of_parameters(symbols: Symbols, key: str, text: str, columns: Mapping[str, Floats]) -> Symbolic:
    values = symbols.operands | {name: ca.DM(column) for name, column in columns.items()}
    return Scope(values, symbols.define_texts).evaluate(key, text)


class _Listed(Timetable):
    """Graphs in the parameters."""

    def __init__(self, symbols: Symbols, key: str, graphs: list[Symbolic]) -> None:
        self._key = key
        times = ca.densify(symbols.stack(*graphs))
        self.moves = symbols.depends(times, symbols.unknown)
        gradients = ca.densify(ca.jacobian(times, symbols.unknown)).T
        self._function = Compiled(ca.Function("times", [symbols.parameters], [times, gradients]))

    def firings(self, parameters: Floats) -> Firings:
        times, gradients = self._function(parameters)
        if np.isnan(times).any():
            raise BadTimes(Problem("a time is not a number", "Check its expression.", self._key))
        return Firings(times, gradients.reshape(len(times), -1), np.empty((len(times), 0)))


class _Repeated(Timetable):
    """start + i · every."""

    def __init__(self, symbols: Symbols, forcing: Forcing, key: str, times: RepeatedTimes) -> None:
        self._key = f"{key}.at"
        self._forcing = forcing
        self._count = times.count or np.inf
        graphs = [_of_parameters(symbols, self._key, text, {}) for text in (times.start, times.every)]
        self._start_and_interval = _Listed(symbols, self._key, graphs)
        self.moves = self._start_and_interval.moves

    def firings(self, parameters: Floats) -> Firings:
        (start, interval), gradients, _ = self._start_and_interval.firings(parameters)
        if not (0 < interval < np.inf and np.isfinite(start)):
            cause = f"the times start at {start:g} and repeat every {interval:g}"
            fix = "Make both finite, and the interval positive. If it is an unknown, give it bounds or `scale: log`."
            raise BadTimes(Problem(cause, fix, self._key))
        # One more on either side leaves the ends of the span to the caller, who allows for round-off.
        first = max(0, np.floor((self._forcing.start - start) / interval))
        stop = min(self._count, np.floor((self._forcing.end - start) / interval) + 2)
        if stop - first > MAX_SWITCHES:
            fix = "Lengthen `every`, give a `count`, or write the doses as a steady rate."
            raise BadTimes(Problem(f"the event repeats more than {MAX_SWITCHES:,} times", fix, self._key))
        steps = np.arange(first, max(first, stop))
        return Firings(
            start + interval * steps, gradients[0] + np.outer(steps, gradients[1]), np.empty((len(steps), 0))
        )

    def last_time(self, parameters: Floats) -> float:
        start, interval = self._start_and_interval.firings(parameters).times
        return float(start + (self._count - 1) * interval)


class _Tabulated(Timetable):
    """The rows of a table that belong to a run. What they cost does not depend on the rows of the other runs."""

    def __init__(self, symbols: Symbols, key: str, table: TabulatedTimes) -> None:
        self._symbols = symbols
        self._key = f"{key}.delay"
        self._table = table
        count = len(table.times)
        self._columns = np.reshape(list(table.columns.values()), (-1, count)).T
        self._condition_indices = [symbols.parameter_names.index(name) for name in table.conditions]
        self._rows_of_runs: dict[tuple[float, ...], list[int]] = {}
        for row, values in enumerate(np.reshape(list(table.conditions.values()), (-1, count)).T.tolist()):
            self._rows_of_runs.setdefault(tuple(values), []).append(row)
        self._delay_columns = {
            name: column for name, column in table.columns.items() if name in names_in(table.delay, {})
        }
        self._delays: dict[bytes, _Listed] = {}
        self.moves = self._delays_of(list(range(count))).moves

    def firings(self, parameters: Floats) -> Firings:
        rows = self._rows_of_runs.get(tuple(parameters[self._condition_indices].tolist()))
        if rows is None:
            return Firings(np.empty(0), np.empty((0, len(self._symbols.unknown_indices))), self._columns[:0])
        delays, gradients, _ = self._delays_of(rows).firings(parameters)
        gradients = np.broadcast_to(gradients, (len(rows), gradients.shape[1]))
        return Firings(self._table.times[rows] + delays, gradients, self._columns[rows])

    def _delays_of(self, rows: list[int]) -> _Listed:
        """It gives a time for each of the rows, or one for all if the delay uses no column."""
        columns = {name: column[rows] for name, column in self._delay_columns.items()}
        identity = b"".join(column.tobytes() for column in columns.values())
        if identity not in self._delays:
            delay = _of_parameters(self._symbols, self._key, self._table.delay, columns)
            self._delays[identity] = _Listed(self._symbols, self._key, [delay])
        return self._delays[identity]
