"""The run of the state by a fixed-step scheme, in chunks that can be recomputed from a checkpoint."""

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
    """The result of some consecutive entries of a mesh."""

    end_state: Floats
    """The state at the last node, from which the next chunk starts."""
    states: Floats
    """The states at the times that are read, (times, n)."""
    jacobians: Floats | None
    """The non-zeros of the Jacobian at every stage, (steps × stages, non-zeros), if they were asked for."""


class Stepper:
    """Takes the steps of a scheme, each by one compiled call."""

    def __init__(self, system: System, scheme: Scheme) -> None:
        self._system = system
        self._scheme = scheme
        self._step_function = cache(self._build_step_function)

    def run(self, mesh: Mesh, entries: range, state: Floats, parameters: Floats, *, linearize: bool) -> Chunk:
        """Go through some entries of a mesh from `state`. With `linearize`, also evaluate the Jacobians."""
        system = self._system
        kind = mesh.kind[entries.start : entries.stop]
        steps = entries.start + np.flatnonzero(kind != READ)
        if not len(steps):
            no_jacobian = np.zeros((1, len(system.jacobian.indices)))
            return Chunk(state, np.tile(state, (len(kind), 1)), no_jacobian)
        forcings = system.forcing.read(mesh.stage_times(steps, self._scheme, system.forcing).ravel())
        step_inputs = np.column_stack([mesh.step[steps], forcings.reshape(len(steps), -1)])

        # Row 0 of `reached` is the start, and row i + 1 is the result of step i. Step i starts from row node_row[i],
        # which is that of the last ADVANCE before it.
        advanced_rows = np.where(mesh.kind[steps] == ADVANCE, np.arange(len(steps)) + 1, 0)
        node_row = np.maximum.accumulate(np.r_[0, advanced_rows])
        reached, stages = self._march(state, parameters, step_inputs, node_row, linearize)
        if not np.isfinite(reached).all():
            failed = _first_not_finite(reached) - 1
            entry = steps[failed]
            raise failed_step(system, mesh.time[entry], reached[node_row[failed]], parameters, mesh.step[entry])

        jacobians = None
        if linearize:
            jacobians = system.jacobian.values(forcings, stages.reshape(len(forcings), -1), parameters)
            if not np.isfinite(jacobians).all():
                failed = _first_not_finite(jacobians)
                entry = steps[failed // self._scheme.stages]
                raise bad_derivative(system, mesh.time[entry], jacobians[failed])

        steps_taken = np.cumsum(kind != READ)
        entry_row = np.where(kind == READ, node_row[steps_taken], steps_taken)
        return Chunk(reached[node_row[-1]].copy(), reached[entry_row[kind != ADVANCE]], jacobians)

    def _march(
        self, state: Floats, parameters: Floats, step_inputs: Floats, node_row: Ints, with_stages: bool
    ) -> tuple[Floats, Floats]:
        """The start and the result of every step, (1 + steps, n), and the stages, (steps, stages × n) if asked for.

        This loop is hot, so it works in the buffers of the compiled step.
        """
        step_function = self._step_function(with_stages)
        state_buffer, step_buffer, parameter_buffer = step_function.inputs
        result_buffer = step_function.outputs[0]
        stage_buffer = step_function.outputs[1] if with_stages else np.empty(0)
        take_step = step_function.run
        reached = np.empty((len(step_inputs) + 1, len(state)))
        stages = np.empty((len(step_inputs), stage_buffer.size))
        reached[0] = state
        parameter_buffer[:] = parameters
        for step, row in enumerate(node_row[:-1].tolist()):
            state_buffer[:] = reached[row]
            step_buffer[:] = step_inputs[step]
            take_step()
            reached[step + 1] = result_buffer
            if with_stages:
                stages[step] = stage_buffer
        step_function.count(len(step_inputs))
        return reached, stages

    def _build_step_function(self, with_stages: bool) -> CompiledFunction:
        """The function (state, the step size and each stage's forcing, parameters) → (next state, stages)."""
        system = self._system
        symbols = system.symbols
        rate = system.rate.function
        forcing_size = symbols.forcing.numel()
        symbol = ca.SX.sym if symbols.scalar_code else ca.MX.sym
        state = symbol("x", system.size)
        parameters = symbol("p", symbols.parameters.numel())
        step_input = symbol("step_input", 1 + forcing_size * self._scheme.stages)
        forcings = ca.vertsplit(step_input[1:], forcing_size)

        *stages, reached = self._scheme.step(
            lambda stage, value: rate(forcings[stage], value, parameters), state, step_input[0]
        )
        outputs = [ca.densify(reached)]
        if with_stages:
            outputs.append(ca.densify(ca.horzcat(*stages)))
        return CompiledFunction(ca.Function("step", [state, step_input, parameters], outputs))


def _first_not_finite(rows: Floats) -> int:
    return int(np.argmin(np.isfinite(rows).all(axis=1)))
