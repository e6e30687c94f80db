"""A point at which the rates are 0: its exact place, whether it attracts, and how it moves.

Near a steady state x, with J = ∂f/∂x and the mass matrix M, a tangent s obeys M s' = J s + ∂f/∂θ δθ. Where J is
singular, its left null vectors L give quantities L M s that no longer change. So the limit of s solves

    K s = (−∂f/∂θ δθ in the independent rows of J, L M s(T)),   with   K = (those rows of J, L M),

for any time T at which the state has arrived. This holds for conservation laws, linear or not, and for any other
family of steady states, such as those that an epidemic can leave behind. Newton's steps use the same K.
"""

from functools import cached_property

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.solvers.steady.residual import Evaluation
from fsmcli.solvers.steady.singular import (
    JITTER,
    Dependence,
    dependence,
    is_regular,
    is_significant,
    jittered,
    refined_solution,
    row_sizes,
)

_ROUND_OFF = float(np.finfo(float).eps)
_LEAST_DRIFT = 1e-12
"""A conserved quantity may seem to change by this share of the terms of its rate."""
_RESOLVED_EIGENVALUE = 1e-8
"""An eigenvalue below this share of the largest is judged through the inverse matrix."""
_LEAST_DAMPING = 1e-14
"""A mode decays if its rate of decay is above this share of the largest eigenvalue."""


