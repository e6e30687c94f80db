"""Which combinations of `place` keys make sense for a model."""

from collections.abc import Iterator

import numpy as np

from fsmcli.errors import InputError, Problem
from fsmcli.spec.schema.place import MOST_OBSERVATIONS, Place
from fsmcli.stages.context import Context


def check_request(context: Context, options: Place) -> None:
    """Refuse, all at once, the keys that cannot take effect; warn of those that are overridden."""
    found = (*_choice(context, options), *_method(options), *_refinement(context, options))
    if problems := [Problem(cause, fix, f"place.{key}") for key, cause, fix in found]:
        raise InputError(*problems)
    if options.is_fixed and options.count not in (None, len(options.times or ())):
        context.warn(f"place.times fixes the design, so place.count ({options.count}) does not apply.")
    if options.method == "fsm" and options.target and not options.is_fixed:
        context.warn("The rule does not aim at place.target, and is only judged by it. Set method: c or A to aim.")


_Complaints = Iterator[tuple[str, str, str]]


def _choice(context: Context, options: Place) -> _Complaints:
    if options.times is not None and not 0 < len(options.times) <= MOST_OBSERVATIONS:
        yield "times", f"it lists {len(options.times)} times", f"List from 1 to {MOST_OBSERVATIONS}."
    elif options.times and not options.is_fixed and len(set(options.times)) < len(options.times):
        yield ("times", "a time is listed twice", "List each once; replicates: true lets a candidate be repeated.")
    if options.choose == "sensors" and not context.axes:
        yield "choose", "sensors are points of a grid, and this model has none", "Use times or readings."
    elif options.choose == "sensors" and options.times is None:
        yield "times", "sensors need the times at which they are read", "Add them, as in times: [0.1, 0.2]."
    if options.min_spacing.space and (options.choose == "times" or not context.axes):
        yield "min_spacing.space", "no points are being chosen", "On a grid, set choose: sensors or readings."
    if options.choose == "sensors" and options.times and (gap := options.min_spacing.time):
        closest = np.diff(np.sort(options.times)).min(initial=np.inf)
        if closest < gap and not np.isclose(closest, gap, atol=0):
            yield "min_spacing.time", f"two of place.times are only {closest:g} apart", "Change either."


def _method(options: Place) -> _Complaints:
    if options.method == "c" and options.target is None:
        yield ("target", "method c needs one quantity to aim at", "Name an unknown, an expression or a forecast.")
    if options.method == "fsm" and options.robust and not options.is_fixed:
        yield "robust", "the rule looks at one control only", "Set method: D, A, E or c."


def _refinement(context: Context, options: Place) -> _Complaints:
    if not options.refine:
        return
    if options.times is not None:
        yield "refine", "place.times fixes the times, so none can move", "Remove one of the two."
    elif options.method == "fsm":
        yield "refine", "the rule keeps to the time grid", "Set method: D, A, E or c, or shorten time.step."
    elif context.view.discrete:
        yield "refine", "this model has no state between the times of its grid", "Remove refine."
