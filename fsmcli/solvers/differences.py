"""Sensitivities of Python code that cannot be traced: central differences of whole trajectories.

Differencing trajectories, not rates, also captures a switch that moves with the control.
"""

import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.model.system import OpaqueSystem, Start
from fsmcli.solvers.diagnosis import undefined
from fsmcli.solvers.fixed.mesh import ADVANCE, READ, build_mesh
from fsmcli.solvers.integrator import AdjointUnavailable, ObservationOperator, read_tangents
from fsmcli.solvers.schemes import Scheme
from fsmcli.solvers.segments import longest_step, split

DEFAULT_RTOL = 1e-12
_RESCALINGS = 6


class FiniteDifferences:
    eager = False
    column_cost = 1e8

    def __init__(
        self, system: OpaqueSystem, guess: Start, fixed: tuple[Scheme, float] | None, rtol: float, atol: float | None
    ) -> None:
        """`fixed` is a scheme and its step; without it, LSODA."""
        self.system, self._fixed, self._rtol, self._atol = system, fixed, rtol, atol
        self.change = float(np.cbrt(1e-15 if fixed else rtol))
        """The relative change of the trajectory that balances its error against the difference's own."""
        self.accuracy = 100 * self.change**2
        method = f"{fixed[0].name}, step {fixed[1]:.6g}" if fixed else f"LSODA, rtol {rtol:g}"
        self.description = f"{method}, with central differences"
        self.scales = np.where(guess.state, np.abs(guess.state), np.abs(guess.state).max() or 1e-6)
        peaks = np.abs(self.run(guess, np.linspace(system.forcing.start, system.forcing.end, 33))).max(axis=0)
        self.scales = np.where(peaks, peaks, self.scales)

    def solve(self, start: Start, times: Floats) -> "DifferenceTrajectory":
        return DifferenceTrajectory(self, start, times)

    def run(self, start: Start, times: Floats) -> Floats:
        """(times, n)."""
        switches = self.system.model.switch_times(start.state, start.parameters)
        states = (
            self._step(start, times, switches, *self._fixed) if self._fixed else self._adapt(start, times, switches)
        )
        if not np.isfinite(states).all():
            row, column = np.argwhere(~np.isfinite(states))[0]
            raise undefined(self.system.symbols, int(column), times[row])
        return states

    def _adapt(self, start: Start, times: Floats, switches: Floats) -> Floats:
        forcing, state, read = self.system.forcing, start.state, []
        for segment in split(forcing, switches, times, len(times)):
            low, high = segment.start + forcing.instant, segment.start + segment.length - forcing.instant

            def rate(state: Floats, time: float, low: float = low, high: float = high) -> Floats:
                return self.system.model.rate(min(max(time, low), high), state, start.parameters)

            stops = segment.start + segment.length * np.array([0, *segment.fractions])
            atol = self._atol or 1e-2 * self._rtol * self.scales
            with warnings.catch_warnings(), np.errstate(all="ignore"):  # what is not finite is reported later
                warnings.simplefilter("error", ODEintWarning)
                try:
                    states = odeint(
                        rate, state, stops, rtol=self._rtol, atol=atol, hmax=longest_step(forcing), mxstep=20_000
                    )
                except ODEintWarning:
                    raise NumericalError(
                        f"The solver fails between t = {stops[0]:g} and {stops[-1]:g}. Look for a solution that "
                        f"blows up, or a switch that chatters, in model.python."
                    ) from None
            read.append(states[list(segment.picks)])
            state = states[-1]
        return np.concatenate(read)

    def _step(self, start: Start, times: Floats, switches: Floats, scheme: Scheme, step: float) -> Floats:
        forcing, state, read = self.system.forcing, start.state, []
        mesh = build_mesh(forcing, scheme, step, switches, times)
        stage_times = mesh.stage_times(np.arange(len(mesh.kind)), scheme, forcing)
        for kind, size, stages in zip(mesh.kind, mesh.step, stage_times, strict=True):

            def rate(stage: int, value: Floats, stages: Floats = stages) -> Floats:
                return self.system.model.rate(stages[stage], value, start.parameters)

            reached = state if kind == READ else scheme.step(rate, state, size)[-1]
            if kind == ADVANCE:
                state = reached
            else:
                read.append(reached)
        return np.array(read)


class DifferenceTrajectory:
    def __init__(self, integrator: FiniteDifferences, start: Start, times: Floats) -> None:
        self._flow, self._start, self._times = integrator, start, times
        self._unknown = integrator.system.symbols.unknown_indices

    @cached_property
    def _states(self) -> Floats:
        return self._flow.run(self._start, self._times)

    def states(self) -> Iterator[Floats]:
        yield self._states

    def tangents(self, seeds: Floats, reader: ObservationOperator, *, squares: bool = False) -> Iterator[Floats]:
        rows = reader.rows(0, self._states, self._start.parameters)
        yield read_tangents(reader, 0, rows, np.stack([self._tangent(seed) for seed in seeds.T], axis=2), squares)

    def adjoint(self, weights: Floats, reader: ObservationOperator) -> Floats:
        raise AdjointUnavailable

    def _tangent(self, seed: Floats) -> Floats:
        """(times, n + q)."""
        size = len(self._start.state)
        slope = self._slope(seed) if seed.any() else np.zeros_like(self._states)
        return np.column_stack([slope, np.tile(seed[size:], (len(self._times), 1))])

    def _slope(self, seed: Floats) -> Floats:
        wanted, scales = (self._flow.change, np.maximum(np.abs(self._states).max(axis=0), np.abs(self._start.state)))
        scales = np.where(scales, scales, self._flow.scales)
        sizes = np.concatenate([scales, np.abs(self._start.parameters[self._unknown])])
        share = (np.abs(seed) / np.where(sizes, sizes, np.inf)).max()
        longest = 10 * wanted / share if share else np.inf  # a value of 0 has no size to go by
        step = wanted / (share or np.abs(seed).max())
        for attempt in range(_RESCALINGS, 0, -1):
            try:
                slope = self._difference(seed, step)
            except NumericalError:
                if attempt == 1:
                    raise
                step *= wanted
                continue
            change = step * (np.abs(slope) / scales).max()
            better = min(step * wanted / change, longest) if change else step
            if step / 20 < better < 20 * step:
                break
            step = better
        return slope

    def _difference(self, seed: Floats, step: float) -> Floats:
        """Central, or one-sided of the same order where the model is undefined on one side."""
        try:
            return (self._moved(seed, step) - self._moved(seed, -step)) / (2 * step)
        except NumericalError:
            step *= float(np.sign(seed[np.argmax(np.abs(seed))]))
            rise: Floats = 4 * self._moved(seed, step) - self._moved(seed, 2 * step) - 3 * self._states
            return rise / (2 * step)

    def _moved(self, seed: Floats, step: float) -> Floats:
        size, parameters = len(self._start.state), self._start.parameters.copy()
        parameters[self._unknown] += step * seed[size:]
        return self._flow.run(Start(self._start.state + step * seed[:size], parameters), self._times)
