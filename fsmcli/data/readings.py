"""Measurements, one a row, whatever file they came from."""

from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from fsmcli.data.names import Spellings, time_spellings
from fsmcli.data.source import Source, counted, listing
from fsmcli.errors import bad_input, suggest
from fsmcli.hints import Floats, Ints
from fsmcli.spec.schema.data import Data


@dataclass(frozen=True)
class Measurements:
    """N readings in the order of the file. Every number is finite, except where NaN is stated."""

    time: Floats
    channel: Ints
    """The position of each reading's observable among the labels."""
    point: Floats
    """(N, axes). NaN where the file gives no coordinate."""
    conditions: Floats
    """(N, conditions)."""
    value: Floats
    sd: Floats
    """Positive, or NaN where the file gives none."""
    line: Ints
    """The line of a text file or the row of a sheet; 0 for an array."""
    skipped: int
    """The number of empty or missing values."""
    notes: tuple[str, ...]
    """What the user should be warned of."""
    description: str
    """One line on how the file was read."""
    wide: bool = False
    """Whether it is a table with a column for each observable."""


@dataclass(frozen=True)
class Roles:
    """Our name for each column or array that could be of use, and what a file may call it."""

    time: str
    """`time`, unless an observable or a condition has that name."""
    labels: Sequence[str]
    axes: Sequence[str]
    conditions: Sequence[str]
    spellings: Spellings
    renamed: Sequence[str]
    """The names that `data.columns` maps."""

    @property
    def places(self) -> tuple[str, ...]:
        """What says when, where and in which run a reading was made."""
        return (self.time, *self.axes, *self.conditions)

    def sd_of(self, label: str, found: Container[str]) -> str:
        """The name under which the sd of an observable was found, or "" if it was not."""
        return next((name for name in (f"{label}_sd", "sd") if name in found and name not in self.labels), "")


def roles_of(options: Data, labels: Sequence[str], axes: Sequence[str]) -> Roles:
    """The roles for a model's observables and axes, with `data.columns` applied."""
    own = [*labels, *axes, *options.conditions]
    if repeated := [name for name, count in Counter(own).items() if count > 1]:
        cause = f"{listing(repeated)} is more than one observable, coordinate or condition"
        raise bad_input("data", cause, "Give each a name of its own.")
    time = "t" if "time" in own else "time"
    usual: dict[str, Sequence[str]] = {name: (name,) for name in ("observable", "value", "sd")}
    usual[time] = [text for text in time_spellings(bool(options.origin)) if text not in own]
    for label in labels:
        spelled = options.columns.get(label, label)
        usual[f"{label}_sd"] = (f"{label}_sd", f"{spelled}_sd", f"sd_{label}", f"sd_{spelled}")
    usual |= {name: (name,) for name in own}
    renamed = {time if name == "t" else name: text for name, text in options.columns.items()}
    if unknown := [name for name in renamed if name not in usual]:
        known = suggest(unknown[0], [time, *own, "observable", "value", "sd"])
        raise bad_input(
            f"data.columns.{unknown[0]}",
            "not the time, an observable, a coordinate or a condition",
            f"Our name comes first and the file's second, as in {{time: Day}}. {known}",
        )
    taken = set(renamed.values())
    spellings = {
        name: (renamed[name],) if name in renamed else [text for text in texts if text not in taken]
        for name, texts in usual.items()
    }
    return Roles(time, labels, axes, options.conditions, spellings, list(renamed))


def note_gaps(source: Source, labels: Sequence[str], channel: Ints, skipped: int) -> None:
    """Warn of skipped values, and of observables that have none."""
    if skipped:
        source.note(f"skipped {counted(skipped, 'empty or missing value')}")
    absent = np.flatnonzero(np.bincount(channel, minlength=len(labels)) == 0)
    if absent.size:
        source.note(f"no values for {listing(labels[index] for index in absent.tolist())}")
