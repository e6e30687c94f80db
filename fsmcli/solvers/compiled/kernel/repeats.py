"""The signs that the floors of a run's tolerances have hidden something, so that it must be repeated with lower ones.

There are three. A state or a whole tangent never rose far enough from 0. A state grew from below its floor, as a
population does after it has nearly died out. Or all the states that are read under a logarithm decayed too far.
"""

from fsmcli.solvers.compiled.kernel.primitives import as_numbers, kernel, lane
from fsmcli.solvers.compiled.kernel.tolerances import (
    LEAST_BIRTH_FRACTION,
    LEAST_PEAK_FRACTION,
    SMALLEST_FLOOR,
    own_floor,
    size_of_state,
)
from fsmcli.solvers.compiled.layout import HISTORY, LANES, Run, Vectors

# A value is faint if it is this far below the level at which its floor takes over from rtol.
_FAINT_MARGIN = 1e-3
_MAX_REPEATS = 3
# A state under its floor amplifies its own error if its growth rate times the step is above this.
_FELT_GROWTH = 1e-3


@kernel
def watch_for_regrowth(run: Run, step: float) -> None:
    """Note each state that grows from below its floor, and let its floor follow it all the way down from now on."""
    if run.atol > 0:
        return
    for row in range(run.size):
        vector = row * run.width
        value = abs(lane(run.history[vector * HISTORY], 0))
        if value == 0:
            continue
        # A state that only passes through 0 changes by more than its floor in a step.
        reach = value + abs(lane(run.history[vector * HISTORY + 1], 0))
        floor = own_floor(run, row)
        is_under_floor = run.rtol * reach < _FAINT_MARGIN * floor
        amplifies_itself = is_under_floor and _growth_rate(run, row) * step > _FELT_GROWTH
        has_come_back = run.has_sunk[row] and run.rtol * value > floor
        if amplifies_itself:
            run.state_scales[row] = min(run.state_scales[row], value)
        if amplifies_itself or has_come_back:
            run.decay_depths[row] = 0.0
            run.floors_were_too_high = True
        run.has_sunk[row] |= is_under_floor and value < _FAINT_MARGIN * lane(run.peaks[vector], 0)


@kernel
def note_reading(run: Run, block: Vectors) -> None:
    """Remember the first value other than 0 that each state has when it is read, and note a decay that is too deep."""
    for row in range(run.size):
        if run.first_readings[row] == 0:
            run.first_readings[row] = max(abs(lane(block[row * run.width], 0)), lane(run.peaks[row * run.width], 0))
    if _has_decayed_too_far(run, block):
        for row in range(run.size):
            run.decay_depths[row] = 0.0
        run.floors_were_too_high = True


@kernel
def _has_decayed_too_far(run: Run, block: Vectors) -> bool:
    """Whether all the states that are read relatively have. One alone may be a small part of a sum."""
    any_read = False
    for row in range(run.size):
        if run.is_read_relatively[row]:
            any_read = True
            deepest = LEAST_PEAK_FRACTION * run.decay_depths[row] * lane(run.peaks[row * run.width], 0)
            if abs(lane(block[row * run.width], 0)) >= deepest:
                return False
    return any_read


@kernel
def must_repeat(run: Run) -> bool:
    """After a run, correct the scales that proved far too large, and tell whether the floors hid anything."""
    if run.atol > 0 or run.repeats == _MAX_REPEATS:
        return False
    run.repeats += 1
    row_length = run.width * LANES
    peaks = as_numbers(run.peaks)
    column_scales = as_numbers(run.column_scales)
    faint = _FAINT_MARGIN * max(run.rtol, LEAST_BIRTH_FRACTION)
    is_needed = run.floors_were_too_high != 0
    for row in range(run.size):
        reached = run.first_readings[row] if run.first_decay_depths[row] < 1 else peaks[row * row_length]
        if SMALLEST_FLOOR < reached < faint * run.state_scales[row]:
            run.state_scales[row] = reached
            is_needed = True
    for column in range(1, row_length):
        reached = 0.0
        for row in range(run.size):
            reached = max(reached, peaks[row * row_length + column] / size_of_state(run, row))
        if SMALLEST_FLOOR < reached < faint * column_scales[column]:
            column_scales[column] = reached
            is_needed = True
    return is_needed


@kernel
def _growth_rate(run: Run, row: int) -> float:
    """The diagonal entry of the Jacobian."""
    for entry in range(run.row_starts[row], run.parameter_starts[row]):
        if run.columns[entry] == row and not run.is_algebraic[row]:
            return float(run.rates[run.size + entry])
    return 0.0
