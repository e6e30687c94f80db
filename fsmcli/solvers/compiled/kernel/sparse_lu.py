"""The LU factors of the Newton matrix, whose rows are those of I − c J, or of −J where the equation is algebraic.

The rows are eliminated in a fixed order. The first factorisation of a run finds the pivots and the pattern of the
factors, and the later ones reuse both for as long as the pivots stay large enough, as KLU does (Davis and Palamadai
Natarajan 2010). A differential row pivots on its diagonal, which tends to 1 as the step shrinks. That keeps even tiny
concentrations accurate. An algebraic row pivots on its largest entry.

Step s of the elimination owns the entries lower_starts[s] to upper_starts[s] of L, and from there to
lower_starts[s + 1] of U. The column of an entry is an index into the state.
"""

import math

from fsmcli.solvers.compiled.kernel.primitives import kernel, starting_at
from fsmcli.solvers.compiled.layout import Run, Vectors

# A pivot is too small if it is this fraction of 1 (differential), or of the largest entry in its row (algebraic).
_SMALLEST_PIVOT = 1e-3


@kernel
def factorise(run: Run, coefficient: float) -> bool:
    """Factorise the matrix with c = `coefficient` and the Jacobian in `rates`. Return False if it is singular."""
    run.factored_for = coefficient
    if run.has_pivots and _eliminate_as_before(run, coefficient):
        return True
    run.has_pivots = _eliminate_afresh(run, coefficient)
    return run.has_pivots != 0


@kernel
def solve(run: Run, solution: Vectors, vectors: int) -> None:
    """Solve for the first so many vectors of each row of `right_side`."""
    width = run.width
    columns = run.factor_columns
    values = run.factor_values
    for step in range(run.size):
        source = starting_at(run.right_side, run.elimination_order[step] * width)
        target = starting_at(solution, run.pivot_columns[step] * width)
        first = run.lower_starts[step]
        end = run.upper_starts[step]
        for vector in range(vectors):
            total = source[vector]
            for entry in range(first, end):
                total -= values[entry] * solution[columns[entry] * width + vector]
            target[vector] = total
    for step in range(run.size - 1, -1, -1):
        target = starting_at(solution, run.pivot_columns[step] * width)
        first = run.upper_starts[step]
        end = run.lower_starts[step + 1]
        inverse_pivot = run.inverse_pivots[step]
        for vector in range(vectors):
            total = target[vector]
            for entry in range(first, end):
                total -= values[entry] * solution[columns[entry] * width + vector]
            target[vector] = total * inverse_pivot


@kernel
def algebraic_determinant_sign(run: Run) -> int:
    """The sign of the determinant of the algebraic equations, once the differential ones are eliminated."""
    sign = 1
    first = run.size - run.algebraic_count
    for step in range(first, run.size):
        if run.inverse_pivots[step] < 0:
            sign = -sign
        for earlier in range(first, step):
            if run.pivot_columns[earlier] > run.pivot_columns[step]:
                sign = -sign
    return sign


@kernel
def _eliminate_as_before(run: Run, coefficient: float) -> bool:
    for step in range(run.size):
        row = run.elimination_order[step]
        _load_row(run, row, coefficient)
        for entry in range(run.lower_starts[step], run.upper_starts[step]):
            _eliminate_entry(run, entry)
        if not _store_upper_row(run, step):
            return False
    return True


@kernel
def _eliminate_afresh(run: Run, coefficient: float) -> bool:
    size = run.size
    is_filled = run.in_dense_row
    for column in range(size):
        run.pivot_steps[column] = size
    entry = 0
    for step in range(size):
        row = run.elimination_order[step]
        for column in range(size):
            run.dense_row[column] = 0.0
            is_filled[column] = column == row
        for source in range(run.row_starts[row], run.parameter_starts[row]):
            is_filled[run.columns[source]] = True
        _load_row(run, row, coefficient)

        for earlier in range(step):
            if is_filled[run.pivot_columns[earlier]]:
                run.factor_columns[entry] = run.pivot_columns[earlier]
                _eliminate_entry(run, entry)
                entry += 1
                for source in range(run.upper_starts[earlier], run.lower_starts[earlier + 1]):
                    is_filled[run.factor_columns[source]] = True
        run.upper_starts[step] = entry

        pivot_column = _largest_free_column(run) if run.is_algebraic[row] else row
        run.pivot_columns[step] = pivot_column
        run.pivot_steps[pivot_column] = step
        for column in range(size):
            if is_filled[column] and run.pivot_steps[column] == size:
                run.factor_columns[entry] = column
                entry += 1
        run.lower_starts[step + 1] = entry
        if not _store_upper_row(run, step):
            return False
    return True


@kernel
def _load_row(run: Run, row: int, coefficient: float) -> None:
    """Spread a row of the matrix over `dense_row`, which is all zeros between two rows."""
    jacobian = starting_at(run.rates, run.size)
    dense_row = run.dense_row
    factor = 1.0 if run.is_algebraic[row] else coefficient
    for entry in range(run.row_starts[row], run.parameter_starts[row]):
        dense_row[run.columns[entry]] = -factor * jacobian[entry]
    if not run.is_algebraic[row]:
        dense_row[row] += 1.0


@kernel
def _eliminate_entry(run: Run, entry: int) -> None:
    """Compute an entry of L, and subtract that multiple of an earlier row of U from `dense_row`."""
    dense_row = run.dense_row
    columns = run.factor_columns
    values = run.factor_values
    column = columns[entry]
    earlier = run.pivot_steps[column]
    multiplier = dense_row[column] * run.inverse_pivots[earlier]
    dense_row[column] = 0.0
    values[entry] = multiplier
    for source in range(run.upper_starts[earlier], run.lower_starts[earlier + 1]):
        dense_row[columns[source]] -= multiplier * values[source]


@kernel
def _store_upper_row(run: Run, step: int) -> bool:
    """Move what is left of `dense_row` into U, and tell whether its pivot is large enough."""
    dense_row = run.dense_row
    pivot_column = run.pivot_columns[step]
    pivot = dense_row[pivot_column]
    dense_row[pivot_column] = 0.0
    run.inverse_pivots[step] = 1.0 / pivot
    first = run.upper_starts[step]
    end = run.lower_starts[step + 1]
    for entry in range(first, end):
        column = run.factor_columns[entry]
        run.factor_values[entry] = dense_row[column]
        dense_row[column] = 0.0
    if not run.is_algebraic[run.elimination_order[step]]:
        return bool(_SMALLEST_PIVOT < abs(pivot) < math.inf)
    largest = 0.0
    for entry in range(first, end):
        largest = max(largest, abs(run.factor_values[entry]) * run.state_scales[run.factor_columns[entry]])
    return bool(abs(pivot) * run.state_scales[pivot_column] > _SMALLEST_PIVOT * largest)


@kernel
def _largest_free_column(run: Run) -> int:
    """Of the columns that have no pivot yet, the one with the largest entry in `dense_row`, in the states' scales."""
    best = 0
    largest = -1.0
    for column in range(run.size):
        entry = abs(run.dense_row[column]) * run.state_scales[column]
        if run.pivot_steps[column] == run.size and not entry <= largest:
            best = column
            largest = entry
    return best
