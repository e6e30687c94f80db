"""The weights of readings that tell of the parameters of their noise as well as of their means."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, reduce
from operator import or_
from typing import Any

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.probability.families.family import MEAN, SCALE
from fsmcli.probability.full.correlated import CorrelatedRoot, SeriesFactors
from fsmcli.probability.full.part import Root
from fsmcli.probability.series import Series
from fsmcli.probability.series_information import Varying
from fsmcli.probability.weights import Weights


@dataclass(frozen=True, eq=False, kw_only=True)
class JointWeights(Weights):
    """A root W, (K N, K N), of the Fisher information that N readings have about the model's K N values.

    W = P R C. The chain rule C leads from those values to each reading's θ, and R is the root of the information about
    θ. Where some readings share a scale that is fitted but is no control, P projects out what that scale can explain.
    `sd` only says how large the noise is, and which readings can be used.
    """

    roots: tuple[tuple[Ints, Root], ...]
    """The blocks of R, each with its readings."""
    slopes: Floats
    """(K, N): the diagonal of C."""
    coupling: Floats
    """(N,): the entries of C that lead from a mean to its own scale."""
    shares_scale: Bools
    """(N,)."""

    @property
    def rows(self) -> int:
        return self.slopes.size

    @cached_property
    def series(self) -> Series | None:
        """One that cannot be used is a gap in its series."""
        own = [root.factors.series.at(rows) for rows, root in self.roots if isinstance(root, CorrelatedRoot)]
        return own[0] if own else None

    def whiten(self, values: Floats) -> Floats:
        return self._projected(self._by_root(lambda root: root.apply, self._natural(values))).reshape(values.shape)

    def whiten_transpose(self, values: Floats) -> Floats:
        natural = self.by_parameters(values)
        gradients = natural * self.slopes[:, :, None]
        if self.coupling.any():
            gradients[MEAN] += self.coupling[:, None] * natural[SCALE]
        return gradients.reshape(values.shape)

    @property
    def ties_conditions(self) -> bool:
        return bool(self.shares_scale.any())

    def by_parameters(self, residuals: Floats) -> Floats:
        """(P R)ᵀ @ residuals, (K N, k) → (K, N, k)."""
        return self._by_root(lambda root: root.transpose, self._projected(self._unstacked(residuals)))

    def by_observed(self, residuals: Floats) -> Floats:
        return np.asarray(self.by_parameters(residuals)[MEAN])

    def in_noise_units(self, predictions: Floats) -> Floats:
        return predictions[: len(self.sd)] * self._inverse_sd

    def leverage_terms(self, changes: Floats) -> Floats:
        stacked = self._unstacked(changes)
        terms = np.empty(stacked.shape[1:])
        for rows, root in self._usable_roots:
            terms[rows] = root.mean_effects(stacked[:, rows])
        return terms

    def own_factors(self) -> tuple[Floats, Floats]:
        count = len(self.slopes)
        units = np.repeat(np.eye(count), len(self.sd), axis=0)
        factors = self._unstacked(self.whiten(units)).swapaxes(1, 2)
        slopes = self.by_observed(units).T
        for rows, _ in self.groups:
            factors[MEAN, MEAN, rows] = slopes[MEAN, rows] = self._inverse_sd[rows]
        return factors, slopes

    def of_means(self) -> Weights:
        return Weights(**common_fields(self))

    def series_changes(self, values: Floats) -> Floats:
        """From changes of the model's values, (K N, k), those of each reading of the series, (n, 4, k) or (n, 1, k).

        They are of its mean in units of its sd and then, if the noise can change, of its log sd, scale and length.
        """
        rows, root = self._correlated
        return root.series_changes(self._natural(values)[:, rows])

    @property
    def varying(self) -> Varying:
        """What the unknowns may change of the noise of the series."""
        _, root = self._correlated
        return root.factors.varying

    def blocks(self) -> Floats | None:
        """Each reading's own block of RᵀR, (K, K, N), if every root has them."""
        blocks = np.empty((len(self.slopes), *self.slopes.shape))
        for rows, root in self._usable_roots:
            own_blocks = root.blocks()
            if own_blocks is None:
                return None
            blocks[:, :, rows] = own_blocks
        return blocks

    def join(self, other: Weights) -> "JointWeights":
        """The other readings continue the series of these."""
        assert isinstance(other, JointWeights)
        joined = Weights.join(self, other)
        roots = [*self.roots, *((rows + len(self.sd), root) for rows, root in other.roots)]
        if other.series is not None:
            series = (self.series or other.series.take(np.arange(0))).join(other.series, len(self.sd))
            varying = reduce(or_, [each.varying for each in (self, other) if each.series])
            rows = series.layout.rows
            merged = CorrelatedRoot(SeriesFactors(series, varying), series.layout, joined.sd[rows], len(self.slopes))
            roots = [*(each for each in roots if not isinstance(each[1], CorrelatedRoot)), (rows, merged)]
        return JointWeights(
            **common_fields(joined),
            roots=tuple(roots),
            slopes=np.hstack([self.slopes, other.slopes]),
            coupling=np.concatenate([self.coupling, other.coupling]),
            shares_scale=np.concatenate([self.shares_scale, other.shares_scale]),
        )

    @cached_property
    def _usable_roots(self) -> list[tuple[Ints, Root]]:
        return [(rows, root.among(self.usable[rows])) for rows, root in self.roots]

    @property
    def _correlated(self) -> tuple[Ints, CorrelatedRoot]:
        """The readings of the series, and their root."""
        return next((rows, root) for rows, root in self.roots if isinstance(root, CorrelatedRoot))

    def _natural(self, values: Floats) -> Floats:
        """C @ values, as (K, N, k)."""
        changes = self._unstacked(values)
        natural = changes * self.slopes[:, :, None]
        if self.coupling.any():
            natural[SCALE] += self.coupling[:, None] * changes[MEAN]
        return natural

    def _unstacked(self, values: Floats) -> Floats:
        """(K N,) or (K N, k) as (K, N, k), with 0 for the readings that cannot be used."""
        stacked = values.reshape(*self.slopes.shape, values[0].size)
        if self.usable.all():
            return stacked
        return np.where(self.usable[:, None], stacked, 0.0)

    def _by_root(self, operation: Callable[[Root], Callable[[Floats], Floats]], values: Floats) -> Floats:
        if len(self.roots) == 1 and not isinstance(self.roots[0][1], CorrelatedRoot):
            return operation(self.roots[0][1])(values)
        result = np.empty_like(values)
        for rows, root in self._usable_roots:
            result[:, rows] = operation(root)(values[:, rows])
        return result

    def _projected(self, values: Floats) -> Floats:
        direction = self._shared_direction
        if direction is None:
            return values
        return np.asarray(values - direction * np.sum(direction * values, axis=(0, 1)))

    @cached_property
    def _shared_direction(self) -> Floats | None:
        """The unit vector along which the shared scale moves the residuals, (K, N, 1)."""
        if not self.shares_scale.any():
            return None
        change = np.zeros((*self.slopes.shape, 1))
        change[SCALE, self.shares_scale] = 1
        direction = self._by_root(lambda root: root.apply, change)
        return np.asarray(direction / (np.linalg.norm(direction) or 1))


def common_fields(weights: Weights) -> dict[str, Any]:
    """The fields that all weights have, by name."""
    return {field.name: getattr(weights, field.name) for field in fields(Weights)}
