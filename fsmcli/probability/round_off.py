"""Which predictions are zeros with round-off on them, and so have no relative noise and no logarithm."""

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.interfaces import Readings

# A value that has fallen to this share of its peak is the solver's round-off.
_ROUND_OFF = 1e-14


def is_round_off(readings: Readings, sizes: Floats, mean_magnitudes: Floats) -> Bools:
    """Which of the readings' magnitudes are lost in the round-off of earlier ones, or of the rest of their field.

    The entries of a vector are not compared with each other, as each may have a unit of its own.
    """
    references = sizes
    is_on_grid = readings.point.shape[1] > 0
    if is_on_grid:
        references = np.maximum(sizes, mean_magnitudes)
    if is_faint(sizes, references).any():
        return sizes <= _ROUND_OFF * peak_so_far(readings, references)
    return np.zeros(len(sizes), dtype=bool)


def is_faint(sizes: Floats, references: Floats) -> Bools:
    """Which magnitudes are so far below the largest of `references` that they could be its round-off."""
    return np.asarray(sizes <= _ROUND_OFF * np.nanmax(references, initial=0))


def peak_so_far(readings: Readings, sizes: Floats) -> Floats:
    """For each reading, the largest size of its channel in its run, up to its time.

    Later sizes do not count, since growth from very little is well resolved.
    """
    peaks = np.nan_to_num(sizes)
    series = readings.condition * (readings.channel.max(initial=0) + 1) + readings.channel
    # Within one time the largest comes first, so that it counts for all the readings of that time.
    order = np.lexsort([-peaks, readings.time, series])
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(series[order]))):
        peaks[rows] = np.maximum.accumulate(peaks[rows])
    return peaks
