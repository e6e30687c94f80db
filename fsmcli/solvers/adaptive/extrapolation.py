"""The Gragg–Bulirsch–Stoer method for small, smooth, non-stiff systems with their tangents.

One step is the midpoint rule with 2, 4, …, 10 substeps, extrapolated to a substep of 0: order 10. It is one
CasADi call, and covers some ten of CVODES' steps, whose overhead is most of the cost of a small system.
"""

from functools import cache

import casadi as ca
import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.compiled import Symbolic
from fsmcli.model.native import CompiledFunction
from fsmcli.model.system import System
from fsmcli.solvers.adaptive.cvodes import SolverError
from fsmcli.solvers.schemes import extrapolation_weights
from fsmcli.solvers.segments import Segment, longest_step

_SUBSTEPS = (2, 4, 6, 8, 10)
# Beyond these, the graph of a step takes longer to build, or the stops cost more, than CVODES' overhead.
MOST_EQUATIONS, _MOST_STOPS = 100, 400
# A run that needs more steps between two stops has probably turned stiff.
_MOST_STEPS = 2000
_SAFETY, _LEAST_CHANGE, _MOST_CHANGE = 0.85, 0.1, 4.0
# As a share of the segment. A longer one could stride over all that happens, and see no error.
_FIRST_STEP = 0.05
_EXPONENT = -1 / (4 * len(_SUBSTEPS) - 2)
# The error is estimated for order 8, and the result, of order 10, is this much better or more.
_ALLOWANCE = 10.0


class Extrapolation:
    def __init__(self, system: System) -> None:
        self._system, self._steppers = system, cache(self._build)
        self.steps = 0
        """Of the last solve, counted as CVODES would: one of ours covers about ten."""

    def suits(self, segment: Segment, values: Floats) -> bool:
        return values.size <= MOST_EQUATIONS and len(segment.fractions) <= _MOST_STOPS

    def forward(
        self, segment: Segment, values: Floats, parameter_seeds: Floats, parameters: Floats, rtol: float, atol: Floats
    ) -> Floats:
        """(1 + k, n) state and tangents → (stops, 1 + k, n). `atol` has the shape of `values`."""
        stepper, system = self._steppers(len(parameter_seeds)), self._system
        current, run, error = stepper.inputs[0], stepper.run, stepper.outputs[1].data
        control, reached = stepper.inputs[1], stepper.outputs[0]
        current[:] = values.ravel()
        constants = [
            parameters,
            parameter_seeds.ravel(),
            np.array([segment.length, rtol]),
            segment.clock_ends(system.forcing).ravel(),
            atol.ravel(),
        ]
        np.concatenate(constants, out=stepper.inputs[2])
        # The substeps of a step sample the forcing as densely as several steps of another method would.
        longest = 1.0 if system.autonomous else _SUBSTEPS[-2] * longest_step(system.forcing) / segment.length
        wanted = _FIRST_STEP if system.autonomous else longest
        result, position, calls = np.empty((len(segment.fractions), values.size)), 0.0, 0
        for row, stop in enumerate(segment.fractions):
            limit = calls + _MOST_STEPS
            while position < stop:
                left = stop - position
                step = left if left <= 1.05 * wanted else min(wanted, left / 2)
                if (calls := calls + 1) > limit or position + step == position:
                    raise SolverError
                control[0], control[1] = position, step
                run()
                squared = error[0] / _ALLOWANCE**2
                change = _SAFETY * (squared + 1e-60) ** _EXPONENT if squared < 1e20 else _LEAST_CHANGE
                if change < 1 or step * change > wanted:  # a step cut short by a stop must not shorten the next
                    wanted = min(step * min(change, _MOST_CHANGE), longest)
                if squared <= 1:
                    current[:], position = reached, stop if step == left else position + step
            result[row] = current
        stepper.count(calls)
        self.steps = _SUBSTEPS[-1] * calls
        return result.reshape(-1, *values.shape)

    def _build(self, columns: int) -> CompiledFunction:
        system, symbols, sym = self._system, self._system.symbols, ca.SX.sym
        values, tolerance = sym("z", system.size, 1 + columns), sym("atol", system.size, 1 + columns)
        parameters, parameter_seeds = sym("p", symbols.parameters.numel()), sym("dp", symbols.unknown.numel(), columns)
        position, step, length, rtol = (sym(name) for name in ("s", "h", "length", "rtol"))
        early, late = sym("early", symbols.forcing.numel()), sym("late", symbols.forcing.numel())
        before, known = sym("before", *values.shape), ca.vertcat(ca.vec(parameter_seeds), parameters, early, late)
        rates = system.written_out(early + position * (late - early), values, parameter_seeds, parameters)
        leap = ca.Function("leap", [before, step, position, values, known], [before + step * rates], {"cse": True})

        first, ends = leap(0, 1, position, values, known), list[Symbolic]()
        for count in _SUBSTEPS:
            share = step / count
            before, now, size = values, values + (share * length) * first, 2 * share * length
            for time in ca.vertsplit(position + share * ca.DM(range(1, count))):
                before, now = now, leap(before, size, time, now, known)
            ends.append(now - ends[0] if ends else now)  # differences keep the large weights from costing digits
        best, lower = extrapolation_weights(_SUBSTEPS), np.r_[0, extrapolation_weights(_SUBSTEPS[1:])]
        reached = ends[0] + sum(weight * end for weight, end in zip(best[1:], ends[1:], strict=True))
        gap = sum(weight * end for weight, end in zip((best - lower)[1:], ends[1:], strict=True))
        error = ca.sumsqr(gap / (tolerance + rtol * ca.fmax(ca.fabs(values), ca.fabs(reached)))) / values.numel()
        constants = ca.vertcat(parameters, ca.vec(parameter_seeds), length, rtol, early, late, ca.vec(tolerance))
        inputs = [ca.vec(values), ca.vertcat(position, step), constants]
        return CompiledFunction(ca.Function("step", inputs, [ca.densify(ca.vec(reached)), ca.densify(error)]))
