"""The model, linearised at one control, as the arrays that a design is chosen on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.interfaces import Readings
from fsmcli.linear.informed_basis import informed_basis, large_unknowns
from fsmcli.machine import require_memory
from fsmcli.placement.blocks import triangular_factor
from fsmcli.placement.candidates import CandidateSet
from fsmcli.placement.options import DesignOptions
from fsmcli.probability.weights import Weights
from fsmcli.problem import InverseProblem

# The entries of the candidates' Jacobians that are held at once: 200 MB.
_MOST_ENTRIES = 25_200_000
# The most columns of a full basis, and the most eigenvectors in a truncated one.
_FULL_BASIS = 600
_TRUNCATED_BASIS = 256
# The candidates' rows exist this many times over while they are whitened and preconditioned.
_WORKING_COPIES = 4
# This many directions are carried through the model at once.
_COLUMNS_PER_BATCH = 64


def needs_truncation(candidates: CandidateSet, options: DesignOptions) -> bool:
    """Whether the controls are too many to keep them all."""
    controls = candidates.model.controls
    if not any(large_unknowns(controls)):
        return False
    return controls.size > _FULL_BASIS or controls.size * _rows_held(candidates, options) > _MOST_ENTRIES


@dataclass(frozen=True, eq=False)
class CandidateJacobians:
    """The Jacobians of n candidates in a basis of r columns."""

    rows: Floats
    """(n, b, r): whitened, and padded with rows of zeros."""
    power: Floats
    """(n, r): the squared sensitivity, without weights, to each control or to each column of a truncated basis."""


@dataclass(frozen=True, eq=False)
class ReducedJacobian:
    """The whitened Jacobian A B of any readings at one control, where A = W S ∂c/∂v.

    B, (p, r), is an orthonormal basis of the variables v, in which a Gaussian prior is N(0, I). It is the identity,
    unless the controls are too many. It is then the basis that all the candidates together inform.
    """

    problem: InverseProblem
    candidates: CandidateSet
    options: DesignOptions
    control: Floats
    target_gradients: Floats | None = None
    """(q, p): a truncated basis must contain them."""

    @cached_property
    def basis(self) -> Floats:
        """B. No column mixes two unknowns."""
        if not needs_truncation(self.candidates, self.options):
            return np.eye(len(self.control))
        jacobian = self.problem.planned_jacobian(self.candidates.all_readings, self.control)
        max_rank = min(_MOST_ENTRIES // _rows_held(self.candidates, self.options), _TRUNCATED_BASIS)
        return informed_basis(jacobian, max_rank, self.target_gradients, self.options.progress)

    @property
    def width(self) -> int:
        """r."""
        return int(self.basis.shape[1])

    @property
    def column_controls(self) -> Ints:
        """(r,): for each column of B, a control of the unknown to which it belongs."""
        return np.asarray(np.argmax(np.abs(self.basis), axis=0))

    def directions(self, columns: slice = slice(None)) -> Floats:
        """Columns of B as changes of the control, in the user's units."""
        return self.problem.prior.apply(self.control, self.basis[:, columns])

    @cached_property
    def prior_rows(self) -> Floats:
        """Rows whose Gramian is the information in the priors."""
        prior = self.problem.prior
        has_prior = prior.has_prior[self.column_controls]
        if prior.is_gaussian:
            return np.asarray(np.eye(self.width)[has_prior])
        rows = np.zeros((np.count_nonzero(has_prior), self.width))
        roots = np.sqrt(prior.precision(self.control))
        rows[:, has_prior] = np.linalg.qr(roots[:, None] * self.basis[:, has_prior], mode="r")
        return rows

    @cached_property
    def data_rows(self) -> Floats:
        """Rows whose Gramian is the information in the data in hand."""
        problem = self.problem
        if problem.data is None:
            return np.zeros((0, self.width))
        linearization = problem.select(problem.data.readings).linearize(self.control)
        sensitivities = linearization.apply(self.directions())
        return triangular_factor(problem.data_weights.whiten(sensitivities))

    def of_all_candidates(self) -> CandidateJacobians:
        return self.of_readings(self.candidates.all_readings, self.candidates.sizes)

    def of_readings(self, readings: Readings, sizes: Ints) -> CandidateJacobians:
        """For candidates whose readings follow each other in groups of `sizes`."""
        problem = self.problem
        width = self.width
        fix = "Narrow place.window, lengthen time.step, observe fewer points or lower place.robust.draws."
        depth = problem.noise.rows_per_reading
        needed = _WORKING_COPIES * 8.0 * len(sizes) * sizes.max() * depth * width
        require_memory(needed, "place", "the candidates' Jacobian", fix)
        predictor = problem.select(readings)
        weights = problem.planned_weights(readings, predictor.predict(self.control), self.control)
        self._require_independent(weights, sizes)
        linearization = predictor.linearize(self.control)

        rows = np.zeros((len(sizes), depth * sizes.max(), width))
        candidate, position = np.nonzero(np.arange(sizes.max()) < sizes[:, None])
        candidate = np.tile(candidate, depth)
        position = np.add.outer(sizes.max() * np.arange(depth), position).ravel()
        starts = np.cumsum(sizes) - sizes
        if width == len(self.control):
            matrix = linearization.matrix()
            rows[candidate, position] = weights.whiten(matrix @ self.directions())
            return CandidateJacobians(rows, np.add.reduceat(matrix[: len(readings)] ** 2, starts))

        power = np.zeros((len(sizes), width))
        for first in range(0, width, _COLUMNS_PER_BATCH):
            columns = slice(first, first + _COLUMNS_PER_BATCH)
            sensitivities = linearization.apply(self.directions(columns))
            rows[candidate, position, columns] = weights.whiten(sensitivities)
            power[:, columns] = np.add.reduceat(sensitivities[: len(readings)] ** 2, starts)
            self.options.progress("Sensitivities of the candidates", min(columns.stop, width), width)
        return CandidateJacobians(rows, power)

    def _require_independent(self, weights: Weights, sizes: Ints) -> None:
        """Information adds up over candidates only if no two of them share noise."""
        owner = np.repeat(np.arange(len(sizes)), sizes)
        for rows, factor in weights.groups:
            later, earlier = np.nonzero(np.tril(factor, -1))
            if np.any(owner[rows[:, earlier]] != owner[rows[:, later]]):
                choose = self.candidates.region.choose
                cause = f"the noise covariance ties together readings that choose: {choose} would pick one by one"
                raise bad_input("place.choose", cause, "Set choose: times, or give the noise as sd.")


def _rows_held(candidates: CandidateSet, options: DesignOptions) -> int:
    scenarios = 1
    if options.robust:
        scenarios += options.robust.draws
    return len(candidates) * candidates.largest_size * scenarios
