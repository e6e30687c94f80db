"""The candidates of a placement: which readings are on offer, and how they are grouped and priced."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Bools, Floats, Ints
from fsmcli.interfaces import Readings
from fsmcli.machine import require_memory
from fsmcli.placement.constraints import Constraints, Design
from fsmcli.spec.schema.place import Place
from fsmcli.stages.context import Context

# Times closer than this share of the span are one time.
_SAME_TIME = 1e-9
# A list of readings and the model's bookkeeping for it.
_BYTES_PER_READING = 120


@dataclass(frozen=True, eq=False)
class CandidateSet:
    """A table of readings, times by outputs, whose rows, stations or single cells are the candidates."""

    context: Context
    options: Place
    times: Floats
    offered: Bools
    """(times, outputs)."""

    @classmethod
    def of(cls, context: Context, options: Place, extra_times: Floats | None = None) -> Self:
        """What the window and the exclusions leave, on the time grid and at `extra_times`."""
        times = _candidate_times(context, options, extra_times)
        offered = np.ones((len(times), len(context.view.outputs)), dtype=bool)
        menu = cls(context, options, times, offered)
        if options.exclude is None:
            return menu
        excluded = context.evaluate("place.exclude", options.exclude, menu.all_readings) != 0
        if excluded.all():
            raise bad_input("place.exclude", "it excludes every candidate in the window", "Exclude less.")
        return menu.without(menu.cells[excluded])

    def without(self, cells: Ints) -> Self:
        offered = self.offered.copy()
        offered.flat[cells] = False
        return replace(self, offered=offered)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def cells(self) -> Ints:
        """Flat indices into `offered`, candidate by candidate."""
        return self._layout[0]

    @property
    def starts(self) -> Ints:
        """Where each candidate begins in `cells`, and where the last ends."""
        return self._layout[1]

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def heads(self) -> Readings:
        """The first reading of each candidate."""
        return self.readings_in(self.cells[self.starts[:-1]])

    @cached_property
    def all_readings(self) -> Readings:
        fix = "Narrow place.window, lengthen time.step or observe fewer points."
        require_memory(_BYTES_PER_READING * len(self.cells), "place", "the list of candidates", fix)
        return self.readings_in(self.cells)

    def cells_of(self, design: Design) -> Ints:
        return np.concatenate([self.cells[self.starts[i] : self.starts[i + 1]] for i in design])

    def readings(self, design: Design, times: Floats | None = None) -> Readings:
        """The readings of a design, candidate by candidate; each moved to its entry of `times`, if given."""
        readings = self.readings_in(self.cells_of(design))
        return readings if times is None else replace(readings, time=np.repeat(times, self.sizes[design]))

    def times_of(self, design: Design) -> Floats:
        """The sorted times of a design, with repeats; for sensors, the times at which they are read."""
        if self.options.choose == "sensors":
            return np.unique(self.readings(design).time)
        return np.sort(self.heads.time[design])

    def label(self, candidate: int) -> str:
        """A candidate in words."""
        heads, choose = self.heads, self.options.choose
        parts = [] if choose == "sensors" else [("t", heads.time[candidate])]
        parts += [] if choose == "times" else zip(self.context.axes, heads.point[candidate], strict=True)
        where = ", ".join(f"{name} = {value:g}" for name, value in parts)
        return (
            f"{where} ({self.context.view.channels[heads.channel[candidate]].label})" if choose == "readings" else where
        )

    def find(self, times: Floats, like: Readings | None = None) -> Design:
        """The candidates at `times`; single readings also match the channel and point of `like`."""
        design = []
        for place, time in enumerate(times):
            match = np.abs(self.heads.time - time) <= time_tolerance(self.context)
            if like is not None and self.options.choose == "readings":
                match &= self.heads.channel == like.channel[place]
                match &= (self.heads.point == like.point[place]).all(axis=1)
            if not match.any():
                raise bad_input("place.exclude", f"it excludes the time {time:g} in place.times", "Change either.")
            design.append(int(np.argmax(match)))
        return design

    @cached_property
    def constraints(self) -> Constraints:
        options = self.options
        listed_twice = options.is_fixed and len(set(options.times or ())) < len(options.times or ())
        return Constraints(
            time=self.heads.time,
            point=self.heads.point,
            cost=np.ones(len(self)) if options.cost is None else self.price(self.all_readings, self.sizes),
            budget=options.budget or np.inf,
            time_gap=0.0 if options.choose == "sensors" else options.min_spacing.time or 0.0,
            space_gap=options.min_spacing.space or 0.0,
            replicates=options.replicates or listed_twice,
        )

    def price(self, readings: Readings, sizes: Ints) -> Floats:
        """The cost of each candidate, whose readings come in runs of `sizes`."""
        costs = self.context.evaluate("place.cost", self.options.cost or "1", readings)
        if not np.all(np.isfinite(costs) & (costs >= 0)):
            bad = int(np.argmin(np.isfinite(costs) & (costs >= 0)))
            cause = f"it is {costs[bad]:g} at t = {readings.time[bad]:g}"
            raise bad_input("place.cost", cause, "A cost is finite and not negative; use place.exclude to forbid.")
        first = costs[np.cumsum(sizes) - sizes]
        if not np.allclose(costs, np.repeat(first, sizes), rtol=1e-9, atol=0):
            cause = f"it differs among readings that choose: {self.options.choose} takes together"
            raise bad_input("place.cost", cause, "Give the cost of a whole time or station, or set choose: readings.")
        return np.asarray(first)

    @cached_property
    def _layout(self) -> tuple[Ints, Ints]:
        cells = np.flatnonzero(self.offered)
        if self.options.choose == "times":
            sizes = self.offered.sum(axis=1)
        elif self.options.choose == "sensors":
            stations = np.unique(self.context.view.outputs.point, axis=0, return_inverse=True)[1].ravel()
            owners = stations[cells % len(stations)]
            cells, sizes = cells[np.argsort(owners, kind="stable")], np.bincount(owners)
        else:
            sizes = np.ones(len(cells), dtype=int)
        return cells, np.append(0, np.cumsum(sizes[sizes > 0]))

    def readings_in(self, cells: Ints) -> Readings:
        rows, columns = np.divmod(cells, self.offered.shape[1])
        return replace(self.context.view.outputs.take(columns), time=self.times[rows])


def time_tolerance(context: Context) -> float:
    return float(_SAME_TIME * (context.times[-1] - context.times[0]))


def window(context: Context, options: Place) -> tuple[float, float]:
    return options.window or (float(context.times[0]), float(context.times[-1]))


def _candidate_times(context: Context, options: Place, extra: Floats | None) -> Floats:
    tolerance = time_tolerance(context)
    start, end = window(context, options)
    given = np.unique(np.array(options.times or (), dtype=float) if extra is None else extra)
    for time in given[(given < start - tolerance) | (given > end + tolerance)]:
        raise bad_input("place.window", f"the time {time:g} in place.times is outside it", "Change either.")
    if options.times is not None and not options.is_fixed:
        return given
    grid = context.times[(context.times >= start - tolerance) & (context.times <= end + tolerance)]
    if len(given):
        after = np.searchsorted(given, grid - tolerance)
        grid = grid[np.append(given, np.inf)[after] > grid + tolerance]
    elif not len(grid):
        raise bad_input("place.window", "no time of the grid lies inside it", "Widen it, or shorten time.step.")
    return np.union1d(grid, given)
