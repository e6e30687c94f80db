"""What a set of readings tells of the control: the Gramian, standard deviations, and ∂c/∂z."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fsmcli.hints import Bools, Floats, Progress, no_progress
from fsmcli.interfaces import Linearization, Weights
from fsmcli.linear.confounding import describe_combinations
from fsmcli.linear.jacobian import WhitenedJacobian
from fsmcli.linear.spectrum import GRAM_TOLERANCE, Spectrum, decompose, rank_tolerance
from fsmcli.probability.prior import Prior

LARGEST_MATRIX = 2_000_000
"""Entries above which a matrix is not worth its place in a result."""
_LARGEST_LEVERAGE = 50_000_000
_BATCH = 128
# A quantity is estimable if no more than this share of its scaled gradient lies in undetermined directions.
_ESTIMABLE = 1e-4


@dataclass(frozen=True)
class Information:
    """G = SᵀR⁻¹S is of the data alone. Variances include the priors."""

    jacobian: WhitenedJacobian
    spectrum: Spectrum
    accuracy: float
    truncated: bool = False

    @cached_property
    def gramian(self) -> Floats | None:
        if not self.jacobian.dense or self._size**2 > LARGEST_MATRIX:
            return None
        return self._whitened.T @ self._whitened

    @cached_property
    def eigenvalues(self) -> Floats:
        """Of G in the user's units, decreasing; only the leading ones, or none, where G is too large."""
        spectrum = self.spectrum
        if not self.jacobian.small and self._plain and np.ptp(spectrum.scale) == 0:
            values = self._padded(spectrum) if spectrum.dropped is not None else spectrum.values
            return np.asarray(values * spectrum.scale[0] ** 2)
        return self._squared_singular(self._whitened) if self.jacobian.dense else np.empty(0)

    @cached_property
    def rank(self) -> int | None:
        """Of G, with the controls scaled so that their units do not matter."""
        if self._scaled is None:
            return None
        tolerance = max(rank_tolerance(self.accuracy), 0 if self.jacobian.small else GRAM_TOLERANCE)
        values = self._scaled[0]
        return int(np.count_nonzero(values > tolerance**2 * max(values[0], 1e-6)))

    @cached_property
    def log_det(self) -> float:
        """Of G in the user's units; NaN if it is singular or too large."""
        if self._scaled is None or self.rank != self._size:
            return np.nan
        values, scale = self._scaled
        return float(np.log(values).sum() + 2 * np.log(scale).sum())

    @cached_property
    def std(self) -> Floats:
        """NaN for a control that is not determined.

        For a truncated field it is the noise in the directions that are kept, without the bias of the others.
        """
        spectrum, jacobian = self.spectrum, self.jacobian
        variance = np.zeros(self._size)
        if spectrum.rest:
            variance += jacobian.prior.unit_variance(jacobian.control) / spectrum.scale**2
        for columns, directions in self._directions():
            variance += directions**2 @ (1 / spectrum.values[columns] - spectrum.rest)
        return np.where(self._undetermined, np.nan, np.sqrt(np.maximum(variance, 0)))

    @cached_property
    def undetermined(self) -> tuple[str, ...]:
        """Labels of scalars, and names of fields."""
        controls, lost = self.jacobian.prior.controls, self._undetermined
        fields = [each.name for each in controls.unknowns if each.is_field and lost[each.span].any()]
        return (*(controls.labels[i] for i in np.flatnonzero(lost & ~controls.in_field)), *fields)

    @cached_property
    def combinations(self) -> tuple[str, ...]:
        """For each group of scalars that cannot be told apart, the change that the readings do not see."""
        jacobian, spectrum = self.jacobian, self.spectrum
        if spectrum.rest and self.undetermined:
            spectrum = replace(spectrum, vectors=spectrum.vectors[:, ~self._weak], values=spectrum.values[~self._weak])
        return describe_combinations(spectrum, self._undetermined, jacobian.prior, jacobian.control)

    def variance_of(self, gradients: Floats) -> Floats:
        """Of q quantities with the gradients (q, p); NaN for one that is not estimable."""
        spectrum, jacobian = self.spectrum, self.jacobian
        scaled = jacobian.prior.transpose(jacobian.control, gradients.T) / spectrum.scale[:, None]
        inside = spectrum.vectors.T @ scaled
        outside = np.sum((scaled - spectrum.vectors @ inside) ** 2, axis=0)
        variance = (1 / spectrum.values) @ inside**2 + spectrum.rest * outside
        regularised = bool(spectrum.rest) or (self.truncated and not self.undetermined)
        estimable = outside <= self._leak**2 * np.sum(scaled**2, axis=0)
        return np.where(estimable | regularised, variance, np.nan)

    def covariance(self) -> Floats | None:
        if self._size**2 > LARGEST_MATRIX:
            return None
        jacobian = self.jacobian
        units = jacobian.prior.transpose(jacobian.control, np.eye(self._size))
        covariance = units.T @ self.spectrum.solve(units)
        return np.where(self._undetermined[:, None] | self._undetermined, np.nan, (covariance + covariance.T) / 2)

    def estimate_sensitivity(self) -> Floats | None:
        """∂c/∂z = P⁻¹ Sᵀ R⁻¹, (p, N), without the residual terms."""
        if np.prod(self.jacobian.shape) > LARGEST_MATRIX:
            return None
        return self.to_user(self.spectrum.vectors @ (self.seen / self.spectrum.values).T)

    def leverage(self) -> Floats | None:
        """The diagonal of the hat matrix: how far each whitened prediction follows its own reading."""
        if self.jacobian.shape[0] * len(self.spectrum.values) > _LARGEST_LEVERAGE:
            return None
        return np.asarray(self.seen**2 @ (1 / self.spectrum.values))

    @cached_property
    def fitted(self) -> float:
        """The number of controls that the data, not the priors, decide: the trace of the hat matrix."""
        spectrum, ridge = self.spectrum, self.jacobian.prior.has_prior / self.spectrum.scale**2
        from_priors = np.einsum("i,ij,ij->j", ridge, spectrum.vectors, spectrum.vectors) / spectrum.values
        return float(np.sum(1 - from_priors))

    @cached_property
    def seen(self) -> Floats:
        """A D⁻¹ V, (N, rank): the whitened readings of each kept direction."""
        jacobian, directions = self.jacobian, self.spectrum.vectors / self.spectrum.scale[:, None]
        return jacobian.matrix @ directions if "matrix" in vars(jacobian) else jacobian.apply(directions)

    def to_user(self, sensitivity: Floats) -> Floats:
        """∂(D v)/∂(W z) → ∂c/∂z."""
        jacobian = self.jacobian
        changes = jacobian.prior.apply(jacobian.control, sensitivity / self.spectrum.scale[:, None])
        changes[self._undetermined] = np.nan
        return jacobian.weights.whiten_transpose(changes.T).T

    @property
    def _size(self) -> int:
        return len(self.jacobian.control)

    @property
    def _plain(self) -> bool:
        """Whether v is c itself, so that the spectrum is that of G."""
        return self.jacobian.prior.linear and not self.jacobian.prior.priors

    @property
    def _leak(self) -> float:
        return max(_ESTIMABLE, 1e3 * self.accuracy)

    @cached_property
    def _whitened(self) -> Floats:
        jacobian = self.jacobian
        return jacobian.matrix if self._plain else jacobian.weights.whiten(jacobian.linearization.matrix())

    @cached_property
    def _scaled(self) -> tuple[Floats, Floats] | None:
        """The eigenvalues of G with scaled controls, and that scale."""
        jacobian, spectrum = self.jacobian, self.spectrum
        if not jacobian.prior.priors:
            if spectrum.dropped is None:
                return None
            return self._padded(spectrum), spectrum.scale / jacobian.prior.slope(jacobian.control)
        if not jacobian.dense:
            return None
        plain = Prior(jacobian.prior.controls, {})
        scale = WhitenedJacobian(jacobian.linearization, jacobian.weights, plain, jacobian.control).scale / plain.slope(
            jacobian.control
        )
        uniform = np.ptp(scale) == 0
        return self.eigenvalues / scale[0] ** 2 if uniform else self._squared_singular(self._whitened / scale), scale

    def _padded(self, spectrum: Spectrum) -> Floats:
        values = np.concatenate([spectrum.values, spectrum.dropped if spectrum.dropped is not None else []])
        return np.pad(values, (0, self._size - len(values)))

    def _squared_singular(self, matrix: Floats) -> Floats:
        if self.jacobian.small:
            values = np.linalg.svd(matrix, compute_uv=False) ** 2
        else:
            values = np.linalg.eigvalsh(matrix.T @ matrix if len(matrix) > self._size else matrix @ matrix.T)[::-1]
        return np.pad(np.maximum(values, 0), (0, self._size - len(values)))

    @property
    def _weak(self) -> Bools:
        """The directions of a low-rank factor that nothing determines: it keeps them, at the least value allowed."""
        return self.spectrum.values <= (10 * max(rank_tolerance(self.accuracy), GRAM_TOLERANCE)) ** 2

    @cached_property
    def _undetermined(self) -> Bools:
        spectrum, prior = self.spectrum, self.jacobian.prior
        if spectrum.rest:  # only scalars lack a prior
            lost = np.sum(spectrum.vectors[:, self._weak] ** 2, axis=1)
        else:
            lost = 1 - np.einsum("ij,ij->i", spectrum.vectors, spectrum.vectors)
        regularised = prior.has_prior | (prior.controls.in_field & self.truncated)
        return np.asarray((lost > self._leak**2) & ~regularised)

    def _directions(self) -> Iterator[tuple[slice, Floats]]:
        """The kept directions as changes of the control, a few at a time."""
        spectrum, jacobian = self.spectrum, self.jacobian
        for first in range(0, len(spectrum.values), _BATCH):
            columns = slice(first, first + _BATCH)
            yield (
                columns,
                jacobian.prior.apply(jacobian.control, spectrum.vectors[:, columns] / spectrum.scale[:, None]),
            )


def analyse(
    linearization: Linearization,
    weights: Weights,
    prior: Prior,
    control: Floats,
    *,
    accuracy: float,
    truncate: float | None = None,
    matrix_free: bool | None = None,
    progress: Progress = no_progress,
) -> Information:
    jacobian = WhitenedJacobian(linearization, weights, prior, control, matrix_free)
    spectrum = decompose(jacobian, accuracy, truncate=truncate, progress=progress)
    return Information(jacobian, spectrum, accuracy, truncate is not None)
