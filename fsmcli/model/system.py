"""The dynamics of a model, whichever way the spec gives them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.model.compiled import Jacobian, Pointwise, Symbolic
from fsmcli.model.forcing import Forcing
from fsmcli.model.switches import Switches
from fsmcli.model.symbols import Symbols

if TYPE_CHECKING:
    from fsmcli.model.python import PythonModel


@dataclass(frozen=True)
class Start:
    """All that a run starts from."""

    state: Floats
    parameters: Floats


@dataclass(frozen=True)
class System:
    """x' = f(forcing, x, parameters), or the map x[k+1] = f(…), as a CasADi graph."""

    symbols: Symbols
    forcing: Forcing
    graph: Symbolic
    discrete: bool
    switch_times: Callable[[Floats], Floats]
    """Parameters → the times at which f jumps or bends."""
    smooth: bool = True
    """False if f also bends where a state or an unknown decides, as with max(x, 0)."""
    known_jacobian: Symbolic | None = None

    @property
    def size(self) -> int:
        return int(self.symbols.state.numel())

    @cached_property
    def rate(self) -> Pointwise:
        return self.symbols.function(self.graph)

    @cached_property
    def jacobian(self) -> Jacobian:
        return self.symbols.jacobian(self.graph, self.known_jacobian)

    def written_out(
        self, forcing: Symbolic, values: Symbolic, parameter_seeds: Symbolic, parameters: Symbolic
    ) -> Symbolic:
        """[x' F'] for values [x F], where F' = ∂f/∂x F + ∂f/∂p parameter_seeds."""
        point = forcing, values[:, 0], parameters
        rate = self.rate.function(*point)
        if values.size2() == 1:
            return rate
        jacobian = self.jacobian.transposed.function(*point).T
        return ca.densify(ca.horzcat(rate, ca.mtimes(jacobian, ca.vertcat(values[:, 1:], parameter_seeds))))

    def rate_at(self, time: float, state: Floats, parameters: Floats) -> Floats:
        rate: Floats = self.rate(self.forcing.read(np.array([time])), state[None], parameters)[0]
        return rate

    def jacobian_at(self, time: float, state: Floats, parameters: Floats) -> Floats:
        """The non-zeros of `jacobian`."""
        values: Floats = self.jacobian.values(self.forcing.read(np.array([time])), state[None], parameters)[0]
        return values

    @cached_property
    def autonomous(self) -> bool:
        return not self.symbols.depends(self.graph, self.symbols.forcing)


@dataclass(frozen=True)
class OpaqueSystem:
    """x' = f(t, x, parameters) from Python code that cannot be traced."""

    symbols: Symbols
    forcing: Forcing
    model: "PythonModel"


def build_system(symbols: Symbols, forcing: Forcing, guess: Start) -> System | OpaqueSystem:
    model = symbols.document.spec.model
    if model.matrix is not None:
        return _linear_map(symbols, forcing, symbols.read_matrix("model.matrix", model.matrix))
    if model.python is not None:
        from fsmcli.model.python import PythonModel

        code = PythonModel(symbols, forcing)
        code.check(guess.state, guess.parameters)
        if (graph := code.trace(guess.state, guess.parameters)) is None:
            return OpaqueSystem(symbols, forcing, code)
        rates = {"model.python": graph}
    else:
        section, texts = ("updates", model.updates) if model.updates else ("equations", model.equations or {})
        keys = {f"model.{section}.{state.name}": state for state in symbols.states}
        rates = {key: symbols.where_free(key, texts[state.name], state) for key, state in keys.items()}
    graph = symbols.stack(*rates.values())
    if model.updates:
        return System(symbols, forcing, graph, True, _never)
    switches = Switches(symbols, forcing, rates)
    return System(symbols, forcing, graph, False, switches.times, switches.all_known)


def _linear_map(symbols: Symbols, forcing: Forcing, values: Floats) -> System:
    size = symbols.state.numel()
    if values.shape != (size, size):
        cause = f"the matrix has shape {values.shape}, and the state has {size} values"
        raise bad_input("model.matrix", cause, "Give a square matrix with one row for each.")
    matrix = ca.sparsify(ca.DM(values))
    jacobian = ca.horzcat(matrix, ca.DM(size, symbols.unknown.numel()))
    return System(symbols, forcing, ca.densify(ca.mtimes(matrix, symbols.state)), True, _never, True, jacobian)


def _never(parameters: Floats) -> Floats:
    return np.empty(0)
