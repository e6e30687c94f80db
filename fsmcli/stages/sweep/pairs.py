"""One sensitivity run, weighted by the noise and laid out for the linear algebra of a sweep."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from fsmcli import machine
from fsmcli.errors import NumericalError, bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Weights
from fsmcli.linear.jacobian import FAINT
from fsmcli.linear.rank import rank_tolerance
from fsmcli.model.noise import NoiseModel
from fsmcli.placement.pairs.fields import BasisSummary, FieldPairs, field_pair_seconds
from fsmcli.placement.pairs.scalars import ScalarPairs
from fsmcli.probability.modes import Modes
from fsmcli.stages.context import Context

# Up to this many controls, none in a field, the Jacobian itself is factorised.
_MOST_SCALARS = 64
# Fields are reduced to this many modes each when one pair would take longer than this, in seconds.
_MODES, _DEAR_PAIR = 256, 0.1


class Scan:
    """The sensitivities of a spec's outputs, on the basis that its sweep can afford."""

    def __init__(self, context: Context) -> None:
        self._context, self._view, self._controls = context, context.view, context.view.controls
        self.outputs = len(self._view.outputs)
        has_field, asked = self._controls.in_field.any(), context.spec.sweep and context.spec.sweep.modes
        if asked and not has_field:
            raise bad_input("sweep.modes", "no unknown is a field", "Remove it.")
        truncated = context.spec.invert.truncate is not None
        self.is_scalar = not (has_field or truncated) and self._controls.size <= _MOST_SCALARS
        modes = asked or (_MODES if field_pair_seconds(self.outputs, self._controls.size) > _DEAR_PAIR else None)
        self._sizes = [
            min(each.size, modes) if modes and each.is_field else each.size for each in self._controls.unknowns
        ]
        self.size = sum(self._sizes)
        self.modes = modes if self.size < self._controls.size else None
        """The number of modes that stand for each field, unless all are kept."""

    def scalars(self, times: Floats, *, whole: bool) -> ScalarPairs:
        context = self._context
        self._require_memory(2 * len(times) * self.outputs * self.size)
        weights, floor = self._weights(times)
        rows = np.concatenate([part for _, part in self._whitened(times, weights, np.eye(self.size))])
        prior_sd = np.sqrt(context.prior.prior_variance(context.control))
        by_control, by_output, by_time = (np.ascontiguousarray(each.T) for each in (rows, weights, floor))
        tolerance = rank_tolerance(self._view.accuracy)
        return ScalarPairs(by_control, by_output, self._correlation, by_time, prior_sd, tolerance, not whole)

    def fields(self, times: Floats) -> FieldPairs:
        context, size = self._context, self.size
        shape = (len(times), min(self.outputs, size), size)
        self._require_memory(3 * int(np.prod(shape)) + 8 * size * max(self._controls.size, self.outputs))
        weights, floor = self._weights(times)
        directions, stretch = self._directions()
        plain, pulls = np.empty(shape), np.empty(shape)
        for rows, part in self._whitened(times, weights, directions):
            pulled = self._correlation.whiten_transpose(part.swapaxes(0, 1)).swapaxes(0, 1)
            plain[rows], pulls[rows] = _compress(part), _compress(pulled * weights[rows, :, None])
        pulls *= stretch
        basis = self._basis(directions * stretch)
        scaled = plain * stretch if basis.has_prior.any() else plain
        if basis.complete:  # A prior's modes are not quite orthonormal, and G is that of the nodes.
            plain = plain @ np.linalg.inv(directions) if context.prior.smooth else plain
        tolerance = rank_tolerance(self._view.accuracy, squared=True)
        floor = floor[:, self._origin]
        return FieldPairs(plain, scaled, pulls, floor, basis, tolerance, context.spec.invert.truncate)

    @cached_property
    def _origin(self) -> Ints:
        """For each variable, a control of the same unknown."""
        starts = (unknown.span.start for unknown in self._controls.unknowns)
        return np.concatenate([start + np.arange(size) for start, size in zip(starts, self._sizes, strict=True)])

    def _directions(self) -> tuple[Floats, Floats]:
        """(p, k) nodes or modes, and the prior sd of each one's amplitude, or 1."""
        context, prior = self._context, self._context.prior
        directions, stretch, first = np.zeros((self._controls.size, self.size)), np.ones(self.size), 0
        for unknown, size in zip(self._controls.unknowns, self._sizes, strict=True):
            field_prior, own = prior.priors.get(unknown.name), slice(first, first := first + size)
            if size < unknown.size or (field_prior and field_prior.length):
                modes = Modes(unknown.axes)
                chosen = np.argsort(modes.squared_wavenumbers, kind="stable")[:size]
                units = np.zeros((unknown.size, size))
                units[chosen, np.arange(size)] = 1
                block = modes.apply(units)
            else:
                chosen, block = np.arange(size), np.eye(size)
            if field_prior:
                stretch[own] = prior.sd[unknown.span][chosen]
                slope = prior.slope(context.control)[unknown.span]
                if field_prior.length or size < unknown.size:
                    block *= slope[:, None]
                else:
                    stretch[own] *= slope
            directions[unknown.span, own] = block
        return directions, stretch

    def _basis(self, columns: Floats) -> BasisSummary:
        context, controls, origin = self._context, self._controls, self._origin
        scored = controls.in_field & context.prior.has_prior
        scored = scored if scored.any() else controls.in_field
        nodes, in_field = columns[scored], controls.in_field[origin]
        field_metric = nodes.T @ nodes / max(1, len(nodes))
        outside = 0.0
        if self.modes:
            whole = context.prior.prior_variance(context.control)[scored].mean()
            outside = max(0.0, whole - np.trace(field_metric)) if np.isfinite(whole) else np.nan
        first = controls.spread([unknown.span.start for unknown in controls.unknowns])[origin]
        owner = np.unique(np.where(in_field, first, origin), return_inverse=True)[1]
        has_prior = context.prior.has_prior[origin]
        return BasisSummary(owner, has_prior, in_field, columns.T @ columns, field_metric, outside, not self.modes)

    @cached_property
    def _correlation(self) -> Weights:
        once = NoiseModel(self._view.machinery.observables, self._view.outputs)
        return replace(once.fixed(), sd=np.ones(self.outputs))

    def _weights(self, times: Floats) -> tuple[Floats, Floats]:
        """1/sd as (T, m), and the least scale of each control as (T, p)."""
        context, controls = self._context, self._controls
        predictor = self._view.select(self._view.outputs.at(times))
        sd = predictor.noise(context.control).sd.reshape(len(times), -1)
        if len(silent := np.argwhere(sd == 0)):
            time, label = times[silent[0, 0]], context.output_labels()[silent[0, 1]]
            context.warn(
                f"The sweep gives no weight to {len(silent)} readings whose noise would be zero or that "
                f"have no logarithm, such as {label} at t = {time:g}. Add an absolute part to the noise."
            )
        weights = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
        values = np.nan_to_num(predictor.predict(context.control)).reshape(sd.shape)
        signal = np.linalg.norm(np.where(sd > 0, values, 0) * weights, axis=1)
        size = np.where(context.prior.logs, 0, np.abs(controls.background))
        judged = ~controls.in_field & (controls.background != 0)
        return weights, np.outer(signal, np.where(judged, FAINT / np.maximum(size, np.abs(context.control)), 0))

    def _whitened(self, times: Floats, weights: Floats, directions: Floats) -> Iterator[tuple[slice, Floats]]:
        """W S @ directions, as (some times, m, k)."""
        done = 0
        for part in self._view.scan(self._context.control, times, directions):
            rows = slice(done, done := done + len(part))
            weighted = np.where(weights[rows, :, None] > 0, part * weights[rows, :, None], 0)
            if not (finite := np.isfinite(weighted).all(axis=(1, 2))).all():
                time = times[rows][np.argmin(finite)]
                raise NumericalError(f"The sensitivities are not finite at t = {time:g}. Leave it out of the sweep.")
            yield rows, self._correlation.whiten(weighted.swapaxes(0, 1)).swapaxes(0, 1)
            self._context.progress("Sensitivities for the sweep", done, len(times))

    def _require_memory(self, values: int) -> None:
        fix = "Use fewer times in sweep.t1 and sweep.t2, or for a field fewer sweep.modes."
        machine.require_memory(8 * values, "sweep", "holding the sensitivities", fix)


def _compress(matrices: Floats) -> Floats:
    """Matrices with the same AᵀA, and no more rows than columns."""
    return np.asarray(np.linalg.qr(matrices, "r")) if matrices.shape[1] > matrices.shape[2] else matrices
