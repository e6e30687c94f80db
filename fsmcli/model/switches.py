"""Comparisons and other jumps in a model: found in its graph, then located in time or refused."""

from collections.abc import Iterator, Mapping

import casadi as ca
import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.model.compiled import Symbolic
from fsmcli.model.forcing import Forcing
from fsmcli.model.symbols import Symbols

_JUMPS = {ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_COPYSIGN}
_BENDS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX}

# Samples of the span that seed the search; a prime, so that they keep off round-numbered periods.
_SAMPLES = 4099
# Values evaluated at once, which bounds the memory when a switch differs from node to node.
_BATCH_VALUES = 2**22
MAX_SWITCHES = 100_000

_SMOOTH_FORMS = "Use min, max or abs, or a smooth step such as (1 + tanh(s / width)) / 2."


def _nodes(symbols: Symbols, value: Symbolic) -> Iterator[Symbolic]:
    """The operations in the graph of `value` that jump or bend."""
    function = symbols.graph(value)
    wanted = _JUMPS | _BENDS
    steps = [i for i in range(function.n_instructions()) if function.instruction_id(i) in wanted]
    if symbols.kind is ca.MX:
        yield from map(function.instruction_MX, steps)
    elif steps:
        yield from (node for node in ca.vertsplit(function.instructions_sx()) if node.op() in wanted)


def moving_jump(symbols: Symbols, value: Symbolic) -> Symbolic | None:
    """A jump that moves with the control adds to the sensitivities a term that differentiation misses."""
    jumps = (node for node in _nodes(symbols, value) if node.op() in _JUMPS)
    return next((node for node in jumps if symbols.depends(node, symbols.varied)), None)


def refuse_moving_jumps(symbols: Symbols, key: str, value: Symbolic) -> None:
    if (node := moving_jump(symbols, value)) is not None:
        what = "a state" if symbols.depends(node, symbols.state) else "an unknown parameter"
        raise bad_input(key, f"a switch depends on {what}, so its sensitivities would be wrong", _SMOOTH_FORMS)


class Switches:
    """The times at which a right-hand side jumps or bends, where an integrator must stop."""

    def __init__(self, symbols: Symbols, forcing: Forcing, rates: Mapping[str, Symbolic]) -> None:
        """`rates` holds each part of the right-hand side under its key in the spec."""
        self._forcing, self._unknown = forcing, symbols.unknown_indices
        self._found: dict[bytes, Floats] = {}
        gates, self.all_known = [], True
        for key, rate in rates.items():
            refuse_moving_jumps(symbols, key, rate)
            for node in _nodes(symbols, rate):
                if symbols.depends(node, symbols.varied):
                    self.all_known = False
                elif symbols.depends(node, symbols.forcing):
                    gates += _gates(node, symbols.scalars["t"])
        self._size = sum(gate.numel() for gate in gates)
        self._gates = ca.Function("gates", [symbols.forcing, symbols.parameters], [ca.densify(symbols.stack(*gates))])

    def times(self, parameters: Floats) -> Floats:
        """Increasing, strictly inside the span."""
        known = np.delete(parameters, self._unknown).tobytes()
        if known not in self._found:
            forcing = self._forcing
            found = np.sort(np.concatenate([forcing.knots, self._search(parameters) if self._size else []]))
            apart = np.diff(found, prepend=forcing.start) > 4 * forcing.instant
            self._found[known] = found[apart & (found < forcing.end - 4 * forcing.instant)]
        return self._found[known]

    def _search(self, parameters: Floats) -> Floats:
        """Halve every interval whose ends see different gates, until it is an instant."""
        forcing = self._forcing
        samples = np.union1d(np.linspace(forcing.start, forcing.end, _SAMPLES), forcing.knots)
        low, high = samples[:-1], samples[1:]
        while True:
            differ = self._signature(low, parameters) != self._signature(high, parameters)
            low, high = low[differ], high[differ]
            if len(low) > MAX_SWITCHES:
                cause = f"the equations switch more than {MAX_SWITCHES:,} times"
                raise bad_input("model", cause, "Shorten `time`, or average the forcing.")
            if not np.any(high - low > forcing.instant / 16):
                return np.asarray(high)
            middle = (low + high) / 2
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])

    def _signature(self, times: Floats, parameters: Floats) -> Floats:
        """One number per time, which changes when any gate does."""
        mix = np.random.default_rng(0).uniform(1, 2, self._size)
        batches = np.array_split(times, 1 + len(times) * self._size // _BATCH_VALUES)
        gates = (self._gates(self._forcing.read(batch).T, parameters).full() for batch in batches if len(batch))
        return np.concatenate([np.cumsum(np.nan_to_num(values).T * mix, axis=1)[:, -1] for values in gates])


def _gates(node: Symbolic, time: Symbolic) -> list[Symbolic]:
    """Piecewise constant values that change where `node` switches, and where its argument turns.

    The turning points reveal a pulse that opens and closes between two samples.
    """
    first, operation = node.dep(0), node.op()
    if operation in (ca.OP_FMOD, ca.OP_REMAINDER):
        return [ca.floor(2 * first / node.dep(1))]
    second = node.dep(1) if node.n_dep() == 2 else 0
    argument = second if operation == ca.OP_COPYSIGN else first - second
    rising = ca.gt(ca.jacobian(argument, time), 0)
    return [node if operation in (ca.OP_FLOOR, ca.OP_CEIL) else ca.gt(argument, 0), ca.lt(argument, 0), rising]
