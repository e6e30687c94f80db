"""The error that each value of the block may have in a step: rtol · |value| + floor.

One absolute tolerance cannot serve states in different units, or sensitivities that span twenty decades. So each value
has a floor of its own, which is the sum of three parts.

1. A small fraction of the largest magnitude that the value has had in this run.
2. Until the value has risen from 0, a small fraction of its likely scale. If a state or a whole tangent never
   rises far enough, the scale was too large, and the run is repeated with the scale that it has shown.
3. Its round-off, which no step can reduce. That is measured, by repeating a step with the last digits of the state and
   the time changed at random, as in the CESTAC method (Vignes 1993).

A user's atol takes the place of the first two parts.
"""

import math

from fsmcli.solvers.compiled.kernel.corrector import newton_iteration
from fsmcli.solvers.compiled.kernel.primitives import (
    EPSILON,
    Vector,
    as_numbers,
    filled,
    is_finite,
    kernel,
    lane,
    larger,
    largest_lane,
    magnitude,
    smaller,
    unless_reached,
)
from fsmcli.solvers.compiled.layout import HISTORY, LANES, Run, Vectors

# Parts 1 and 2 of the floor are rtol times a fraction. That is rtol again, but no less than these.
_LEAST_PEAK_FRACTION = 1e-8
_LEAST_BIRTH_FRACTION = 1e-10
# If small values count, part 1 shrinks with the state, down to this fraction of its peak.
_DEEPEST_DECAY = 1e-12
# A run is repeated if a value has stayed this far below the second fraction of its scale, at most so many times.
_FAINT_MARGIN = 1e-3
_MAX_REPEATS = 3
# No floor is below this, so that its inverse is finite and no arithmetic is subnormal.
_SMALLEST_FLOOR = 1e-290

# The state is changed by up to this many units of round-off. What that does to a value is multiplied by the margin,
# because the error estimate of a high order amplifies noise.
_PERTURBATION = 8.0
_ROUND_OFF_MARGIN = 32.0
# This much of the round-off that was found earlier is kept at each new measurement.
_ROUND_OFF_MEMORY = 0.1
# A step below this many units of the elapsed time's round-off cannot locate a bend much more closely.
_COARSE_TIME = 1000.0
# Round-off is never allowed more than this fraction of a value's scale. Beyond it, as at a pole, the run fails.
_LARGEST_ROUND_OFF = 1e-5
# A state may be nothing but the round-off of others, as at a node of symmetry. So for that limit its scale is at least
# this fraction of the largest, unless the step is below the second fraction of the elapsed time, as it is at a pole.
_SMALLEST_SCALE = 1e-6
_STEP_NEAR_POLE = 1e-8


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
    for vector in range(run.width):
        scale = filled(0.0)
        for row in range(size + run.unknown_count):
            unit = largest if row < size else abs(run.parameters[run.unknown_indices[row - size]])
            scale = larger(scale, magnitude(run.start[row * run.width + vector]) / (unit if unit > 0 else 1.0))
        run.column_scales[vector] = scale
    as_numbers(run.column_scales)[0] = 1.0
    run.repeats = 0


@kernel
def forget_run(run: Run) -> None:
    for vector in range(run.size * run.width):
        run.peaks[vector] = filled(0.0)
        run.round_off[vector] = filled(0.0)
    for row in range(run.size):
        run.first_readings[row] = 0.0
    run.random = 1


@kernel
def update_floors(run: Run) -> None:
    """Bring the peaks and the floors up to date with the end of the polynomial."""
    width = run.width
    for row in range(run.size):
        fraction = max(run.rtol, _LEAST_PEAK_FRACTION) * run.rtol
        if run.small_values_count:
            value = abs(lane(run.history[row * width * HISTORY], 0))
            peak = lane(run.peaks[row * width], 0)
            if value < peak:
                fraction *= max(value / peak, _DEEPEST_DECAY)
        birth = max(run.rtol, _LEAST_BIRTH_FRACTION) * run.state_scales[row]
        for column in range(width):
            vector = row * width + column
            peaks = larger(run.peaks[vector], magnitude(run.history[vector * HISTORY]))
            run.peaks[vector] = peaks
            if run.atol > 0:
                floor = run.atol * run.column_scales[column]
            else:
                floor = fraction * peaks + run.rtol * unless_reached(birth * run.column_scales[column], peaks)
            run.floors[vector] = floor + run.round_off[vector] + _SMALLEST_FLOOR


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


