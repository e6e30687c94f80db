"""From a spec and its files to a symbolic model. Only this module and `build_events` see the spec."""

import posixpath
from math import prod

import numpy as np

from fsmcli import machine
from fsmcli.activity import LONG_SECONDS, Activity, announce, rough_duration
from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.model.compiled import Symbolic
from fsmcli.model.controls import describe_controls
from fsmcli.model.description import (
    Form,
    InitialValue,
    ModelDescription,
    ObservableDescription,
    PythonCode,
    UnknownDescription,
)
from fsmcli.model.equilibration import idle_value_warnings
from fsmcli.model.events.description import EventDescription
from fsmcli.model.forcing import STEP_TOLERANCE, Forcing, Input
from fsmcli.model.grid import Axis, Dirichlet, Grid, Neumann
from fsmcli.model.initial import InitialConditions, initial_graph
from fsmcli.model.instants import instant_tests
from fsmcli.model.observables import Observables
from fsmcli.model.switches import refuse_moving_edges
from fsmcli.model.symbolic_model import SymbolicModel
from fsmcli.model.symbols import Symbols
from fsmcli.model.system import (
    OpaqueSystem,
    Start,
    System,
    system_from_expressions,
    system_from_matrix,
    system_from_python,
    traced_for_steady_state,
)
from fsmcli.spec.document import Document
from fsmcli.spec.floors import floor_warnings
from fsmcli.spec.modules import module_path
from fsmcli.spec.schema import model as schema
from fsmcli.spec.schema.data import ArrayFile, Series

BYTES_PER_VALUE = 4000
"""What a model's graphs, Jacobian and one block of tangents take for each node of each field."""
_BUILD_SECONDS_PER_VALUE = 1e-5

_UNTRACED = (
    "model.python cannot be traced (it branches on its arguments, or calls code other than NumPy and math), so its "
    "sensitivities come from differences: slower, and good to about six digits. A pulse that is shorter than "
    "time.step may be missed."
)
_UNSEEN_SWITCHES = (
    " With a fixed step the differences miss a switch on a state or at an unknown time, and any steep step: leave out "
    "solver.step."
)
_INSTANT_TEST = (
    "{key} has a test, such as t == 12, that holds only for an instant. A rate adds nothing to a state in "
    "an instant, so a dose or a reset that is written in this way is lost. Write it under model.events, as in "
    "{{at: 12, add: {{A: dose}}}} or {{when: v > 1, set: {{v: 0}}}}."
)
_MODEL_ERROR = (
    "The truth differs from the model in {}, and not only through the unknowns. So the fit has a wrong model, and "
    "sensitivities and predicted standard deviations are the model's, even at the truth. If that is not meant, "
    "change `model` to match, or add to `unknowns`."
)
_SHARED_INITIAL_STATE = (
    "The initial {state} is an unknown, so every run shares it, whatever its {condition}. To let {condition} set it, "
    "take {state} out of `unknowns`."
)


def build_model(document: Document) -> SymbolicModel:
    """Build the equations, the initial conditions and the observables of a spec. This runs `model.python`."""
    return _ModelBuilder(document).build()


