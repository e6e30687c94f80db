"""The integrator that suits all the runs of an experiment."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from fsmcli.activity import Activity
from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.model.symbolic_model import SymbolicModel
from fsmcli.model.system import Start
from fsmcli.solvers.choice import choose_integrator
from fsmcli.solvers.integrator import Integrator
from fsmcli.spec.schema.model import Solver

# A fixed step is tried on about this many of the data's runs.
_MOST_RUNS = 16


class SolverChoice:
    """The `IntegratorSource` of one model. It chooses within what the user's `solver` options allow."""

    def __init__(self, model: SymbolicModel, options: Solver, data_conditions: Floats) -> None:
        """`data_conditions` holds the distinct runs of the data, (runs, parameters named in `data.conditions`)."""
        self._model = model
        self._options = options
        self._data_conditions = data_conditions
        self._by_tolerance: dict[float, Integrator] = {}

    def first(self) -> Integrator:
        """The integrator for the first guess and the truth."""
        return self._choose(self._options, [])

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
                model.system,
                options,
                [*model.known_starts, *others],
                model.controls,
                model.observables.small_values_count,
                self._condition_starts(others),
            )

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
