"""The test that a step has stayed on its own branch of the solution.

In x' = −x / (K + x) with a tiny K, the state falls along a straight line and then bends sharply at 0. Beyond the pole
at −K the same line solves the equation again, so the error estimate of a step that lands there sees nothing.
A titration does the same to an algebraic equation. Such a step changes the sign of a denominator, or of the determinant
of the algebraic equations, and is rejected for that.
"""

from fsmcli.solvers.compiled.kernel.primitives import EPSILON, kernel, starting_at
from fsmcli.solvers.compiled.kernel.sparse_lu import algebraic_determinant_sign
from fsmcli.solvers.compiled.layout import Run

# A sign may change in a step of so few units of the elapsed time's round-off, as nothing narrower can be followed.
_SHORTEST_BEND = 4.0
# It may also change in a denominator that has fallen to this fraction of its peak, where it is only noise.
_NEGLIGIBLE_DENOMINATOR = 1e-16


@kernel
def remember_branch(run: Run) -> None:
    """Note the signs at the point where the Jacobian was last evaluated and factorised."""
    denominators = starting_at(run.rates, run.size + run.row_starts[run.size])
    for index in range(run.denominator_count):
        run.last_denominators[index] = denominators[index]
        run.denominator_peaks[index] = max(run.denominator_peaks[index], abs(denominators[index]))
    if run.algebraic_count:
        run.last_determinant_sign = algebraic_determinant_sign(run)


@kernel
def has_left_branch(run: Run, step: float) -> bool:
    """Whether a sign at that point differs from the one that was remembered."""
    if step < _SHORTEST_BEND * EPSILON * run.elapsed:
        return False
    denominators = starting_at(run.rates, run.size + run.row_starts[run.size])
    for index in range(run.denominator_count):
        last = run.last_denominators[index]
        is_noise = abs(last) <= _NEGLIGIBLE_DENOMINATOR * run.denominator_peaks[index]
        if (last > 0) != (denominators[index] > 0) and not is_noise:
            return True
    return bool(run.algebraic_count and algebraic_determinant_sign(run) != run.last_determinant_sign)
