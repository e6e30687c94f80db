"""A root of n equations in n variables, from a first guess that may be poor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats
from fsmcli.solvers.steady.singular import is_regular, jittered, row_sizes

_ROUND_OFF = 4 * float(np.finfo(float).eps)
_LAST_STEP = 1e-10
"""After a step below this share of each variable, quadratic convergence leaves only round-off."""
_MOST_EVALUATIONS = 200
_MOST_RESTART_EVALUATIONS = 40
_MOST_DAMPING = 10
_SLOW_CONTRACTION = 0.2
"""A full step that leaves more than this share of itself to go is tried at twice the length, as on an exponential."""
_MOST_DOUBLINGS = 10
_FIRST_SHRINKAGE = 0.1
_LAST_SHRINKAGE = 1e-32
_MOST_LEFT_WHILE_HELD = 10
_MOST_HELD_ATTEMPTS = 12
_RESTART_DECADES = (0.3, 1, 2, 4, 8, 16)
_RESTARTS_PER_DECADE = 3


@dataclass(frozen=True)
class Equations:
    """The values of the equations at one point, (n,), their Jacobian, (n, n), and the size of their terms, (n,)."""

    values: Floats
    jacobian: Floats
    term_sizes: Floats

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.jacobian).all())


class DampedNewton:
    """Newton's method, damped by Deuflhard's natural monotonicity test, which does not depend on the equations' units.

    Amounts are positive, and their equations often have a negative root too. So a root with the signs of the guess
    is looked for first. If the guess leads to no root, the method starts again from points ever further around it.
    """

    def __init__(self, equations: Callable[[Floats], Equations]) -> None:
        self._evaluate = equations
        self._evaluations_left = 0

    def solve(self, guess: Floats) -> Floats | None:
        if not guess.all() and self._points_nowhere(guess):
            guess = _without_zeros(guess)
        root = self._iterate(guess, _MOST_EVALUATIONS, keep_signs=True)
        if root is None:
            root = self._iterate(guess, _MOST_EVALUATIONS, keep_signs=False)
        restarts = _around(guess)
        while root is None and (start := next(restarts, None)) is not None:
            root = self._iterate(start, _MOST_RESTART_EVALUATIONS, keep_signs=True)
        return root

    def _points_nowhere(self, guess: Floats) -> bool:
        """Whether the guess is no root and has no Newton step, as when the factors of a product are all 0."""
        equations = self._evaluate(guess)
        return bool(equations.values.any() and equations.is_finite and not is_regular(jittered(equations.jacobian)))

    def _equations(self, point: Floats) -> Equations:
        self._evaluations_left -= 1
        return self._evaluate(point)

    def _iterate(self, point: Floats, most_evaluations: int, *, keep_signs: bool) -> Floats | None:
        self._evaluations_left = most_evaluations
        shrinkage = np.full(len(point), _FIRST_SHRINKAGE if keep_signs else 0.0)
        equations = self._equations(point)
        while self._evaluations_left > 0:
            if not equations.is_finite:
                return None
            inverse = inverse_of(equations.jacobian)
            step = -inverse @ equations.values
            is_solved = np.all(np.abs(equations.values) <= _ROUND_OFF * equations.term_sizes)
            if is_solved:
                return point
            if not np.isfinite(step).all():
                return None
            if np.all(np.abs(step) <= _LAST_STEP * np.abs(point)):
                is_stuck = np.abs(equations.values + equations.jacobian @ step) > _LAST_STEP * equations.term_sizes
                return None if is_stuck.any() else point + step

            crossing = (np.sign(point + step) == -np.sign(point)) & (shrinkage >= _LAST_SHRINKAGE) & (point != 0)
            if crossing.any():
                # Each time that a variable is held back it shrinks faster, and in the end it may cross.
                point, equations = self._held_back(
                    np.where(crossing, shrinkage * point, point), step * ~crossing, inverse
                )
                shrinkage[crossing] **= 2
                continue
            damped = self._damped(point, step, inverse)
            if damped is None:
                return None
            point, equations = damped
        return None

    def _held_back(self, point: Floats, step: Floats, inverse: Floats) -> tuple[Floats, Equations]:
        """The other variables need not come closer while some are held, but they must not be thrown far off."""
        moves = step != 0
        limits = _MOST_LEFT_WHILE_HELD * np.maximum(np.abs(point), np.abs(step))[moves]
        for _ in range(_MOST_HELD_ATTEMPTS):
            trial = point + step
            equations = self._equations(trial)
            if np.all(np.abs(inverse @ equations.values)[moves] <= limits):
                break
            step = step / _MOST_DAMPING
        return trial, equations

    def _damped(self, point: Floats, step: Floats, inverse: Floats) -> tuple[Floats, Equations] | None:
        """The next point, at which the step that the same Jacobian would take is shorter."""
        scales = np.maximum(np.abs(point), np.abs(step))
        scales[scales == 0] = np.inf
        length = np.linalg.norm(step / scales)

        def attempt(share: float) -> tuple[float, Equations]:
            equations = self._equations(point + share * step)
            left = float(np.linalg.norm(inverse @ equations.values / scales) / length)
            return (left if equations.is_finite and not np.isnan(left) else np.inf), equations

        share = 1.0
        left, equations = attempt(share)
        while left > 1 - share / 4:
            share /= np.clip(left, 2, _MOST_DAMPING)
            if self._evaluations_left <= 0:
                return None
            left, equations = attempt(share)
        if share == 1 and left > _SLOW_CONTRACTION:
            for _ in range(_MOST_DOUBLINGS):
                further_left, further = attempt(2 * share)
                keeps_signs = np.array_equal(np.sign(point + 2 * share * step), np.sign(point + step))
                has_passed = (inverse @ further.values / scales) @ (step / scales) > 0
                if has_passed or not (keeps_signs and further_left < left):
                    break
                share *= 2
                left = further_left
                equations = further
        return point + share * step, equations


def inverse_of(jacobian: Floats) -> Floats:
    """Where the matrix is singular, its pseudo-inverse moves the variables that can be moved."""
    scales = row_sizes(jacobian)
    scaled = jacobian / scales[:, None]
    try:
        return np.asarray(np.linalg.inv(scaled) / scales)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.pinv(scaled) / scales)


def _without_zeros(guess: Floats) -> Floats:
    return np.where(guess == 0, 1.0, guess)


def _around(guess: Floats) -> Iterator[Floats]:
    """Fixed random points over ever more decades: first with the signs of the guess, and then with any."""
    generator = np.random.default_rng(0)
    centre = _without_zeros(guess)
    for any_signs in (False, True):
        for decades in _RESTART_DECADES:
            for _ in range(_RESTARTS_PER_DECADE):
                point = centre * 10 ** generator.uniform(-decades, decades, len(guess))
                if any_signs:
                    point *= generator.choice([-1, 1], len(guess))
                yield point
