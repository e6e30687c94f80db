"""The linear map from readings at instants to sums and means over spans, and the estimate of its error.

The time of each run is cut into *panels*, at the ends of all its spans and wherever the integrand is not smooth. A
*series* is one channel at one point, and a *cell* is one series on one panel. Spans that overlap share their cells.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fsmcli import machine
from fsmcli.hints import Bools, Floats, Ints
from fsmcli.interfaces import Readings
from fsmcli.model.forcing import Forcing, shortest_span, span_times
from fsmcli.model.observables import Observables

_NODE_COUNT = 13
# The nodes keep this many instants from the ends of a panel, so that they are on its own side of a jump.
_MARGIN_INSTANTS = 2
# For each pair of a reading and one of its cells.
_BYTES_PER_LINK = 100


class Rule(NamedTuple):
    """A rule for the mean over the interval from 0 to 1."""

    nodes: Floats
    weights: Floats
    null_rules: Floats
    """(2, nodes): weights whose sums vanish for a function that the nodes resolve (Berntsen and Espelid, 1991)."""


_STEP_OF_MAP = Rule(np.ones(1), np.ones(1), np.zeros((2, 1)))


@cache
def _lobatto() -> Rule:
    """The Gauss–Lobatto rule. Its nodes at the ends see a fast decay after a dose, which Gauss's could miss."""
    legendre = np.polynomial.legendre
    last = legendre.Legendre.basis(_NODE_COUNT - 1)
    nodes = np.concatenate([[-1], np.sort(last.deriv().roots().real), [1]])
    weights = 1 / last(nodes) ** 2
    to_coefficients = np.linalg.inv(legendre.legvander(nodes, _NODE_COUNT - 1))
    return Rule((nodes + 1) / 2, weights / weights.sum(), to_coefficients[-2:])


class Spans:
    """N readings, of which some cover the time before them.

    One whose span would begin before the run does is 0, and has no sensitivity. The stages never use such a reading.
    """

    def __init__(self, readings: Readings, observables: Observables, forcing: Forcing, *, discrete: bool) -> None:
        self.readings = readings
        self.forcing = forcing
        self.rule = _STEP_OF_MAP if discrete else _lobatto()
        lengths = observables.spans[readings.channel]
        totals = np.rint(lengths / forcing.step) if discrete else lengths
        self.factors = np.where(observables.sums[readings.channel], totals, 1.0)
        """What turns each mean into its reading."""
        is_too_early = readings.time < observables.earliest_times(forcing)[readings.channel]
        self.factors[is_too_early] = 0
        is_covered = (lengths > 0) & np.isfinite(readings.time) & ~is_too_early
        self.instants = np.flatnonzero(~is_covered)
        """The readings that need one time only. A steady state is the same over any span."""

        self.ends = readings.time
        starts = forcing.as_typed(np.where(is_covered, readings.time - lengths, forcing.start))
        # A span that is lost in the round-off of the time is the instant before its reading.
        self.starts = np.maximum(np.minimum(starts, self.ends - shortest_span(forcing)), forcing.start)
        self.steps = span_times(forcing, reach_end=False) if discrete else None
        """The times of a map."""
        if self.steps is not None:
            self.starts = self._on_steps(self.starts, is_covered)
            self.ends = self._on_steps(self.ends, is_covered)
        runs = np.unique(readings.condition[is_covered]).tolist()
        self.rows = {run: np.flatnonzero(is_covered & (readings.condition == run)) for run in runs}
        """The readings that need quadrature, in each run that has some."""
        outputs = np.column_stack([readings.channel, readings.point])
        self.series: Ints = np.unique(outputs, axis=0, return_inverse=True)[1].ravel()

    def _on_steps(self, times: Floats, is_covered: Bools) -> Floats:
        assert self.steps is not None
        elapsed = np.where(is_covered, times - self.forcing.start, 0)
        return self.steps[np.rint(elapsed / self.forcing.step).astype(np.int64)]


@dataclass(frozen=True)
class Cells:
    """The cells of all the runs, in the order of the runs."""

    source: Ints
    """For each, a reading that has its series and its run."""
    low: Floats
    high: Floats


