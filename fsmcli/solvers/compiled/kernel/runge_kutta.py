"""A one-step method for the short intervals between the rows of an input series.

The series bends or jumps at every row, so a multistep method would have to restart there, which costs it some twenty
steps. A one-step method has no past to lose. This is the L-stable, singly diagonally implicit Runge–Kutta method of
order 4 of Hairer and Wanner (1996, section IV.6). Each of its stages solves the same equations as a multistep step.
"""

import math

import numpy as np

from fsmcli.solvers.compiled.kernel.branches import has_left_branch, remember_branch
from fsmcli.solvers.compiled.kernel.corrector import correct, set_forcing
from fsmcli.solvers.compiled.kernel.primitives import filled, kernel
from fsmcli.solvers.compiled.kernel.repeats import watch_for_regrowth
from fsmcli.solvers.compiled.kernel.sparse_lu import solve
from fsmcli.solvers.compiled.kernel.tolerances import distance, update_floors
from fsmcli.solvers.compiled.layout import HISTORY, STAGES, Run

_DIAGONAL = 1 / 4
_TABLEAU = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
_NODES = _TABLEAU.sum(axis=1)
_THIRD_ORDER_WEIGHTS = np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])
# A stage is kept as its slope times the step and the diagonal, so the weights are divided by the diagonal.
_STAGE_WEIGHTS = _TABLEAU / _DIAGONAL
_ERROR_WEIGHTS = (_TABLEAU[-1] - _THIRD_ORDER_WEIGHTS) / _DIAGONAL
_ERROR_ORDER = 4

_TARGET_ERROR = 0.5
_STEP_FACTOR_RANGE = (0.05, 4.0)
# An interval that needs more steps than this is left to the multistep method. The next gets a longer step to try.
_MOST_STEPS = 6
_GROWTH_WHEN_UNUSED = 1.5


@kernel
def is_worth_trying(run: Run) -> bool:
    """Whether a few steps should reach the end of the interval."""
    if run.length - run.elapsed <= _MOST_STEPS * run.runge_kutta_step:
        return True
    run.runge_kutta_step *= _GROWTH_WHEN_UNUSED
    return False


@kernel
def try_runge_kutta_step(run: Run) -> bool:
    """Try a step towards the end of the interval or the next output, and choose the next. Tell if it was taken."""
    target = min(run.length, run.times[run.next_time] - run.origin)
    step_count = max(1.0, np.ceil((target - run.elapsed) / run.runge_kutta_step))
    step = (target - run.elapsed) / step_count
    run.steps += 1
    error = _error_of_step(run, step)
    factor = (_TARGET_ERROR / error) ** (1 / _ERROR_ORDER)
    if factor < _STEP_FACTOR_RANGE[1]:
        run.runge_kutta_step = step * max(factor, _STEP_FACTOR_RANGE[0])
    else:  # This step may have been cut short by an output.
        run.runge_kutta_step = max(run.runge_kutta_step, step * _STEP_FACTOR_RANGE[1])
    if error > 1:
        run.has_pivots = error < math.inf
        return False
    for vector in range(run.size * run.width):
        run.history[vector * HISTORY] = run.corrected[vector]
    run.elapsed = target if step_count == 1 else run.elapsed + step
    remember_branch(run)
    update_floors(run)
    watch_for_regrowth(run, step)
    return True


@kernel
def _error_of_step(run: Run, step: float) -> float:
    """Take the step into `corrected`. Its error is in tolerances, and infinite if a stage was not solved."""
    block_size = run.size * run.width
    slopes = run.slopes
    for stage in range(STAGES):
        for vector in range(block_size):
            change = filled(0.0)
            last_slope = filled(0.0)
            for earlier in range(stage):
                last_slope = slopes[vector * STAGES + earlier]
                change += _STAGE_WEIGHTS[stage, earlier] * last_slope
            run.base[vector] = run.history[vector * HISTORY] + change
            run.predicted[vector] = run.base[vector] + last_slope
        set_forcing(run, run.elapsed + _NODES[stage] * step)
        if not correct(run, _DIAGONAL * step) or has_left_branch(run, step):
            return math.inf
        for vector in range(block_size):
            slopes[vector * STAGES + stage] = run.corrected[vector] - run.base[vector]

    # The method of order 3 does not damp stiff components, so the Newton matrix filters its difference.
    for row in range(run.size):
        for vector in range(row * run.width, (row + 1) * run.width):
            difference = filled(0.0)
            for stage in range(STAGES):
                difference += _ERROR_WEIGHTS[stage] * slopes[vector * STAGES + stage]
            run.right_side[vector] = filled(0.0) if run.is_algebraic[row] else difference
    solve(run, run.predicted, run.width)
    for vector in range(block_size):
        run.predicted[vector] += run.corrected[vector]
    return distance(run, run.predicted)
