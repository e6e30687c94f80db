"""The three ways to arrive at a design: it is given, it follows the paper's rule, or it optimises a criterion."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from math import ceil

import numpy as np

from fsmcli.errors import InputError, bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.placement.constraints import Design
from fsmcli.placement.counts import designs_by_count, fewest_for_estimability, fewest_that_suffice
from fsmcli.placement.criteria import DOptimality
from fsmcli.placement.design_problem import DesignProblem
from fsmcli.placement.objective import Objective
from fsmcli.placement.options import RULE
from fsmcli.placement.peaks import Move, PeakRule, RuleDesign
from fsmcli.placement.scenario import Scenario

MOST_COMPARED = 1000
"""The rule and the baselines add one observation at a time, which takes seconds beyond this count."""
# Beyond this, a default count of stations or single readings is more than anyone would deploy.
_MOST_BY_DEFAULT = 200
# Without replicates, the search for the fewest that reach a precision stops here.
_MOST_DISTINCT = 1024
# The usual effort of a search is divided by these: for each count that is tried for a precision, and for all the
# counts of the precision curve together.
_TRIAL_EFFORT_DIVISOR = 10
_CURVE_EFFORT_DIVISOR = 6


class Strategy(ABC):
    """A way to choose a design. It also says what it would choose with more or fewer observations."""

    def __init__(self, design_problem: DesignProblem) -> None:
        self.design_problem = design_problem
        self.candidates = design_problem.candidates
        self.options = design_problem.options

    @abstractmethod
    def choose(self) -> Design:
        """The design that the options ask for."""

    @abstractmethod
    def of_count(self, count: int) -> Design:
        """A design of this count, with less effort. It raises `InputError` if the constraints allow none."""

    @abstractmethod
    def of_counts(self, counts: list[int], chosen: Design) -> dict[int, Design]:
        """A design for each of the increasing `counts` that is feasible. `chosen` stands for its own count."""

    def compared_count(self, design: Design) -> int | None:
        """The count of the designs with which `design` competes; None for all that are within the budget."""
        return len(design)

    def objective_for(self, design: Design) -> Objective:
        """The loss by which `design` and its competitors are judged."""
        return self.design_problem.objective(self.compared_count(design))

    @cached_property
    def fewest(self) -> int | None:
        """The least count with which this strategy reaches the precision; 0 if the data or priors do already."""
        is_precise = self.design_problem.is_precise

        def suffices(count: int) -> bool | None:
            try:
                return is_precise(self.of_count(count))
            except InputError:
                return None

        replicates = self.candidates.constraints.replicates
        if is_precise([]):
            return 0
        _ = self.design_problem.scenarios  # Candidates that tell nothing are refused as such.
        if replicates:
            return fewest_that_suffice(suffices, self.options.max_count)
        if not is_precise(list(range(len(self.candidates)))):
            return None
        return fewest_that_suffice(suffices, _MOST_DISTINCT)

    def _requested_count(self) -> int | None:
        """The count that the options give, or that their precision needs."""
        if self.options.count:
            return self.options.count
        if self.options.precision:
            return count_for_precision(self.fewest)
        return None

    def _count_for_controls(self) -> int:
        """The fewest candidates that have as many readings as there are controls."""
        candidates = self.candidates
        controls = candidates.model.controls
        count = min(ceil(controls.size / candidates.largest_size), max(len(candidates) - 1, 1))
        choose = candidates.region.choose
        if choose != "times" and count > _MOST_BY_DEFAULT:
            cause = f"it would take {count} {choose} to determine the field without a prior"
            raise bad_input("place.count", cause, "Say how many to choose, or give a budget or a precision.")
        return count


class Fixed(Strategy):
    """The times that the user gave. Designs of other counts come from the strategy of `options.method`."""

    def __init__(self, design_problem: DesignProblem, alternative: Strategy) -> None:
        super().__init__(design_problem)
        self._alternative = alternative

    def choose(self) -> Design:
        times = self.candidates.region.times
        return self.candidates.find(np.sort(times or ()))

    def of_count(self, count: int) -> Design:
        return self._alternative.of_count(count)

    def of_counts(self, counts: list[int], chosen: Design) -> dict[int, Design]:
        return self._alternative.of_counts(counts, chosen)


class Rule(Strategy):
    """The rule of the forward sensitivity method (Ahmed, San, Lakshmivarahan and Lewis 2023): see `PeakRule`.

    By default it makes one observation for each peak or, for a field, enough to determine it.
    """

    def choose(self) -> Design:
        count = self._requested_count()
        if count is None and self.design_problem.has_field:
            count = self._count_for_controls()
        result = self._apply(count)
        if count is None and self.design_problem.lacks_readings(len(self.candidates.readings(result.design))):
            with suppress(InputError):  # If the constraints allow no more, the assessment warns of it.
                result = self._apply(self._count_for_controls())
        self.design_problem.warnings.extend(self._explain(move) for move in result.moves)
        return result.design

    def of_count(self, count: int) -> Design:
        return self._apply(count).design

    def of_counts(self, counts: list[int], chosen: Design) -> dict[int, Design]:
        designs = {len(chosen): chosen}
        with suppress(InputError):  # They end at the first count that the constraints do not allow.
            for count in counts:
                if count not in designs and count <= MOST_COMPARED:
                    designs[count] = self.of_count(count)
        return dict(sorted(designs.items()))

    def _apply(self, count: int | None) -> RuleDesign:
        """The rule's design, with its own numbers of the candidates turned into those of the whole set."""
        result = self._peak_rule.apply(count)
        eligible = self._eligible
        moves = [
            replace(move, peak=int(eligible[move.peak]), destination=int(eligible[move.destination]))
            for move in result.moves
        ]
        return RuleDesign(eligible[result.design].tolist(), tuple(moves))

    @cached_property
    def _eligible(self) -> Ints:
        """The candidates that the rule may use. It leaves out the start, unless the user gave it or it is all."""
        region = self.candidates.region
        time = self.candidates.first_readings.time
        if len(region.grid) == 1 or (region.times is not None and region.choose != "times"):
            return np.arange(len(time))
        eligible = np.flatnonzero(time > region.start)
        if not len(eligible):
            raise bad_input("place.window", "only the start is left, which the rule does not use", "Allow more.")
        return eligible

    @cached_property
    def _peak_rule(self) -> PeakRule:
        constraints = self.candidates.constraints  # A bad cost is refused before the model runs.
        eligible = self._eligible
        power = self._power()
        if self.design_problem.has_field:
            power = power.sum(axis=1, keepdims=True)
        gramian = self._gramian()
        if gramian is not None:
            gramian = gramian.take(eligible)
        return PeakRule(power[eligible], constraints.take(eligible), gramian, in_time_order=self._chooses_times)

    @property
    def _chooses_times(self) -> bool:
        return self.candidates.region.choose == "times"

    def _power(self) -> Floats:
        """(n, curves): the squared sensitivities. Where the candidates' Jacobians lack them, they come from I1."""
        design_problem = self.design_problem
        misses_directions = self._chooses_times and design_problem.is_truncated
        if design_problem.forms_all_jacobians and not misses_directions:
            return design_problem.candidate_jacobians.power
        time = self.candidates.first_readings.time
        grid = self.candidates.region.grid
        return np.column_stack([np.interp(time, grid, curve) for curve in design_problem.invariant().T])

    def _gramian(self) -> Scenario | None:
        """What the rule consults beyond its peaks: G or, for a field, G with the priors. A field's times need none."""
        design_problem = self.design_problem
        if not design_problem.forms_all_jacobians:
            return None
        if not design_problem.has_field:
            return design_problem.gramian
        if self._chooses_times:
            return None
        return design_problem.nominal.with_target(np.eye(design_problem.jacobian.width), DOptimality())

    def _explain(self, move: Move) -> str:
        candidates = self.candidates
        controls = candidates.model.controls
        name = "the field" if self.design_problem.has_field else controls.labels[move.curve]
        why = "is already taken" if move.reason == "taken" else "would leave G singular"
        return (
            f"The squared sensitivity to {name} peaks at {candidates.label(move.peak)}, which {why}; "
            f"the rule moves to {candidates.label(move.destination)}, the best that raises the rank."
        )


