"""PEtab's observables, with the values that each row of the measurements gives to their placeholders."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fsmcli.data.names import suggest_nearest
from fsmcli.data.source import quote
from fsmcli.importing.algebra import ONE, substitute
from fsmcli.importing.dependence import Formulas, names_in
from fsmcli.importing.network import Kind, Quantity
from fsmcli.importing.petab.formulas import IDENTIFIER
from fsmcli.importing.petab.scope import Scope
from fsmcli.importing.petab.tables import Row, by_id, read_tables
from fsmcli.spec.constants import evaluate
from fsmcli.spec.expressions import Name, Node, Number, check_size, names

_REQUIRED = ("observableId", "observableFormula", "noiseFormula")
_OPTIONAL = (
    "observableName",
    "observableTransformation",
    "noiseDistribution",
    "observablePlaceholders",
    "noisePlaceholders",
)
_TRANSFORMS = ("lin", "log", "log10")
_DISTRIBUTIONS = tuple(prefix + name for prefix in ("", "log-", "log10-") for name in ("normal", "laplace"))
_KINDS = ("observable", "noise")
"""The two kinds of placeholder."""


@dataclass(frozen=True)
class Observable:
    """An entry of a spec's `observe`."""

    name: str
    title: str
    formula: Node
    sd: Node | None
    """None if each row of the data has its own."""
    transform: str
    distribution: str

    @property
    def formulas(self) -> list[Node]:
        return [tree for tree in (self.formula, self.sd) if tree is not None]


@dataclass
class Observations:
    """The spec's observables, and what the table of data says of them in each row."""

    observables: list[Observable] = field(default_factory=list)
    of_row: dict[int, int] = field(default_factory=dict)
    """The position in `observables` of each row's observable."""
    sd: dict[int, float] = field(default_factory=dict)
    """The standard deviations of the rows that have their own."""
    columns: dict[str, dict[int, float]] = field(default_factory=dict)
    """For each parameter that stands for a placeholder, its values in the rows that use it."""
    unused: list[str] = field(default_factory=list)
    """The observables that have placeholders, and no measurement to fill them."""


