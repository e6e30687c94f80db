"""The forward model of a spec: its symbolic model, an integrator, and observables."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.interfaces import ForwardModel, Readings, Work
from fsmcli.model.observables import Observables
from fsmcli.model.symbolic_model import SymbolicModel
from fsmcli.sensitivity.conditions import ConditionTable
from fsmcli.sensitivity.observation_operator import EveryTime
from fsmcli.sensitivity.one_call import OneCallPredictor
from fsmcli.sensitivity.predictor import ModelParts, ModelPredictor, WorkCounter
from fsmcli.sensitivity.solver_choice import SolverChoice
from fsmcli.solvers.integrator import StepCheck
from fsmcli.spec.schema.model import Solver

Expressions = tuple[tuple[str, str | None], ...]


class DynamicalModel(ForwardModel):
    """Predictions by integrating a model's equations, and their Jacobian by tangent or adjoint runs.

    The tangents are the forward sensitivities of Lakshmivarahan and Lewis (2010): for x' = f(t, x, p) and readings
    h(x), S = ∂h/∂x ∂x/∂c, where ∂x/∂c is integrated along with x.
    """

    def __init__(self, parts: ModelParts, choice: SolverChoice, built: dict[Expressions, Observables]) -> None:
        """`built` keeps the observables that `observing` has made, for all versions of this model."""
        self.parts = parts
        self._choice = choice
        self._built = built
        self.symbolic = symbolic = parts.symbolic
        self.integrator = integrator = parts.integrator
        self._initial = parts.initial
        self._observables = parts.observables
        self._counter = parts.counter
        self._forcing = symbolic.forcing
        self.controls = symbolic.controls
        self.channels = parts.observables.channels
        self.conditions = parts.conditions.conditions
        self.outputs = parts.observables.outputs(parts.conditions.nominal_index)
        self.axes = symbolic.grid.nodes
        self.linear = parts.linear
        self.discrete = symbolic.discrete
        self.exact = symbolic.exact
        self.accuracy = integrator.accuracy
        self.column_cost = integrator.column_cost
        self.description = integrator.description
        self.adaptive = integrator.capabilities.controls_error
        self.has_quick_runs = integrator.capabilities.cheap_runs

    @classmethod
    def of(cls, symbolic: SymbolicModel, solver: Solver, conditions: ConditionTable) -> "DynamicalModel":
        """Choose an integrator, which takes some trial runs."""
        choice = SolverChoice(symbolic, solver, conditions.values[conditions.runs_of_data()])
        parts = ModelParts(symbolic, symbolic.initial, choice.first(), symbolic.observables, conditions, WorkCounter())
        return cls(parts, choice, {})

    @property
    def work(self) -> Work:
        return self._counter.total()

    def select(self, readings: Readings) -> ModelPredictor:
        # Other observables than the spec's are read only a few times, which would not repay their compilation.
        if self._observables is self.symbolic.observables and not self.axes:
            return OneCallPredictor(self.parts, readings)
        return ModelPredictor(self.parts, readings)

    def observing(self, expressions: Mapping[str, str | None]) -> "DynamicalModel":
        key = tuple(expressions.items())
        if key not in self._built:
            self._built[key] = self.symbolic.observables_of(expressions)
        return self._with(replace(self.parts, observables=self._built[key]))

    def with_cubic_readings(self) -> "DynamicalModel":
        """The same model, whose readings between the nodes are cubic interpolations."""
        observables = Observables(self.symbolic.symbols, self._observables.descriptions, cubic=True)
        return self._with(replace(self.parts, observables=observables))

    def true_system(self) -> "DynamicalModel":
        """The system that a twin experiment observes. It may differ from the model in more than the unknowns."""
        assert self.symbolic.truth is not None
        return self._with(replace(self.parts, initial=self.symbolic.truth))

    def jump_times(self, control: Floats, end: float) -> Floats:
        if self.symbolic.system.events is None:
            return np.empty(0)
        self._counter.state_runs += 1
        return self.integrator.solve(self._initial.at(control), np.array([min(end, self._forcing.end)])).jump_times()

    def refined(self, control: Floats, signal_to_noise: float | None) -> "DynamicalModel | None":
        finer = self.integrator.refined(self._choice, self._initial.at(control), signal_to_noise)
        if finer is None:
            return None
        return self._with(replace(self.parts, integrator=finer))

    def coarsened(self) -> "DynamicalModel":
        integrator = self._choice.coarse() if self.adaptive else None
        if integrator is None:
            return self
        return self._with(replace(self.parts, integrator=integrator))

    def instability(self, control: Floats) -> str | None:
        start = self._initial.at(control)
        try:
            self.integrator.check_stability(start)
            return self.integrator.transition_warning(start)
        except NumericalError as error:
            return str(error)

    @cached_property
    def transition_warning(self) -> str | None:
        """A message, if the integrator does not resolve a steep transition in one of the runs that are known."""
        return self._choice.transition_warning(self.integrator)

    def check_step(self) -> StepCheck:
        """Estimate the error of a step that the user gave, in the runs of the first guess and of the truth."""
        if self.transition_warning:
            return StepCheck(False, "a steep transition is not resolved")
        return self.integrator.check(self.symbolic.known_starts)

    def simulate(self, control: Floats, times: Floats) -> Iterator[Floats]:
        start = self._initial.at(control)
        self._counter.state_runs += 1
        first = 0
        for states in self.integrator.solve(start, times).states():
            forcing = self._forcing.read(times[first : first + len(states)])
            yield self._observables.values(forcing, states, start.parameters)
            first += len(states)

    def scan(self, control: Floats, times: Floats, directions: Floats) -> Iterator[Floats]:
        """It takes one run, and its memory does not grow with the number of times."""
        for part in self._tangents(control, times, directions, squares=False):
            yield part.reshape(-1, len(self.outputs), directions.shape[1])

    def squares(self, control: Floats, times: Floats, directions: Floats) -> Iterator[Floats]:
        """`scan`, squared and summed over the outputs as it is produced: (some times, k)."""
        return self._tangents(control, times, directions, squares=True)

    def _with(self, parts: ModelParts) -> "DynamicalModel":
        return DynamicalModel(parts, self._choice, self._built)

    def _tangents(self, control: Floats, times: Floats, directions: Floats, *, squares: bool) -> Iterator[Floats]:
        times = np.ascontiguousarray(times, dtype=float)
        start = self._initial.at(control)
        operator = EveryTime(self._observables, self._forcing, self.outputs, times)
        self._counter.tangent_runs += directions.shape[1]
        seeds = self._initial.seeds(start, directions)
        return self.integrator.solve(start, times).tangents(seeds, operator, squares=squares)
