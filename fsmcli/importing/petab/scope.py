"""The names that the formulas of a PEtab problem may use."""

from collections.abc import Container, Iterable, Set

from fsmcli.data.source import quote
from fsmcli.errors import bad_input, suggest
from fsmcli.importing.algebra import TIME
from fsmcli.importing.network import Kind, Quantity
from fsmcli.importing.petab.formulas import IDENTIFIER, parse_formula
from fsmcli.importing.petab.tables import Row
from fsmcli.importing.place import Place
from fsmcli.spec.expressions import Name, Node


class Scope:
    """The quantities of the model, under their own ids or those of the mapping table, and those that tables add."""

    def __init__(self, quantities: dict[str, Quantity], mapping: Iterable[Row]) -> None:
        self.quantities = dict(quantities)
        self._added: set[str] = set()
        """The parameters that are not in the model."""
        self.aliases: dict[str, str] = {}
        """The key of the quantity that each id of the mapping table stands for."""
        for row in mapping:
            alias = row.identifier("petabEntityId")
            key = row.cells.get("modelEntityId", alias)
            if key == alias:
                continue  # The row only annotates.
            if key not in quantities:
                raise row.place("modelEntityId").error(f"the model has no {quote(key)}", suggest(key, quantities))
            if alias in quantities or self.aliases.setdefault(alias, key) != key:
                raise row.place("petabEntityId").error(f"{quote(alias)} is already in use", "Choose another id.")

    def declare(self, name: str, place: Place) -> str:
        """The key of a quantity to which a table gives a value. A name that the model lacks is a new parameter."""
        key = self.aliases.get(name, name)
        if key not in self.quantities:
            if not IDENTIFIER.fullmatch(name):
                raise place.error(f"{quote(name)} is not an identifier", "Name a quantity of the model.")
            self.quantities[key] = Quantity(Kind.PARAMETER, place)
            self._added.add(key)
        if self.quantities[key].rule:
            cause = f"{quote(name)} has an assignment rule or is a reaction, so a table cannot set it"
            raise place.error(cause, "Set what it depends on.")
        return key

    def require_use(self, used: Set[str]) -> None:
        """Refuse a new parameter that is not `used`. A misspelt target would silently have no effect."""
        for key in sorted(self._added - used):
            known = (name for name in self.quantities if name not in self._added)
            fix = f"{suggest(key, known)} Correct the name, or remove it."
            raise self.quantities[key].place.error(f"'{key}' is not in the model, and no formula uses it", fix.strip())

    def formula(self, text: str, place: Place, local: Container[str] = ()) -> Node:
        """The tree of a formula. The names in `local`, such as placeholders, stay as they are."""

        def resolve(name: str) -> Node:
            if name in local:
                return Name(name)
            key = self.aliases.get(name, name)
            if key in self.quantities:
                return Name(key)
            if name.lower() == "time" or name == "t":
                return TIME
            fix = f"{suggest(name, self.quantities)} A new parameter needs a row in the parameter table."
            raise bad_input("", f"{quote(name)} is neither in the model nor in a table", fix.strip())

        with place.blamed():
            return parse_formula(text.replace("−", "-"), resolve)
