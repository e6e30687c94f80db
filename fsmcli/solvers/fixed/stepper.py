"""The state run of a fixed-step scheme, in chunks that can be replayed from a checkpoint."""

from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.model.native import CompiledFunction
from fsmcli.model.system import System
from fsmcli.solvers.diagnosis import bad_derivative, failed_step
from fsmcli.solvers.fixed.mesh import ADVANCE, READ, Mesh
from fsmcli.solvers.schemes import Scheme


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
        self._step = cache(self._build)

    def run(self, mesh: Mesh, entries: range, state: Floats, parameters: Floats, *, linearize: bool) -> Chunk:
        system, kind = self._system, mesh.kind[entries.start : entries.stop]
        moves = entries.start + np.flatnonzero(kind != READ)
        if not len(moves):
            return Chunk(state, np.tile(state, (len(kind), 1)), np.zeros((1, len(system.jacobian.indices))))
        forcings = system.forcing.read(mesh.stage_times(moves, self._scheme, system.forcing).ravel())
        orders = np.column_stack([mesh.step[moves], forcings.reshape(len(moves), -1)])
        # Row 0 is the start and row i + 1 what move i reached; `current` is the last row that the run advanced to.
        current = np.maximum.accumulate(np.r_[0, np.where(mesh.kind[moves] == ADVANCE, np.arange(len(moves)) + 1, 0)])
        reached, stages = self._march(state, parameters, orders, current, linearize)
        if not np.isfinite(reached).all():
            bad = int(np.argmin(np.isfinite(reached).all(axis=1))) - 1
            raise failed_step(system, mesh.time[moves[bad]], reached[current[bad]], parameters, mesh.step[moves[bad]])
        jacobians = (
            system.jacobian.values(forcings, stages.reshape(len(forcings), -1), parameters) if linearize else None
        )
        if jacobians is not None and not np.isfinite(jacobians).all():
            bad = int(np.argmin(np.isfinite(jacobians).all(axis=1)))
            raise bad_derivative(system, mesh.time[moves[bad // self._scheme.stages]], jacobians[bad])
        done = np.cumsum(kind != READ)
        return Chunk(
            reached[current[-1]].copy(),
            reached[np.where(kind == READ, current[done], done)[kind != ADVANCE]],
            jacobians,
        )

    def _march(
        self, state: Floats, parameters: Floats, orders: Floats, current: Ints, with_stages: bool
    ) -> tuple[Floats, Floats]:
        step = self._step(with_stages)
        (start, order, constants), (end, *inner), run = step.inputs, step.outputs, step.run
        reached = np.empty((len(orders) + 1, len(state)))
        stages = np.empty((len(orders), len(state) * self._scheme.stages * with_stages))
        reached[0], constants[:] = state, parameters
        for i, row in enumerate(current[:-1].tolist()):
            start[:], order[:] = reached[row], orders[i]
            run()
            reached[i + 1] = end
            if with_stages:
                stages[i] = inner[0]
        step.count(len(orders))
        return reached, stages

    def _build(self, with_stages: bool) -> CompiledFunction:
        """(state, the step and each stage's forcing, parameters) → the next state, and the stages."""
        symbols, rate = self._system.symbols, self._system.rate.function
        width, sym = symbols.forcing.numel(), (ca.SX if symbols.scalar_code else ca.MX).sym
        state, parameters = sym("x", self._system.size), sym("p", symbols.parameters.numel())
        orders = sym("orders", 1 + width * self._scheme.stages)
        forcings = ca.vertsplit(orders[1:], width)
        *stages, reached = self._scheme.step(lambda i, value: rate(forcings[i], value, parameters), state, orders[0])
        outputs = [reached, ca.horzcat(*stages)][: 1 + with_stages]
        return CompiledFunction(ca.Function("step", [state, orders, parameters], list(map(ca.densify, outputs))))
