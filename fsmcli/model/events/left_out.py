"""Warnings of the timed events that the runs of an experiment leave out."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fsmcli.errors import InputError
from fsmcli.hints import Floats
from fsmcli.model.events.description import TabulatedTimes
from fsmcli.model.events.hybrid import Events
from fsmcli.model.events.timetables import BadTimes, Timetable


def timing_warnings(events: Events, guess: Floats, runs: Sequence[Mapping[str, float]]) -> Iterator[str]:
    """Warn of the events that are left out at the first guess, and refuse times that make no sense.

    `guess` holds the model's own parameters. Each of the `runs` has other values for some of them.
    """
    forcing = events.forcing
    names = events.modes.symbols.parameter_names[: events.parameter_count]
    parameters = [np.array([run.get(name, value) for name, value in zip(names, guess, strict=True)]) for run in runs]
    for position, timetable in events.timetables.items():
        action = events.actions[position]
        times = np.concatenate([_times(timetable, each) for each in parameters])
        if not len(times):
            times = np.array([timetable.last_time(guess)])
        is_early = np.isfinite(times) & (times < forcing.start - forcing.instant)
        if is_early.any():
            yield (
                f"{action.key} has a time, t = {times[is_early].max():g}, before time.start. A run leaves such events "
                f"out. Start the span earlier, or put their effect into model.initial."
            )
        elif np.all(times > forcing.end + forcing.instant):
            yield f"{action.key} never fires at the first guess, as all its times are after time.end."
        if isinstance(action.trigger, TabulatedTimes) and action.trigger.conditions:
            if not len(_times(timetable, guess)):
                yield (
                    f"No row of {action.key} has the values of {', '.join(action.trigger.conditions)} in "
                    f"model.parameters. So the event is missing from the run for which sensitivities and designs are "
                    f"computed."
                )
            yield from _rows_of_no_run(action.key, action.trigger.conditions, runs)


def _times(timetable: Timetable, parameters: Floats) -> Floats:
    try:
        return timetable.firings(parameters).times
    except BadTimes as error:
        raise InputError(error.problem) from None


def _rows_of_no_run(key: str, conditions: Mapping[str, Floats], runs: Sequence[Mapping[str, float]]) -> Iterator[str]:
    known = {tuple(run[name] for name in conditions) for run in runs}
    strays = [row for row in zip(*conditions.values(), strict=True) if row not in known]
    if strays:
        example = ", ".join(f"{name} = {value:.10g}" for name, value in zip(conditions, strays[0], strict=True))
        yield (
            f"The data have no run for {len(strays):,} of the rows of {key}, such as that with {example}. Those rows "
            f"are left out. If they belong to a run, give them exactly its values."
        )
