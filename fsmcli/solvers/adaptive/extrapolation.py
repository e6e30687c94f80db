"""The Gragg–Bulirsch–Stoer method, for small, smooth, non-stiff systems with their tangents."""

from functools import cache

import casadi as ca
import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.compiled import Symbolic
from fsmcli.model.native import CompiledFunction
from fsmcli.model.system import System
from fsmcli.solvers.adaptive.cvodes import SolverError
from fsmcli.solvers.schemes import extrapolation_weights
from fsmcli.solvers.segments import Segment, forcing_along, longest_step

MAX_EQUATIONS = 100
"""With more equations, tangents included, the graph of a step takes longer to build than CVODES takes to run."""

# Every stop ends a step, while CVODES interpolates. With more stops than this, CVODES is faster.
_MAX_STOPS = 400
# A run that needs more steps between two stops has probably turned stiff.
_MAX_STEPS = 2000

_SUBSTEPS = (2, 4, 6, 8, 10)
# One step goes about as far as this many steps of CVODES.
_CVODES_STEPS_PER_STEP = 10
# The substeps sample the forcing densely, so a step may be this many times as long as one of another method.
_LONGEST_STEP_FACTOR = 8
# The first step, as a fraction of the segment. A longer one could pass over all that happens, and see no error.
_FIRST_STEP = 0.05
# A step is stretched by up to this factor to land on a stop.
_MAX_STRETCH = 1.05

# The error is estimated for order 8. The result has order 10, and is more accurate by at least this factor.
_ERROR_ALLOWANCE = 10.0
# The next step is this step times SAFETY · (squared error)^EXPONENT, within these limits.
_SAFETY = 0.85
_EXPONENT = -1 / (4 * len(_SUBSTEPS) - 2)
_MAX_STEP_FACTOR = 4.0
# A squared error of 0 is raised to the first value. From the second on, or at NaN, the step is cut by the factor.
_TINY_ERROR = 1e-60
_HUGE_ERROR = 1e20
_FAILED_STEP_FACTOR = 0.1


