"""The state run of a fixed-step scheme, in chunks that can be replayed from a checkpoint."""

from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.compiled import Compiled
from fsmcli.model.system import System
from fsmcli.sensitivity.diagnosis import bad_derivative, failed_step
from fsmcli.sensitivity.mesh import ADVANCE, READ, Mesh
from fsmcli.sensitivity.schemes import Scheme


@dataclass(frozen=True)
class Chunk:
    """What some consecutive entries of a mesh gave."""

    end: Floats
    read: Floats
    """(times read, n)."""
    jacobians: Floats | None
    """(steps × stages, non-zeros), if asked for."""


class Stepper:
    def __init__(self, system: System, scheme: Scheme) -> None:
        self._system, self._scheme = system, scheme
        self._runner = lru_cache(maxsize=16)(self._build)

    def run(self, mesh: Mesh, entries: range, state: Floats, parameters: Floats, *, linearize: bool) -> Chunk:
        system, kind = self._system, mesh.kind[entries.start : entries.stop]
        moves = entries.start + np.flatnonzero(kind != READ)
        if not (count := len(moves)):
            return Chunk(state, np.tile(state, (len(kind), 1)), np.zeros((1, len(system.jacobian.indices))))
        times = mesh.stage_times(moves, self._scheme, system.clock).ravel()
        clocks = system.clock.read(times)
        orders = np.column_stack([mesh.step[moves], mesh.kind[moves] == ADVANCE, clocks.reshape(count, -1)])
        outputs = self._runner(count, linearize)(state, orders, np.tile(parameters, count))
        current, reached = (output.reshape(count, -1) for output in outputs[:2])
        if not np.isfinite(reached).all():
            bad = int(np.argmin(np.isfinite(reached).all(axis=1)))
            before = current[bad - 1] if bad else state
            raise failed_step(system, mesh.time[moves[bad]], before, parameters, mesh.step[moves[bad]])
        last = (np.cumsum(kind != READ) - 1)[kind != ADVANCE]
        read = np.where((kind[kind != ADVANCE] == READ)[:, None], current[last], reached[last])
        read[last < 0] = state
        jacobians = None
        if linearize:
            jacobians = system.jacobian.values(clocks, outputs[2].reshape(len(times), -1), parameters)
            if not np.isfinite(jacobians).all():
                bad = int(np.argmin(np.isfinite(jacobians).all(axis=1)))
                raise bad_derivative(system, mesh.time[moves[bad // self._scheme.stages]], jacobians[bad])
        return Chunk(current[-1].copy(), read, jacobians)

    def _build(self, count: int, with_stages: bool) -> Compiled:
        """(state, orders, parameters) → the state after each step, what each reached, and its stages."""
        symbols, rate = self._system.symbols, self._system.rate.function
        width, sym = symbols.clock.numel(), symbols.kind.sym
        state, parameters = sym("x", self._system.size), sym("p", symbols.parameters.numel())
        orders = sym("orders", 2 + width * self._scheme.stages)
        clocks = ca.vertsplit(orders[2:], width)
        *stages, reached = self._scheme.step(
            lambda i, value: rate(clocks[i], value, parameters), state, orders[0]
        )
        outputs = [orders[1] * reached + (1 - orders[1]) * state, reached, ca.horzcat(*stages)]
        step = ca.Function(
            "step", [state, orders, parameters], list(map(ca.densify, outputs[: 2 + with_stages]))
        )
        return Compiled(step.mapaccum("steps", count))