class _ModelBuilder:
    """Turns the sections of one spec into the parts of its model. It reads each file once, and keeps the warnings."""

    def __init__(self, document: Document) -> None:
        spec = document.spec
        self._document = document
        self._spec = spec
        self._model = spec.model
        self._files = document.files
        self._conditions = spec.data.conditions if spec.data else ()
        self._grid = _grid(spec.model)
        self._arrays_by_key: dict[str, Floats] = {}
        self._initial_graphs: dict[str, Symbolic] = {}
        self._warnings: list[str] = []

    def build(self) -> SymbolicModel:
        values = prod(self._grid.shape) * len(self._model.states)
        machine.require_memory(BYTES_PER_VALUE * values, "model.grid", "the model", "Use fewer points.")
        seconds = _BUILD_SECONDS_PER_VALUE * values
        if seconds >= LONG_SECONDS:
            nodes = " × ".join(map(str, self._grid.shape))
            announce(
                f"Building the model and its Jacobian on {nodes} nodes will take roughly {rough_duration(seconds)}. "
                "The solver is chosen after that."
            )
        with Activity("Building the model"):
            return self._build()

    def _build(self) -> SymbolicModel:
        spec = self._spec
        description = self._description()
        symbols = Symbols(description)
        forcing = self._forcing()
        initial = self._first_guess(symbols, forcing)
        truth = self._truth(symbols, forcing, spec.truth) if spec.truth else None
        controls = describe_controls(description, initial.control)
        system = self._system(symbols, forcing, initial.guess)
        if self._model.equilibrate:
            system = traced_for_steady_state(system, "model.equilibrate")
            self._warnings += idle_value_warnings(symbols, system.graph, symbols.stack(*self._initial_graphs.values()))
        if self._grid.axes and isinstance(system, System):
            from fsmcli.model.leaks import leak_warnings

            self._warnings += leak_warnings(system, initial.guess)
        if truth and (differences := initial.differences(truth)):
            self._warnings.append(_MODEL_ERROR.format(", ".join(differences)))
        if isinstance(system, OpaqueSystem):
            self._warnings.append(_untraced_warning(spec.solver))
        self._warnings += [_INSTANT_TEST.format(key=key) for key in instant_tests(system, initial.guess)]
        self._warnings += floor_warnings(spec)
        observed = {name: self._observable(name, options) for name, options in spec.observe.items()}
        observables = Observables(symbols, observed)
        return SymbolicModel(symbols, forcing, system, initial, truth, controls, observables, tuple(self._warnings))

    def _description(self) -> ModelDescription:
        model = self._model
        unknowns = self._spec.unknowns
        return ModelDescription(
            form=_form(model),
            state_shapes={name: self._state_shape(name) for name in model.states},
            parameters=tuple(model.parameters),
            inputs=tuple(model.inputs),
            equations=model.equations or model.updates or {},
            defines=model.define,
            grid=self._grid,
            unknowns={name: _unknown(options) for name, options in unknowns.items()},
            first_guess=model.parameters,
            initial_texts={name: value for name, value in model.initial.items() if isinstance(value, str)},
            algebraic=model.algebraic,
            equilibration=_equilibration(model),
            events=self._events(),
        )

    def _events(self) -> tuple[EventDescription, ...]:
        if not self._model.events:
            return ()
        from fsmcli.model.build_events import describe_events

        return describe_events(self._document, self._warnings)

    def _state_shape(self, name: str) -> tuple[int, ...]:
        """Off a grid, a state takes its size from its initial value, or else from the model's matrix."""
        if self._grid.axes:
            return self._grid.shape
        model = self._model
        value = self._initial_value(f"model.initial.{name}", model.initial[name])
        if isinstance(value, np.ndarray):
            return (value.size,)
        if isinstance(value, tuple):
            return (len(value),)
        if model.matrix is not None:
            return (len(self._matrix("model.matrix", model.matrix)),)
        return ()

    def _forcing(self) -> Forcing:
        span = self._spec.time
        series_by_name = self._model.inputs
        inputs = {name: self._input(name, options) for name, options in series_by_name.items()}
        return Forcing(span.start, span.end, span.step, inputs)

    def _input(self, name: str, options: Series) -> Input:
        """Read a series, and refuse it unless it covers the time span."""
        from fsmcli.data.series import read_series

        times, values, warnings = read_series(name, options, self._files[options.file])
        self._warnings += warnings
        held = options.interpolation == "previous"
        span = self._spec.time
        slack = STEP_TOLERANCE * span.step
        starts_late = times[0] > span.start + slack
        ends_early = times[-1] < span.end - slack and not held
        if starts_late or ends_early:
            cause = f"the series covers t = {times[0]:g} to {times[-1]:g}, not {span.start:g} to {span.end:g}"
            raise bad_input(f"model.inputs.{name}", cause, "Extend the series, or shorten `time`.")
        return Input(times, values, held)

    def _first_guess(self, symbols: Symbols, forcing: Forcing) -> InitialConditions:
        model = self._model
        graphs = {}
        for state in symbols.states:
            key = f"model.initial.{state.name}"
            graph = initial_graph(symbols, state, key, self._initial_value(key, model.initial[state.name]))
            if state.name in self._spec.unknowns:
                self._warn_of_ignored_conditions(symbols, state.name, graph)
            elif state.name not in model.algebraic:
                refuse_moving_edges(symbols, key, graph)
            graphs[key] = graph
        self._initial_graphs = graphs
        return self._initial_conditions(symbols, forcing, model.parameters, graphs)

    def _warn_of_ignored_conditions(self, symbols: Symbols, state: str, graph: Symbolic) -> None:
        """The initial value of an unknown state is only a first guess, so no condition can set it."""
        for condition in self._conditions:
            if symbols.depends(graph, symbols.scalars[condition]):
                self._warnings.append(_SHARED_INITIAL_STATE.format(state=state, condition=condition))

    def _truth(self, symbols: Symbols, forcing: Forcing, truth: schema.Truth) -> InitialConditions:
        """The true values replace the model's, whether they are unknown or not."""
        model = self._model
        values = model.initial | truth.initial
        graphs = {}
        for state in symbols.states:
            section = "truth" if state.name in truth.initial else "model"
            key = f"{section}.initial.{state.name}"
            graphs[key] = initial_graph(symbols, state, key, self._initial_value(key, values[state.name]))
        return self._initial_conditions(symbols, forcing, model.parameters | truth.parameters, graphs)

    def _initial_conditions(
        self, symbols: Symbols, forcing: Forcing, parameters: dict[str, float], graphs: dict[str, Symbolic]
    ) -> InitialConditions:
        names = symbols.parameter_names
        values = np.array([parameters[name] for name in names], dtype=float)
        condition_indices = [names.index(name) for name in self._conditions]
        return InitialConditions(symbols, forcing, values, graphs, condition_indices)

    def _initial_value(self, key: str, value: schema.Initial) -> InitialValue:
        if not isinstance(value, ArrayFile):
            return value
        array = self._array(key, value, self._grid.nodes)
        if not self._grid.axes and np.squeeze(array).ndim > 1:
            raise bad_input(key, f"the file holds an array of shape {array.shape}", "Give one row or one column.")
        return array

    def _system(self, symbols: Symbols, forcing: Forcing, guess: Start) -> System | OpaqueSystem:
        model = self._model
        if model.matrix is not None:
            return system_from_matrix(symbols, forcing, self._matrix("model.matrix", model.matrix))
        if model.python is not None:
            return system_from_python(symbols, forcing, self._python_code(model.python), guess)
        return system_from_expressions(symbols, forcing)

    def _python_code(self, python: schema.PythonFunction) -> PythonCode:
        sources = {python.file: self._files[python.file]}
        module_paths = {}
        for path, content in self._files.items():
            name = posixpath.basename(path).removesuffix(".py")
            if path != python.file and path == module_path(python.file, name):
                sources[path] = content
                module_paths[name] = path
        return PythonCode(python.file, python.function, sources, module_paths)

    def _observable(self, name: str, options: schema.Observable) -> ObservableDescription:
        noise = options.noise or schema.NoiseOptions()
        matrix = None
        if options.matrix is not None:
            matrix = self._matrix(f"observe.{name}.matrix", options.matrix)
        covariance = None
        if noise.covariance is not None:
            covariance = self._matrix(f"observe.{name}.noise.covariance", noise.covariance)
        return ObservableDescription(
            expression=options.expr,
            matrix=matrix,
            points=np.array(options.at, dtype=float) if options.at else None,
            stride=options.every or 1,
            log=options.transform == "log",
            has_relative_noise_only=noise.relative is not None and noise.sd is None,
            covariance=covariance,
        )

    def _matrix(self, key: str, matrix: schema.Matrix) -> Floats:
        if isinstance(matrix, ArrayFile):
            return np.atleast_2d(self._array(key, matrix, nodes={}))
        return np.array(matrix, dtype=float)

    def _array(self, key: str, options: ArrayFile, nodes: dict[str, Floats]) -> Floats:
        """The array in the file at `key`. With `nodes` it is a field on them."""
        from fsmcli.data.arrays import read_array

        if key not in self._arrays_by_key:
            values, warnings = read_array(options, self._files[options.file], key, nodes)
            self._arrays_by_key[key] = values
            self._warnings += [warning for warning in warnings if warning not in self._warnings]
        return self._arrays_by_key[key]


