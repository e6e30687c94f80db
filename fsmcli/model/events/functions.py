"""Functions of one point of a run, with their derivatives along the run and with respect to the time of an event.

Sizes: n evolving values in the state vector, q unknown parameters.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.compiled import Jacobian, Pointwise, Symbolic
from fsmcli.model.forcing import Forcing
from fsmcli.model.native import CompiledFunction
from fsmcli.model.symbols import Symbols


class Point(NamedTuple):
    """A moment of a run. Its parameters are followed by the modes, and then by the columns of a table's row."""

    time: float
    state: Floats
    parameters: Floats


class TimeSymbols:
    """What a function at an event knows of the time: the forcing, the forcing an instant later, and its rate of change.

    Rates are evaluated an instant later, so that those before and after an event lie on one side of any known switch.
    """

    def __init__(self, symbols: Symbols, forcing: Forcing) -> None:
        self._forcing = forcing
        self._instant = forcing.instant
        self._now = symbols.forcing
        self._later = symbols.kind.sym("later", symbols.forcing.numel())
        self._slope = symbols.kind.sym("slope", symbols.forcing.numel())
        self._read_one = lru_cache(maxsize=1)(lambda time: self.read(np.array([time])).ravel())
        self.stacked = symbols.stack(self._now, self._later, self._slope)

    def read(self, times: Floats) -> Floats:
        """The values of `stacked`, with a row for each time."""
        forcing = self._forcing
        later = times + self._instant
        return np.concatenate([forcing.read(times), forcing.read(later), forcing.slopes(later)], axis=1)

    def at(self, time: float) -> Floats | tuple[float, ...]:
        """One row of `read`. An event asks for the same one dozens of times."""
        if self._forcing.inputs:
            return self._read_one(time)
        return (time, time + self._instant, 1.0)

    def an_instant_later(self, graph: Symbolic) -> Symbolic:
        return ca.substitute(graph, self._now, self._later)

    def derivative(self, graph: Symbolic) -> Symbolic:
        """∂graph/∂t, through t itself and through the inputs."""
        return ca.jtimes(graph, ca.vertcat(self._now, self._later), ca.vertcat(self._slope, self._slope))


class PointFunction:
    """A column of values at a `Point`."""

    def __init__(self, symbols: Symbols, time: TimeSymbols, graph: Symbolic) -> None:
        self._symbols = symbols
        self._time = time
        self._graph = ca.densify(graph)

    def __call__(self, point: Point) -> Floats:
        return self._evaluate(self._value_at_point, point)

    def along(self, times: Floats, states: Floats, parameters: Floats) -> Floats:
        """The values at many points of one run, (times, values)."""
        count = len(times)
        if count == 1:
            return self(Point(float(times[0]), states[0], parameters))[None]
        # A function is built for each number of points, so that number is made a power of two.
        padded = np.minimum(np.arange(1 << (count - 1).bit_length()), count - 1)
        return self._values(self._time.read(times[padded]), states[padded], parameters)[:count]

    @cached_property
    def jacobian(self) -> Jacobian:
        """∂/∂(state, unknown parameters, time), which has n + q + 1 columns."""
        matrix = ca.horzcat(ca.jacobian(self._graph, self._symbols.varied), self._time.derivative(self._graph))
        return Jacobian(self._pointwise(matrix.T), constant=False, affine=False)

    def jacobian_at(self, point: Point) -> Floats:
        """The non-zeros of `jacobian`."""
        return self._evaluate(self._jacobian_at_point, point)

    def gradients(self, point: Point, rows: list[int]) -> Floats:
        """Some rows of `jacobian` as a dense matrix."""
        indptr = self.jacobian.indptr
        values = self.jacobian_at(point)
        matrix = np.zeros((len(rows), self._symbols.varied.numel() + 1))
        for gradient, row in zip(matrix, rows, strict=True):
            entries = slice(indptr[row], indptr[row + 1])
            gradient[self.jacobian.indices[entries]] = values[entries]
        return matrix

    @cached_property
    def _values(self) -> Pointwise:
        return self._pointwise(self._graph)

    @cached_property
    def _value_at_point(self) -> CompiledFunction:
        return CompiledFunction(self._values.function)

    @cached_property
    def _jacobian_at_point(self) -> CompiledFunction:
        return CompiledFunction(self.jacobian.transposed.function)

    def _evaluate(self, function: CompiledFunction, point: Point) -> Floats:
        """An event takes dozens of these calls, so they work in the function's own buffers."""
        time, state, parameters = function.inputs
        time[:] = self._time.at(point.time)
        state[:] = point.state
        parameters[:] = point.parameters
        function.run()
        return function.outputs[0].copy()

    def _pointwise(self, graph: Symbolic) -> Pointwise:
        symbols = self._symbols
        return Pointwise(ca.Function("f", [self._time.stacked, symbols.state, symbols.parameters], [graph]))
