"""Measurements, one a row, whatever file they came from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.spec.tables.source import Source, counted, listing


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


def note_gaps(source: Source, labels: Sequence[str], channel: Ints, skipped: int) -> None:
    """Warn of skipped values, and of observables that have none."""
    if skipped:
        source.note(f"skipped {counted(skipped, 'empty or missing value')}")
    absent = np.flatnonzero(np.bincount(channel, minlength=len(labels)) == 0)
    if absent.size:
        source.note(f"no values for {listing(labels[index] for index in absent)}")
