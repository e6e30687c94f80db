"""From the periods of PEtab's experiments to the conditions of a spec: settings, an equilibration and events."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace

from fsmcli.data.source import quote
from fsmcli.importing.algebra import TIME, ZERO, call, substitute
from fsmcli.importing.dependence import Formulas, names_in
from fsmcli.importing.events import SpecEvent, translate_events
from fsmcli.importing.network import Kind, Network, Quantity
from fsmcli.importing.odes import OdeModel
from fsmcli.importing.petab.experiments import Change, Changes, Experiment
from fsmcli.importing.petab.rest import require_no_clock
from fsmcli.importing.sections import formulas_of
from fsmcli.importing.variables import Variables
from fsmcli.spec.expressions import Name, Node, Number, names

_START = "start time"
"""The parameter until which a run stands still, where the experiments start at different times."""
_INITIAL_TIME = "initial time"


@dataclass(frozen=True)
class Run:
    """An entry of a spec's `conditions`."""

    settings: dict[str, Node]
    equilibration: dict[str, Node] | None = None
    events: list[SpecEvent] = field(default_factory=list)


class RunPlanner:
    """Gives each change of an experiment the plainest form that has its meaning.

    A change in the first period is a setting of the run. A parameter that changes when the equilibration ends goes into
    `equilibrate`. Any other change is an event, and its target is then a state in all the runs.
    """

    def __init__(
        self,
        network: Network,
        experiments: Sequence[Experiment],
        estimated: Set[str],
        version: int,
        warnings: list[str],
    ) -> None:
        self.start = min(experiment.start for experiment in experiments)
        self._experiments = {experiment: experiment for experiment in experiments}
        network, initial_time = self._with_start_times(network)
        self._variables = Variables(network)
        self._tested: set[frozenset[tuple[str, Node]]] = set()
        """The settings under which an equilibration is known not to depend on time."""
        self._targets = {
            key for each in self._experiments.values() for changes in _all_changes(each) for key in changes
        }
        with network.place.blamed():
            starts = {key: each.rule or each.initial for key, each in network.quantities.items()}
            self._starts = Formulas({key: tree for key, tree in starts.items() if tree})
        self._unsettled = self._starts.following(self._targets | self._variables.moving - {TIME.name})
        """The names whose values depend on the condition, or on how far a run has come."""
        for key in self._targets.intersection(self._variables.algebraic):
            raise network.quantities[key].place.error("an algebraic rule fixes it, so no condition can set it")
        if version == 1:
            self._experiments = {key: self._with_model_values(each) for key, each in self._experiments.items()}
        self._stepped = self._stepped_targets(network, assigns_once=version > 1)
        self.model = OdeModel(network, self._variables, initial_time, self._targets, self._stepped, sorted(estimated))
        if _START in network.quantities:
            has_begun = call(">=", TIME, Name(_START))
            rates = self.model.equations
            rates |= {key: call("where", has_begun, rate, ZERO) for key, rate in rates.items() if rate != ZERO}
        self.events = translate_events(self.model, warnings, self.start, self._targets | estimated)
        if any(experiment.equilibration is not None for experiment in experiments):
            self.events = list(map(self._also_equilibrating, self.events))
        model = self.model
        dynamics = [*model.equations.values(), *model.algebraic.values(), *model.initial.values()]
        equilibrating = [each for each in self.events if "equilibrating" in each.rules]
        self._before_start = model.formulas.behind([*dynamics, *formulas_of(equilibrating)])
        evolving = [Name(key) for key in self._variables.moving if key in network.quantities]
        self._needed_at_start = self.lacking([*dynamics, *formulas_of(self.events), *evolving])

    def runs(self) -> dict[Experiment, Run]:
        """The run of each experiment. All equilibrations name the same parameters, so that equal ones are shared."""
        runs = {original: self._run(experiment) for original, experiment in self._experiments.items()}
        switched = {
            key: None
            for run in runs.values()
            for key, value in (run.equilibration or {}).items()
            if value != run.settings.get(key, self.model.parameters[key])
        }
        for experiment, run in runs.items():
            if run.equilibration is not None:
                runs[experiment] = replace(run, equilibration={key: run.equilibration[key] for key in switched})
        return runs

    def lacking(self, trees: Sequence[Node]) -> set[str]:
        """What these trees need, and only a condition can give a value to."""
        return self.model.formulas.behind(trees) & self._targets & self.model.without_value

    def _run(self, experiment: Experiment) -> Run:
        """Its equilibration holds every parameter that conditions set, and that matters to the steady state."""
        (start, first), *later = experiment.periods.items()
        if experiment.equilibration is None:
            return Run(self._settings(experiment, first), None, self._events(later))
        before = self._settings(experiment, experiment.equilibration)
        if (key_of_rest := frozenset(before.items())) not in self._tested:
            self._tested.add(key_of_rest)
            require_no_clock(self.model, self.events, before, self.start, experiment.place)
        by_event = {key: change for key, change in first.items() if key in self._stepped}
        switched = {key: change for key, change in first.items() if key not in self._stepped}
        after = self._settings(experiment, experiment.equilibration | switched)
        parameters = self.model.parameters
        equilibration = {}
        for key in map(self.model.initial_key, sorted(self._targets)):
            if key in self._targets and key in parameters and key in self._before_start:
                equilibration[key] = before.get(key, parameters[key])
            elif key not in self._targets and key in before:
                after[key] = before[key]  # It is the initial value of a state.
        return Run(after, equilibration, self._events([(start, by_event), *later]))

    def _with_model_values(self, experiment: Experiment) -> Experiment:
        """In version 1, a name in the condition table stands for its value in the model."""

        def resolved(changes: Changes) -> Changes:
            return {key: self._model_value(change) for key, change in changes.items()}

        periods = {time: resolved(changes) for time, changes in experiment.periods.items()}
        equilibration = experiment.equilibration and resolved(experiment.equilibration)
        return replace(experiment, periods=periods, equilibration=equilibration)

    def _model_value(self, change: Change) -> Change:
        if names(change.value).isdisjoint(self._unsettled):
            return change
        with change.place.blamed():
            return change._replace(value=self._starts.with_values(change.value, {}, self._unsettled))

    def _with_start_times(self, network: Network) -> tuple[Network, Node]:
        """The network with parameters for the times that differ between experiments, and the initial time."""
        times = {
            _START: {each: each.start for each in self._experiments},
            _INITIAL_TIME: {each: each.start if each.equilibration is None else 0.0 for each in self._experiments},
        }
        quantities = dict(network.quantities)
        used = names_in(tree for each in quantities.values() for tree in (each.initial, each.rule) if tree)
        for key, by_experiment in times.items():
            if len(set(by_experiment.values())) == 1 or (key == _INITIAL_TIME and TIME.name not in used):
                continue
            if key == _START and network.events:
                cause = "with events, experiments that start at different times cannot be translated"
                raise network.events[0].place.error(cause, "Start them all at the same time.")
            quantities[key] = Quantity(Kind.PARAMETER, network.place, Number(self.start))
            for original, time in by_experiment.items():
                self._experiments[original] = _with_time(self._experiments[original], key, time)
        initial_time: Node = Number(min(times[_INITIAL_TIME].values()))
        if _INITIAL_TIME in quantities:
            initial_time = Name(_INITIAL_TIME)
        return replace(network, quantities=quantities), initial_time

    def _stepped_targets(self, network: Network, assigns_once: bool) -> set[str]:
        """The targets that events must change. If the model `assigns_once`, no initial assignment may follow them."""
        needs_event = self._variables.moving | self._variables.rules.behind(each.trigger for each in network.events)
        sizes = (network.quantities[name].compartment for name in self._variables.in_moving_compartment)
        needs_event |= self._variables.rules.behind(Name(str(size)) for size in sizes)
        constants = [each for key, each in network.quantities.items() if key not in self._variables.moving]
        # A concentration that the model gives as an amount is such a constant too, in either version.
        frozen = [each.initial for each in constants if each.initial and (assigns_once or each.kind is Kind.SPECIES)]
        needs_event |= self._starts.behind(frozen)
        stepped: set[str] = set()
        for experiment in self._experiments.values():
            first, *later = experiment.periods.values()
            stepped.update(*later)
            if experiment.equilibration is not None:
                for key, change in first.items():
                    if key in needs_event or names(change.value) & self._unsettled:
                        stepped.add(key)
        return stepped

    def _also_equilibrating(self, event: SpecEvent) -> SpecEvent:
        if TIME.name in self.model.formulas.behind(formulas_of([replace(event, changes={})])):
            return event
        return replace(event, rules=event.rules | {"equilibrating": True})

    def _settings(self, experiment: Experiment, changes: Changes) -> dict[str, Node]:
        """The changes as values of the spec's parameters and states. No value names what a condition sets."""
        model = self.model
        settings = {}
        for key, change in changes.items():
            for name in sorted(names(change.value) & self._unsettled):
                cause = f"the first period of an experiment cannot use {quote(name)}, which has no value yet"
                raise change.place.error(cause, "Use numbers and the parameters of the parameter table.")
            settings[model.initial_key(key)] = substitute(change.value, {TIME.name: Number(experiment.start)})
        for key in sorted(self._needed_at_start - changes.keys()):
            cause = f"{quote(key)} has no value in the model, and none at the start of {quote(experiment.name)}"
            raise experiment.place.error(cause, "Give it one.")
        settable = set(map(model.initial_key, self._targets))
        plain = {key: model.parameters[key] for key in settable & model.parameters.keys() - model.defaults.keys()}
        given = plain | settings
        with experiment.place.blamed():
            for key in model.defaults:
                if key not in settings:
                    settings[key] = model.formulas.with_values(Name(key), given, model.defaults.keys())
        return settings

    def _events(self, periods: Sequence[tuple[float, Mapping[str, Change]]]) -> list[SpecEvent]:
        """A period's changes come before the model's own events at the same time."""
        rules: dict[str, bool | float | str] = {}
        if self.events:
            rules["priority"] = 1 + max(float(event.rules.get("priority", 0)) for event in self.events)
        events = []
        for time, changes in periods:
            if changes:
                values = {key: change.value for key, change in changes.items()}
                events.append(SpecEvent(time, self.model.assignments(values, keeps_amounts=False), rules))
        return events


def _all_changes(experiment: Experiment) -> list[Changes]:
    return [experiment.equilibration or {}, *experiment.periods.values()]


def _with_time(experiment: Experiment, key: str, time: float) -> Experiment:
    """The start time holds from the first period on, so that an equilibration does not stand still."""
    change = {key: Change(Number(time), experiment.place)}
    if key == _INITIAL_TIME and experiment.equilibration is not None:
        return replace(experiment, equilibration=experiment.equilibration | change)
    start = experiment.start
    return replace(experiment, periods=experiment.periods | {start: experiment.periods[start] | change})
