"""How the pairs of times of a problem are evaluated, and what that costs."""

import numpy as np

from fsmcli.linear.mode_basis import ModeBasis, basis_sizes
from fsmcli.placement.pairs.fields import FieldPairs, field_pair_seconds
from fsmcli.placement.pairs.grid import Pairs
from fsmcli.placement.pairs.scalars import ScalarPairs
from fsmcli.placement.pairs.sensitivities import WeightedSensitivities
from fsmcli.problem import InverseProblem

# Up to this many controls, if none is in a field, the Jacobian itself is factorised.
_MAX_SCALARS = 64
# Where one pair would take longer than this, each field is reduced to its smoothest modes.
_SLOW_PAIR_SECONDS = 0.1
_DEFAULT_MODES = 256
# A default grid holds about this many values for scalars, and takes about this long for fields.
_DEFAULT_VALUES = 4e6
_DEFAULT_SECONDS = 4
# The least and the greatest number of times along a side of a default grid.
_DEFAULT_SIDES = (5, 301)
# Above this many values of ∂c/∂z in a grid, 4 GB, only its norm is kept.
_MAX_VALUES = 2**29
# Without ∂c/∂z itself, a pair has at most this many quantities. With it, there are two more: the log determinants.
_SUMMARY_VALUES = 5
_DETERMINANTS = 2


class PairScan:
    """An exhaustive search over the designs that read all m outputs at two times.

    It maps the Fisher information G and the sensitivity of the estimate ∂c/∂z over (t1, t2), as Ahmed, San,
    Lakshmivarahan and Lewis (2023) do. A few scalars are evaluated by `ScalarPairs`, and anything else by
    `FieldPairs` on a `ModeBasis` of k variables. The model is not run until the sensitivities are asked for.

    `modes` is the number of modes that stand for each field. `truncate` is the ratio of singular values at which a
    fit would truncate.
    """

    def __init__(self, problem: InverseProblem, modes: int | None = None, truncate: float | None = None) -> None:
        controls = problem.controls
        self.problem = problem
        self._truncate = truncate
        self.outputs = len(problem.model.outputs)
        """m."""
        self.is_scalar = not controls.in_field.any() and truncate is None and controls.size <= _MAX_SCALARS
        if not modes and field_pair_seconds(self.outputs, controls.size) > _SLOW_PAIR_SECONDS:
            modes = _DEFAULT_MODES
        self.size = sum(basis_sizes(controls, modes))
        """k."""
        self.modes = modes if self.size < controls.size else None
        """The number of modes that stand for each field, or None if all are kept."""

    @property
    def field_pair_seconds(self) -> float:
        """A rough estimate of the time for one pair, unless the scan `is_scalar`."""
        return field_pair_seconds(self.outputs, self.size)

    def default_side(self) -> int:
        """The number of times along each side of a grid that is quick to compute and small to store."""
        if self.is_scalar:
            pair_count = _DEFAULT_VALUES / self._matrix_entries
        else:
            pair_count = 2 * _DEFAULT_SECONDS / self.field_pair_seconds  # The other half is the mirror image.
        return int(np.clip(np.sqrt(pair_count), *_DEFAULT_SIDES))

    def keeps_matrices(self, pair_count: int) -> bool:
        """Whether a grid of so many pairs holds ∂c/∂z itself, and not only its norm."""
        return self.is_scalar and pair_count * self._matrix_entries <= _MAX_VALUES

    def values_per_pair(self, pair_count: int) -> int:
        """The number of values that each pair has, in a grid of so many pairs."""
        if self.keeps_matrices(pair_count):
            return _DETERMINANTS + self._matrix_entries
        return _SUMMARY_VALUES

    def bytes_needed(self, time_count: int) -> int:
        """The memory for the sensitivities at so many times, with their working copies."""
        if self.is_scalar:
            return 8 * time_count * self._matrix_entries
        stored = 3 * time_count * min(self.outputs, self.size) * self.size
        working = 8 * self.size * max(self.problem.controls.size, self.outputs)
        return 8 * (stored + working)

    def pairs(self, sensitivities: WeightedSensitivities, pair_count: int) -> Pairs:
        """Run the tangent model, and return the function that evaluates pairs for a grid of `pair_count`."""
        if self.is_scalar:
            return ScalarPairs.of(sensitivities, norm_only=not self.keeps_matrices(pair_count))
        basis = ModeBasis(self.problem.prior, self.problem.control, self.modes)
        return FieldPairs.of(sensitivities, basis, self._truncate)

    @property
    def _matrix_entries(self) -> int:
        """The size of ∂c/∂z at one pair."""
        return 2 * self.outputs * self.size
