"""From a network to the parts of a spec's `model`: equations, initial values, parameters and defines."""

import math
from collections.abc import Iterable, Mapping, Set

from fsmcli.importing.algebra import ONE, TIME, ZERO, negative, product, quotient, substitute, total
from fsmcli.importing.dependence import Formulas, names_in
from fsmcli.importing.network import Kind, Network, rate_key
from fsmcli.importing.variables import Variables
from fsmcli.spec.constants import evaluate
from fsmcli.spec.expressions import Call, Name, Node, Number, names

_ONE_BY_DEFAULT = (Kind.COMPARTMENT, Kind.STOICHIOMETRY)


def amount_key(name: str) -> str:
    return f"{name} amount"


def _initial_key(name: str) -> str:
    return f"{name} initial"


class OdeModel:
    """The reaction rate equations of a network (section 4.11.7 of the specification of SBML level 3).

    A state has the meaning that its name has in the model's formulas. Only a concentration in a compartment of changing
    size is a define, of a state that holds its amount. A spec's initial values cannot name states, so a state whose
    initial value is needed elsewhere gets a parameter or a define for it.
    """

    def __init__(
        self,
        network: Network,
        variables: Variables,
        start: Node = ZERO,
        settable: Set[str] = frozenset(),
        stepped: Set[str] = frozenset(),
        estimated: Iterable[str] = (),
    ) -> None:
        """Conditions set the initial values of `settable` and later ones of `stepped`. `start` is the initial time."""
        self.network = network
        self._variables = variables
        self._start = start
        self._varying = variables.varying(stepped)
        self._settable = {*settable, *estimated}
        self._named_starts: list[str] = []
        self.equations: dict[str, Node] = {}
        self.algebraic = dict(
            zip(variables.algebraic, (rule.expression for rule in network.algebraic_rules), strict=True)
        )
        self.initial: dict[str, Node] = {}
        self.parameters: dict[str, Node] = {}
        self.defines: dict[str, Node] = {}
        self.defaults: dict[str, Node] = {}
        """The formula that a parameter follows in the conditions that do not set it. `parameters` has its value."""
        self.without_value: set[str] = set()
        """The quantities to which the model gives no value."""

        for name in network.quantities:
            self._add(name, is_state=name in variables.evolving or name in stepped)
        self._add_rates()
        self._add_initial_values(estimated)
        with network.place.blamed():
            self.formulas = Formulas(self.defines | self.defaults)
        numbers = self.numbers()
        self.parameters |= {name: Number(numbers.get(name, math.nan)) for name in self.defaults}

    def numbers(self, settings: Mapping[str, float] | None = None) -> dict[str, float]:
        """The values of the parameters and of the defines that they settle, with `settings` in place of some."""
        given = {name: evaluate(tree) or 0.0 for name, tree in self.parameters.items() if name not in self.defaults}
        return self.formulas.numbers(given | dict(settings or {}))

    def initial_numbers(self, settings: Mapping[str, Node], time: float) -> dict[str, float]:
        """The values of the parameters, states and defines at the start of a run with these settings."""
        parameters = {name: tree for name, tree in self.parameters.items() if name not in self.defaults}
        trees = self.defines | self.defaults | parameters | self.initial | dict(settings)
        return Formulas(trees).numbers({TIME.name: time})

    def initial_key(self, name: str) -> str:
        """The parameter or state through which the initial value of a settable quantity is set."""
        if name in self._named_starts:
            return _initial_key(name)
        return name

    def require_values(self, trees: Iterable[Node], warnings: list[str]) -> None:
        """Refuse a quantity with no value, if it is a state or one of these trees needs it."""
        needed = self.formulas.behind(trees) | self.equations.keys() | set(self._named_starts)
        for name in sorted(needed & self.without_value - self._settable):
            quantity = self.network.quantities[name]
            if quantity.kind not in _ONE_BY_DEFAULT:
                raise quantity.place.error("it has no value", "Give it one, or an initial assignment.")
            warnings.append(quantity.place.warning("it has no value, and is taken as 1"))

    def assignments(self, values: Mapping[str, Node], keeps_amounts: bool) -> dict[str, Node]:
        """The new values of the states, for an event that gives these values to quantities.

        Where a compartment changes its size, an event of SBML `keeps_amounts`. One of PEtab keeps the concentrations.
        """
        changes = dict(values)
        changed = self._variables.rules.following(values)
        for name, quantity in self.network.quantities.items():
            if quantity.compartment is None or quantity.rule:
                continue
            size: Node = Name(quantity.compartment)
            is_resized = quantity.compartment in changed
            if name in self._variables.in_moving_compartment:
                if is_resized and not keeps_amounts:
                    size = self._variables.rules.with_values(size, values)
                    changes.setdefault(name, Name(name))
                if name in changes:
                    changes[amount_key(name)] = product([changes.pop(name), size])
            elif is_resized and keeps_amounts and name in self.equations:
                amount = product([changes.get(name, Name(name)), size])
                changes[name] = quotient(amount, self._variables.rules.with_values(size, values))
        return changes

    def _add(self, name: str, is_state: bool) -> None:
        quantity = self.network.quantities[name]
        if quantity.rule:
            self.defines[name] = quantity.rule
        elif name in self._variables.in_moving_compartment:
            self.defines[name] = quotient(Name(amount_key(name)), Name(str(quantity.compartment)))
            self.equations[amount_key(name)] = quantity.flux or ZERO
        elif quantity.flux and quantity.compartment:
            self.equations[name] = quotient(quantity.flux, Name(quantity.compartment))
        elif is_state:
            self.equations[name] = quantity.rate or quantity.flux or ZERO

    def _add_rates(self) -> None:
        for name, place in self.network.differentiated.items():
            self.defines[rate_key(name)] = self._rate(name) or ZERO
            if name in self._varying and self._rate(name) is None:
                cause = f"rateOf({name}) cannot be translated, since a rule gives its value or that of its compartment"
                raise place.error(cause, "Write the derivative out.")

    def _rate(self, name: str) -> Node | None:
        if name not in self._variables.in_moving_compartment:
            return self.equations.get(name)
        compartment = str(self.network.quantities[name].compartment)
        if compartment not in self.equations:
            return None
        dilution = product([Name(name), self.equations[compartment]])
        return quotient(total([self.equations[amount_key(name)], negative(dilution)]), Name(compartment))

    def _add_initial_values(self, estimated: Iterable[str]) -> None:
        for name in estimated:
            if name in self._varying:
                self._start_of(name)
        for name, quantity in self.network.quantities.items():
            if name in self.algebraic:
                self.initial[name] = self._at_start(quantity.initial or ONE)
            elif name in self._variables.in_moving_compartment:
                self.initial[amount_key(name)] = self._initial_amount(name)
            elif name in self.equations:
                self.initial[name] = self._at_start(self._initial_formula(name))
            elif not quantity.rule:
                self._add_constant(name, name)
        for name in self._named_starts:  # The list grows while it is gone through.
            self._add_constant(_initial_key(name), name)
            if name in self.initial:
                self.initial[name] = Name(_initial_key(name))

    def _initial_amount(self, name: str) -> Node:
        size = Name(str(self.network.quantities[name].compartment))
        match self._initial_formula(name):
            case Call("/", (amount, divisor)) if divisor == size and name not in self._settable:
                return self._at_start(amount)
        return self._at_start(product([Name(name), size]))

    def _initial_formula(self, name: str) -> Node:
        quantity = self.network.quantities.get(name)
        if quantity is None:
            return self.defines[name]
        if formula := quantity.rule or quantity.initial:
            return formula
        self.without_value.add(name)
        return ONE

    def _add_constant(self, key: str, name: str) -> None:
        tree = self._at_start(self._initial_formula(name))
        if not names(tree) and math.isfinite(evaluate(tree) or 0.0):
            self.parameters[key] = tree
        elif name in self._settable:
            self.parameters[key] = tree
            self.defaults[key] = tree
        else:
            self.defines[key] = tree

    def _at_start(self, tree: Node) -> Node:
        """The tree with the initial value of everything in it that varies."""
        return substitute(tree, {name: self._start_of(name) for name in sorted(names_in([tree]) & self._varying)})

    def _start_of(self, name: str) -> Node:
        if name == TIME.name:
            return self._start
        if name in self.algebraic:
            cause = "an initial value depends on it, and an algebraic rule fixes it, which cannot be translated"
            raise self.network.quantities[name].place.error(cause, "Solve the rule for it, as an assignment rule.")
        formula = self._initial_formula(name)
        if isinstance(formula, Number) and name not in self._settable and name not in self.without_value:
            return formula
        if name not in self._named_starts:
            self._named_starts.append(name)
        return Name(_initial_key(name))
