"""Warnings of the timed events that the runs of an experiment leave out."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fsmcli.errors import InputError
from fsmcli.hints import Floats
from fsmcli.model.events.description import SCHEDULE, TabulatedTimes
from fsmcli.model.events.hybrid import Events
from fsmcli.model.events.timetables import BadTimes, Firings, Timetable

# A fit that is held up at the start of the span ends within this share of the span from it.
_AT_THE_START = 1e-6


def timing_warnings(events: Events, runs: Sequence[Floats], nominal: Floats | None) -> Iterator[str]:
    """Warn of the events that are left out at the first guess, and refuse times that make no sense.

    `runs` holds the parameters of each run that has these events, and `nominal` those of the nominal run, if any.
    """
    forcing = events.forcing
    for position, timetable in events.timetables.items():
        action = events.actions[position]
        times = _firings(timetable, runs).times
        if not len(times):
            times = np.array([timetable.last_time(runs[0] if nominal is None else nominal)])
        is_early = np.isfinite(times) & (times < forcing.start - forcing.instant)
        if is_early.any():
            yield (
                f"{action.key} has a time, t = {times[is_early].max():g}, before time.start. A run leaves such events "
                f"out. Start the span earlier, or put their effect into model.initial."
            )
        elif np.all(times > forcing.end + forcing.instant):
            yield f"{action.key} never fires at the first guess, as all its times are after time.end."
        if isinstance(action.trigger, TabulatedTimes) and action.trigger.conditions:
            if nominal is not None and not len(timetable.firings(nominal).times):
                yield (
                    f"No row of {action.key} has the values of {', '.join(action.trigger.conditions)} in "
                    f"model.parameters. So the event is missing from the run for which sensitivities and designs are "
                    f"computed."
                )
            by_values = {name: values for name, values in action.trigger.conditions.items() if name != SCHEDULE}
            yield from _rows_of_no_run(events, action.key, by_values, runs)


def estimate_warnings(
    events: Events, guess: Sequence[Floats], estimate: Sequence[Floats], *, is_on_bound: bool
) -> Iterator[str]:
    """Warn of the events that a fit has moved before the span, or to its start with no bound to hold them there.

    `guess` and `estimate` hold the parameters of each run that has these events.
    """
    forcing = events.forcing
    earliest = forcing.start - forcing.instant
    edge = earliest
    if not is_on_bound:
        edge += _AT_THE_START * (forcing.end - forcing.start)
    for position, timetable in events.timetables.items():
        early_at_guess = _moving_times(_firings(timetable, guess)) < earliest
        early_at_estimate = _moving_times(_firings(timetable, estimate)) < edge
        if early_at_estimate.sum() > early_at_guess.sum():
            yield (
                f"At the estimate, {events.actions[position].key} has a time at or before time.start. A run leaves out "
                f"any earlier event, which misleads a fit. Keep the time inside the span with `bounds`, or start the "
                f"span earlier."
            )


def _firings(timetable: Timetable, runs: Sequence[Floats]) -> Firings:
    """Those of all the runs together."""
    try:
        of_runs = [timetable.firings(parameters) for parameters in runs]
    except BadTimes as error:
        raise InputError(error.problem) from None
    return Firings(*map(np.concatenate, zip(*of_runs, strict=True)))


def _moving_times(firings: Firings) -> Floats:
    times: Floats = firings.times[firings.gradients.any(axis=1)]
    return times


def _rows_of_no_run(
    events: Events, key: str, conditions: Mapping[str, Floats], runs: Sequence[Floats]
) -> Iterator[str]:
    indices = [events.modes.symbols.parameter_names.index(name) for name in conditions]
    known = {tuple(parameters[indices]) for parameters in runs}
    strays = [row for row in zip(*conditions.values(), strict=True) if row not in known]
    if strays:
        example = ", ".join(f"{name} = {value:.10g}" for name, value in zip(conditions, strays[0], strict=True))
        yield (
            f"The data have no run for {len(strays):,} of the rows of {key}, such as that with {example}. Those rows "
            f"are left out. If they belong to a run, give them exactly its values."
        )
