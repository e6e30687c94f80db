"""From the entries of `model.events` and their tables to descriptions. `model/build.py` alone calls this."""

from collections.abc import Iterator

import numpy as np

from fsmcli.errors import InputError
from fsmcli.hints import Floats
from fsmcli.model.events.description import Change, EventDescription, ListedTimes, RepeatedTimes, TabulatedTimes
from fsmcli.model.events.hybrid import Events
from fsmcli.model.events.timetables import BadTimes
from fsmcli.spec.checks.events import split_target
from fsmcli.spec.checks.scopes import declarations
from fsmcli.spec.document import Document
from fsmcli.spec.expressions import CONSTANTS, names, parse
from fsmcli.spec.schema.events import Event, EventTable, Repeating


def describe_events(document: Document, warnings: list[str]) -> tuple[EventDescription, ...]:
    """The events of a spec. The warnings about their files are added to `warnings`."""
    events = []
    for position, event in enumerate(document.spec.model.events):
        key = f"model.events.{position}"
        changes = []
        for group in ("add", "set"):
            for target, text in getattr(event, group).items():
                changes.append(Change(f"{key}.{group}.{target}", *split_target(target), text, adds=group == "add"))
        trigger: ListedTimes | RepeatedTimes | TabulatedTimes | str
        if isinstance(event, EventTable):
            trigger = _read_table(document, key, event, warnings)
        else:
            trigger = _trigger(event, document.spec.time.start)
        events.append(EventDescription(key, trigger, tuple(changes)))
    return tuple(events)


def _trigger(event: Event, span_start: float) -> ListedTimes | RepeatedTimes | str:
    if isinstance(event.at, Repeating):
        return RepeatedTimes(event.at.start or repr(span_start), event.at.every, event.at.count)
    if event.at:
        return ListedTimes(event.at)
    assert event.when is not None
    return event.when


def _read_table(document: Document, key: str, event: EventTable, warnings: list[str]) -> TabulatedTimes:
    from fsmcli.data.event_table import read_event_rows  # The readers are slow to import.

    spec = document.spec
    delay = event.delay or "0"
    declared = {"t", *CONSTANTS, *spec.model.axes, *(each.name for each in declarations(spec.model))}
    used = {name for text in (delay, *event.add.values(), *event.set.values()) for name in names(parse(text))}
    conditions = {}
    if spec.data:
        conditions = {name: [spec.data.columns.get(name, name), name] for name in spec.data.conditions}
    is_declared = {name: name in declared for name in sorted(used)}
    rows = read_event_rows(key, event, document.files[event.file], is_declared, conditions)
    warnings += [note for note in rows.notes if note not in warnings]
    return TabulatedTimes(rows.times, delay, rows.values, rows.conditions)


def timing_warnings(events: Events, parameters: Floats) -> Iterator[str]:
    """Warn of the events that the run with these parameters leaves out, and refuse times that make no sense."""
    forcing = events.forcing
    for position, timetable in events.timetables.items():
        action = events.actions[position]
        try:
            times = timetable.firings(parameters).times
        except BadTimes as error:
            raise InputError(error.problem) from None
        is_early = times < forcing.start - forcing.instant
        if is_early.any():
            yield (
                f"{action.key} has a time, t = {times[is_early].max():g}, before time.start. A run leaves such events "
                f"out. Start the span earlier, or put their effect into model.initial."
            )
        elif isinstance(action.trigger, TabulatedTimes) and not len(times):
            yield (
                f"No row of {action.key} has the values of {', '.join(action.trigger.conditions)} in model.parameters. "
                f"So the event is missing from the run for which sensitivities and designs are computed."
            )
        elif not np.any(times <= forcing.end + forcing.instant):
            yield f"{action.key} never fires at the first guess, as all its times are after time.end."
