"""Predictions of sums and means over time, and their Jacobian."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import ForwardModel, Linearization, Readings
from fsmcli.logarithms import log_slopes, transformed
from fsmcli.sensitivity.compressed import CompressedJacobian, Compression
from fsmcli.sensitivity.predictor import (
    BATCH_BYTES,
    KeptMatrix,
    ModelLinearization,
    ModelParts,
    ModelPredictor,
    felt_directions,
    prefers_adjoints,
    unit_columns,
)
from fsmcli.sensitivity.spans.quadrature import Spans
from fsmcli.sensitivity.spans.refinement import Refinement, Sampled

# A scan holds this many values at once, and the nodes of a reading take as much room as this many of its columns.
_SCAN_VALUES = BATCH_BYTES // 2
_COLUMNS_FOR_NODES = 200


class _Request(NamedTuple):
    """The readings of one predictor, as its linearizations need them."""

    parts: ModelParts
    refinement: Refinement
    log_units: Floats
    compression: Compression


class SpanPredictor:
    """The `Predictor` of readings of which some are sums or means over time. It remembers its last control."""

    def __init__(self, parts: ModelParts, readings: Readings, select: Callable[[Readings], ModelPredictor]) -> None:
        """`select` prepares the model for readings of the integrands at instants, with no logarithms."""
        self._parts = parts
        symbolic = parts.symbolic
        in_distinct_runs = replace(readings, condition=parts.first_alike[readings.condition])
        spans = Spans(in_distinct_runs, parts.observables, symbolic.forcing, discrete=symbolic.discrete)
        conditions = in_distinct_runs.condition
        runs = ((np.flatnonzero(conditions == run), parts.initials[run].columns) for run in np.unique(conditions))
        compression = Compression(symbolic.controls, runs, len(readings))
        log_units = parts.observables.log_units[readings.channel]
        self._request = _Request(parts, Refinement(parts, spans, select), log_units, compression)
        self._last: dict[bool, SpanLinearization] = {}
        """Without and with tangents."""
        self._shared = KeptMatrix()

    def predict(self, control: Floats) -> "SpanLinearization":
        return self.linearize(control, lazy=True)

    def linearize(
        self, control: Floats, *, lazy: bool = False, near: Linearization | None = None
    ) -> "SpanLinearization":
        parts = self._parts
        with_tangents = parts.cheap_tangents and not lazy
        for kind in (True, with_tangents):
            if kind in self._last and np.array_equal(self._last[kind].control, control):
                return self._last[kind]
        reference = near.at_nodes if isinstance(near, SpanLinearization) else None
        kept = self._shared if parts.linear and not parts.cheap_tangents else KeptMatrix()
        found = SpanLinearization(self._request, control.copy(), kept, reference, with_tangents=with_tangents)
        self._last[with_tangents] = found
        return found


class SpanLinearization:
    """The integral of the sensitivities, and the terms of Leibniz's rule for each jump whose time moves."""

    def __init__(
        self,
        request: _Request,
        control: Floats,
        kept: KeptMatrix,
        near: ModelLinearization | None,
        *,
        with_tangents: bool,
    ) -> None:
        """`near` limits the work. With tangents, the values and the Jacobian come at once from the same run."""
        self.control = control
        self._parts, self._refinement, self._log_units, self._compression = request
        self._kept = kept
        self._reference = near
        if with_tangents:
            self._for_values = self._refinement.at(control, near, with_tangents=True)
            self._for_tangents = self._for_values
            self._reference = None

    @property
    def at_nodes(self) -> ModelLinearization:
        return self._for_values.at_nodes

    @cached_property
    def untransformed(self) -> Floats:
        return self._for_values.quadrature.apply(self.at_nodes.untransformed)

    @cached_property
    def mean_magnitudes(self) -> Floats:
        return self._for_values.quadrature.apply(self.at_nodes.mean_magnitudes)

    @cached_property
    def values(self) -> Floats:
        return transformed(self.untransformed, self._log_units)

    def matrix(self) -> Floats:
        return self._jacobian().dense

    def apply(self, directions: Floats) -> Floats:
        sampled = self._for_tangents
        if sampled.has_matrix:
            return self._jacobian().apply(directions)
        changes = sampled.quadrature.of_means @ self._changes_of_means(directions)
        for run in self._runs_whose_jumps_move:
            own = self._parts.initials[run].columns
            felt = felt_directions(directions, own)
            self._add_jumps(run, directions[own[:, None], felt], changes, felt)
        changes *= self._slopes[:, None]
        return np.asarray(changes)

    def transpose(self, weights: Floats) -> Floats:
        sampled = self._for_tangents
        if sampled.has_matrix or self._runs_whose_jumps_move:
            return self._jacobian().transpose(weights)
        quadrature = sampled.quadrature
        result = np.empty((len(self.control), weights.shape[1]))
        for batch in self._parts.batches(weights.shape[1], len(quadrature.nodes)):
            at_nodes = quadrature.transpose(weights[:, batch] * self._slopes[:, None])
            result[:, batch] = sampled.at_nodes.transpose(at_nodes)
        return result

    def vector_jacobian_product(self, weights: Floats) -> Floats:
        if self._kept.jacobian is None:
            return self.transpose(weights)
        return self._kept.jacobian.transpose(weights)

    @cached_property
    def _for_values(self) -> Sampled:
        reference = self._reference
        self._reference = None  # Or every run of a fit would be kept.
        return self._refinement.at(self.control, reference, with_tangents=False)

    @cached_property
    def _for_tangents(self) -> Sampled:
        return self._refinement.at(self.control, None, with_tangents=True)

    @cached_property
    def _slopes(self) -> Floats:
        if not self._log_units.any():
            return np.ones(len(self._log_units))
        return log_slopes(self.untransformed, self._log_units)

    @cached_property
    def _runs_whose_jumps_move(self) -> list[int]:
        events = {run: self._parts.treatment(run).system.events for run in self._for_tangents.quadrature.edges}
        return [run for run, own in events.items() if own and own.moves]

    def _jacobian(self) -> CompressedJacobian:
        if self._kept.jacobian is None:
            entries = self._entries_from_nodes() if self._for_tangents.has_matrix else self._entries_from_products()
            self._kept.jacobian = CompressedJacobian(entries, self._compression)
        return self._kept.jacobian

    def _entries_from_nodes(self) -> Floats:
        sampled = self._for_tangents
        entries = sampled.quadrature.apply(sampled.at_nodes.jacobian().entries)
        for run in self._runs_whose_jumps_move:
            own = self._parts.initials[run].columns
            self._add_jumps(run, np.eye(len(own)), entries, self._compression.column_of[own])
        return entries * self._slopes[:, None]

    def _entries_from_products(self) -> Floats:
        """The controls that share a column belong to different runs, so one tangent carries them all."""
        parts = self._parts
        compression = self._compression
        entries = compression.zeros()
        rows, columns = entries.shape
        if prefers_adjoints(parts, rows, columns) and not self._runs_whose_jumps_move:
            for batch in parts.batches(rows):
                entries[batch] = compression.compressed(self.transpose(unit_columns(rows, batch)).T, batch)
            return entries
        for batch in parts.batches(columns, rows):
            entries[:, batch] = self.apply(unit_columns(columns, batch)[compression.column_of])
        return entries

    def _changes_of_means(self, directions: Floats) -> Floats:
        """The tangents are summed as they come, since there are many times more nodes than readings."""
        sampled = self._for_tangents
        means = sampled.quadrature.means
        result = np.zeros((means.shape[0], directions.shape[1]))
        for rows, columns, part in sampled.at_nodes.tangent_pieces(directions):
            own = means[:, rows]
            cells = np.unique(own.indices)
            result[cells[:, None], columns] += own.tocsr()[cells] @ part
        return result

    def _add_jumps(self, run: int, directions: Floats, changes: Floats, columns: Ints) -> None:
        """Add the terms for some directions of the run's own controls to these columns of `changes`.

        A jump that comes δτ later leaves the integrand for so much longer at the value that it had before.
        """
        if not len(columns):
            return
        parts = self._parts
        observables = parts.observables
        quadrature = self._for_tangents.quadrature
        seeds = parts.initials[run].seeds(self.control, directions)
        parts.counter.tangent_runs += len(columns)
        _, trajectory = parts.solve(run, self.control, quadrature.edges[run][-1:])
        for time, of_integrands in trajectory.integral_jumps(seeds):
            rows, rates = quadrature.impulses(run, time)
            entries, weights = observables.taps(quadrature.spans.readings.take(rows))
            at_taps = of_integrands[observables.integrand_rows[entries]]
            changes[rows[:, None], columns] += np.einsum("r,rt,rtk->rk", rates, weights, at_taps)


def scan_of_spans(model: ForwardModel, control: Floats, times: Floats, directions: Floats) -> Iterator[Floats]:
    """`ForwardModel.scan`, with one run for as many times as there is room for."""
    outputs = model.outputs
    count = 1 + _SCAN_VALUES // (len(outputs) * (directions.shape[1] + _COLUMNS_FOR_NODES))
    for first in range(0, len(times), count):
        own = times[first : first + count]
        linearization = model.select(outputs.at(own)).linearize(control, lazy=True)
        yield linearization.apply(directions).reshape(len(own), len(outputs), -1)
