"""An event in plain values, as `model/build_events.py` reads it from a spec and its files."""

from collections.abc import Mapping
from dataclasses import dataclass

from fsmcli.hints import Floats

SCHEDULE = "#schedule"
"""A parameter that no spec can name. Its value in a run picks the rows of the tables that have a column of labels.

All the subjects of a table thus share one set of equations, and one integrator.
"""


@dataclass(frozen=True)
class ListedTimes:
    """An expression of the parameters for each time."""

    texts: tuple[str, ...]


@dataclass(frozen=True)
class RepeatedTimes:
    """start + i · every, for `count` values of i or until the end of the span."""

    start: str
    every: str
    count: int | None


@dataclass(frozen=True)
class TabulatedTimes:
    """The rows of a table."""

    times: Floats
    delay: str
    """An expression of the parameters and the columns, which is added to each time."""
    columns: Mapping[str, Floats]
    """The values that the event's expressions use."""
    conditions: Mapping[str, Floats]
    """A row belongs only to the runs in which these parameters have its values."""


@dataclass(frozen=True)
class Change:
    """What an event does to one state, or to one entry of a vector."""

    key: str
    state: str
    entry: int | None
    text: str
    adds: bool
    """Whether the expression is added to the state. If not, it replaces it."""


@dataclass(frozen=True)
class FiringRules:
    """How an event behaves at the start, and among others at one instant. The spec has a key for each rule."""

    priority: float = 0.0
    initially: bool | None = None
    persistent: bool = True
    reads_at_trigger: bool = False
    equilibrating: bool = False


@dataclass(frozen=True)
class EventDescription:
    """The entry at `key` in the spec."""

    key: str
    trigger: ListedTimes | RepeatedTimes | TabulatedTimes | str
    """Its times, or the text of its condition."""
    changes: tuple[Change, ...]
    rules: FiringRules = FiringRules()

    @property
    def selectors(self) -> tuple[str, ...]:
        """The parameters that pick the rows of its table."""
        if isinstance(self.trigger, TabulatedTimes):
            return tuple(self.trigger.conditions)
        return ()

    @property
    def texts(self) -> list[str]:
        """All its expressions."""
        trigger = self.trigger
        texts = [change.text for change in self.changes]
        if isinstance(trigger, ListedTimes):
            return [*texts, *trigger.texts]
        if isinstance(trigger, RepeatedTimes):
            return [*texts, trigger.start, trigger.every]
        if isinstance(trigger, TabulatedTimes):
            return [*texts, trigger.delay]
        return [*texts, trigger]
