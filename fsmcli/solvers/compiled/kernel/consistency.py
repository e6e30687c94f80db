"""The algebraic values that belong to a state. Their equations are those of a step with c = 0.

After a switch they may have to jump far. So Newton's method has the safeguards of `solvers/steady/newton.py`, which
finds them at the start of a run: it is damped, and it looks first for a root with the same signs.
"""

import math

from fsmcli.solvers.compiled.kernel.corrector import has_converged, newton_iteration, solve_linearised, take_state
from fsmcli.solvers.compiled.kernel.primitives import EPSILON, call, kernel, lane, with_first_lane
from fsmcli.solvers.compiled.layout import Run, Vectors

_MAX_ITERATIONS = 200
_MAX_HALVINGS = 100
_FIRST_SHRINKAGE = 0.1
_LAST_SHRINKAGE = 1e-32
# A step that holds a value back need not bring the others closer, but it must not throw them further than this.
_MOST_LEFT_WHILE_HELD = 10.0
# An equation holds if it is within so many units of the round-off of its terms.
_ROUND_OFF_UNITS = 4.0


@kernel
def make_consistent(run: Run, block: Vectors) -> bool:
    """Solve the algebraic equations for their values in `block`, and for their tangents."""
    for vector in range(run.size * run.width):
        run.base[vector] = block[vector]
        run.corrected[vector] = block[vector]
    shrinkage = _FIRST_SHRINKAGE
    for _ in range(_MAX_ITERATIONS):
        take_state(run, run.corrected)
        if not newton_iteration(run, 0.0, run.corrected):
            return False
        # A value that has been shrunk may lie far below its floor, where all steps look negligible.
        is_held = _LAST_SHRINKAGE <= shrinkage < _FIRST_SHRINKAGE
        if (_has_all_digits(run) if is_held else has_converged(run)) or _holds_to_round_off(run):
            for vector in range(run.size * run.width):
                block[vector] = run.corrected[vector]
            return True
        if _damp(run, shrinkage if shrinkage >= _LAST_SHRINKAGE else 0.0):
            shrinkage *= shrinkage
    return False


@kernel
def _has_all_digits(run: Run) -> bool:
    for row in range(run.size):
        if not abs(lane(run.corrected[row * run.width], 0) - run.state[row]) <= run.rtol * abs(run.state[row]):
            return False
    return True


@kernel
def _holds_to_round_off(run: Run) -> bool:
    """A value that is a small difference of large ones, such as a net flux, has no more digits than they leave."""
    for row in range(run.size):
        if run.is_algebraic[row]:
            terms = 0.0
            for entry in range(run.row_starts[row], run.parameter_starts[row]):
                terms += abs(run.rates[run.size + entry] * run.state[run.columns[entry]])
            if not abs(run.rates[row]) <= _ROUND_OFF_UNITS * EPSILON * terms < math.inf:
                return False
    return True


@kernel
def _damp(run: Run, shrinkage: float) -> bool:
    """Halve the step from `state` to `corrected` until the same factors would take a shorter one from its end.

    With a `shrinkage`, a value that would cross 0 is shrunk instead. Return whether there was one.
    """
    origin = run.unperturbed_state
    next_point = run.round_off_sample
    any_held = False
    for row in range(run.size):
        origin[row] = run.state[row]
        any_held |= _is_held(run, row, shrinkage)
    share = 1.0
    for _ in range(_MAX_HALVINGS):
        for row in range(run.size):
            run.state[row] = origin[row] + share * (lane(run.corrected[row * run.width], 0) - origin[row])
            if _is_held(run, row, shrinkage):
                run.state[row] = shrinkage * origin[row]
        call(run.rates_function, run.forcing, run.state, run.constants, run.rates)
        solve_linearised(run, 0.0, next_point, 1)
        length = 0.0
        left = 0.0
        for row in range(run.size):
            step = abs(lane(run.corrected[row * run.width], 0) - origin[row])
            if step > 0 and not _is_held(run, row, shrinkage):
                scale = max(abs(origin[row]), step)
                length += step / scale
                left += abs(lane(next_point[row * run.width], 0) - run.state[row]) / scale
        if left <= (_MOST_LEFT_WHILE_HELD * run.size if any_held else length):
            break
        share /= 2
    for row in range(run.size):
        run.corrected[row * run.width] = with_first_lane(run.corrected[row * run.width], run.state[row])
    return any_held


@kernel
def _is_held(run: Run, row: int, shrinkage: float) -> bool:
    crosses: bool = run.unperturbed_state[row] * lane(run.corrected[row * run.width], 0) < 0
    return crosses and shrinkage > 0