class Quadrature:
    """The composite rule for some spans, on given panels. Each reading is a weighted sum of the readings `nodes`."""

    def __init__(self, spans: Spans, edges: Mapping[int, Floats]) -> None:
        """`edges` holds the increasing ends of the panels of each run, among which are the ends of its spans."""
        self.spans = spans
        self.edges = edges
        readings = spans.readings
        self.cells, self._link_rows, self._link_cells = _cells(spans, edges)
        cells = self.cells
        widths = cells.high - cells.low
        rule = spans.rule
        if spans.steps is None:
            margins = np.minimum(_MARGIN_INSTANTS * spans.forcing.instant, widths / 4)
            times = (cells.low + margins)[:, None] + (widths - 2 * margins)[:, None] * rule.nodes
        else:
            times = cells.high[:, None]
        within = replace(readings.take(np.repeat(cells.source, len(rule.nodes))), time=times.ravel())
        self.nodes = within.join(readings.take(spans.instants))
        self._node_count = len(within)

        # The lengths are those that round-off has left, so the shares of even the shortest span add up to 1.
        lengths = np.bincount(self._link_rows, widths[self._link_cells], len(readings))
        self._link_rates = spans.factors[self._link_rows] / lengths[self._link_rows]
        self._link_shares = self._link_rates * widths[self._link_cells]
        count = len(widths) + len(spans.instants)
        rows = np.concatenate([self._link_rows, spans.instants])
        columns = np.concatenate([self._link_cells, np.arange(len(widths), count)])
        shares = np.concatenate([self._link_shares, spans.factors[spans.instants]])
        self.of_means = sparse.csr_array((shares, (rows, columns)), shape=(len(readings), count))
        """The readings from the mean over each cell, and the value of each instant."""
        weights = np.concatenate([np.tile(rule.weights, len(widths)), np.ones(len(spans.instants))])
        owners = np.concatenate([np.repeat(np.arange(len(widths)), len(rule.nodes)), np.arange(len(widths), count)])
        shape = (count, len(weights))
        self.means = sparse.csc_array((weights, owners, np.arange(len(weights) + 1)), shape=shape)
        """Those means and values from the `nodes`."""

    def apply(self, at_nodes: Floats) -> Floats:
        """(nodes,) → (N,), or (nodes, k) → (N, k)."""
        return np.asarray(self.of_means @ (self.means @ at_nodes))

    def transpose(self, weights: Floats) -> Floats:
        """(N, k) → (nodes, k)."""
        return np.asarray(self.means.T @ (self.of_means.T @ weights))

    def unresolved(self, at_nodes: Floats, sizes: Floats, tolerance: float) -> Bools:
        """The cells that may put an error into some reading above `tolerance` times its sum of `sizes`, (nodes,)."""
        rule = self.spans.rule
        by_cell = at_nodes[: self._node_count].reshape(-1, len(rule.nodes))
        errors = np.abs(by_cell @ rule.null_rules.T).sum(axis=1)
        allowed = tolerance * self.apply(sizes) + np.finfo(float).tiny
        is_too_large = self._link_shares * errors[self._link_cells] > allowed[self._link_rows]
        return np.bincount(self._link_cells[is_too_large], minlength=len(errors)) > 0

    def impulses(self, run: int, time: float) -> tuple[Ints, Floats]:
        """The readings of a run that take in an impulse just after this time, and its weight in each."""
        cells = self.cells
        time += self.spans.forcing.instant
        holds = (self.spans.readings.condition[cells.source] == run) & (cells.low <= time) & (time < cells.high)
        links = holds[self._link_cells]
        return self._link_rows[links], self._link_rates[links]


def _cells(spans: Spans, edges: Mapping[int, Floats]) -> tuple[Cells, Ints, Ints]:
    """The cells, and the reading and the cell of each pair in which the one covers the other."""
    none = np.empty(0, np.int64)
    parts = [(none, np.empty(0), np.empty(0), none, none)]
    cell_count = 0
    for run, rows in spans.rows.items():
        own = edges[run]
        first = np.searchsorted(own, spans.starts[rows])
        counts = np.searchsorted(own, spans.ends[rows]) - first
        fix = "Lengthen time.step, or observe fewer points."
        machine.require_memory(_BYTES_PER_LINK * float(counts.sum()), "observe", "the sums over time", fix)
        link_rows = np.repeat(rows, counts)
        panels = np.arange(len(link_rows)) + np.repeat(first - (np.cumsum(counts) - counts), counts)
        keys = spans.series[link_rows] * len(own) + panels
        _, examples, link_cells = np.unique(keys, return_index=True, return_inverse=True)
        chosen = panels[examples]
        parts.append((link_rows[examples], own[chosen], own[chosen + 1], link_rows, cell_count + link_cells))
        cell_count += len(examples)
    source, low, high, link_rows, link_cells = map(np.concatenate, zip(*parts, strict=True))
    return Cells(source, low, high), link_rows, link_cells