class Optimal(Strategy):
    """The exact design that minimises a criterion, by the Fedorov exchange (Fedorov 1972): see `Search`.

    By default it spends the budget or, without one, has the fewest observations that can estimate the target.
    """

    def choose(self) -> Design:
        design_problem = self.design_problem
        count = self._count
        objective = design_problem.objective(count)
        design = design_problem.search(objective).best(count)
        certificate = design_problem.certificate(self.compared_count(design), design)
        if certificate is None or certificate.best == design:
            return design
        # A rounded relaxation may leave money unspent, or be a swap away from something better.
        exchanged = sorted(design_problem.search(objective).exchange(certificate.best, count))
        return min(design, certificate.best, exchanged, key=objective.exact_loss)

    def of_count(self, count: int) -> Design:
        objective = self.design_problem.objective(count)
        return self.design_problem.search(objective, _TRIAL_EFFORT_DIVISOR).best(count)

    def of_counts(self, counts: list[int], chosen: Design) -> dict[int, Design]:
        search = self.design_problem.search(self.objective_for(chosen), _CURVE_EFFORT_DIVISOR)
        return designs_by_count(search, counts, {len(chosen): chosen})

    def compared_count(self, design: Design) -> int | None:
        if self._spends_budget:
            return None
        return len(design)

    @property
    def _spends_budget(self) -> bool:
        """Whether the budget alone limits the count."""
        region = self.candidates.region
        has_count = region.is_fixed or self.options.count or self.options.precision
        return bool(region.budget) and not has_count

    @cached_property
    def _count(self) -> int | None:
        design_problem = self.design_problem
        constraints = self.candidates.constraints
        if self._spends_budget:
            most = self.options.max_count
            if constraints.replicates and constraints.cost.min() * most < constraints.budget:
                cause = f"it buys more than {most} replicates"
                raise bad_input("place.budget", cause, "Give place.count, or raise the costs.")
            return None
        if count := self._requested_count():
            return count
        if design_problem.has_field:
            return self._count_for_controls()
        return fewest_for_estimability(design_problem.nominal, design_problem.gramian, constraints)


def strategy_for(design_problem: DesignProblem) -> Strategy:
    """The strategy that the options and the design region call for."""
    follows_rule = design_problem.options.method == RULE
    strategy = Rule(design_problem) if follows_rule else Optimal(design_problem)
    region = design_problem.candidates.region
    if region.is_fixed:
        return Fixed(design_problem, strategy)
    return strategy


def count_for_precision(fewest: int | None) -> int:
    """The count of a design, given the fewest observations that reach its precision."""
    if fewest is None:
        fix = "Ask for less, allow replicates, or loosen the window, spacing or budget."
        raise bad_input("place.precision", "no design that was found within the constraints reaches it", fix)
    return max(fewest, 1)
