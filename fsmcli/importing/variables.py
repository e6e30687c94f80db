"""Which quantities of a network evolve, and which are fixed by its algebraic rules."""

from collections import defaultdict
from collections.abc import Iterable

from fsmcli.importing.algebra import TIME
from fsmcli.importing.dependence import Formulas
from fsmcli.importing.network import Kind, Network, rate_key
from fsmcli.spec.expressions import reachable


class Variables:
    """The roles of the quantities, as the model alone gives them."""

    def __init__(self, network: Network) -> None:
        self._network = network
        quantities = network.quantities
        with network.place.blamed():
            self.rules = Formulas({name: each.rule for name, each in quantities.items() if each.rule})
        self.algebraic = _algebraic_variables(network, self.rules)
        """The variable that each algebraic rule fixes, in their order."""
        assigned = {name for event in network.events for name in event.assignments}
        for name in assigned.intersection(self.algebraic):
            raise quantities[name].place.error("an algebraic rule fixes it, and an event assigns it", "Keep one.")
        self.evolving = assigned | {name for name, each in quantities.items() if each.rate or each.flux}
        """What a rate rule, a reaction or an event changes."""
        self.moving = self.varying(())
        """All the names whose values change during a run."""
        self.in_moving_compartment = {
            name for name, each in quantities.items() if self._follows_size(name) and each.compartment in self.moving
        }
        """The concentrations that change with the size of their compartment. Their amounts are the states."""

    def varying(self, stepped: Iterable[str]) -> set[str]:
        """All the names whose values change during a run in which `stepped` are changed from outside."""
        contents: dict[str, list[str]] = defaultdict(list)
        for name, quantity in self._network.quantities.items():
            if quantity.compartment and self._follows_size(name):
                contents[quantity.compartment].append(name)
        rates = map(rate_key, self._network.differentiated)
        sources = [TIME.name, *self.evolving, *self.algebraic, *rates]
        by_the_model = reachable(sources, lambda name: self.rules.users_of(name) + contents[name])
        return by_the_model | self.rules.following(stepped)

    def _follows_size(self, name: str) -> bool:
        quantity = self._network.quantities[name]
        return not (quantity.rule or quantity.rate or name in self.algebraic)


def _algebraic_variables(network: Network, rules: Formulas) -> list[str]:
    """Match each rule with a quantity that nothing else determines (appendix B of the specification of level 3)."""
    if not network.algebraic_rules:
        return []
    from scipy.sparse import lil_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching, structural_rank

    assigned = {name for event in network.events for name in event.assignments}
    free = [
        name
        for name, each in network.quantities.items()
        if not (each.is_constant or each.rule or each.rate or each.flux or each.kind is Kind.REACTION)
    ]
    # Where there is a choice, a quantity with no value is the likeliest to be meant, and one of an event the least.
    costs = lil_array((len(network.algebraic_rules), len(free) + 1))
    for row, rule in enumerate(network.algebraic_rules):
        used = rules.behind([rule.expression])
        for column, name in enumerate(free):
            if name in used:
                costs[row, column] = 1 + bool(network.quantities[name].initial) + 2 * (name in assigned)
    if structural_rank(costs.tocsr()) < len(network.algebraic_rules):
        cause = "the algebraic rules outnumber the quantities that they could fix"
        raise network.algebraic_rules[-1].place.error(cause, 'Each needs one with constant="false" and no other rule.')
    return [free[column] for column in min_weight_full_bipartite_matching(costs.tocsr())[1]]
