"""The entries of `model.events`."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Discriminator, Field, StrictBool, Tag

from fsmcli.spec.schema.base import FORM_TAG, ONE_OR_MORE, Count, Expression, Real, Section, by_type, refuse_date
from fsmcli.spec.schema.data import TimedFile

_Time = Annotated[Expression, AfterValidator(refuse_date)]


class Repeating(Section):
    """Evenly spaced times. The start and the interval may be expressions of parameters, known or unknown."""

    start: _Time | None = None
    """The first time. By default time.start."""
    every: Expression
    """The interval."""
    count: Count | None = None
    """How many times. By default until time.end."""


_Times = Annotated[
    Annotated[tuple[_Time, ...], Field(min_length=1), ONE_OR_MORE, Tag(FORM_TAG + "list")]
    | Annotated[Repeating, Tag(FORM_TAG + "repeating")],
    by_type({dict: "repeating"}, "list"),
]


class Changes(Section):
    """What an event does. Every expression sees the states as they were just before it."""

    add: dict[str, Expression] = Field(default={}, description="What is added to each of these states.")
    set: dict[str, Expression] = Field(default={}, description="The new value of each of these states.")
    priority: Real = Field(
        default=0.0, description="Of the events that are due at one instant, the highest fires first."
    )


class Event(Changes):
    """A sudden change of some states. Give exactly one of at, when and file."""

    at: _Times | None = None
    """A time, a list of times, or {start, every, count}. A time may be an expression of parameters."""
    when: Expression | None = None
    """A condition. The event fires each time that it turns true."""
    initially: StrictBool | None = None
    """What the condition counts as before the start. With false, a condition that holds at the start fires there."""
    persistent: StrictBool = True
    """With false, the event is called off if another one at the same instant makes its condition false first."""
    values: Literal["firing", "trigger"] = "firing"
    """With trigger, the expressions see the states as they were when the condition turned true."""
    equilibrating: StrictBool = False
    """Whether the event also fires on the way to a steady start."""


class EventTable(Changes, TimedFile):
    """An event for each row of a table, whose columns are names in its expressions."""

    time: str | None = None
    """The header of the time column; `time` or `t` by default."""
    delay: Expression | None = None
    """What is added to the time of each row: an expression of parameters and columns."""


def _form_of_event(value: Any) -> str:
    if isinstance(value, EventTable) or (isinstance(value, dict) and value.get("file") is not None):
        return FORM_TAG + "table"
    return FORM_TAG + "event"


AnyEvent = Annotated[
    Annotated[Event, Tag(FORM_TAG + "event")] | Annotated[EventTable, Tag(FORM_TAG + "table")],
    Discriminator(_form_of_event),
]
