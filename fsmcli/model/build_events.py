"""From the entries of `model.events` and their tables to descriptions. `model/build.py` alone calls this."""

from itertools import chain

from fsmcli.model.events.description import (
    Change,
    EventDescription,
    FiringRules,
    ListedTimes,
    RepeatedTimes,
    TabulatedTimes,
)
from fsmcli.spec.checks.events import split_target
from fsmcli.spec.checks.scopes import declarations
from fsmcli.spec.document import Document
from fsmcli.spec.expressions import CONSTANTS, names, parse
from fsmcli.spec.schema.events import Event, EventTable, Repeating


def describe_events(document: Document, section: str, warnings: list[str]) -> tuple[EventDescription, ...]:
    """The events under a key of `Spec.event_lists`. The warnings about their files are added to `warnings`."""
    events = []
    for position, event in enumerate(document.spec.event_lists[section]):
        key = f"{section}.{position}"
        changes = []
        for group in ("add", "set"):
            for target, text in getattr(event, group).items():
                changes.append(Change(f"{key}.{group}.{target}", *split_target(target), text, adds=group == "add"))
        trigger: ListedTimes | RepeatedTimes | TabulatedTimes | str
        if isinstance(event, EventTable):
            trigger = _read_table(document, key, event, warnings)
        else:
            trigger = _trigger(event, document.spec.time.start)
        events.append(EventDescription(key, trigger, tuple(changes), _rules(event)))
    return tuple(events)


def _rules(event: Event | EventTable) -> FiringRules:
    if isinstance(event, EventTable):
        return FiringRules(event.priority)
    return FiringRules(
        event.priority, event.initially, event.persistent, event.values == "trigger", event.equilibrating
    )


def _trigger(event: Event, span_start: float) -> ListedTimes | RepeatedTimes | str:
    if isinstance(event.at, Repeating):
        return RepeatedTimes(event.at.start or repr(span_start), event.at.every, event.at.count)
    if event.at:
        return ListedTimes(event.at)
    assert event.when is not None
    return event.when


def _read_table(document: Document, key: str, event: EventTable, warnings: list[str]) -> TabulatedTimes:
    from fsmcli.data.event_table import EventNames, read_event_rows  # The readers are slow to import.

    spec = document.spec
    declared = {"t", *CONSTANTS, *spec.model.axes, *(each.name for each in declarations(spec.model))}
    used = _names_in(event)
    all_events = chain.from_iterable(spec.event_lists.values())
    sharing = [each for each in all_events if isinstance(each, EventTable) and each.file == event.file]
    conditions = {}
    if spec.data:
        conditions = {name: [spec.data.columns.get(name, name), name] for name in spec.data.conditions}
    wanted = EventNames(
        values=sorted(used - declared),
        declared=used & declared,
        conditions=conditions,
        parameters=spec.model.parameters,
        of_other_events=set().union(*map(_names_in, sharing)) - declared,
    )
    rows = read_event_rows(key, event, document.files[event.file], wanted)
    warnings += [note for note in dict.fromkeys(rows.notes) if note not in warnings]
    return TabulatedTimes(rows.times, event.delay or "0", rows.values, rows.conditions)


def _names_in(event: EventTable) -> set[str]:
    texts = (event.delay or "0", *event.add.values(), *event.set.values())
    return {name for text in texts for name in names(parse(text))}
