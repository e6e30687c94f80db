"""The place stage: choose observations, and say how good they are."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from fsmcli.errors import InputError, bad_input
from fsmcli.hints import Floats
from fsmcli.interfaces import Readings
from fsmcli.placement.constraints import Design
from fsmcli.placement.counts import fewest_that_suffice
from fsmcli.results.tree import StageOutput
from fsmcli.spec.schema.place import Place
from fsmcli.stages.context import Context
from fsmcli.stages.place.assess import assess
from fsmcli.stages.place.menu import CandidateSet
from fsmcli.stages.place.noise import warn_of_faint_readings, without_noiseless
from fsmcli.stages.place.planner import Planner
from fsmcli.stages.place.refine import refine_design
from fsmcli.stages.place.report import Report
from fsmcli.stages.place.request import check_request

# Where no design on the grid is precise enough, refined ones are tried up to this count.
_MOST_REFINED = 16


@dataclass(frozen=True)
class Placed:
    readings: Readings
    output: StageOutput


def place(context: Context) -> Placed:
    """Choose the observations that the spec asks for; with data, the next ones."""
    planner, design = _choose(context)
    readings = _in_time_order(planner.menu.readings(design))
    return Placed(readings, Report(planner, design, readings, assess(planner, design)).output())


def choose_readings(context: Context) -> Readings:
    """The readings of `place`, without the work of judging them."""
    planner, design = _choose(context)
    return _in_time_order(planner.menu.readings(design))


def _choose(context: Context) -> tuple[Planner, Design]:
    options = context.spec.place or Place()
    check_request(context, options)
    choose = _fewest_refined if options.refine and options.precision and not options.is_fixed else _design
    planner, design = choose(context, options)
    warn_of_faint_readings(planner.menu, design)
    return planner, design


def _fewest_refined(context: Context, options: Place) -> tuple[Planner, Design]:
    """Times off the grid may reach `place.precision` with fewer observations, or where none on it do."""

    @cache
    def with_count(count: int) -> tuple[Planner, Design]:
        return _design(context, options.model_copy(update={"count": count}))

    def reaches(count: int) -> bool | None:
        try:
            planner, design = with_count(count)
        except InputError:
            return None
        return planner.is_precise(design)

    on_grid = _planner(context, options)
    if on_grid.fewest != 0:
        most = 2 * on_grid.fewest if on_grid.fewest else _MOST_REFINED
        on_grid.fewest = fewest_that_suffice(reaches, most) or on_grid.fewest
    planner, design = with_count(on_grid.count or 1)
    planner.fewest = on_grid.fewest
    return planner, design


def _design(context: Context, options: Place) -> tuple[Planner, Design]:
    planner = _planner(context, options)
    design = planner.choose()
    while planner.is_light:
        # The noise of so many candidates is not looked at in advance, but only where they are chosen.
        menu = without_noiseless(planner.menu, planner.menu.cells_of(design))
        if menu is planner.menu:
            break
        planner = Planner(menu)
        design = planner.choose()
    if options.refine and (moved := refine_design(planner, design)):
        members, times = moved
        like = planner.menu.heads.take(np.array(members))
        finer = _planner(context, options, times)
        refined = finer.menu.find(times, like)
        # The criterion may gain at the expense of the one unknown whose precision is asked for.
        if not options.precision or finer.is_precise(refined) or not planner.is_precise(design):
            planner, design = finer, refined
    if key := planner.menu.constraints.violation(design):
        raise bad_input(f"place.{key}", "the design in place.times breaks this limit", "Change either.")
    return planner, design


def _planner(context: Context, options: Place, extra_times: Floats | None = None) -> Planner:
    planner = Planner(CandidateSet.of(context, options, extra_times))
    return planner if planner.is_light else Planner(without_noiseless(planner.menu, planner.menu.cells))


def _in_time_order(readings: Readings) -> Readings:
    return readings.take(np.argsort(readings.time, kind="stable"))