class Extrapolation:
    """The Gragg–Bulirsch–Stoer method (Gragg 1965; Bulirsch and Stoer 1966), at order 10 with an adaptive step.

    A step applies the explicit midpoint rule

        z[i+1] = z[i−1] + 2 h f(z[i])

    with m = 2, 4, …, 10 substeps h, and ends with Gragg's smoothing, (z[m−1] + z[m] + h f(z[m])) / 2. Without that,
    the results would not feel a change of f in the first or last tenth of the step. The five results are extrapolated
    to h = 0, and extrapolating only the last four gives the error estimate.

    z holds the state and k tangents, (1 + k, n). A whole step is one compiled call, which avoids the overhead that is
    most of CVODES' cost on a small system.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._step_function = cache(self._build_step_function)
        self.steps = 0
        """The work of the last solve, as the number of steps that CVODES would have taken."""

    def suits(self, segment: Segment, values: Floats) -> bool:
        """Whether this method is likely to be faster than CVODES."""
        return values.size <= MAX_EQUATIONS and len(segment.stops) <= _MAX_STOPS

    def forward(
        self, segment: Segment, values: Floats, parameter_seeds: Floats, parameters: Floats, rtol: float, atol: Floats
    ) -> Floats:
        """Carry the state and tangents across a segment: (1 + k, n) → (stops, 1 + k, n). `atol` is (1 + k, n)."""
        forcing = self._system.forcing
        step_function = self._step_function(len(parameter_seeds))
        current, _, constants = step_function.inputs
        current[:] = values.ravel()
        parts = [
            parameters,
            parameter_seeds.ravel(),
            np.array([segment.length, rtol]),
            segment.forcing_line(forcing),
            atol.ravel(),
        ]
        np.concatenate(parts, out=constants)
        if self._system.autonomous:
            longest = 1.0
            first_step = _FIRST_STEP
        else:
            longest = _LONGEST_STEP_FACTOR * longest_step(forcing) / segment.length
            first_step = longest
        result = self._march(step_function, segment.stops, first_step, longest)
        return result.reshape(-1, *values.shape)

    def _march(
        self, step_function: CompiledFunction, stops: tuple[float, ...], proposed: float, longest: float
    ) -> Floats:
        """Step to each stop under error control. Positions and steps are fractions of the segment.

        This loop is hot, so it works in the buffers of the compiled step and calls nothing else.
        """
        current, position_and_step, _ = step_function.inputs
        reached = step_function.outputs[0]
        error = step_function.outputs[1].data
        take_step = step_function.run
        result = np.empty((len(stops), len(current)))
        position = 0.0
        calls = 0
        for row, stop in enumerate(stops):
            max_calls = calls + _MAX_STEPS
            while position < stop:
                remaining = stop - position
                step = remaining
                if remaining > _MAX_STRETCH * proposed:
                    step = min(proposed, remaining / 2)
                calls += 1
                if calls > max_calls or position + step == position:
                    raise SolverError
                position_and_step[0] = position
                position_and_step[1] = step
                take_step()

                squared_error = error[0] / _ERROR_ALLOWANCE**2
                if squared_error < _HUGE_ERROR:
                    factor = _SAFETY * (squared_error + _TINY_ERROR) ** _EXPONENT
                else:
                    factor = _FAILED_STEP_FACTOR
                # A step that a stop cut short must not shorten the next one.
                if factor < 1 or step * factor > proposed:
                    proposed = min(step * min(factor, _MAX_STEP_FACTOR), longest)
                if squared_error <= 1:
                    current[:] = reached
                    position = stop if step == remaining else position + step
            result[row] = current
        step_function.count(calls)
        self.steps = _CVODES_STEPS_PER_STEP * calls
        return result

    def _build_step_function(self, columns: int) -> CompiledFunction:
        """The function (values, position and step, constants) → (values after the step, mean squared error)."""
        system = self._system
        symbols = system.symbols
        values = ca.SX.sym("z", system.size, 1 + columns)
        atol = ca.SX.sym("atol", system.size, 1 + columns)
        parameters = ca.SX.sym("p", symbols.parameters.numel())
        parameter_seeds = ca.SX.sym("dp", symbols.unknown.numel(), columns)
        position = ca.SX.sym("s")
        step = ca.SX.sym("h")
        length = ca.SX.sym("length")
        rtol = ca.SX.sym("rtol")
        forcing_line = ca.SX.sym("forcing_line", 1 + 2 * symbols.forcing.numel())

        base = ca.SX.sym("base", *values.shape)
        rate_constants = ca.vertcat(ca.vec(parameter_seeds), parameters, forcing_line)
        forcing = forcing_along(position, forcing_line)
        rates = system.written_out(forcing, values, parameter_seeds, parameters)
        add_rate = ca.Function(
            "add_rate", [base, step, position, values, rate_constants], [base + step * rates], {"cse": True}
        )

        first_rate = add_rate(0, 1, position, values, rate_constants)
        results = []
        for count in _SUBSTEPS:
            substep = step / count
            previous = values
            current = values + (substep * length) * first_rate
            double_substep = 2 * substep * length
            for midpoint in ca.vertsplit(position + substep * ca.DM(range(1, count))):
                following = add_rate(previous, double_substep, midpoint, current, rate_constants)
                previous = current
                current = following
            results.append(add_rate(previous + current, substep * length, position + step, current, rate_constants) / 2)

        reached, error = _extrapolate(results)
        tolerance = atol + rtol * ca.fmax(ca.fabs(values), ca.fabs(reached))
        squared_error = ca.sumsqr(error / tolerance) / values.numel()
        constants = ca.vertcat(parameters, ca.vec(parameter_seeds), length, rtol, forcing_line, ca.vec(atol))
        inputs = [ca.vec(values), ca.vertcat(position, step), constants]
        return CompiledFunction(ca.Function("step", inputs, [ca.densify(ca.vec(reached)), ca.densify(squared_error)]))


def _extrapolate(results: list[Symbolic]) -> tuple[Symbolic, Symbolic]:
    """The Richardson extrapolation of all the midpoint results, and its distance from that without the coarsest."""
    # The weights are large and add up to 1, so they lose fewer digits when they multiply differences.
    differences = [result - results[0] for result in results[1:]]
    weights = extrapolation_weights(_SUBSTEPS)[1:]
    error_weights = weights - extrapolation_weights(_SUBSTEPS[1:])
    correction = sum(weight * difference for weight, difference in zip(weights, differences, strict=True))
    error = sum(weight * difference for weight, difference in zip(error_weights, differences, strict=True))
    return results[0] + correction, error
