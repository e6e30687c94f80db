"""A right-hand side written in Python: loaded, called, and traced into CasADi where that is possible."""

import inspect
import sys
import types
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any

import casadi as ca
import numpy as np

from fsmcli.errors import InputError, NumericalError, Problem, bad_input, suggest
from fsmcli.hints import Floats
from fsmcli.model.compiled import Symbolic
from fsmcli.model.forcing import Forcing
from fsmcli.model.importer import Importer
from fsmcli.model.switch_tracer import SwitchTracer
from fsmcli.model.switches import MAX_SWITCHES, moving_jump
from fsmcli.model.symbols import Symbols
from fsmcli.model.tracing import Traced, no_conversions, symbolic_library

_KEY = "model.python"

# Points at which a traced function must equal the user's own, and how closely.
_TRIALS = 8
_AGREEMENT = 1e-10

_TIME_NAMES = ("t", "time")


class Parameters:
    """Parameters and inputs as the user's function sees them: p["k"], p.k, p[0] or `a, b = p`."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getitem__(self, key: Any) -> Any:
        return vars(self)[key] if isinstance(key, str) else list(self)[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(vars(self).values())

    def __len__(self) -> int:
        return len(vars(self))

    def __contains__(self, name: object) -> bool:
        return name in vars(self)

    def __getattr__(self, name: str) -> Any:
        """The reading methods of a dict, unless a parameter has taken the name."""
        if name in ("get", "keys", "values", "items"):
            return getattr(vars(self), name)
        raise AttributeError(f"there is no parameter '{name}'")


class PythonModel:
    """`model.python`, called as f(t, x, p), or as f(t, x, a, b, …) with the names of parameters."""

    def __init__(self, symbols: Symbols, forcing: Forcing) -> None:
        model = symbols.document.spec.model
        assert model.python is not None
        self._symbols, self._forcing, self._file = symbols, forcing, model.python.file
        self._names = [*model.parameters, *model.inputs]
        self._importer = Importer(symbols.document.files, self._file)
        self._module = self._load()
        self._function = self._find(model.python.function)
        arguments = list(inspect.signature(self._function).parameters.values())
        self._named = self._named_arguments(arguments[2:])
        self._state_first = len(arguments) > 1 and arguments[1].name in _TIME_NAMES  # as odeint has it

    def rate(self, time: float, state: Floats, parameters: Floats) -> Floats:
        """The user's function on numbers."""
        inputs = self._forcing.read(np.array([time]))[0, 1:] if self._forcing.inputs else ()
        try:
            return np.array(self._call(time, state.copy(), [*parameters, *inputs]), dtype=float)
        except Exception as error:
            raise NumericalError(f"At t = {time:g}, {self._problem(error)}") from error

    def check(self, state: Floats, parameters: Floats) -> None:
        """Refuse a function that fails, or returns the wrong size, at the first guess."""
        try:
            size = self.rate(self._forcing.start, state, parameters).size
        except NumericalError as error:
            assert isinstance(error.__cause__, Exception)
            raise InputError(self._problem(error.__cause__)) from None
        if size != len(state):
            cause = f"the function returns {size} values for {len(state)} states"
            raise bad_input(_KEY, cause, "Return one rate for each value in model.initial, in that order.")

    def trace(self, state: Floats, parameters: Floats) -> Symbolic | None:
        """The function's graph, or None if symbols cannot pass through it unharmed, or it holds a moving jump."""
        # CasADi's own symbols get through a few functions that ours do not, such as np.interp.
        attempts = ((Traced, self._symbolic_libraries()), (ca.SX, no_conversions()))
        for wrap, setting in attempts:
            with suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                with setting:
                    graph = self._graph(wrap)
                if moving_jump(self._symbols, graph) is None and self._agrees(graph, state, parameters):
                    return graph
        return None

    def switch_times(self, state: Floats, parameters: Floats) -> Floats:
        """The knots of the inputs, and the times at which a test of t changes, each seen from the one before."""
        forcing, found = self._forcing, [self._forcing.start]
        while len(found) <= MAX_SWITCHES:
            time, events = found[-1] + forcing.instant, [forcing.end]
            values = [*parameters.tolist(), *forcing.read(np.array([time]))[0, 1:].tolist()]
            with suppress(Exception):  # the run itself reports what fails
                self._call(SwitchTracer(time, 1.0, time, events), state.copy(), values)
            found.append(min((event for event in events if event > time), default=forcing.end))
            if found[-1] >= forcing.end - forcing.instant:
                return np.union1d(found[1:-1], forcing.knots)
        raise bad_input(_KEY, f"the function switches more than {MAX_SWITCHES:,} times", "Shorten `time`.")

    @contextmanager
    def _symbolic_libraries(self) -> Iterator[None]:
        with ExitStack() as stack:
            for module in self._importer.modules.values():
                stack.enter_context(symbolic_library(vars(module)))
            yield

    def _graph(self, wrap: Callable[[Symbolic], Any]) -> Symbolic:
        symbols = self._symbols
        entries = np.fromiter(map(wrap, ca.vertsplit(symbols.state)), dtype=object)
        rates = self._call(wrap(symbols.scalars["t"]), entries, [wrap(symbols.scalars[name]) for name in self._names])
        return ca.densify(symbols.stack(*(rate.graph if isinstance(rate, Traced) else rate for rate in rates)))

    def _agrees(self, graph: Symbolic, state: Floats, parameters: Floats) -> bool:
        """Code may treat a symbol otherwise than a number without complaint, so a trace is put to the test."""
        function, generator = self._symbols.function(graph), np.random.default_rng(0)
        steps = range(function.function.n_instructions())
        constants = (i for i in steps if function.function.instruction_id(i) == ca.OP_CONST)
        if any(np.isnan(function.function.instruction_constant(i)) for i in constants):
            return False
        for time in np.linspace(self._forcing.start, self._forcing.end, _TRIALS):
            point, values = (
                np.where(a == 0, 0.1, a) * generator.uniform(0.5, 1.5, len(a)) for a in (state, parameters)
            )
            traced = function(self._forcing.read(np.array([time])), point[None], values)[0]
            own = self.rate(time, point, values)
            if not np.allclose(traced, own, _AGREEMENT, _AGREEMENT * np.nanmax(np.abs(own)), equal_nan=True):
                return False
        return True

    def _call(self, time: Any, state: Any, values: list[Any]) -> list[Any]:
        named = dict(zip(self._names, values, strict=True))
        point = (state, time) if self._state_first else (time, state)
        with redirect_stdout(sys.stderr):
            if self._named is None:
                rates = self._function(*point, Parameters(named))
            else:
                rates = self._function(*point, **{name: named[name] for name in self._named})
        if isinstance(rates, Mapping):
            rates = [rates[each.name] for each in self._symbols.states]
        return _flatten(rates)

    def _load(self) -> types.ModuleType:
        try:
            with redirect_stdout(sys.stderr):
                return self._importer.load(self._file)
        except (Exception, SystemExit) as error:
            raise InputError(self._problem(error)) from None

    def _find(self, name: str) -> Callable[..., Any]:
        functions: dict[str, Callable[..., Any]] = {
            key: value for key, value in vars(self._module).items() if callable(value)
        }
        if name not in functions:
            raise bad_input(_KEY, f"{self._file} defines no function '{name}'", suggest(name, functions))
        return functions[name]

    def _named_arguments(self, extra: list[inspect.Parameter]) -> list[str] | None:
        """The parameters that the function takes by name; None if it takes them as one object."""
        if any(argument.kind is argument.VAR_KEYWORD for argument in extra):
            return self._names
        named = [argument.name for argument in extra if argument.name in self._names]
        return named if named or not extra else None

    def _problem(self, error: BaseException) -> Problem:
        file, line, frame = self._file, None, error.__traceback__
        while frame:
            if frame.tb_frame.f_code.co_filename in self._importer.modules:
                file, line = frame.tb_frame.f_code.co_filename, frame.tb_lineno
            frame = frame.tb_next
        if isinstance(error, SyntaxError) and error.filename in self._importer.modules:
            file, line = error.filename, error.lineno
        fix = "The function is called as f(t, x, p), with x an array and p['name'] a parameter."
        if isinstance(error, ImportError):
            fix = "Install the package. A module of your own must be one .py file beside the model's."
        return Problem(f"{type(error).__name__}: {error}", fix, _KEY, file, line)


def _flatten(value: Any) -> list[Any]:
    if isinstance(value, ca.SX):
        return list(ca.vertsplit(ca.vec(value)))
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        return [entry for part in value for entry in _flatten(part)]
    return [value]
