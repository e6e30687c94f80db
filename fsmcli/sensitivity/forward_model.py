"""A spec's model, behind the narrow view."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np

from fsmcli import machine
from fsmcli.hints import Floats
from fsmcli.interfaces import Channel, Controls, Readings
from fsmcli.model.forcing import read_forcing
from fsmcli.model.grid import Grid
from fsmcli.model.initial import InitialConditions
from fsmcli.model.observables import Observables
from fsmcli.model.symbols import Symbols
from fsmcli.model.system import Start, System, build_system
from fsmcli.sensitivity.observation_operator import EveryTime
from fsmcli.sensitivity.predictor import Machinery, ModelPredictor
from fsmcli.solvers.choice import choose_integrator
from fsmcli.solvers.integrator import Integrator
from fsmcli.spec.document import Document
from fsmcli.spec.schema.model import Observable, Solver

BYTES_PER_VALUE = 4000
"""What a model's graphs, Jacobian and one block of tangents take for each node of each field."""

# A step is tried on about this many of the data's runs.
_MOST_RUNS = 16

_UNTRACED = (
    "model.python cannot be traced (it branches on its arguments, or calls code other than NumPy and math), so its "
    "sensitivities come from differences: slower, and good to about six digits."
)
_MODEL_ERROR = (
    "The truth differs from the model in {}, and not only through the unknowns. So the fit has a wrong model, and "
    "sensitivities and predicted standard deviations are the model's, even at the truth. If that is not meant, "
    "change `model` to match, or add to `unknowns`."
)
_UNSEEN_SWITCHES = " With a fixed step they miss a switch on a state or at an unknown time: leave out solver.step."


class Dynamics:
    """A model and its integrator, before anything is observed."""

    def __init__(self, document: Document) -> None:
        self.spec, model = document.spec, document.spec.model
        values = prod(Grid.of(model).shape) * len(model.states)
        machine.require_memory(BYTES_PER_VALUE * values, "model.grid", "the model", "Use fewer points.")
        self.symbols = Symbols(document)
        self.notes = self.symbols.notes
        self.forcing = read_forcing(document, self.notes)
        self.starts = InitialConditions(self.symbols, self.forcing)
        self.truth = InitialConditions(self.symbols, self.forcing, self.spec.truth) if self.spec.truth else None
        self.controls = self.starts.controls()
        self.system = build_system(self.symbols, self.forcing, self.starts.guess)
        self.exact = isinstance(self.system, System)
        if self.truth and (apart := self.starts.differences(self.truth)):
            self.notes.append(_MODEL_ERROR.format(", ".join(apart)))
        if not self.exact:
            self.notes.append(_UNTRACED + (_UNSEEN_SWITCHES if self.spec.solver.step else ""))

    @cached_property
    def integrator(self) -> Integrator:
        return self.integrator_for(self.spec.solver)

    def integrator_for(self, solver: Solver, *others: Start) -> Integrator:
        """The integrator that suits the first guess, the truth and `others`; a fixed step, also the data's runs."""
        starts = [self.starts.guess, *([self.truth.guess] if self.truth else []), *others]
        observed = self.spec.observe.values()
        relative = any(
            each.transform or (each.noise and each.noise.relative and not each.noise.sd) for each in observed
        )
        return choose_integrator(self.system, solver, starts, self.controls, relative, self._condition_starts(others))

    def _condition_starts(self, others: tuple[Start, ...]) -> Iterator[Start]:
        if self.starts.condition_indices:
            for control in [self.starts.control, *map(self.starts.control_of, others)]:
                for conditions in self._conditions:
                    yield self.starts.at(control, conditions)

    @cached_property
    def _conditions(self) -> Floats:
        """(runs, conditions) in the data; of many runs, an even sample and those at the extremes."""
        from fsmcli.data.measurements import read_measurements

        data, nodes = self.spec.data, self.symbols.grid.nodes
        assert data is not None
        labels = [channel.label for channel in Observables(self.symbols, self.spec.observe).channels]
        table = read_measurements(data, self.symbols.document.files[data.file], labels, list(nodes), nodes)
        runs = np.unique(table.conditions, axis=0)
        sample = np.arange(0, len(runs), 1 + len(runs) // _MOST_RUNS)
        return np.take(runs, np.unique([*sample, *runs.argmin(axis=0), *runs.argmax(axis=0)]), axis=0)

    @property
    def discrete(self) -> bool:
        return isinstance(self.system, System) and self.system.discrete

    def view(self, observe: Mapping[str, Observable] | None = None) -> "ModelView":
        """Through the spec's observables, or others."""
        observables = Observables(self.symbols, observe or self.spec.observe)
        affine = isinstance(self.system, System) and self.system.jacobian.affine and self.starts.affine
        linear = affine and observables.jacobian.affine and not observables.logs.any()
        return ModelView(self, Machinery(self.forcing, self.starts, self.integrator, observables, linear))


class ModelView:
    def __init__(self, dynamics: Dynamics, machinery: Machinery) -> None:
        self.dynamics, self.machinery = dynamics, machinery

    @property
    def controls(self) -> Controls:
        return self.dynamics.controls

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.machinery.observables.channels

    @cached_property
    def outputs(self) -> Readings:
        starts = self.machinery.starts
        return self.machinery.observables.outputs(starts.parameters[starts.condition_indices])

    @property
    def linear(self) -> bool:
        return self.machinery.linear

    @property
    def discrete(self) -> bool:
        return self.dynamics.discrete

    @property
    def accuracy(self) -> float:
        return self.machinery.integrator.accuracy

    def select(self, readings: Readings) -> ModelPredictor:
        return ModelPredictor(self.machinery, readings)

    def scan(self, control: Floats, times: Floats, directions: Floats) -> Iterator[Floats]:
        for part in self._tangents(control, times, directions, squares=False):
            yield part.reshape(-1, len(self.outputs), directions.shape[1])

    def squares(self, control: Floats, times: Floats, directions: Floats) -> Iterator[Floats]:
        """`scan`, squared and summed over the outputs as it is produced: (some times, k)."""
        return self._tangents(control, times, directions, squares=True)

    def using(self, *, starts: InitialConditions | None = None, integrator: Integrator | None = None) -> "ModelView":
        """The same readings of the truth's own run, or by another integrator."""
        own = self.machinery
        return ModelView(
            self.dynamics, replace(own, starts=starts or own.starts, integrator=integrator or own.integrator)
        )

    def trajectory(self, control: Floats, times: Floats) -> Iterator[Floats]:
        """Every observable at every node, before any log: (some times, values)."""
        own, first = self.machinery, 0
        start = own.starts.at(control)
        for states in own.integrator.solve(start, times).states():
            yield own.observables.values(own.forcing.read(times[first : first + len(states)]), states, start.parameters)
            first += len(states)

    def _tangents(self, control: Floats, times: Floats, directions: Floats, *, squares: bool) -> Iterator[Floats]:
        own, times = self.machinery, np.ascontiguousarray(times, dtype=float)
        start, reader = own.starts.at(control), EveryTime(own.observables, own.forcing, self.outputs, times)
        return own.integrator.solve(start, times).tangents(own.starts.seeds(start, directions), reader, squares=squares)
