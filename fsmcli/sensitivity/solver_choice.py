"""The integrator that suits all the runs of an experiment."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from fsmcli.activity import Activity
from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.model.symbolic_model import SymbolicModel
from fsmcli.model.system import OpaqueSystem, Start, System
from fsmcli.solvers.choice import choose_integrator
from fsmcli.solvers.events import with_events, with_modes
from fsmcli.solvers.integrator import Integrator
from fsmcli.spec.schema.model import Solver

if TYPE_CHECKING:
    from fsmcli.solvers.steady.integrator import Equilibration
    from fsmcli.solvers.steady.settling import Settler

# A fixed step is tried on about this many of the data's runs.
_MOST_RUNS = 16
# It takes about half the steps of the default, and still tells apart the minima of a fit to ordinary data.
_COARSE_RTOL = 1e-7


class SolverChoice:
    """The `IntegratorSource` of one model. It chooses within what the user's `solver` options allow.

    `first` puts the wrappers around the integrator that takes the steps. From the inside out, they give consistent
    algebraic variables, events, and steady states. A model that needs none of them gets none.
    """

    def __init__(self, model: SymbolicModel, options: Solver, data_conditions: Floats) -> None:
        """`data_conditions` holds the distinct runs of the data, (runs, parameters named in `data.conditions`)."""
        self._model = model
        self._options = options
        self._data_conditions = data_conditions
        self._by_tolerance: dict[float, Integrator] = {}

    def first(self) -> Integrator:
        """The integrator for the first guess and the truth."""
        model = self._model
        system = model.system
        if isinstance(system, System) and system.algebraic.any():
            from fsmcli.solvers.steady.algebraic import AlgebraicSolver, Constraints

            Constraints(system).require_index_one(model.initial.guess)
            if system.forcing.start == system.forcing.end:
                return AlgebraicSolver(system)
        integrator = self._within_span(self._choose(self._options, []), system)
        if not (model.reads_steady or model.before_start):
            return integrator
        from fsmcli.solvers.steady.integrator import SteadyStateIntegrator

        return SteadyStateIntegrator(integrator, self._equilibration, self._final_settler)

    def coarse(self) -> Integrator | None:
        """`first` at a loose tolerance. None if the user gave one, or if the model is not a system of scalars."""
        system = self._model.system
        if self._options.rtol or not (isinstance(system, System) and system.symbols.scalar_code):
            return None
        options = self._options.model_copy(update={"rtol": _COARSE_RTOL})
        return SolverChoice(self._model, options, self._data_conditions).first()

    def with_tolerance(self, rtol: float) -> Integrator:
        if rtol not in self._by_tolerance:
            self._by_tolerance[rtol] = self._choose(self._options.model_copy(update={"rtol": rtol}), [])
        return self._by_tolerance[rtol]

    def also_suiting(self, start: Start) -> Integrator:
        return self._choose(self._options, [start])

    def transition_warning(self, integrator: Integrator) -> str | None:
        """The first warning of a steep transition, in the runs of the first guess, the truth and the data."""
        for start in chain(self._model.known_starts, self._condition_starts([])):
            with suppress(NumericalError):  # The stage that needs this run reports its failure.
                if warning := integrator.transition_warning(start):
                    return warning
        return None

    def _choose(self, options: Solver, others: list[Start]) -> Integrator:
        model = self._model
        with Activity("Choosing the solver by trial runs"):
            return choose_integrator(
                model.system.between_events,
                options,
                [*map(self._prepared, model.known_starts), *(with_modes(model.system.events, each) for each in others)],
                model.controls,
                model.observables.small_values_count,
                map(self._prepared, self._condition_starts(others)),
            )

    def _within_span(self, integrator: Integrator, system: System | OpaqueSystem) -> Integrator:
        """The integrator inside the wrappers that act during a run."""
        return with_events(system, _with_algebraic(integrator, system.between_events))

    def _prepared(self, start: Start) -> Start:
        """The values from which the steps of a run begin."""
        system = self._model.system
        return with_modes(system.events, _consistent(self._equilibrated(start), system))

    def _equilibrated(self, start: Start) -> Start:
        if self._equilibration:
            return self._equilibration.start_after(start)
        return start

    @cached_property
    def _equilibration(self) -> "Equilibration | None":
        system = self._model.before_start
        if system is None:
            return None
        from fsmcli.solvers.steady.integrator import Equilibration

        try:
            integrator = self._for_settling(system, self._model.initial.guess)
        except NumericalError as error:
            raise NumericalError(f"The run of model.equilibrate cannot start. {error}") from None
        return Equilibration(system, self._within_span(integrator, system))

    def _final_settler(self, in_span: Integrator) -> "Settler":
        from fsmcli.solvers.steady.late_forcing import with_free_steps
        from fsmcli.solvers.steady.settling import Settler

        system = self._model.system
        assert isinstance(system, System)
        late = system if system.autonomous else with_free_steps(system)
        beyond = self._within_span(self._for_settling(late, self._equilibrated(self._model.initial.guess)), late)
        return Settler(system, in_span, beyond, "for the readings at t = inf")

    def _for_settling(self, system: System, start: Start) -> Integrator:
        """An adaptive integrator, whatever the spec's, which follows a small value in case it grows again."""
        method = "cvodes" if self._options.method == "cvodes" or system.symbols.grid.axes else "auto"
        options = self._options.model_copy(update={"method": method, "step": None})
        starts = [with_modes(system.events, _consistent(start, system))]
        small_values_count = np.ones(system.between_events.size, dtype=bool)
        return choose_integrator(system.between_events, options, starts, self._model.controls, small_values_count)

    def _condition_starts(self, others: list[Start]) -> Iterator[Start]:
        """The first guess and `others` under the data's conditions: of many, an even sample and the extremes."""
        runs = self._data_conditions
        if not runs.size:
            return
        sample = np.arange(0, len(runs), 1 + len(runs) // _MOST_RUNS)
        chosen = np.unique([*sample, *runs.argmin(axis=0), *runs.argmax(axis=0)])
        initial = self._model.initial
        for control in [initial.control, *map(initial.control_of, others)]:
            for conditions in runs[chosen]:
                yield initial.at(control, conditions)


def _with_algebraic(integrator: Integrator, system: System | OpaqueSystem) -> Integrator:
    if isinstance(system, OpaqueSystem) or not system.algebraic.any():
        return integrator
    from fsmcli.solvers.steady.algebraic import ConsistentIntegrator

    return ConsistentIntegrator(integrator, system)


def _consistent(start: Start, system: System | OpaqueSystem) -> Start:
    """The start with its algebraic variables solved. If they cannot be, the run that needs them reports it."""
    if isinstance(system, System) and system.algebraic.any():
        from fsmcli.solvers.steady.algebraic import Constraints

        with suppress(NumericalError):
            return Constraints(system).consistent(start, system.forcing.start)
    return start
