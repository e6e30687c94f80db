"""A = W S ∂c/∂v: the Jacobian in units of the noise and of the priors, as a matrix or an operator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli.hints import Floats
from fsmcli.interfaces import Linearization, Weights
from fsmcli.probability.prior import Prior

SMALL = 400
"""Up to this many controls, an SVD of the matrix itself is quick and keeps all its digits."""
_DENSE_SIDE = 3000
_DENSE_BYTES = 4e8
_PROBES = 16

# A control's column is measured against this share of the predictions, per unit of relative change, if it is
# smaller than that. So a column of pure round-off is not scaled up to look like information.
FAINT = 1e-5


def fits_dense(rows: int, columns: int) -> bool:
    return columns <= SMALL // 4 or (min(rows, columns) <= _DENSE_SIDE and 8 * rows * columns <= _DENSE_BYTES)


@dataclass(frozen=True)
class WhitenedJacobian:
    linearization: Linearization
    weights: Weights
    prior: Prior
    control: Floats
    matrix_free: bool | None = None
    """None decides by size."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.weights.sd), len(self.control)

    @property
    def dense(self) -> bool:
        """Whether the matrix may be formed."""
        return fits_dense(*self.shape) if self.matrix_free is None else not self.matrix_free

    @property
    def small(self) -> bool:
        return self.dense and len(self.control) <= SMALL

    @cached_property
    def matrix(self) -> Floats:
        return self.prior.transpose(self.control, self.weights.whiten(self.linearization.matrix()).T).T

    def apply(self, changes: Floats) -> Floats:
        if self.small:
            return self.matrix @ changes
        return self.weights.whiten(self.linearization.apply(self.prior.apply(self.control, changes)))

    def transpose(self, residuals: Floats) -> Floats:
        if self.small:
            return self.matrix.T @ residuals
        return self.prior.transpose(
            self.control, self.linearization.vector_jacobian_product(self.weights.whiten_transpose(residuals))
        )

    @cached_property
    def signal(self) -> float:
        """The norm of the predictions, in units of the noise."""
        return float(np.linalg.norm(self.weights.whiten(np.nan_to_num(self.linearization.values))))

    @cached_property
    def scale(self) -> Floats:
        """Column norms, with the priors' rows, that make the problem independent of units.

        A field has one for all its nodes, or 1 if it has a prior.
        """
        prior, controls = self.prior, self.prior.controls
        squares = np.einsum("ij,ij->j", self.matrix, self.matrix) if self.small else self._probed_squares()
        for unknown in controls.unknowns:
            if unknown.is_field:
                squares[unknown.span] = 0 if unknown.name in prior.priors else squares[unknown.span].mean()
        size = prior.size(self.control)
        judged = ~prior.has_prior & ~controls.in_field & (controls.background != 0)
        scale = np.sqrt(squares + prior.has_prior)
        if judged.any():
            scale[judged] = np.maximum(scale[judged], FAINT * self.signal / size[judged])
        return np.where(scale > 0, scale, 1)

    def _probed_squares(self) -> Floats:
        """Each unknown's mean squared column norm: exact for a scalar, from random signs for the others."""
        unknowns, generator = self.prior.controls.unknowns, np.random.default_rng(0)
        squares = np.zeros(len(self.control))
        for unknown in unknowns:
            if not (unknown.is_field and unknown.name in self.prior.priors):
                probes = np.zeros((len(squares), min(unknown.size, _PROBES)))
                probes[unknown.span] = generator.choice([-1.0, 1.0], probes[unknown.span].shape)
                squares[unknown.span] = np.sum(self.apply(probes) ** 2) / probes[unknown.span].size
        return squares