def _form(model: schema.Model) -> Form:
    if model.matrix is not None:
        return "matrix"
    if model.python is not None:
        return "python"
    if model.updates:
        return "updates"
    return "equations"


def _equilibration(model: schema.Model) -> dict[str, str] | None:
    if isinstance(model.equilibrate, dict):
        return model.equilibrate
    if model.equilibrate:
        return {}
    return None


def _grid(model: schema.Model) -> Grid:
    boundaries: dict[tuple[str, str], Dirichlet | Neumann] = {}
    periodic_sides = set()
    for field, boundary in model.boundary.items():
        for side, condition in boundary:
            if condition is None:
                continue
            if condition.dirichlet is not None:
                boundaries[field, side] = Dirichlet(condition.dirichlet)
            elif condition.neumann is not None:
                boundaries[field, side] = Neumann(condition.neumann)
            elif condition.periodic:
                periodic_sides.add(side)
    axes = []
    for name, axis in model.axes.items():
        sides = schema.SIDES[name]
        periodic = not periodic_sides.isdisjoint(sides)
        axes.append(Axis(name, axis.start, axis.end, axis.points, periodic, sides))
    return Grid(tuple(axes), boundaries)


def _unknown(options: schema.UnknownOptions) -> UnknownDescription:
    return UnknownDescription(bounds=options.bounds or (-np.inf, np.inf), log=options.scale == "log")


def _untraced_warning(solver: schema.Solver) -> str:
    if solver.step:
        return _UNTRACED + _UNSEEN_SWITCHES
    return _UNTRACED