class LocalModel:
    """The linearization about a point that may be steady, with singular J treated as in the module's docstring.

    It covers the `active` values, n of them. Its evaluation holds samples in the sense of `singular`.
    """

    def __init__(
        self, evaluation: Evaluation, state: Floats, algebraic: Bools, active: Bools, laws: Dependence | None
    ) -> None:
        """`laws` are known to be conserved, and are used if nothing else is."""
        size = len(state)
        self._active = active
        self._differential = ~algebraic[active]
        self._values = evaluation.values[:, active, None]
        self._term_sizes = evaluation.term_sizes(state)[active]
        self._by_parameter = evaluation.derivatives[:, active, size:]
        self._by_state = jittered(evaluation.derivatives[:, :, :size][:, active][:, :, active])
        self.is_solvable = laws is not None and self._obeys(laws) and self._border(laws)
        """Whether K is regular. If not, a small change of the state sets off a drift that never ends."""
        if not self.is_solvable:
            found = dependence(self._by_state)
            self.is_solvable = self._border(found) or bool(found.independent.all())

    def _obeys(self, laws: Dependence) -> bool:
        rows = laws.left_null[0]
        jacobian = self._by_state[0]
        return bool(np.all(np.abs(rows @ jacobian) <= JITTER * (np.abs(rows) @ np.abs(jacobian))))

    def _border(self, found: Dependence) -> bool:
        """Form K with these left null vectors, and tell whether it is regular."""
        self._independent = found.independent
        self._left_null = found.left_null
        self._bordered = self._by_state.copy()
        self._bordered[:, ~found.independent] = found.left_null * self._differential
        return is_regular(self._bordered)

    @property
    def nullity(self) -> int:
        """The number of quantities that are conserved near the point."""
        return len(self._left_null[0])

    @property
    def step(self) -> Floats:
        """Newton's step, which keeps the conserved quantities."""
        return self._everywhere(-self._inverse @ self._values[0, :, 0])

    @property
    def round_off(self) -> Floats:
        """How far the round-off in the rates can move each value of the steady state."""
        return self._everywhere(np.abs(self._inverse) @ (_ROUND_OFF * self._term_sizes))

    def blur(self, travelled: Floats) -> Floats:
        """How far the uncertainty of L can move each value of a steady state that is this far from the start."""
        totals = self._bordered[:, ~self._independent] @ travelled[self._active]
        return self._everywhere(np.abs(self._bordered_inverse[:, ~self._independent]) @ np.ptp(totals, axis=0))

    def effect_of(self, pushes: Floats, times: Floats) -> Floats:
        """A bound on how far each value moves when the rates gain `pushes`, (times, all the values)."""
        pushes = pushes[:, self._active]
        restored = np.abs(pushes @ self._inverse.T).max(axis=0)
        kept = np.diff(times) @ np.abs(pushes[:-1] @ self._left_null[0].T)
        return self._everywhere(restored + np.abs(self._bordered_inverse[:, ~self._independent]) @ kept)

    @property
    def drifts(self) -> bool:
        """Whether a quantity that nothing restores is changing."""
        return bool(self._changes_totals(self._values, self._term_sizes[:, None]).any())

    @property
    def parameters_that_drift(self) -> Bools:
        """(q,): the unknown parameters of which any change would set off such a drift."""
        return self._changes_totals(self._by_parameter, np.abs(self._by_parameter[0]))

    def conserves(self, elsewhere: Evaluation) -> bool:
        """Whether the conserved quantities are also conserved at other points, and for other unknown parameters."""
        matrices = np.concatenate([elsewhere.values[:, :, None], elsewhere.derivatives], axis=2)[:, self._active]
        columns = np.hstack(list(matrices))
        return elsewhere.is_finite and not self._changes_totals(columns[None], np.abs(columns)).any()

    @property
    def totals(self) -> Floats:
        """L M, (nullity, all the values)."""
        return self._everywhere(self._bordered[0, ~self._independent].T).T

    @cached_property
    def attracts(self) -> bool:
        """Whether every mode decays, except those of the conserved quantities."""
        count = int(self._differential.sum()) - self.nullity
        rates = _largest_eigenvalues(self._reduced_jacobian(), count)
        if len(rates) == count:
            return _all_decay(rates)
        time_constants = _largest_eigenvalues(self._inverse * self._differential, count)
        return _all_decay(rates) and _all_decay(time_constants)

    def derivative(self) -> Floats:
        """The limit of a tangent, by its value (s, δθ) once the state has arrived: (all the values, all + q)."""
        by_state = np.zeros((len(self._independent), len(self._active)))
        by_state[~self._independent] = self.totals
        by_parameter = -self._by_parameter[0] * self._independent[:, None]
        return self._everywhere(refined_solution(self._bordered[0], np.hstack([by_state, by_parameter])))

    @cached_property
    def _bordered_inverse(self) -> Floats:
        scales = row_sizes(self._bordered[0])
        return np.asarray(np.linalg.inv(self._bordered[0] / scales[:, None]) / scales)

    @cached_property
    def _inverse(self) -> Floats:
        """J⁻¹, or else the generalised inverse that changes no conserved quantity."""
        return np.asarray(self._bordered_inverse * self._independent)

    def _changes_totals(self, columns: Floats, sizes: Floats) -> Bools:
        """For each of the columns (samples, n, c), whether L times it is other than 0."""
        changes = self._left_null @ columns
        is_visible = np.abs(changes[0]) > _LEAST_DRIFT * (np.abs(self._left_null[0]) @ sizes)
        return np.asarray((is_visible & is_significant(changes)).any(axis=0))

    def _reduced_jacobian(self) -> Floats:
        """That of the differential states, once the algebraic variables are eliminated."""
        differential = self._differential
        rates = self._by_state[0, differential]
        constraints = self._by_state[0, ~differential]
        response = np.linalg.solve(constraints[:, ~differential], constraints[:, differential])
        return np.asarray(rates[:, differential] - rates[:, ~differential] @ response)

    def _everywhere(self, rows: Floats) -> Floats:
        """The same rows, with 0 for each value that is not active."""
        result = np.zeros((len(self._active), *rows.shape[1:]))
        result[self._active] = rows
        return result


def _largest_eigenvalues(matrix: Floats, count: int) -> Floats:
    """The `count` largest in magnitude, without those that round-off hides."""
    eigenvalues = np.linalg.eigvals(matrix)
    largest = eigenvalues[np.argsort(-np.abs(eigenvalues))[:count]]
    return np.asarray(largest[np.abs(largest) > _RESOLVED_EIGENVALUE * np.abs(largest).max(initial=0)])


def _all_decay(eigenvalues: Floats) -> bool:
    return bool(np.all(eigenvalues.real < -_LEAST_DAMPING * np.abs(eigenvalues).max(initial=0)))
