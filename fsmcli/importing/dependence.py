"""Which names depend on which, through a set of formulas."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Set
from graphlib import CycleError, TopologicalSorter

from fsmcli.errors import bad_input
from fsmcli.importing.algebra import substitute
from fsmcli.spec.constants import evaluate
from fsmcli.spec.expressions import Node, check_size, names, reachable


def names_in(trees: Iterable[Node]) -> set[str]:
    return {name for tree in trees for name in names(tree)}


class Formulas:
    """Named formulas that may use each other, but not in a circle."""

    def __init__(self, trees: Mapping[str, Node]) -> None:
        self._trees = trees
        self._uses = {name: sorted(names(tree)) for name, tree in trees.items()}
        self._users: dict[str, list[str]] = defaultdict(list)
        for name, used in self._uses.items():
            for other in used:
                self._users[other].append(name)
        try:
            self._order = [name for name in TopologicalSorter(self._uses).static_order() if name in trees]
        except CycleError as error:
            cause = f"these values depend on each other in a circle: {' → '.join(reversed(error.args[1]))}"
            raise bad_input("", cause, "Write one of them without the others.") from None

    def users_of(self, name: str) -> list[str]:
        """The formulas that name it themselves."""
        return self._users.get(name, [])

    def behind(self, trees: Iterable[Node]) -> set[str]:
        """The names that these trees use, directly or through the formulas."""
        return reachable(names_in(trees), lambda name: self._uses.get(name, ()))

    def following(self, sources: Iterable[str]) -> set[str]:
        """The `sources`, and the formulas that depend on any of them."""
        return reachable(sources, self.users_of)

    def with_values(self, tree: Node, values: Mapping[str, Node], also: Set[str] = frozenset()) -> Node:
        """The tree with `values` in place of their names. The formulas between them, and `also`, are written out."""
        between = self.following({*values, *also}) & self.behind([tree])
        replaced = dict(values)
        for name in self._order:
            if name in between and name not in values:
                replaced[name] = substitute(self._trees[name], replaced)
                check_size(replaced[name])
        result = substitute(tree, replaced)
        check_size(result)
        return result

    def numbers(self, given: Mapping[str, float]) -> dict[str, float]:
        """The `given` values, and those of the other formulas that they settle."""
        values = dict(given)
        for name in self._order:
            if name not in given and (value := evaluate(self._trees[name], values)) is not None:
                values[name] = value
        return values
