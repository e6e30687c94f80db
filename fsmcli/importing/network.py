"""A model as SBML means it, in plain values: named quantities, and what sets or changes each of them."""

from dataclasses import dataclass
from enum import Enum

from fsmcli.importing.place import Place
from fsmcli.spec.expressions import Node


class Kind(Enum):
    """What a quantity is. The value is the word that messages use."""

    SPECIES = "species"
    COMPARTMENT = "compartment"
    PARAMETER = "parameter"
    STOICHIOMETRY = "stoichiometry"
    REACTION = "reaction"


@dataclass(frozen=True)
class Quantity:
    """Anything that a formula can name. A species is a concentration if it has a `compartment`, or else an amount."""

    kind: Kind
    place: Place
    initial: Node | None = None
    """Its value at the start."""
    rule: Node | None = None
    """Its value at all times."""
    rate: Node | None = None
    """Its time derivative."""
    flux: Node | None = None
    """The amount of a species that its reactions make in a unit of time."""
    compartment: str | None = None
    is_constant: bool = True
    """As the model declares it. Only a quantity that is not constant can be fixed by an algebraic rule."""
    title: str = ""


@dataclass(frozen=True)
class Event:
    """An event of SBML that has no delay. The fields have the meanings of its attributes."""

    place: Place
    trigger: Node
    assignments: dict[str, Node]
    priority: Node | None
    initial_value: bool
    persistent: bool
    uses_values_from_trigger: bool


@dataclass(frozen=True)
class AlgebraicRule:
    """An expression that is 0 at all times."""

    place: Place
    expression: Node


@dataclass(frozen=True)
class Network:
    """A whole model. The key of a local parameter is `reaction.parameter`, as in PEtab's mapping table."""

    place: Place
    quantities: dict[str, Quantity]
    algebraic_rules: tuple[AlgebraicRule, ...]
    events: tuple[Event, ...]
    differentiated: dict[str, Place]
    """The quantities whose time derivative a formula uses, under the name `rate_key(quantity)`."""


def rate_key(name: str) -> str:
    return f"{name} rate"
