"""One step of a variable-order multistep method, and the choice of the next step, order and family.

The step stays constant for order + 1 steps, as in ode15s (Shampine and Reichelt 1997). As in LSODA (Petzold 1983),
the solver then takes whichever family allows the longer step: Adams, with its higher orders and smaller errors, or NDF,
which is stable however stiff the model is. So stiffness is judged all along every run.
"""

import math

from fsmcli.solvers.compiled.kernel.branches import has_left_branch, remember_branch
from fsmcli.solvers.compiled.kernel.coefficients import (
    ADAMS,
    ADAMS_STABILITY,
    ALPHA,
    CORRECTION,
    ERROR_CONSTANT,
    MAX_NDF_ORDER,
    NDF,
)
from fsmcli.solvers.compiled.kernel.corrector import correct, has_converged, polish, set_first_difference, set_forcing
from fsmcli.solvers.compiled.kernel.history import change_order, change_step, move_on, predict
from fsmcli.solvers.compiled.kernel.primitives import (
    EPSILON,
    filled,
    kernel,
    larger,
    largest_lane,
    magnitude,
    starting_at,
)
from fsmcli.solvers.compiled.kernel.repeats import watch_for_regrowth
from fsmcli.solvers.compiled.kernel.round_off import is_measurement_due, keep_round_off, measure_round_off
from fsmcli.solvers.compiled.kernel.tolerances import distance, tolerance, update_floors
from fsmcli.solvers.compiled.layout import HISTORY, MAX_ORDER, Run

# A new step aims at this fraction of the tolerance.
_TARGET_ERROR = 0.2
# The step grows only by more than the first factor, and by at most the second.
_LEAST_GROWTH = 1.15
_MOST_GROWTH = 10.0
# Otherwise it is kept for so many more steps.
_SHORT_WAIT = 2
# At a low order, each change of the step shifts a stiff value by more than a faint sensitivity's tolerance, and so
# spoils the estimates that would raise the order. If the error is tolerable and the step cannot surely grow, it is
# therefore kept for some steps at the next order.
_LOW_ORDER = 2
_TOLERABLE_ERROR = 1.0
_SURE_GROWTH = 2.0
_SETTLING_STEPS = 6
# A rejected step shrinks to between these fractions. At order 1 the error estimate holds for any step.
_REJECTED_RANGE = (0.1, 0.8)
_SMALLEST_FRACTION_AT_ORDER_1 = 1e-4
_FRACTION_AFTER_NEWTON_FAILS = 0.25
# After so many rejections in a row the polynomial is taken to be useless, as it is after a bend.
_REJECTIONS_BEFORE_RESTART = 3
# A step may be too short to change the time, as it must be where a state runs out under a low power. At a pole such
# steps never end, so a run may take only so many.
_SHORTEST_STEP = 1e-300
_MAX_STEPS_IN_NO_TIME = 100_000
# A step is stretched by up to this factor to end an interval.
_MOST_STRETCH = 1.02
# Adams takes over from NDF if its step would be this many times as long.
_ADAMS_ADVANTAGE = 1.2
# The fastest rate is taken to be this many times the estimate of `_fastest_rate`, which for diffusion is 1.6 too low.
_RATE_MARGIN = 1.5


@kernel
def restart(run: Run, step: float) -> None:
    """Forget the past, and go on at order 1."""
    run.family = NDF
    run.order = 1
    run.step = step
    run.steps_to_wait = 2
    run.was_rejected = False
    set_forcing(run, run.elapsed)
    set_first_difference(run)


@kernel
def take_step(run: Run) -> bool:
    """Take one step, as short as it must be. Return False if none is short enough."""
    rejections = 0
    while _SHORTEST_STEP < run.step < math.inf and run.steps_in_no_time < _MAX_STEPS_IN_NO_TIME:
        run.steps_in_no_time += run.step < EPSILON * run.elapsed
        remaining = run.length - run.elapsed
        is_last = _MOST_STRETCH * run.step >= remaining and (rejections == 0 or run.step >= remaining)
        if is_last:
            change_step(run, remaining)
        error = _try_step(run, is_last)
        if error <= 1:
            move_on(run)
            remember_branch(run)
            run.elapsed = run.length if is_last else run.elapsed + run.step
            run.steps_to_wait -= 1
            return True
        rejections += 1
        _shorten_step(run, error, rejections)
    return False


