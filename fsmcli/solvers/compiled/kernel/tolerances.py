"""The error that each value of the block may have in a step: rtol · |value| + floor.

One absolute tolerance cannot serve states in different units, or sensitivities that span twenty decades. So each value
has a floor of its own, which is the sum of three parts.

1. A small fraction of the largest magnitude that the value has had in this run. This part shrinks as the value's state
   decays, down to that state's decay depth.
2. Until the value has risen from 0, a small fraction of its likely scale.
3. Its round-off, as `round_off.py` measures it.

A user's atol takes the place of the first two parts. `repeats.py` finds the runs in which they were too high.
"""

import math

from fsmcli.solvers.compiled.kernel.primitives import (
    Vector,
    as_numbers,
    filled,
    is_finite,
    kernel,
    lane,
    larger,
    largest_lane,
    magnitude,
    unless_reached,
    with_first_lane,
)
from fsmcli.solvers.compiled.layout import HISTORY, LANES, Run, Vectors

# Parts 1 and 2 of the floor are rtol times a fraction. That is rtol again, but no less than these.
LEAST_PEAK_FRACTION = 1e-8
LEAST_BIRTH_FRACTION = 1e-10
# No floor is below this, so that its inverse is finite and no arithmetic is subnormal.
SMALLEST_FLOOR = 1e-290


@kernel
def guess_scales(run: Run) -> None:
    """The likely scale of value (i, j) is state_scales[i] · column_scales[j].

    A state that starts at 0 is taken to be like the largest. A tangent is scaled by the relative change of its seeds.
    """
    size = run.size
    row_length = run.width * LANES
    start = as_numbers(run.start)
    largest = 0.0
    for row in range(size):
        largest = max(largest, abs(start[row * row_length]))
    if largest == 0 or run.atol > 0:
        largest = 1.0
    for row in range(size):
        value = abs(start[row * row_length])
        run.state_scales[row] = value if value > 0 else largest
        run.decay_depths[row] = run.first_decay_depths[row]
    for vector in range(run.width):
        scale = filled(0.0)
        for row in range(size + run.unknown_count):
            unit = largest if row < size else abs(run.parameters[run.unknown_indices[row - size]])
            scale = larger(scale, magnitude(run.start[row * run.width + vector]) / (unit if unit > 0 else 1.0))
        run.column_scales[vector] = with_first_lane(scale, 1.0) if vector == 0 else scale
        run.first_column_scales[vector] = run.column_scales[vector]
    run.repeats = 0


@kernel
def forget_run(run: Run) -> None:
    for vector in range(run.size * run.width):
        run.peaks[vector] = filled(0.0)
        run.round_off[vector] = filled(0.0)
        run.calm_scales[vector] = filled(0.0)
    for row in range(run.size):
        run.first_readings[row] = 0.0
        run.has_sunk[row] = False
    run.floors_were_too_high = False
    run.measured_step = math.inf
    run.random = 1


@kernel
def update_floors(run: Run) -> None:
    """Bring the peaks and the floors up to date with the end of the polynomial."""
    width = run.width
    for row in range(run.size):
        peak_share = _peak_share(run, row)
        birth = _birth_level(run, row)
        for column in range(width):
            vector = row * width + column
            peaks = larger(run.peaks[vector], magnitude(run.history[vector * HISTORY]))
            run.peaks[vector] = peaks
            if run.atol > 0:
                floor = run.atol * run.column_scales[column]
            else:
                floor = peak_share * peaks + run.rtol * unless_reached(birth * run.column_scales[column], peaks)
            run.floors[vector] = floor + run.round_off[vector] + SMALLEST_FLOOR


@kernel
def own_floor(run: Run, row: int) -> float:
    """The first two parts of a state's floor."""
    peak: float = lane(run.peaks[row * run.width], 0)
    birth = _birth_level(run, row)
    return _peak_share(run, row) * peak + (run.rtol * birth if peak < birth else 0.0)


@kernel
def _peak_share(run: Run, row: int) -> float:
    """The first part of each floor in a row, as a fraction of its value's peak."""
    share = max(run.rtol, LEAST_PEAK_FRACTION) * run.rtol
    value = abs(lane(run.history[row * run.width * HISTORY], 0))
    peak = lane(run.peaks[row * run.width], 0)
    if value < peak:
        share *= max(value / peak, run.decay_depths[row])
    return share


@kernel
def _birth_level(run: Run, row: int) -> float:
    """The size up to which a state counts as still rising from 0."""
    return max(run.rtol, LEAST_BIRTH_FRACTION) * size_of_state(run, row)


@kernel
def size_of_state(run: Run, row: int) -> float:
    """Its likely scale, or its peak once that is larger."""
    return float(max(run.state_scales[row], lane(run.peaks[row * run.width], 0)))


@kernel
def tolerance(run: Run, vector: int, values: Vector) -> Vector:
    """What is allowed at a vector of the block, between the end of the polynomial and these values."""
    return run.rtol * larger(magnitude(run.history[vector * HISTORY]), magnitude(values)) + run.floors[vector]


@kernel
def distance(run: Run, other: Vectors) -> float:
    """The largest difference between `corrected` and another block, in tolerances. It is infinite for a NaN."""
    largest = filled(0.0)
    total = filled(0.0)
    for vector in range(run.size * run.width):
        values = run.corrected[vector]
        ratios = magnitude(values - other[vector]) / tolerance(run, vector, values)
        largest = larger(largest, ratios)
        total += ratios
    return largest_lane(largest) if is_finite(total) else math.inf
