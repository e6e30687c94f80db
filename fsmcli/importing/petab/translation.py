"""The spec and the table of data of a PEtab problem."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from fsmcli.data.names import normalize
from fsmcli.data.source import listing
from fsmcli.importing import limits
from fsmcli.importing.algebra import TIME, ZERO, call
from fsmcli.importing.events import last_fixed_time
from fsmcli.importing.files import read_model, read_regular_file
from fsmcli.importing.layout import Block, Formula, Noted
from fsmcli.importing.petab.experiments import MEASUREMENT_COLUMNS, Experiment, Experiments
from fsmcli.importing.petab.manifest import Manifest, read_manifest
from fsmcli.importing.petab.observables import Observable, ObservableTable
from fsmcli.importing.petab.parameters import read_parameters
from fsmcli.importing.petab.runs import Run, RunPlanner
from fsmcli.importing.petab.scope import Scope
from fsmcli.importing.petab.tables import Row, read_tables
from fsmcli.importing.place import Place
from fsmcli.importing.sections import SectionWriter, Translation, formulas_of
from fsmcli.importing.spelling import distinct_names, number_text
from fsmcli.spec.checks.names import TIME_NAMES
from fsmcli.spec.constants import evaluate
from fsmcli.spec.expressions import Node, Number

_MEASUREMENTS = ("observableId", "time", "measurement")
_OVERRIDES = ("observableParameters", "noiseParameters")
_DESIGN = {"method": "D", "choose": "readings", "count": 3}


def translate_problem(path: Path, content: bytes, data_file: str, warnings: list[str]) -> Translation:
    """The problem that the YAML file at `path` describes. The spec names its data `data_file`."""
    return _Problem(read_manifest(path, content, warnings), warnings).translate(data_file)


class _Problem:
    """Reads the files in the order in which they add names: model, mapping, parameters, conditions, observables."""

    def __init__(self, manifest: Manifest, warnings: list[str]) -> None:
        self._warnings = warnings
        tables = manifest.tables
        network = read_model(read_regular_file(manifest.model, limits.XML_BYTES), str(manifest.model), warnings)
        scope = Scope(
            network.quantities, read_tables(tables["mapping"], ["petabEntityId"], ["modelEntityId"], warnings)
        )
        self._parameters = read_parameters(tables["parameter"], scope, warnings)
        if not self._parameters.unknowns:
            cause = "no parameter is estimated, and a spec needs an unknown"
            raise Place(str(tables["parameter"][0])).error(cause, "Mark at least one in the column estimate.")
        experiments = Experiments(manifest.version, tables, scope, self._parameters.keys, warnings)
        observables = ObservableTable(tables["observable"], manifest.version, scope, warnings)
        scope.require_use(self._parameters.keys | observables.names_used() | experiments.names_used())
        optional = (*MEASUREMENT_COLUMNS, *_OVERRIDES)
        self._rows = list(read_tables(tables["measurement"], _MEASUREMENTS, optional, warnings))
        if not self._rows:
            raise Place(str(tables["measurement"][0])).error("there are no measurements", "Import the model alone.")
        self._experiment_of_row = experiments.of_measurements(self._rows)
        self._observed = observables.observe(self._rows)
        if unused := [*experiments.unmeasured(self._rows), *self._observed.unused]:
            warnings.append(
                f"no measurement uses these conditions or observables, so they are left out: {listing(unused)}"
            )

        distinct = list(dict.fromkeys(self._experiment_of_row))
        network = replace(network, quantities=scope.quantities)
        estimated = self._parameters.unknowns.keys()
        self._planner = RunPlanner(network, distinct, estimated, manifest.version, warnings)
        self._runs = self._planner.runs()
        self._has_conditions = len(distinct) > 1 or self._runs[distinct[0]] != Run({})
        self._outputs = [tree for each in self._observed.observables for tree in each.formulas]
        self._require_values()
        self._fill_undefined_starts()
        self._writer = SectionWriter(self._planner.model, {key: alias for alias, key in scope.aliases.items()})
        self._labels = distinct_names({each.name: each.name.strip("()") for each in distinct}, ())
        wishes = {each.name: _unlike_a_header(each.name) for each in self._observed.observables}
        self._observable_names = distinct_names(wishes, ())

    def translate(self, data_file: str) -> Translation:
        writer = self._writer
        model = self._planner.model
        table = self._table()
        data: dict[str, Any] = {"file": data_file}
        if self._observed.columns:
            data["conditions"] = tuple(map(writer.name, self._observed.columns))
        section = writer.model(self._planner.events, [*self._outputs, *self._formulas_of_runs()], self._warnings)
        conditions = Block()
        runs = self._runs
        first = next(iter(runs.values())).equilibration
        if first is not None and all(run.equilibration == first for run in runs.values()):
            section["equilibrate"] = writer.formulas(first) or True
            runs = {experiment: replace(run, equilibration=None) for experiment, run in runs.items()}
        if self._has_conditions:
            conditions.update({self._labels[each.name]: self._condition(run) for each, run in runs.items()})
        unknowns = self._parameters.unknowns
        sections = {
            "model": section,
            "conditions": conditions,
            "unknowns": Block({writer.name(model.initial_key(key)): options for key, options in unknowns.items()}),
            "time": self._span(),
            "observe": Block(
                {self._observable_names[each.name]: self._observe(each) for each in self._observed.observables}
            ),
            "data": data,
            "place": Noted(_DESIGN | self._candidate_times(), "not from PEtab: what to measure next"),
        }
        return Translation(sections, table=table)

    def _formulas_of_runs(self) -> list[Node]:
        trees: list[Node] = []
        for run in self._runs.values():
            trees += [*run.settings.values(), *(run.equilibration or {}).values(), *formulas_of(run.events)]
        return trees

    def _require_values(self) -> None:
        """Refuse a reading that needs a value which its condition has not given."""
        needs = [self._planner.lacking(each.formulas) for each in self._observed.observables]
        for index, (row, experiment) in enumerate(zip(self._rows, self._experiment_of_row, strict=True)):
            for key in sorted(needs[self._observed.of_row[index]]):
                if not experiment.has_set(key, row.number("time")):
                    cause = f"this reading needs '{key}', to which neither the model nor its condition gives a value"
                    raise row.place("observableId").error(cause, "Give it one in the condition table.")

    def _fill_undefined_starts(self) -> None:
        """Give a value to an observable that has none at the start, such as a share of nothing.

        Curves and designs begin there. An observable that is measured at the start is left as it is.
        """
        start = self._planner.start
        observables = self._observed.observables
        measured = {self._observed.of_row[index] for index, row in enumerate(self._rows) if row.number("time") == start}
        runs = (run for run in self._runs.values() if run.equilibration is None)
        starts = [self._planner.model.initial_numbers(run.settings, start) for run in runs]

        def defined(tree: Node) -> Node:
            if all(math.isfinite(evaluate(tree, numbers) or 0.0) for numbers in starts):
                return tree
            return call("where", call(">", TIME, Number(start)), tree, ZERO)

        filled = []
        for index, observable in enumerate(observables):
            if index not in measured and (formula := defined(observable.formula)) != observable.formula:
                observables[index] = replace(observable, formula=formula, sd=observable.sd and defined(observable.sd))
                filled.append(observable.name)
        if filled:
            self._warnings.append(
                f"these observables have no finite value at the start, so they are taken as 0 there: {listing(filled)}"
            )

    def _condition(self, run: Run) -> dict[str, Any]:
        entry: dict[str, Any] = dict(self._writer.formulas(run.settings))
        if run.equilibration is not None:
            entry["equilibrate"] = self._writer.formulas(run.equilibration) or True
        if not run.events:
            return entry
        return Block(entry, events=list(map(self._writer.event, run.events)))

    def _observe(self, observable: Observable) -> Noted:
        entry: dict[str, Any] = {"expr": self._writer.formula(observable.formula)}
        if observable.transform != "lin":
            entry["transform"] = observable.transform
        noise: dict[str, Any] = {}
        if observable.sd is not None:
            noise["sd"] = self._writer.formula(observable.sd)
        if observable.distribution != "normal":
            noise["distribution"] = observable.distribution
        if noise:
            entry["noise"] = noise
        return Noted(entry, "" if observable.title == observable.name else observable.title)

    def _span(self) -> dict[str, float]:
        """A reading of the steady state needs a span that holds every change."""
        start = self._planner.start
        times = [row.number("time") for row in self._rows]
        if math.inf in times:
            times += [time for experiment in self._runs for time in experiment.periods]
            times.append(last_fixed_time(self._planner.events))
        end = max((time for time in times if start < time < math.inf), default=start + 1)
        if start == 0:
            return {"end": end}
        return {"start": start, "end": end}

    def _candidate_times(self) -> dict[str, Any]:
        """The steady state is a candidate if it was measured, and the only one if nothing else was."""
        is_steady = [row.number("time") == math.inf for row in self._rows]
        if all(is_steady):
            return {"times": (Formula("inf"),)}
        if any(is_steady):
            return {"window": (self._planner.start, Formula("inf"))}
        return {}

    def _table(self) -> list[list[str]]:
        """The measurements, in their own order."""
        observed = self._observed
        indices = range(len(self._rows))
        columns: dict[str, list[str]] = {}
        if self._has_conditions:
            columns["condition"] = [self._labels[experiment.name] for experiment in self._experiment_of_row]
        columns["time"] = list(map(_time, self._rows, self._experiment_of_row))
        names = [self._observable_names[each.name] for each in observed.observables]
        columns["observable"] = [names[observed.of_row[index]] for index in indices]
        columns["value"] = list(map(_value, self._rows))
        if observed.sd:
            columns["sd"] = [number_text(observed.sd[index]) if index in observed.sd else "" for index in indices]
        for key, values in observed.columns.items():
            usual = next(iter(values.values()))
            columns[self._writer.name(key)] = [number_text(values.get(index, usual)) for index in indices]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _unlike_a_header(name: str) -> str:
    """The reader of data would take an observable with the name of one of the table's columns for that column."""
    if name in (*TIME_NAMES, "observable", "value", "sd") or normalize(name) == "condition":
        return f"{name}_observed"
    return name


def _time(row: Row, experiment: Experiment) -> str:
    time = row.number("time")
    if time < experiment.start:
        cause = f"{time:g} is before the start of the experiment, at {experiment.start:g}"
        raise row.place("time").error(cause, "Correct it.")
    return number_text(time)


def _value(row: Row) -> str:
    """An empty cell stays empty. The reader of data skips it, and says so."""
    value = row.number("measurement", math.nan)
    if math.isinf(value):
        raise row.place("measurement").error("this is not finite", "Give a number, or remove the row.")
    return "" if math.isnan(value) else number_text(value)
