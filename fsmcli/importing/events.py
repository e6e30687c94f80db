"""The events of a network as entries of a spec's `model.events`."""

import math
from collections import Counter
from collections.abc import Set
from dataclasses import dataclass, field

from fsmcli.importing.algebra import TIME, call
from fsmcli.importing.network import Event
from fsmcli.importing.odes import OdeModel
from fsmcli.spec.constants import evaluate
from fsmcli.spec.expressions import Call, Node, Number


@dataclass(frozen=True)
class SpecEvent:
    """An event in the terms of a spec."""

    trigger: Node | float
    """Its condition, or its time."""
    changes: dict[str, Node]
    rules: dict[str, bool | float | str] = field(default_factory=dict)
    """Those keys for firing whose defaults do not give the meaning of the source."""


def translate_events(
    model: OdeModel, warnings: list[str], start: float = 0.0, adjustable: Set[str] = frozenset()
) -> list[SpecEvent]:
    """The model's own events. `adjustable` holds the parameters that are estimated, or set by conditions."""
    events = model.network.events
    triggers = [_with_inequality(event.trigger) for event in events]
    times = Counter(map(_fixed_time, triggers))
    assigned = {name for event in events for name in event.assignments}
    changing = {TIME.name, *model.equations, *model.algebraic}
    translated = []
    for event, trigger in zip(events, triggers, strict=True):
        used = model.formulas.behind([trigger])
        if event.initial_value and used.isdisjoint(changing):
            warnings.append(event.place.warning("its trigger never changes, so it never fires and is left out"))
            continue
        rules: dict[str, bool | float | str] = {}
        time = _fixed_time(trigger)
        is_after_start = time is not None and time > start
        if not is_after_start and (TIME.name in used or not event.initial_value):
            rules["initially"] = event.initial_value
        may_coincide = len(events) > 1 and (None in times or times[time] > 1)
        if may_coincide and event.priority:
            rules["priority"] = _priority(model, event, event.priority, adjustable)
        if may_coincide and not event.persistent and used & assigned:
            rules["persistent"] = False
        reads_assigned = model.formulas.behind(event.assignments.values()) & assigned
        if may_coincide and event.uses_values_from_trigger and reads_assigned:
            rules["values"] = "trigger"
        with event.place.blamed():
            translated.append(SpecEvent(trigger, model.assignments(event.assignments, keeps_amounts=True), rules))
    return translated


def last_fixed_time(events: list[SpecEvent]) -> float:
    """The latest time that a trigger gives as a number, or −∞."""
    times = (_fixed_time(event.trigger) for event in events if not isinstance(event.trigger, float))
    return max((time for time in times if time is not None and math.isfinite(time)), default=-math.inf)


def _with_inequality(trigger: Node) -> Node:
    """`time == 5` turns true just when `time >= 5` does, and a solver can find only the latter."""
    match trigger:
        case Call("==", (left, right)) if TIME in (left, right):
            return call(">=", TIME, right if left == TIME else left)
    return trigger


def _fixed_time(trigger: Node) -> float | None:
    match trigger:
        case Call(">" | ">=", (left, Number(time))) | Call("<" | "<=", (Number(time), left)) if left == TIME:
            return time
    return None


def _priority(model: OdeModel, event: Event, formula: Node, adjustable: Set[str]) -> float:
    value = evaluate(formula, model.numbers())
    if value is None or not math.isfinite(value) or model.formulas.behind([formula]) & adjustable:
        raise event.place.error("a priority that is not a fixed number cannot be translated", "Give it a number.")
    return value
