"""Choosing a design: `design(problem, candidates, options)`."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from fsmcli.errors import InputError, bad_input, keeping_warnings
from fsmcli.interfaces import Readings, Work
from fsmcli.placement.assessment import Assessment, assess
from fsmcli.placement.candidates import CandidateSet
from fsmcli.placement.constraints import Design
from fsmcli.placement.counts import fewest_that_suffice
from fsmcli.placement.design_problem import DesignProblem
from fsmcli.placement.detection_limits import within_limits
from fsmcli.placement.near_events import near_event_warning
from fsmcli.placement.options import RULE, DesignOptions
from fsmcli.placement.refinement import refine_times
from fsmcli.placement.strategies import Strategy, count_for_precision, strategy_for
from fsmcli.placement.usable import faint_reading_warning, usable_candidates
from fsmcli.problem import InverseProblem

# Where no design on the grid is precise enough, refined ones are tried up to this count.
_MOST_REFINED = 16


@dataclass(frozen=True, eq=False)
class _Choice:
    """A design, and the strategy among whose candidates it was chosen."""

    strategy: Strategy
    members: Design
    fewest_refined: int | None = None
    """The least count that reaches the precision, if that was searched for with times off the grid."""


@dataclass(frozen=True, eq=False)
class DesignResult:
    """The readings that were chosen. How good they are is worked out only when `assessment` is asked for."""

    readings: Readings
    """In time order."""
    warnings: tuple[str, ...]
    """Those that arose while choosing."""
    work: Work
    """The model runs that choosing took."""
    _choice: _Choice = field(repr=False)

    @property
    def candidates(self) -> CandidateSet:
        """The given candidates, without the unusable ones, and with any refined times."""
        return self._choice.strategy.candidates

    @property
    def members(self) -> Design:
        """The design, as indices into `candidates`."""
        return self._choice.members

    @cached_property
    def assessment(self) -> Assessment:
        """Its warnings do not repeat those of the choice."""
        choice = self._choice
        assessment = assess(choice.strategy, choice.members, self.readings, choice.fewest_refined)
        new_warnings = tuple(message for message in assessment.warnings if message not in self.warnings)
        return replace(assessment, warnings=new_warnings)


def design(problem: InverseProblem, candidates: CandidateSet, options: DesignOptions) -> DesignResult:
    """Choose the readings to make, with the model linearised at `problem.control`. With data, the next ones."""
    region = candidates.region
    is_optimised = options.method != RULE and not region.is_fixed
    assert not options.refine or (is_optimised and region.times is None), "only optimised times can be refined"
    work_before = problem.model.work
    of_limits: list[str] = []
    design_problem = DesignProblem(problem, within_limits(problem, candidates, options, of_limits), options)
    design_problem.warnings.extend(of_limits)
    choose = _choose_fewest_refined if options.refine and options.precision else _choose
    with keeping_warnings(design_problem.warnings):
        choice = choose(design_problem)

    final_candidates = choice.strategy.candidates
    warnings = list(dict.fromkeys(design_problem.warnings))
    if is_optimised:
        warnings += faint_reading_warning(problem, final_candidates, choice.members)
    readings = final_candidates.readings(choice.members)
    if not (region.is_fixed or options.robust):
        warnings += near_event_warning(problem, region, readings)
    in_time_order = readings.take(np.argsort(readings.time, kind="stable"))
    return DesignResult(in_time_order, tuple(warnings), problem.model.work - work_before, choice)


def _choose(design_problem: DesignProblem) -> _Choice:
    choice = _choose_on_grid(design_problem)
    if design_problem.options.refine:
        choice = _refined(choice)
    candidates = choice.strategy.candidates
    if key := candidates.constraints.violation(choice.members):
        raise bad_input(f"place.{key}", "the design in place.times breaks this limit", "Change either.")
    return choice


def _choose_on_grid(design_problem: DesignProblem) -> _Choice:
    """Where the candidates are too many to check in advance, the choice is repeated until its members are usable."""
    design_problem = _screened(design_problem)
    while True:
        strategy = strategy_for(design_problem)
        choice = _Choice(strategy, strategy.choose())
        if design_problem.forms_all_jacobians:
            return choice
        usable = _without_unusable(design_problem, choice.members)
        if usable is design_problem:
            return choice
        design_problem = usable


def _refined(choice: _Choice) -> _Choice:
    """The design with its times moved off the grid, if that makes it better."""
    strategy = choice.strategy
    on_grid = strategy.design_problem
    moved = refine_times(on_grid, strategy.objective_for(choice.members), choice.members)
    if moved is None:
        return choice
    candidates = strategy.candidates
    with_new_times = CandidateSet.of(candidates.model, candidates.region, moved.times)
    off_grid = _screened(replace(on_grid, candidates=with_new_times))
    originals = candidates.first_readings.take(np.array(moved.members))
    try:
        members = off_grid.candidates.find(moved.times, like=originals)
    except InputError:  # Between two times of the grid, a reading can sink into round-off.
        on_grid.warnings.append("The times stay on the grid, as one would move to where its reading cannot be used.")
        return choice
    # The criterion may gain at the expense of the one unknown whose precision is asked for.
    if on_grid.options.precision and not off_grid.is_precise(members) and on_grid.is_precise(choice.members):
        return choice
    return _Choice(strategy_for(off_grid), members)


def _choose_fewest_refined(design_problem: DesignProblem) -> _Choice:
    """Times off the grid may reach the precision with fewer observations, or where none on the grid do."""
    options = design_problem.options

    @cache
    def with_count(count: int) -> _Choice:
        return _choose(replace(design_problem, options=replace(options, count=count)))

    def suffices(count: int) -> bool | None:
        try:
            choice = with_count(count)
        except InputError:
            return None
        refined_problem = choice.strategy.design_problem
        return refined_problem.is_precise(choice.members)

    fewest = strategy_for(_screened(design_problem)).fewest
    if fewest is None:
        fewest = fewest_that_suffice(suffices, _MOST_REFINED)
    elif fewest > 0:
        fewest = fewest_that_suffice(suffices, 2 * fewest) or fewest
    choice = with_count(options.count or count_for_precision(fewest))
    return replace(choice, fewest_refined=fewest)


def _screened(design_problem: DesignProblem) -> DesignProblem:
    """The problem without its unusable readings, unless the candidates are too many to check."""
    if design_problem.forms_all_jacobians:
        return _without_unusable(design_problem, None)
    return design_problem


def _without_unusable(design_problem: DesignProblem, members: Design | None) -> DesignProblem:
    """Check these members, or else all the candidates. If all are usable, the same problem is returned."""
    candidates = design_problem.candidates
    cells = candidates.cells if members is None else candidates.cells_of(members)
    usable = usable_candidates(design_problem.problem, candidates, cells, design_problem.warnings)
    if usable is candidates:
        return design_problem
    return replace(design_problem, candidates=usable)
