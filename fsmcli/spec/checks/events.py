"""Checks that each event has one trigger, and changes states that exist."""

import re
from collections.abc import Iterator

from fsmcli.errors import Problem, suggest
from fsmcli.spec.schema.events import Changes, Event
from fsmcli.spec.schema.model import Model
from fsmcli.spec.schema.root import Spec

_ENTRY = re.compile(r"(?P<state>.+)\[(?P<index>[0-9]{1,9})\]")
_KEYS_OF_CONDITIONS = ("initially", "persistent", "values", "equilibrating")


def split_target(target: str) -> tuple[str, int | None]:
    """The state that a key of `add` or `set` names, and its entry, as in x[2]."""
    if entry := _ENTRY.fullmatch(target):
        return entry["state"], int(entry["index"])
    return target, None


def check_events(spec: Spec) -> Iterator[Problem]:
    """Check the events of the model and of its conditions. Their expressions are checked with all the others."""
    model = spec.model
    for key, events in spec.event_lists.items():
        if model.updates or model.matrix:
            fix = "Write the change into model.updates, as in x + where(t == 12, dose, 0)."
            yield Problem("a map cannot have events", fix, key)
        elif model.is_algebraic:
            yield Problem("a model with algebraic alone has no state that an event could change", "Remove it.", key)
        else:
            for position, event in enumerate(events):
                yield from _check_event(event, model, f"{key}.{position}")


def _check_event(event: Changes, model: Model, key: str) -> Iterator[Problem]:
    if isinstance(event, Event) and (event.at is None) == (event.when is None):
        yield Problem("an event needs exactly one of at, when and file", "Say when it fires in one way.", key)
    if not (event.add or event.set):
        yield Problem("the event changes nothing", "Give `add` or `set`, as in add: {A: dose}.", key)
    if isinstance(event, Event) and event.when is None:
        for name in _KEYS_OF_CONDITIONS:
            if name in event.model_fields_set:
                yield Problem("this is for an event with `when`", "Remove it.", f"{key}.{name}")
    yield from _check_targets(event, model, key)


def _check_targets(event: Changes, model: Model, key: str) -> Iterator[Problem]:
    changed: dict[str, list[int | None]] = {}
    for group in ("add", "set"):
        for target in getattr(event, group):
            name, index = split_target(target)
            entries = changed.setdefault(name, [])
            target_key = f"{key}.{group}.{target}"
            if name in model.parameters:
                fix = f"Make it a state whose equation is 0, with '{name}' under model.initial."
                yield Problem(f"an event cannot change the parameter '{name}'", fix, target_key)
            elif name in model.algebraic:
                fix = "Change a state that it depends on."
                yield Problem(f"'{name}' is an algebraic variable, so the equations fix its value", fix, target_key)
            elif name not in model.states:
                yield Problem(f"'{name}' is not a state", suggest(name, model.states), target_key)
            elif index is not None and name not in model.vectors:
                yield Problem(f"'{name}' is not a vector", "Remove the index.", target_key)
            elif entries and (index is None or index in entries or None in entries):
                yield Problem(f"the event changes '{target}' twice", "Write one expression for it.", target_key)
            entries.append(index)
