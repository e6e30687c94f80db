"""The round-off in each value of the block, which no step can reduce and so no tolerance may undercut.

It is measured, by repeating a step with the last digits of the state and the forcing changed at random, as in the
CESTAC method (Vignes 1993). That shows all the cancellation in the model's rates and in the linear algebra.
"""

import math

from fsmcli.solvers.compiled.intervals import FIRST_FORCING
from fsmcli.solvers.compiled.kernel.corrector import interval_row, newton_iteration
from fsmcli.solvers.compiled.kernel.primitives import EPSILON, filled, kernel, lane, larger, magnitude, smaller
from fsmcli.solvers.compiled.kernel.tolerances import size_of_state
from fsmcli.solvers.compiled.layout import Run

# The state is changed by up to this many units of round-off. What that does to a value is multiplied by the margin,
# because the error estimate of a high order amplifies noise.
_PERTURBATION = 3.0
_ROUND_OFF_MARGIN = 32.0
# Round-off is measured once in so many steps, and this much of what was found before is then kept.
_STEPS_PER_MEASUREMENT = 32
_ROUND_OFF_MEMORY = 0.1
# A random sample is seldom this many times too small, so what is larger still belongs to values that have decayed.
_UNLUCKY_SAMPLE = 30.0
# Nothing is kept once the step has grown by this factor, as the values may have fallen far since.
_OUTDATING_GROWTH = 10.0
# Round-off is never allowed more than this fraction of a value's scale. Beyond it, as at a pole, the run fails.
_LARGEST_ROUND_OFF = 1e-5
# A state may be nothing but the round-off of others, as at a node of symmetry. So for that limit its scale is at least
# this fraction of the largest.
_SMALLEST_SCALE = 1e-6
# A step below this fraction of the elapsed time may be near a pole. The limit then stops growing with the values.
_STEP_NEAR_POLE = 1e-8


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
        # A value also inherits the last digits of those that drive it, an algebraic one however short the step is.
        change = 1 + _PERTURBATION * EPSILON * _random(run)
        for vector in range(row * width, (row + 1) * width):
            run.base[vector] *= change
    run.forcing[0] *= 1 + math.copysign(EPSILON, _random(run))
    for index in range(1, run.forcing_count):  # An input that falls to 0 keeps the round-off of where it started.
        size_of_input = abs(interval_row(run)[FIRST_FORCING + index]) + abs(run.forcing[index])
        run.forcing[index] += _PERTURBATION * EPSILON * _random(run) * size_of_input
    is_solved = newton_iteration(run, coefficient * (1 + _PERTURBATION * EPSILON), sample)
    smallest_scale = 0.0
    for row in range(size):
        run.state[row] = run.unperturbed_state[row]
        smallest_scale = max(smallest_scale, _SMALLEST_SCALE * lane(run.peaks[row * width], 0))
    is_near_pole = run.step < _STEP_NEAR_POLE * run.elapsed
    for row in range(size):
        for column in range(width):
            vector = row * width + column
            column_scale = run.first_column_scales[column]
            if is_near_pole:
                scale = run.calm_scales[vector]
            else:
                run.calm_scales[vector] = run.peaks[vector] + size_of_state(run, row) * column_scale
                scale = run.calm_scales[vector] + smallest_scale * column_scale
            noise = magnitude(sample[vector] - run.corrected[vector]) if is_solved else filled(0.0)
            sample[vector] = smaller(_ROUND_OFF_MARGIN * noise, _LARGEST_ROUND_OFF * scale)
            run.floors[vector] += sample[vector]


@kernel
def is_measurement_due(run: Run) -> bool:
    """Besides these times, round-off is measured whenever a step would be rejected."""
    return run.steps % _STEPS_PER_MEASUREMENT == 0 or _is_outdated(run)


@kernel
def keep_round_off(run: Run) -> None:
    """Keep the last measurement, which belongs to a step that was accepted. A routine one lets the older ones fade."""
    memory = _ROUND_OFF_MEMORY if is_measurement_due(run) else 1.0
    if _is_outdated(run):
        memory = 0.0
    if memory < 1 or run.step < run.measured_step:
        run.measured_step = run.step
    for vector in range(run.size * run.width):
        sample = run.round_off_sample[vector]
        earlier = memory * run.round_off[vector]
        if memory < 1:
            earlier = smaller(earlier, _UNLUCKY_SAMPLE * sample)
        run.round_off[vector] = larger(earlier, sample)


@kernel
def _is_outdated(run: Run) -> bool:
    return run.step > _OUTDATING_GROWTH * run.measured_step


@kernel
def _random(run: Run) -> float:
    """A number between −1 and 1, from the minimal standard generator (Park and Miller 1988)."""
    run.random = run.random * 48271 % 2147483647
    return run.random / 2**30 - 1
