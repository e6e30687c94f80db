"""A bound for candidates that form a Markov chain, in which a design is a path and its information a sum over steps."""

from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from fsmcli.activity import tracked
from fsmcli.hints import Bools, Floats, Ints
from fsmcli.placement.constraints import Constraints, Design
from fsmcli.placement.correlated.scenario import CorrelatedScenario
from fsmcli.placement.relaxation import Atoms
from fsmcli.probability.grouping import groups_of

# The rows of all the steps may have this many entries, 200 MB, and may take this many operations to find.
_MOST_ENTRIES = 25_000_000
_MOST_EFFORT = 1.5e10
# One longest path may take this many operations.
_MOST_PATH_EFFORT = 3e8
# About how many longest paths it takes to find the multiplier of a budget.
_PATHS_FOR_BUDGET = 8

_STEP_ROWS: WeakKeyDictionary[CorrelatedScenario, Floats] = WeakKeyDictionary()


class Steps(Atoms):
    """The steps from each candidate to each later one, and from the start to each.

    Given the member before it, a member's readings are independent of all the earlier members'. So M(design) is the
    sum of the information in its steps, whether about the predictions or about the noise. The relaxation is then over
    mixtures of paths, and its linear problem is a longest path, by dynamic programming (Bellman 1957). A spacing is
    applied between successive members only.
    """

    def __init__(
        self, scenarios: Sequence[CorrelatedScenario], order: Ints, constraints: Constraints, count: int
    ) -> None:
        self._order = order
        self._rank = np.argsort(order)
        size = len(order)
        self._tails, self._heads = np.triu_indices(size)
        """Step i leads to the candidate of the rank heads[i], from that of the rank tails[i] − 1, or from the start."""
        rows = [_step_rows(scenario, order) for scenario in scenarios]
        super().__init__(rows, [scenario.known_rows for scenario in scenarios], constraints, count)
        self.cost = constraints.cost[order][self._heads]

    @classmethod
    def of(cls, scenarios: Sequence[CorrelatedScenario], constraints: Constraints, count: int) -> "Steps | None":
        """None unless the candidates form one chain in every scenario, and are few enough."""
        size = len(constraints)
        entries = sum(size**2 / 2 * scenario.height * scenario.dimension for scenario in scenarios)
        effort = sum(size * scenario.update_cost / 2 for scenario in scenarios)
        if entries > _MOST_ENTRIES or effort > _MOST_EFFORT or count * size**2 > _MOST_PATH_EFFORT:
            return None
        orders = [_chain_order(scenario) for scenario in scenarios]
        order = orders[0]
        if order is None or not all(other is not None and np.array_equal(order, other) for other in orders):
            return None
        return cls(scenarios, order, constraints, count)

    @property
    def step_cost(self) -> float:
        paths = _PATHS_FOR_BUDGET if self.constraints.has_budget else 1
        scores = sum(rows.size * rows.shape[2] for rows in self.rows)
        return float(scores + paths * self.count * len(self._order) ** 2)

    def weights_of(self, design: Design) -> Floats:
        heads = np.sort(self._rank[design])
        tails = np.append(0, heads + 1)[:-1]
        weights = np.zeros(len(self.cost))
        weights[tails * len(self._order) - tails * (tails + 1) // 2 + heads] = 1
        return weights

    def uses(self, weights: Floats) -> Floats:
        return np.asarray(np.bincount(self._heads, weights)[self._rank], dtype=float)

    def best(self, scores: Floats) -> Floats:
        size = len(self._order)
        into = np.full((size, size + 1), -np.inf)
        into[self._heads, self._tails] = scores
        into[:, 1:][self._too_close] = -np.inf
        totals = [into[:, 0]]
        while len(totals) < self.count and totals[-1].max() > -np.inf:
            totals.append((into[:, 1:] + totals[-1]).max(axis=1))
        path: Design = []
        onward = np.zeros(size)
        for total in reversed(totals[: int(np.argmax([0.0, *(total.max() for total in totals)]))]):
            path.append(int(np.argmax(total + onward)))
            onward = into[path[-1], 1:]
        return self.weights_of(self._order[path].tolist())

    @cached_property
    def _too_close(self) -> Bools:
        return np.array([self.constraints.too_close_to(member)[self._order] for member in self._order])


def _step_rows(scenario: CorrelatedScenario, order: Ints) -> Floats:
    """(steps, b, r). They are kept for as long as the scenario is."""
    if scenario not in _STEP_ROWS:
        rank = np.argsort(order)
        rows = [scenario.additions([]).rows[order]]
        for tail in tracked(range(len(order) - 1), "Information between candidates"):
            rows.append(scenario.additions([int(order[tail])], rank > tail).rows[order[tail + 1 :]])
        _STEP_ROWS[scenario] = np.concatenate(rows)
    return _STEP_ROWS[scenario]


def _chain_order(scenario: CorrelatedScenario) -> Ints | None:
    """An order in which each candidate cuts those before it off from those after it, or None if none is found.

    In each series the candidates must follow each other without a gap, and each must read all of one slice. Or
    else they are stations on a line that are all read at the same times, as the noise is Markov along that line too.
    """
    layout = scenario.pool.layout
    parts = scenario.increments.parts
    series = layout.series_index[parts.first]
    is_shared = np.bincount(series)[series] > 1
    is_slice = layout.slice_index[parts.first] == layout.slice_index[parts.last]
    is_cut = is_slice & (parts.sizes == layout.stations[series])
    if layout.channels.periods == (np.inf,):
        is_cut |= np.array([pool.is_product for pool in scenario.pool.by_series()])[series]
    if not is_cut[is_shared].all():
        return None
    by_position = np.argsort(parts.first[is_shared])
    owners = parts.owner[is_shared][by_position]
    continues = np.diff(series[is_shared][by_position]) == 0
    first_reading = np.full(len(scenario.rows), len(layout))
    np.minimum.at(first_reading, owners, parts.first[is_shared][by_position])
    for rank in (np.arange(len(first_reading)), groups_of(first_reading, np.arange(len(first_reading)))):
        if np.all(np.diff(rank[owners])[continues] == 1):
            return np.argsort(rank)
    return None
