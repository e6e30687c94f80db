"""From the entries of `model.events` and their tables to descriptions. `model/build.py` alone calls this."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from fsmcli.model.events.description import (
    SCHEDULE,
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


def describe_events(
    document: Document, section: str, labels: Sequence[str], warnings: list[str]
) -> tuple[EventDescription, ...]:
    """The events under a key of `Spec.event_lists`, for the conditions that have these `labels`, if any.

    The warnings about their files are added to `warnings`.
    """
    events = []
    for position, event in enumerate(document.spec.event_lists[section]):
        key = f"{section}.{position}"
        changes = []
        for group in ("add", "set"):
            for target, text in getattr(event, group).items():
                changes.append(Change(f"{key}.{group}.{target}", *split_target(target), text, adds=group == "add"))
        trigger: ListedTimes | RepeatedTimes | TabulatedTimes | str
        if isinstance(event, EventTable):
            trigger = _read_table(document, key, event, labels, warnings)
        else:
            trigger = _trigger(event, document.spec.time.start)
        events.append(EventDescription(key, trigger, tuple(changes), _rules(event)))
    return tuple(events)


def schedules(events: Iterable[EventDescription], label_count: int) -> list[int]:
    """The value of `SCHEDULE` for each label: the position of the first label that has the same rows in every table.

    Runs that are alike in all else are then known to be the same run.
    """
    rows_of_labels: list[list[tuple[object, ...]]] = [[] for _ in range(label_count)]
    for key, table in {event.key: event.trigger for event in events if SCHEDULE in event.selectors}.items():
        assert isinstance(table, TabulatedTimes)
        others = [values for name, values in table.conditions.items() if name != SCHEDULE]
        rows = np.column_stack([table.times, *table.columns.values(), *others]).tolist()
        for position, row in zip(table.conditions[SCHEDULE].tolist(), rows, strict=True):
            rows_of_labels[int(position)].append((key, *row))
    first_with_rows: dict[tuple[object, ...], int] = {}
    return [first_with_rows.setdefault(tuple(rows), position) for position, rows in enumerate(rows_of_labels)]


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


def _read_table(
    document: Document, key: str, event: EventTable, labels: Sequence[str], warnings: list[str]
) -> TabulatedTimes:
    from fsmcli.data.event_table import EventNames, read_event_rows  # The readers are slow to import.
    from fsmcli.data.labels import RunLabels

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
        runs=RunLabels.of(spec, labels),
    )
    rows = read_event_rows(key, event, document.files[event.file], wanted)
    warnings += [note for note in dict.fromkeys(rows.notes) if note not in warnings]
    selectors = dict(rows.conditions)
    if rows.labels is not None:
        position_of = {label: float(position) for position, label in enumerate(labels)}
        selectors[SCHEDULE] = np.array([position_of[label] for label in rows.labels])
    return TabulatedTimes(rows.times, event.delay or "0", rows.values, selectors)


def _names_in(event: EventTable) -> set[str]:
    texts = (event.delay or "0", *event.add.values(), *event.set.values())
    return {name for text in texts for name in names(parse(text))}
