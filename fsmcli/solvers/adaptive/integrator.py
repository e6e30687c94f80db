"""States, tangents and adjoints by an adaptive solver, from switch to switch."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.model.system import Start, System
from fsmcli.solvers.adaptive.cvodes import Cvodes, Settings, SolverError
from fsmcli.solvers.adaptive.extrapolation import Extrapolation
from fsmcli.solvers.diagnosis import failed_step
from fsmcli.solvers.integrator import CHUNK_BYTES, AdjointUnavailable, ObservationOperator, read_tangents
from fsmcli.solvers.segments import Segment, split

# Tangents that are integrated together. More would only share the cost of the state, and leave the cache.
_BATCH_COLUMNS = 64
# Up to this many tangent values, they ride along with every state run.
_EAGER_VALUES = 4000
# A value that stays this far below its scale was outside error control, and is solved for again.
_OFF_SCALE = 1e-4
# Steps between two outputs after which that second solve is only chasing round-off.
_RESOLVE_STEPS = 5000
# The last resort when round-off keeps a purely relative error test from passing, as a share of rtol.
_COARSE_ATOL = 1e-2
# Steps that a stiff solve may take between two outputs.
STEP_LIMIT = 200_000
# A trial run may take this many times the steps of the run beside it, and at least this many. At a pole of the
# equations a solver does not fail, but creeps on until its limit.
_TRIAL_FACTOR, _TRIAL_STEPS = 4, 3000


class AdaptiveIntegrator:
    def __init__(
        self, system: System, settings: Settings, scales: Floats | None, controls: int, extrapolate: bool = False
    ) -> None:
        """`scales` is the typical size of each state; None takes the tolerance in the user's units.

        With `extrapolate`, small runs try the extrapolation method before CVODES.
        """
        self.extrapolation = Extrapolation(system) if extrapolate else None
        self.system, self.settings, self.solver = system, settings, Cvodes(system)
        self.adapts_scales = scales is not None
        self.scales = np.ones(len(system.symbols.states)) if scales is None else scales
        self.eager = system.size * controls <= _EAGER_VALUES or controls <= _BATCH_COLUMNS // 8
        self.segments = lru_cache(maxsize=32)(self._segments)

    @property
    def description(self) -> str:
        method = f"CVODES ({'BDF' if self.settings.stiff else 'Adams'})"
        return f"{'extrapolation or ' if self.extrapolation else ''}{method}, rtol {self.settings.rtol:g}"

    @property
    def accuracy(self) -> float:
        return self.settings.rtol

    @property
    def column_cost(self) -> float:
        """Some hundreds of steps, each of which costs as much as a hundred passes of the kernel."""
        return 5e4 * (len(self.system.jacobian.indices) + self.system.size)

    def solve(self, start: Start, times: Floats) -> "AdaptiveTrajectory":
        return AdaptiveTrajectory(self, start, times)

    def _segments(self, switches: bytes, times: bytes, most: int) -> list[Segment]:
        return list(split(self.system.forcing, np.frombuffer(switches), np.frombuffer(times), most))


class AdaptiveTrajectory:
    def __init__(self, integrator: AdaptiveIntegrator, start: Start, times: Floats) -> None:
        self._flow, self._start, self._times, self._system = integrator, start, times, integrator.system
        states = integrator.system.symbols.states
        self._firsts = [state.span.start for state in states]
        self._sizes = [len(state.free) for state in states]
        self._read: list[Floats] | None = None
        self._most_steps, self._step_limit = 0, STEP_LIMIT

    def keep_near(self, other: "AdaptiveTrajectory") -> None:
        """Fail, rather than take far more steps than `other` did."""
        wanted = max(_TRIAL_STEPS, _TRIAL_FACTOR * other._most_steps)
        self._step_limit = min(STEP_LIMIT, 1 << wanted.bit_length())  # a power of two, so that runs share a solver

    def states(self) -> Iterator[Floats]:
        if self._read is not None:
            return iter(self._read)
        seeds = np.empty((self._system.symbols.varied.numel(), 0))
        return (values[:, 0] for _, values in self._run(seeds) if len(values))

    def tangents(self, seeds: Floats, reader: ObservationOperator, *, squares: bool = False) -> Iterator[Floats]:
        size, read = self._system.size, []
        keep = self._flow.eager and self._read is None and 8 * size * len(self._times) <= CHUNK_BYTES
        for segment, values in self._run(seeds):
            if len(values):
                tangents = np.empty((len(values), *seeds.shape))
                tangents[:, :size], tangents[:, size:] = values[:, 1:].transpose(0, 2, 1), seeds[size:]
                read += [values[:, 0].copy()] if keep else []
                rows = reader.rows(segment.first, values[:, 0], self._start.parameters)
                yield read_tangents(reader, segment.first, rows, tangents, squares)
        if keep:
            self._read = read

    def adjoint(self, weights: Floats, reader: ObservationOperator) -> Floats:
        size, rows, parameters = (self._system.size, self._system.symbols.varied.numel(), self._start.parameters)
        segments, starts = self._segments(weights.shape[1]), [self._start.state]
        none = np.empty((0, rows - size))
        for segment in segments[:-1]:
            starts.append(self._advance(segment, starts[-1][None], none)[-1, 0])
        total = np.zeros((rows, weights.shape[1]))
        for segment, state in zip(segments[::-1], starts[::-1], strict=True):
            states, picks = self._advance(segment, state[None], none)[:, 0], list(segment.picks)
            own = weights[reader.offsets[segment.first] : reader.offsets[segment.first + len(picks)]]
            pushed = np.zeros((len(states), *total.shape))
            np.add.at(
                pushed, picks, reader.rows(segment.first, states[picks], parameters).spread(own, len(picks), rows)
            )
            pushed[-1] += total
            total = pushed[0]
            total[size:] = pushed[:, size:].sum(axis=0)
            for column in np.flatnonzero(pushed[1:, :size].any(axis=(0, 1))):
                total[:, column] += self._pull(segment, state, pushed[1:, :size, column])
        return total

    def _segments(self, columns: int) -> list[Segment]:
        most = max(1, CHUNK_BYTES // (8 * self._system.size * (1 + columns)))
        switches = self._system.switch_times(self._start.parameters)
        return self._flow.segments(switches.tobytes(), self._times.tobytes(), min(most, len(self._times)))

    def _run(self, seeds: Floats) -> Iterator[tuple[Segment, Floats]]:
        """Each segment, with the state and tangents at its times, (times, 1 + k, n)."""
        size = self._system.size
        values, parameter_seeds = np.concatenate([self._start.state[None], seeds[:size].T]), seeds[size:].T
        for segment in self._segments(seeds.shape[1]):
            reached = self._advance(segment, values[: 1 + _BATCH_COLUMNS], parameter_seeds[:_BATCH_COLUMNS])
            if len(parameter_seeds) > _BATCH_COLUMNS:
                batches = np.split(
                    np.arange(len(parameter_seeds)), range(_BATCH_COLUMNS, len(parameter_seeds), _BATCH_COLUMNS)
                )
                rest = (
                    self._advance(segment, values[np.r_[0, batch + 1]], parameter_seeds[batch]) for batch in batches[1:]
                )
                reached = np.concatenate([reached, *(part[:, 1:] for part in rest)], axis=1)
            values = reached[-1]
            yield segment, reached[list(segment.picks)]

    def _advance(self, segment: Segment, values: Floats, parameter_seeds: Floats) -> Floats:
        """(1 + k, n) → (1 + stops, 1 + k, n), the start included."""
        if not segment.fractions:
            return values[None]
        scales, scale_factors = self._flow.scales, self._gains(values[1:], parameter_seeds)
        solve = partial(self._solve, segment, values, parameter_seeds)
        reached = self._attempt(partial(solve, scales, scale_factors), segment, values[0])
        if not self._flow.adapts_scales:
            return reached
        peaks = np.maximum.reduceat(np.abs(reached).max(axis=0), self._firsts, axis=1)
        actual = np.where((peaks[0] > 0) & (peaks[0] < _OFF_SCALE * scales), peaks[0], scales)
        sizes = (peaks[1:] / actual).max(axis=1) * scale_factors
        faint = (sizes > 0) & (sizes < _OFF_SCALE)
        if faint.any() or np.any(actual != scales):
            try:
                brief = replace(self._flow.settings, max_steps=min(self._flow.settings.max_steps, _RESOLVE_STEPS))
                return solve(actual, scale_factors / np.where(faint, sizes, 1), brief)
            except SolverError:  # what is that small is round-off
                pass
        return reached

    def _gains(self, tangents: Floats, parameter_seeds: Floats) -> Floats:
        """The factor for each tangent that makes it a change of about 100% in what it perturbs."""
        unknown = np.abs(self._start.parameters[self._system.symbols.unknown_indices])
        shares = (
            np.abs(tangents) / np.repeat(self._flow.scales, self._sizes),
            np.abs(parameter_seeds) / np.where(unknown, unknown, 1),
        )
        size: Floats = np.concatenate(shares, axis=1).max(axis=1)
        return 1 / np.where(size > 1e-150, size, 1)

    def _solve(
        self,
        segment: Segment,
        values: Floats,
        parameter_seeds: Floats,
        scales: Floats,
        scale_factors: Floats,
        settings: Settings,
    ) -> Floats:
        factors = np.concatenate([[1.0], scale_factors])[:, None] / np.repeat(scales, self._sizes)
        if not settings.stiff and (fast := self._flow.extrapolation) and fast.suits(segment, values):
            reached = fast.forward(
                segment, values, parameter_seeds, self._start.parameters, settings.rtol, settings.atol / factors
            )
            self._most_steps = max(self._most_steps, fast.steps)
            return np.concatenate([values[None], reached])
        known = np.concatenate([self._start.parameters, scales])
        reached = self._flow.solver.forward(
            settings, segment, values * factors, parameter_seeds * scale_factors[:, None], known
        )
        self._most_steps = max(self._most_steps, self._flow.solver.steps)
        return np.concatenate([values[None], reached / factors])

    def _pull(self, segment: Segment, state: Floats, weights: Floats) -> Floats:
        """The adjoint at a segment's start, from weights (stops, n) on its states."""
        integrator, scale = self._flow, np.repeat(self._flow.scales, self._sizes)
        known, norm = np.concatenate([self._start.parameters, integrator.scales]), np.abs(weights * scale).max()
        # The adjoint starts from 0 with a jump, which a purely relative error test cannot follow.
        settings = replace(
            integrator.settings, atol=max(integrator.settings.atol, _COARSE_ATOL * integrator.settings.rtol)
        )
        try:
            pulled: Floats = norm * integrator.solver.backward(
                settings, segment, state / scale, weights * scale / norm, known
            )
        except SolverError:  # CasADi allows a backward run only 500 steps between two checkpoints
            raise AdjointUnavailable from None
        pulled[: len(state)] /= scale
        return pulled

    def _attempt(self, solve: Callable[[Settings], Floats], segment: Segment, state: Floats) -> Floats:
        """Try the integrator's settings, then a stiff solver, then one that tolerates round-off."""
        stiff = replace(self._flow.settings, stiff=True, max_steps=self._step_limit)
        settings = stiff if self._flow.settings.stiff else self._flow.settings
        coarse = replace(stiff, atol=max(settings.atol, _COARSE_ATOL * settings.rtol))
        for choice in dict.fromkeys([settings, stiff, coarse if self._flow.adapts_scales else stiff]):
            try:
                return solve(choice)
            except SolverError:
                continue
        raise _LateDiagnosis(partial(self._diagnose, segment, state, coarse))

    def _diagnose(self, segment: Segment, state: Floats, settings: Settings) -> NumericalError:
        """March the state and one tangent towards the failure, halving the stride whenever it is overstepped."""
        values, time, end = (
            np.stack([state, np.repeat(self._flow.scales, self._sizes)]),
            segment.start,
            segment.start + segment.length,
        )
        parameter_seeds, stride = (
            self._start.parameters[None, self._system.symbols.unknown_indices],
            segment.length / 2,
        )
        while stride > 1e-9 * segment.length and time + stride < end:
            try:
                part = Segment(time, stride, (1.0,), 0, ())
                values = self._solve(
                    part, values, parameter_seeds, self._flow.scales, np.ones(1), replace(settings, max_steps=5000)
                )[-1]
                time += stride
            except SolverError:
                pass
            stride /= 2
        return failed_step(self._system, time, values[0], self._start.parameters, 16 * stride)


class _LateDiagnosis(NumericalError):
    """A failure that is located only if its message is wanted: a rejected trial step never pays for that."""

    def __init__(self, diagnose: Callable[[], NumericalError]) -> None:
        super().__init__()
        self._diagnose = lru_cache(maxsize=1)(diagnose)

    def __str__(self) -> str:
        return str(self._diagnose())

    def __reduce__(self) -> tuple[type[NumericalError], tuple[str]]:
        return NumericalError, (str(self),)
