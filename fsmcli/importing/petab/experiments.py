"""The conditions and experiments of either version of PEtab, as periods that each start with some changes."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Set
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fsmcli.data.names import suggest_nearest
from fsmcli.data.source import quote
from fsmcli.importing.algebra import substitute
from fsmcli.importing.network import Kind
from fsmcli.importing.petab.formulas import IDENTIFIER
from fsmcli.importing.petab.scope import Scope
from fsmcli.importing.petab.tables import Row, by_id, read_tables
from fsmcli.importing.place import Place
from fsmcli.spec.expressions import Node

_PRE = "preequilibrationConditionId"
_MAIN = "simulationConditionId"
MEASUREMENT_COLUMNS = (_PRE, _MAIN, "experimentId")
"""The columns of the measurement table that say to which experiment a row belongs."""


class Change(NamedTuple):
    """The new value of a quantity."""

    value: Node
    place: Place


Changes = dict[str, Change]


@dataclass(frozen=True, eq=False)
class Experiment:
    """One run of the model."""

    name: str
    place: Place
    equilibration: Changes | None
    """What holds on the way to a steady start, if there is one."""
    periods: dict[float, Changes]
    """By their start times, in order. There is at least one."""

    @property
    def start(self) -> float:
        return next(iter(self.periods))

    def has_set(self, key: str, time: float) -> bool:
        """Whether a quantity has been given a value by this time."""
        changes = [self.equilibration or {}, *(each for start, each in self.periods.items() if start <= time)]
        return any(key in each for each in changes)


class Experiments:
    """Reads the tables of conditions and experiments, and finds the experiment of each measurement."""

    def __init__(
        self, version: int, tables: Mapping[str, list[Path]], scope: Scope, fixed: Set[str], warnings: list[str]
    ) -> None:
        """`fixed` holds the parameters of the parameter table, which no condition may set."""
        self._version = version
        self._scope = scope
        self._fixed = fixed
        self._cells: dict[str, dict[str, tuple[str, Place]]] = {}
        """The text of each target in each condition. It is parsed later, as it may name a target of another."""
        self._schedules: dict[str, list[Row]] = defaultdict(list)
        if version == 1:
            rows = read_tables(tables["condition"], ["conditionId"], ["conditionName"], warnings)
            for name, row in by_id(rows, "conditionId").items():
                self._cells[name] = {}
                for column in row.cells:
                    if column not in ("conditionId", "conditionName"):
                        self._add(name, column, row.cells[column], row.place(column))
        else:
            for row in read_tables(tables["condition"], ["conditionId", "targetId", "targetValue"], [], warnings):
                self._read_change(row)
            for row in read_tables(tables["experiment"], ["experimentId", "time", "conditionId"], [], warnings):
                self._schedules[row.text("experimentId")].append(row)

    def _read_change(self, row: Row) -> None:
        name = row.text("conditionId")
        self._cells.setdefault(name, {})
        if "targetValue" in row.cells:
            self._add(name, row.text("targetId"), row.cells["targetValue"], row.place("targetValue"))

    def _add(self, condition: str, target: str, text: str, place: Place) -> None:
        key = self._scope.declare(target, place)
        if key in self._fixed:
            raise place.error(f"{quote(target)} is also in the parameter table", "Set it in only one of the two.")
        if self._cells[condition].setdefault(key, (text, place))[0] != text:
            raise place.error(f"{quote(condition)} sets {quote(target)} twice", "Keep one of the two.")

    def of_measurements(self, rows: list[Row]) -> list[Experiment]:
        """The experiment of each row. Rows of the same experiment get the same object."""
        columns = (_PRE, _MAIN) if self._version == 1 else ("experimentId",)
        keys = [tuple(row.cells.get(column, "") for column in columns) for row in rows]
        first_rows: dict[tuple[str, ...], Row] = {}
        for key, row in zip(keys, rows, strict=True):
            first_rows.setdefault(key, row)
        pairings = Counter(key[-1] for key in first_rows)
        if self._version == 1:
            found = {key: self._pair(row, is_shared=pairings[key[-1]] > 1) for key, row in first_rows.items()}
        else:
            found = {key: self._scheduled(row) for key, row in first_rows.items()}
        return [found[key] for key in keys]

    def names_used(self) -> set[str]:
        """The names in the values of all the conditions."""
        texts = (text for cells in self._cells.values() for text, _ in cells.values())
        return {name for text in texts for name in IDENTIFIER.findall(text)}

    def unmeasured(self, rows: list[Row]) -> list[str]:
        """The conditions of version 1, or the experiments of version 2, that no measurement names."""
        named = {row.cells.get(column) for row in rows for column in MEASUREMENT_COLUMNS}
        declared = self._cells if self._version == 1 else self._schedules
        return [name for name in declared if name not in named]

    def _changes(self, row: Row, column: str) -> Changes:
        name = row.text(column)
        if name not in self._cells:
            raise row.place(column).error(f"there is no condition {quote(name)}", suggest_nearest(name, self._cells))
        return {
            key: Change(self._scope.formula(text, place), place) for key, (text, place) in self._cells[name].items()
        }

    def _pair(self, row: Row, is_shared: bool) -> Experiment:
        """In version 1 a parameter that a condition leaves empty has the model's value, whatever it had before."""
        name = row.text(_MAIN)
        changes = self._changes(row, _MAIN)
        if _PRE not in row.cells:
            return Experiment(name, row.place(_MAIN), None, {0.0: changes})
        before = self._changes(row, _PRE)
        values = {key: change.value for key, change in changes.items()}
        for key, change in before.items():
            quantity = self._scope.quantities[key]
            if key in changes or quantity.kind is Kind.SPECIES or quantity.rate:
                continue
            if quantity.initial is None:
                raise change.place.error(f"{quote(key)} has no value in {quote(name)} or in the model", "Give it one.")
            changes[key] = Change(substitute(quantity.initial, values), change.place)
        if is_shared:
            name += f" after {row.text(_PRE)}"
        return Experiment(name, row.place(_PRE), before, {0.0: changes})

    def _scheduled(self, measurement: Row) -> Experiment:
        place = measurement.place("experimentId")
        name = measurement.cells.get("experimentId")
        if name is None and _MAIN in measurement.cells:
            fix = "Name an experiment in experimentId, or give the problem format_version: 1."
            raise measurement.place(_MAIN).error("this column belongs to version 1", fix)
        if name is None:
            return Experiment("(default)", place, None, {0.0: {}})
        if name not in self._schedules:
            raise place.error(f"there is no experiment {quote(name)}", suggest_nearest(name, self._schedules))
        periods: dict[float, Changes] = {}
        for row in sorted(self._schedules[name], key=lambda row: row.number("time")):
            if row.number("time") == math.inf:
                raise row.place("time").error("a period cannot start at inf", "Write a number, or -inf.")
            changes = periods.setdefault(row.number("time"), {})
            if "conditionId" not in row.cells:
                continue
            for key, change in self._changes(row, "conditionId").items():
                if changes.setdefault(key, change) != change:
                    cause = f"two conditions set {quote(key)} at the same time"
                    raise row.place("conditionId").error(cause, "Set it in only one of them.")
        equilibration = periods.pop(-math.inf, None)
        return Experiment(name, self._schedules[name][0].place("experimentId"), equilibration, periods or {0.0: {}})
