"""The implicit equations of a step, y = base + c f(y), with 0 = f(y) in the algebraic rows.

Newton's method solves them for the state. The same equations for the tangents are linear, and have the Newton matrix
at the solution, so one factorisation and one solve give all the tangents. This is the staggered direct method
(Caracotsios and Stewart 1985). It makes the tangents the exact derivatives of the step.
"""

import math

from fsmcli.hints import Floats
from fsmcli.solvers.compiled.intervals import FIRST_FORCING, MARGIN
from fsmcli.solvers.compiled.kernel.primitives import call, filled, kernel, lane, starting_at, with_first_lane
from fsmcli.solvers.compiled.kernel.sparse_lu import factorise, solve
from fsmcli.solvers.compiled.layout import HISTORY, Run, Vectors

# Newton's method has converged when its change is this fraction of the tolerance.
_CONVERGED = 0.1
_MAX_ITERATIONS = 4


@kernel
def interval_row(run: Run) -> Floats:
    row: Floats = starting_at(run.intervals, run.interval * (FIRST_FORCING + 2 * run.forcing_count))
    return row


@kernel
def set_forcing(run: Run, elapsed: float) -> None:
    """The forcing at a time within the interval. It is held within the margins, on this side of any switch."""
    row = interval_row(run)
    margin = row[MARGIN]
    past_margin = max(min(elapsed, run.length - margin) - margin, 0.0)
    count = run.forcing_count
    for index in range(count):
        run.forcing[index] = row[FIRST_FORCING + index] + past_margin * row[FIRST_FORCING + count + index]


@kernel
def correct(run: Run, coefficient: float) -> bool:
    """Solve for `corrected`, starting from `predicted`. Return False if Newton's method does not converge.

    The first iteration reuses the factors of the last step, and solves for the state alone.
    """
    take_state(run, run.predicted)
    if run.has_pivots:
        call(run.rates_function, run.forcing, run.state, run.constants, run.rates)
    else:
        call(run.jacobian_function, run.forcing, run.state, run.constants, run.rates)
    is_factored = run.has_pivots and coefficient == run.factored_for
    if not (is_factored or factorise(run, coefficient)):
        return False
    solve_linearised(run, coefficient, run.corrected, 1)
    return _iterate(run, coefficient)


@kernel
def polish(run: Run, coefficient: float) -> bool:
    """Iterate further, so that the tangents belong to this very state even if it is far below its tolerance.

    An event at the end of a run may divide the tangents by the state's rate, and both may be nearly 0 there.
    """
    return _iterate(run, coefficient) and _iterate(run, coefficient)


@kernel
def newton_iteration(run: Run, coefficient: float, solution: Vectors) -> bool:
    """Linearise at `state`, and solve for the whole block. Return False if the matrix is singular."""
    call(run.jacobian_function, run.forcing, run.state, run.constants, run.rates)
    if not factorise(run, coefficient):
        return False
    solve_linearised(run, coefficient, solution, run.width)
    return True


@kernel
def has_converged(run: Run) -> bool:
    """Whether the last iteration, which led from `state` to `corrected`, changed the state by little enough."""
    for row in range(run.size):
        value = lane(run.corrected[row * run.width], 0)
        tolerance = run.rtol * abs(value) + lane(run.floors[row * run.width], 0)
        if not abs(value - run.state[row]) <= _CONVERGED * tolerance or math.isinf(value):
            return False
    return True


@kernel
def set_first_difference(run: Run) -> None:
    """Set D₁ to the step times the rates of the state and the tangents, at the start of the polynomial."""
    size = run.size
    width = run.width
    for row in range(size):
        run.state[row] = lane(run.history[row * width * HISTORY], 0)
    call(run.jacobian_function, run.forcing, run.state, run.constants, run.rates)
    for row in range(size):
        for vector in range(width):
            rate = filled(0.0)
            for entry in range(run.row_starts[row], run.row_starts[row + 1]):
                source = run.columns[entry] * width + vector
                tangent = run.history[source * HISTORY] if run.columns[entry] < size else run.start[source]
                rate += run.rates[size + entry] * tangent
            if vector == 0:
                rate = with_first_lane(rate, run.rates[row])
            if run.is_algebraic[row]:
                rate = filled(0.0)
            run.history[(row * width + vector) * HISTORY + 1] = run.step * rate


@kernel
def _iterate(run: Run, coefficient: float) -> bool:
    for _ in range(_MAX_ITERATIONS):
        take_state(run, run.corrected)
        if not newton_iteration(run, coefficient, run.corrected):
            return False
        if has_converged(run):
            return True
    return False


@kernel
def take_state(run: Run, block: Vectors) -> None:
    for row in range(run.size):
        run.state[row] = lane(block[row * run.width], 0)


@kernel
def solve_linearised(run: Run, coefficient: float, solution: Vectors, vectors: int) -> None:
    """The state's column solves for its change, and a tangent's for its value: base + c ∂f/∂θ · seeds."""
    size = run.size
    width = run.width
    jacobian = starting_at(run.rates, size)
    for row in range(size):
        base = starting_at(run.base, row * width)
        right_side = starting_at(run.right_side, row * width)
        mass = 0.0 if run.is_algebraic[row] else 1.0
        factor = 1.0 if run.is_algebraic[row] else coefficient
        for vector in range(vectors):
            right_side[vector] = mass * base[vector]
        for entry in range(run.parameter_starts[row], run.row_starts[row + 1]):
            seeds = starting_at(run.start, run.columns[entry] * width)
            span = starting_at(run.seed_spans, 2 * (run.columns[entry] - size))
            for vector in range(span[0], min(span[1], vectors)):
                right_side[vector] += factor * jacobian[entry] * seeds[vector]
        residual = mass * (lane(base[0], 0) - run.state[row]) + factor * run.rates[row]
        right_side[0] = with_first_lane(right_side[0], residual)
    solve(run, solution, vectors)
    for row in range(size):
        change = solution[row * width]
        solution[row * width] = with_first_lane(change, run.state[row] + lane(change, 0))