@kernel
def measure_round_off(run: Run, coefficient: float) -> None:
    """Repeat the last Newton iteration with other last digits, and raise the floors by what that changes.

    The floors fall again at their next update, unless `keep_round_off` is called.
    """
    size = run.size
    width = run.width
    sample = run.round_off_sample
    for row in range(size):
        run.unperturbed_state[row] = run.state[row]
        run.state[row] *= 1 + _PERTURBATION * EPSILON * _random(run)
        if run.has_algebraic:  # An algebraic value inherits the last digits of the states, however short the step is.
            change = 1 + _PERTURBATION * EPSILON * _random(run)
            for column in range(width):
                run.base[row * width + column] = change * run.base[row * width + column]
    run.forcing[0] *= 1 + math.copysign(EPSILON, _random(run))
    is_solved = newton_iteration(run, coefficient * (1 + _PERTURBATION * EPSILON), sample)
    time_round_off = EPSILON * run.elapsed / run.step
    if time_round_off * _COARSE_TIME < 1:
        time_round_off = 0.0
    smallest_scale = 0.0
    if run.step > _STEP_NEAR_POLE * run.elapsed:
        for row in range(size):
            smallest_scale = max(smallest_scale, _SMALLEST_SCALE * lane(run.peaks[row * width], 0))
    for row in range(size):
        run.state[row] = run.unperturbed_state[row]
        state_scale = max(run.state_scales[row], lane(run.peaks[row * width], 0), smallest_scale)
        for column in range(width):
            vector = row * width + column
            values = run.corrected[vector]
            noise = magnitude(sample[vector] - values) if is_solved else filled(0.0)
            noise += time_round_off * magnitude(values - run.history[vector * HISTORY])
            limit = _LARGEST_ROUND_OFF * (run.peaks[vector] + state_scale * run.column_scales[column])
            sample[vector] = smaller(_ROUND_OFF_MARGIN * noise, limit)
            run.floors[vector] += sample[vector]


@kernel
def keep_round_off(run: Run, is_routine: bool) -> None:
    """Keep the last measurement, which belongs to a step that was accepted. A routine one lets the older ones fade."""
    memory = _ROUND_OFF_MEMORY if is_routine else 1.0
    for vector in range(run.size * run.width):
        run.round_off[vector] = larger(memory * run.round_off[vector], run.round_off_sample[vector])


@kernel
def note_reading(run: Run, block: Vectors) -> None:
    """Remember the first value other than 0 that each state has when it is read."""
    for row in range(run.size):
        if run.first_readings[row] == 0:
            run.first_readings[row] = max(abs(lane(block[row * run.width], 0)), lane(run.peaks[row * run.width], 0))


@kernel
def shrink_faint_scales(run: Run) -> bool:
    """After a run, correct the scales that proved far too large, and tell whether it must be repeated."""
    if run.atol > 0 or run.repeats == _MAX_REPEATS:
        return False
    run.repeats += 1
    row_length = run.width * LANES
    peaks = as_numbers(run.peaks)
    column_scales = as_numbers(run.column_scales)
    faint = _FAINT_MARGIN * max(run.rtol, _LEAST_BIRTH_FRACTION)
    any_faint = False
    for row in range(run.size):
        reached = run.first_readings[row] if run.small_values_count else peaks[row * row_length]
        if _SMALLEST_FLOOR < reached < faint * run.state_scales[row]:
            run.state_scales[row] = reached
            any_faint = True
    for column in range(1, row_length):
        reached = 0.0
        for row in range(run.size):
            reached = max(reached, peaks[row * row_length + column] / run.state_scales[row])
        if _SMALLEST_FLOOR < reached < faint * column_scales[column]:
            column_scales[column] = reached
            any_faint = True
    return any_faint


@kernel
def _random(run: Run) -> float:
    """A number between −1 and 1, from the minimal standard generator (Park and Miller 1988)."""
    run.random = run.random * 48271 % 2147483647
    return run.random / 2**30 - 1