@kernel
def adapt(run: Run) -> None:
    """Choose the order, the family and the step that go furthest."""
    update_floors(run)
    watch_for_regrowth(run, run.step)
    run.was_rejected = False
    order = run.order
    _measure_differences(run)
    errors = run.difference_norms
    rate = _RATE_MARGIN * _fastest_rate(run)
    highest = MAX_ORDER if run.family == ADAMS else MAX_NDF_ORDER
    best_order = order
    best_step = 0.0
    for offset in range(3):
        other = order + offset - 1
        if 1 <= other <= highest:
            step = _longest_step(run, run.family, other, errors[offset], rate)
            if step > best_step:
                best_order = other
                best_step = step
    is_tolerable = ERROR_CONSTANT[run.family, order] * errors[1] < _TOLERABLE_ERROR
    if run.family == NDF and order <= _LOW_ORDER and is_tolerable and best_step < _SURE_GROWTH * run.step:
        change_order(run, order + 1)
        run.steps_to_wait = _SETTLING_STEPS
        return
    if best_order != order:
        change_order(run, best_order)

    family = run.family
    if best_order <= MAX_NDF_ORDER and not run.algebraic_count:
        other_family = ADAMS if family == NDF else NDF
        step = _longest_step(run, other_family, best_order, errors[best_order - order + 1], rate)
        if step > best_step * (_ADAMS_ADVANTAGE if family == NDF else 1.0):
            run.family = other_family
            best_step = step

    best_step = min(best_step, _MOST_GROWTH * run.step, run.longest_step)
    if run.step <= best_step < _LEAST_GROWTH * run.step and best_order == order and run.family == family:
        run.steps_to_wait = _SHORT_WAIT
    else:
        change_step(run, best_step)


@kernel
def _try_step(run: Run, is_last: bool) -> float:
    """The local error in tolerances. It is infinite if the implicit equations were not solved on the right branch."""
    coefficient = run.step / ALPHA[run.family, run.order]
    error_per_correction = ERROR_CONSTANT[run.family, run.order] * CORRECTION[run.family, run.order, run.order]
    run.steps += 1
    predict(run)
    set_forcing(run, run.elapsed + run.step)
    error = math.inf
    if correct(run, coefficient) and (not is_last or polish(run, coefficient)):
        if has_left_branch(run, run.step):
            return math.inf
        error = error_per_correction * distance(run, run.predicted)
    if (error <= 1 and not is_measurement_due(run)) or not run.has_pivots:
        return error

    measure_round_off(run, coefficient)
    if has_converged(run) and not has_left_branch(run, run.step):
        error = error_per_correction * distance(run, run.predicted)
    if error <= 1:
        keep_round_off(run)
    else:
        run.has_pivots = error < math.inf  # The Jacobian of a failed iteration may be far off, or NaN.
    update_floors(run)
    return error


@kernel
def _shorten_step(run: Run, error: float, rejections: int) -> None:
    fraction = _FRACTION_AFTER_NEWTON_FAILS
    if error < math.inf:
        smallest = _SMALLEST_FRACTION_AT_ORDER_1 if run.elapsed == 0 else _REJECTED_RANGE[0]
        fraction = min(max((_TARGET_ERROR / error) ** (1 / (run.order + 1)), smallest), _REJECTED_RANGE[1])
    if rejections == _REJECTIONS_BEFORE_RESTART:
        restart(run, fraction * run.step)
        return
    # A high order is unstable if its step changes again and again.
    if run.was_rejected and run.order > 1:
        change_order(run, run.order - 1)
    run.was_rejected = True
    change_step(run, fraction * run.step)


@kernel
def _measure_differences(run: Run) -> None:
    """The differences of order q, q + 1 and q + 2 in tolerances. They tell the errors of orders q − 1 to q + 1."""
    lower = filled(0.0)
    same = filled(0.0)
    higher = filled(0.0)
    for vector in range(run.size * run.width):
        differences = starting_at(run.history, vector * HISTORY)
        weights = 1.0 / tolerance(run, vector, differences[0] - differences[1])
        lower = larger(lower, weights * magnitude(differences[run.order]))
        same = larger(same, weights * magnitude(differences[run.order + 1]))
        higher = larger(higher, weights * magnitude(differences[run.order + 2]))
    run.difference_norms[0] = largest_lane(lower)
    run.difference_norms[1] = largest_lane(same)
    run.difference_norms[2] = largest_lane(higher)


@kernel
def _longest_step(run: Run, family: int, order: int, difference_norm: float, fastest_rate: float) -> float:
    """The step at which a method would be both accurate and stable."""
    error = max(ERROR_CONSTANT[family, order] * difference_norm, EPSILON)
    step: float = run.step * (_TARGET_ERROR / error) ** (1 / (order + 1))
    if family == ADAMS:
        step = min(step, ADAMS_STABILITY[order] / fastest_rate)
    return step


@kernel
def _fastest_rate(run: Run) -> float:
    """An estimate of the largest |eigenvalue| of J from the diagonal of |J|², which no choice of units changes."""
    jacobian = starting_at(run.rates, run.size)
    largest = 0.0
    for row in range(run.size):
        total = 0.0
        for entry in range(run.row_starts[row], run.parameter_starts[row]):
            if run.mirrors[entry] >= 0:
                total += abs(jacobian[entry] * jacobian[run.mirrors[entry]])
        largest = max(largest, total)
    return math.sqrt(largest)
