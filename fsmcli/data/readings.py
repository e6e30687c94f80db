"""The readings of a data file, in one form whatever the file's format was."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fsmcli.data.source import Source, counted, listing
from fsmcli.hints import Bools, Floats, Ints, Texts


@dataclass(frozen=True)
class Measurements:
    """N readings in the order of the file. A reading is one measured value of one observable.

    The arrays have the shape (N,) unless another is stated. Every number is finite unless NaN is stated.
    """

    time: Floats
    """It is infinite for a reading of the steady state."""
    channel: Ints
    """The position of each reading's observable among the model's labels."""
    point: Floats
    """The coordinates, of shape (N, axes). They are NaN where the file gives none."""
    conditions: Floats
    """The values of the parameters in `data.conditions`, of shape (N, conditions)."""
    label: Texts | None
    """The label of each reading's condition, as `condition_label` spells it. None if the file has no labels."""
    value: Floats
    """The measured value, or the limit of a censored reading."""
    censoring: Ints
    """−1 for a reading that is only known to lie below its `value`, +1 for one above it, and otherwise 0."""
    includes_limit: Bools
    """Whether a censored reading may also equal its `value`, as in `≤5`."""
    sd: Floats
    """The standard deviation of the noise. It is positive, or NaN where the file gives none."""
    line: Ints
    """The line of a text file or the row of a sheet. It is 0 for a reading from an array."""
    skipped: int
    """The number of empty or missing values."""
    notes: tuple[str, ...]
    """The warnings for the user."""
    description: str
    """One line that says how the file was read."""
    titles: Mapping[str, str]
    """What the file calls the column or the array of each role: `time`, an axis, or an observable's label."""
    wide: bool = False
    """Whether the file is a table with a column for each observable."""


def note_missing_values(source: Source, labels: Sequence[str], channel: Ints, skipped: int) -> None:
    """Warn of skipped values, and of observables that have no reading."""
    if skipped:
        source.note(f"skipped {counted(skipped, 'empty or missing value')}")
    reading_counts = np.bincount(channel, minlength=len(labels))
    unmeasured = np.flatnonzero(reading_counts == 0).tolist()
    if unmeasured:
        source.note(f"no values for {listing(labels[index] for index in unmeasured)}")