class ObservableTable:
    """Makes an observable for each set of parameters that the measurements put into the placeholders of one.

    A design then knows what it would measure. Numbers that differ between rows become columns of the data.
    """

    def __init__(self, paths: list[Path], version: int, scope: Scope, warnings: list[str]) -> None:
        self._rows = by_id(read_tables(paths, _REQUIRED, _OPTIONAL, warnings), "observableId")
        self._version = version
        self._scope = scope
        self._found = Observations()
        self._placeholders = {name: [self._declared(row, kind) for kind in _KINDS] for name, row in self._rows.items()}
        self._ids = self._rows.keys() - scope.quantities.keys()
        """An observable that shares its name with a quantity cannot be named in a formula."""
        self._formulas = {name: self._parse(name, "observableFormula") for name in self._rows}
        for row in list(self._rows.values())[:1]:
            with row.place("observableFormula").blamed():
                self._references = Formulas({name: self._formulas[name] for name in self._rows if name in self._ids})

    def observe(self, measurements: list[Row]) -> Observations:
        """The observables of these rows, in the order of the table. New parameters are added to the scope."""
        groups: dict[str, dict[tuple[Node | None, ...], dict[int, list[Node]]]] = defaultdict(dict)
        for index, row in enumerate(measurements):
            name = row.text("observableId")
            if name not in self._rows:
                cause = f"there is no observable {quote(name)}"
                raise row.place("observableId").error(cause, suggest_nearest(name, self._rows))
            overrides = list(self._overrides(name, row))
            pattern = tuple(None if isinstance(value, Number) else value for value in overrides)
            groups[name].setdefault(pattern, {})[index] = overrides
        for name in self._rows:
            if name not in groups and any(self._placeholders[name]):
                self._found.unused.append(name)
                continue
            variants = list(groups[name].values()) or [{}]
            for number, overrides_by_row in enumerate(variants, 1):
                self._add(name, name if len(variants) == 1 else f"{name} {number}", overrides_by_row, measurements)
        return self._found

    def names_used(self) -> set[str]:
        """The names in all the formulas, measured or not."""
        return names_in([*self._formulas.values(), *(self._parse(name, "noiseFormula") for name in self._rows)])

    def _declared(self, row: Row, kind: str) -> list[str]:
        """Version 2 lists the placeholders. Version 1 numbers them."""
        if self._version > 1:
            return row.parts(f"{kind}Placeholders")
        name = row.text("observableId")
        numbered = re.compile(rf"{kind}Parameter([1-9][0-9]{{0,2}})_{re.escape(name)}")
        words = IDENTIFIER.findall(f"{row.text('observableFormula')} {row.text('noiseFormula')}")
        count = max((int(match[1]) for match in map(numbered.fullmatch, words) if match), default=0)
        return [f"{kind}Parameter{number}_{name}" for number in range(1, count + 1)]

    def _parse(self, name: str, column: str) -> Node:
        row = self._rows[name]
        own = {placeholder for placeholders in self._placeholders[name] for placeholder in placeholders}
        return self._scope.formula(row.text(column), row.place(column), own | self._ids)

    def _written_out(self, name: str, column: str) -> Node:
        """A formula, with those of the observables that it names in their place."""
        place = self._rows[name].place(column)
        tree = self._parse(name, column)
        for other in self._references.behind([tree]) & self._ids - {name}:
            if self._placeholders[other][0]:
                cause = f"the observable {quote(other)} has placeholders, to which these rows give no values"
                raise place.error(cause, "Write its formula out.")
        with place.blamed():
            return self._references.with_values(tree, {}, self._ids)

    def _overrides(self, name: str, row: Row) -> Iterator[Node]:
        for kind, placeholders in zip(_KINDS, self._placeholders[name], strict=True):
            column = f"{kind}Parameters"
            parts = row.parts(column)
            if len(parts) != len(placeholders):
                cause = f"there are {len(parts)} values for the {len(placeholders)} placeholders of {quote(name)}"
                raise row.place(column).error(cause, "Give one for each, with semicolons between them.")
            yield from (self._scope.formula(part, row.place(column)) for part in parts)

    def _add(self, name: str, variant: str, overrides: Mapping[int, list[Node]], measurements: list[Row]) -> None:
        found = self._found
        row = self._rows[name]
        placeholders = [placeholder for group in self._placeholders[name] for placeholder in group]
        by_row = {index: dict(zip(placeholders, values, strict=True)) for index, values in overrides.items()}
        first = next(iter(by_row.values()), {})
        shared = {key: value for key, value in first.items() if all(each[key] == value for each in by_row.values())}
        formula = substitute(self._written_out(name, "observableFormula"), shared)
        sd = substitute(self._written_out(name, "noiseFormula"), shared)
        varied = first.keys() - shared.keys()
        has_own_sds = bool(names(sd)) and names(sd) <= varied
        if has_own_sds:
            found.sd |= {
                index: _positive(substitute(sd, values), measurements[index], "noiseParameters")
                for index, values in by_row.items()
            }
            sd = ONE
        elif not names(sd):
            sd = Number(_positive(sd, row, "noiseFormula"))
        columns: dict[str, Node] = {}
        for placeholder in sorted(varied & (names(formula) | names(sd))):
            key = f"{placeholder} by row"
            values = {index: evaluate(each[placeholder]) or 0.0 for index, each in by_row.items()}
            found.columns.setdefault(key, {}).update(values)
            self._scope.quantities.setdefault(
                key, Quantity(Kind.PARAMETER, row.place("observableId"), first[placeholder])
            )
            columns[placeholder] = Name(key)
        formula = substitute(formula, columns)
        check_size(formula)
        found.of_row |= dict.fromkeys(overrides, len(found.observables))
        title = row.cells.get("observableName", "")
        stated_sd = None if has_own_sds else substitute(sd, columns)
        found.observables.append(Observable(variant, title, formula, stated_sd, *_noise_model(row)))


def _positive(tree: Node, row: Row, column: str) -> float:
    value = evaluate(tree) or 0.0
    if not 0 < value < math.inf:
        raise row.place(column).error(f"the noise is {value:g}", "Give a positive number.")
    return value


def _noise_model(row: Row) -> tuple[str, str]:
    """The transform and the distribution. Version 2 joins them in one word."""
    transform = row.choice("observableTransformation", _TRANSFORMS, "lin")
    prefix, _, distribution = row.choice("noiseDistribution", _DISTRIBUTIONS, "normal").rpartition("-")
    if prefix and transform not in ("lin", prefix):
        raise row.place("noiseDistribution").error(f"this contradicts the transformation {transform}", "Keep one.")
    return prefix or transform, distribution
