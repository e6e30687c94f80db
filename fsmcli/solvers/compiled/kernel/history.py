"""The polynomial of a multistep method, as the backward differences of `coefficients.py`."""

from fsmcli.solvers.compiled.kernel.coefficients import BASE_WEIGHTS, CORRECTION, HIGHEST_TERM
from fsmcli.solvers.compiled.kernel.primitives import filled, kernel, starting_at
from fsmcli.solvers.compiled.layout import HISTORY, Run, Vectors


@kernel
def predict(run: Run) -> None:
    """Set `predicted` to the polynomial one step ahead, and `base` to the part of the new values that is known."""
    order = run.order
    weights = run.scratch
    for index in range(order + 1):
        weights[index] = BASE_WEIGHTS[run.family, order, index]
    history = run.history
    predicted = run.predicted
    base = run.base
    for vector in range(run.size * run.width):
        differences = starting_at(history, vector * HISTORY)
        change = filled(0.0)
        known_change = filled(0.0)
        for index in range(order, 0, -1):
            change += differences[index]
            known_change += weights[index] * differences[index]
        predicted[vector] = differences[0] + change
        base[vector] = differences[0] + known_change


@kernel
def move_on(run: Run) -> None:
    """Make the polynomial end at `corrected`, one step later."""
    order = run.order
    weights = run.scratch
    for index in range(order + 1):
        weights[index] = CORRECTION[run.family, order, index]
    history = run.history
    predicted = run.predicted
    corrected = run.corrected
    for vector in range(run.size * run.width):
        differences = starting_at(history, vector * HISTORY)
        correction = corrected[vector] - predicted[vector]
        next_difference = weights[order] * correction
        differences[order + 2] = next_difference - differences[order + 1]
        differences[order + 1] = next_difference
        extrapolated = filled(0.0)
        for index in range(order, 0, -1):
            extrapolated += differences[index]
            differences[index] = extrapolated + weights[index] * correction
        differences[0] = corrected[vector]


@kernel
def interpolate(run: Run, steps_ahead: float, block: Vectors) -> None:
    """Evaluate the polynomial so many steps after its end, which is a number from −1 to 0."""
    order = run.order
    basis = run.scratch
    basis[0] = 1.0
    for index in range(1, order + 1):
        basis[index] = basis[index - 1] * (steps_ahead + index - 1) / index
    for vector in range(run.size * run.width):
        differences = starting_at(run.history, vector * HISTORY)
        total = filled(0.0)
        for index in range(order, -1, -1):
            total += basis[index] * differences[index]
        block[vector] = total


@kernel
def change_order(run: Run, order: int) -> None:
    """Raise or lower the order by one."""
    highest = max(order, run.order)
    sign = 1.0 if order > run.order else -1.0
    family = run.family
    for vector in range(run.size * run.width):
        differences = starting_at(run.history, vector * HISTORY)
        for index in range(1, highest):
            differences[index] += sign * HIGHEST_TERM[family, highest, index] * differences[highest]
    run.order = order


@kernel
def change_step(run: Run, step: float) -> None:
    """Take the differences of the same polynomial at another step."""
    order = run.order
    matrix = run.scratch
    _fill_rescaling(run, step / run.step)
    history = run.history
    for vector in range(run.size * run.width):
        differences = starting_at(history, vector * HISTORY)
        for new in range(1, order + 1):
            total = filled(0.0)
            for old in range(new, order + 1):
                total += matrix[old * HISTORY + new] * differences[old]
            differences[new] = total
    run.step = step
    run.steps_to_wait = order + 1


@kernel
def _fill_rescaling(run: Run, ratio: float) -> None:
    """Row j holds the differences of B_j(ratio · s), which is B_(j−1)(ratio · s) (ratio · s + j − 1) / j.

    The product follows from s B_i(s) = (i + 1) B_(i+1)(s) − i B_i(s).
    """
    matrix = run.scratch
    matrix[0] = 1.0
    for old in range(1, run.order + 1):
        previous = starting_at(matrix, (old - 1) * HISTORY)
        previous[old] = 0.0
        matrix[old * HISTORY] = 0.0
        inverse = 1.0 / old
        for new in range(1, old + 1):
            times_s = new * (previous[new - 1] - previous[new])
            matrix[old * HISTORY + new] = (ratio * times_s + (old - 1) * previous[new]) * inverse
