"""The `model` section of an imported spec, and the parts that other sections share with it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from fsmcli.importing.algebra import ZERO
from fsmcli.importing.events import SpecEvent
from fsmcli.importing.layout import Block, Formula, Noted
from fsmcli.importing.odes import OdeModel
from fsmcli.importing.spelling import Spelling
from fsmcli.spec.expressions import Node

_PLACEHOLDER = "unused state"


@dataclass(frozen=True)
class Translation:
    """All that an import writes."""

    sections: dict[str, Any]
    remarks: list[str] = field(default_factory=list)
    """What the reader of the spec should know or do first."""
    table: list[list[str]] = field(default_factory=list)
    """The header and the rows of the data, if there are any."""


class SectionWriter:
    """Writes the parts of a spec under the names of one model."""

    def __init__(self, model: OdeModel, aliases: Mapping[str, str] | None = None) -> None:
        self._model = model
        self.equations = model.equations or {_PLACEHOLDER: ZERO}
        keys = (*self.equations, *model.algebraic, *model.parameters, *model.defines)
        self._spelling = Spelling(keys, aliases or {})
        self.name = self._spelling.name

    def formula(self, tree: Node) -> Formula:
        return Formula(self._spelling.formula(tree))

    def formulas(self, trees: Mapping[str, Node]) -> dict[str, Formula]:
        return {self.name(key): self.formula(tree) for key, tree in trees.items()}

    def event(self, event: SpecEvent) -> dict[str, Any]:
        if isinstance(event.trigger, float):
            return {"at": event.trigger, "set": self.formulas(event.changes), **event.rules}
        return {"when": self.formula(event.trigger), "set": self.formulas(event.changes), **event.rules}

    def model(self, events: list[SpecEvent], others: Iterable[Node], warnings: list[str]) -> Block:
        """The section `model`. `others` are the formulas of the other sections."""
        model = self._model
        trees = [*self.equations.values(), *model.algebraic.values(), *model.initial.values(), *model.defines.values()]
        model.require_values([*trees, *formulas_of(events), *others], warnings)
        used = model.formulas.behind([*trees, *formulas_of(events), *others])
        parameters = {
            key: tree for key, tree in model.parameters.items() if key in used or key not in model.without_value
        }
        return Block(
            equations=self._block(self.equations),
            algebraic=self._block(model.algebraic),
            define=self._block(model.defines),
            initial=Block(self.formulas(dict.fromkeys(self.equations, ZERO) | model.initial)),
            parameters=self._block(parameters),
            events=list(map(self.event, events)),
        )

    def _block(self, trees: Mapping[str, Node]) -> Block:
        return Block({self.name(key): Noted(self.formula(tree), self._note(key)) for key, tree in trees.items()})

    def _note(self, key: str) -> str:
        if key == _PLACEHOLDER:
            return "A stand-in, as the model has no differential equation."
        if key in self._model.without_value:
            return "The model gives no value."
        if key in self._model.defaults:
            return "The model gives a formula, which is in each condition that has no value of its own."
        quantity = self._model.network.quantities.get(key)
        if quantity is None or quantity.title in (key, self.name(key)):
            return ""
        return quantity.title


def formulas_of(events: Iterable[SpecEvent]) -> list[Node]:
    """The conditions and the new values of some events."""
    trees: list[Node] = []
    for event in events:
        trees += event.changes.values()
        if not isinstance(event.trigger, float):
            trees.append(event.trigger)
    return trees
