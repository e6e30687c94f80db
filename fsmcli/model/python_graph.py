"""Tracing a right-hand side in Python: calling it on symbols to get its CasADi graph, which is then tested."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import casadi as ca
import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.compiled import Symbolic
from fsmcli.model.overflow import plain
from fsmcli.model.python import PythonModel
from fsmcli.model.switches import FOREIGN_JUMPS, jump_nodes, moving_jumps
from fsmcli.model.symbols import Symbols
from fsmcli.model.tracing import Traced, no_conversions, symbolic_library

_TRIAL_POINTS = 8
"""A graph is compared with the user's function at this many times, spread over the span."""
_TOLERANCE = 1e-10
"""The two may differ by this relative amount, since CasADi and NumPy round differently."""
_TRIAL_FACTORS = (0.5, 1.5)
"""A trial point is the first guess times random factors in this range, which keep every sign."""
_STAND_IN_FOR_ZERO = 0.1
"""A value of 0 would hide every term that it multiplies."""


def trace_model(model: PythonModel, symbols: Symbols, state: Floats, parameters: Floats) -> Symbolic | None:
    """The function's graph, (n,), or None if symbols cannot pass through it unharmed.

    `state` and `parameters` are the first guess, near which the graph is tested.
    """
    # CasADi's own symbols get through a few functions that ours do not, such as np.interp.
    attempts = ((Traced, _symbolic_libraries(model)), (plain, no_conversions()))
    for symbol_type, patches in attempts:
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with patches:
                graph = _call_on_symbols(model, symbols, symbol_type)
            if _jumps_can_be_frozen(symbols, graph) and _agrees(model, symbols, graph, state, parameters):
                return graph
    return None


def _jumps_can_be_frozen(symbols: Symbols, graph: Symbolic) -> bool:
    moving = symbols.stack(*moving_jumps(symbols, graph))
    return all(node.op() not in FOREIGN_JUMPS for node in jump_nodes(symbols, moving))


@contextmanager
def _symbolic_libraries(model: PythonModel) -> Iterator[None]:
    with ExitStack() as stack:
        for module in model.modules:
            stack.enter_context(symbolic_library(vars(module)))
        yield


def _call_on_symbols(model: PythonModel, symbols: Symbols, symbol_type: Callable[[Symbolic], Any]) -> Symbolic:
    time = symbol_type(symbols.scalars["t"])
    state = np.fromiter(map(symbol_type, ca.vertsplit(symbols.state)), dtype=object)
    values = [symbol_type(symbols.operands[name]) for name in model.value_names]
    rates = model.call(time, state, values)
    graphs = [rate.graph if isinstance(rate, Traced) else rate for rate in rates]
    return ca.densify(symbols.stack(*graphs))


def _agrees(model: PythonModel, symbols: Symbols, graph: Symbolic, state: Floats, parameters: Floats) -> bool:
    """Code may treat a symbol otherwise than a number without complaint, so a graph is put to the test."""
    traced_rate = symbols.function(graph)
    if _has_nan_constant(traced_rate.function):
        return False
    forcing = model.forcing
    generator = np.random.default_rng(0)
    for time in np.linspace(forcing.start, forcing.end, _TRIAL_POINTS):
        trial_state = _perturbed(state, generator)
        trial_parameters = _perturbed(parameters, generator)
        traced = traced_rate(forcing.at(time), trial_state[None], trial_parameters)[0]
        expected = model.rate(time, trial_state, trial_parameters)
        scale = np.nanmax(np.abs(expected))
        if not np.allclose(traced, expected, rtol=_TOLERANCE, atol=_TOLERANCE * scale, equal_nan=True):
            return False
    return True


def _has_nan_constant(function: ca.Function) -> bool:
    """A NaN in a graph is the remains of a symbol that the code converted to a float."""
    for step in range(function.n_instructions()):
        if function.instruction_id(step) == ca.OP_CONST and np.isnan(function.instruction_constant(step)):
            return True
    return False


def _perturbed(values: Floats, generator: np.random.Generator) -> Floats:
    nonzero = np.where(values == 0, _STAND_IN_FOR_ZERO, values)
    return nonzero * generator.uniform(*_TRIAL_FACTORS, len(values))
