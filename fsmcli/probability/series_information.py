"""The Fisher information that correlated noise has about its own sd, correlation time and length."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.probability.series_root import SeriesRoot

_ROOT_2 = np.sqrt(2)
# The step of central differences in the logarithm of a scale or a length.
_STEP = 1e-5
# The probes may have this many entries in all. If there is room for one for each reading of a series, they are exact.
_PROBE_ENTRIES = 10**6
_ROUGH_PROBE_ENTRIES = 2 * 10**4
_LEAST_PROBES = 16
# An eigenvalue below this share of the largest is an error of the differences.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class Varying:
    """What the unknowns may change of the noise of some series."""

    sd: bool = False
    sd_shape: bool = False
    """Whether they may change the sd within a series by more than a common factor."""
    scale: bool = False
    length: bool = False

    @property
    def at_all(self) -> bool:
        return self.sd or self.scale or self.length

    def __or__(self, other: "Varying") -> "Varying":
        return Varying(*(own or others for own, others in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True, eq=False)
class _Blocks:
    """The information in s series with several stations each, beyond that in the variances of their innovations."""

    sd_rows: Ints
    """(s, a): the readings whose sd enters. There are none if only its size, and not its shape, is counted."""
    first_rows: Ints
    """(s,): the reading that stands for the scale and the length of each series."""
    sd: Floats
    """(s, a + 2): the roots of the eigenvalues."""
    axes: Floats
    """(s, a + 2, a + 2): the eigenvectors, as rows."""

    def gather(self, changes: Floats) -> Floats:
        """(n, 3, k) → (s, a + 2, k)."""
        return np.concatenate([changes[self.sd_rows, 0], changes[self.first_rows, 1:]], axis=1)


class SeriesInformation:
    """A root F of the Fisher information about θ = (log sd, log scale, log length) of each of n readings.

    For z ~ N(h, R) that information is ½ tr(R⁻¹ ∂R R⁻¹ ∂R), and there is none between θ and h (Mardia and Marshall,
    1984). With the triangular whitening W and G = ∂W W⁻¹ it is 2 Σ Gᵢᵢ² + Σ Gᵢⱼ² over j < i. The first n rows of F are
    the diagonal part, which is in the variance of each innovation. The others are the part that is in the prediction
    of each reading from those before it:

    - For one station it is one row for each reading, in closed form.
    - For several it comes from products of G with probes, which are the columns of the identity unless the series
      are long. Then they are sums of such columns with random signs, as in Hutchinson's (1990) estimator, and the
      change of the sd from one reading to the next, which `Varying.sd_shape` asks for, is not counted.

    The score is exact in every case.
    """

    def __init__(self, root: SeriesRoot, varying: Varying, *, is_rough: bool = False) -> None:
        """A rough one has fewer probes, which are enough for the steps of a descent."""
        self._root = root
        self._probe_entries = _ROUGH_PROBE_ENTRIES if is_rough else _PROBE_ENTRIES
        self._varying = varying
        layout = root.series.layout
        self._layout = layout
        is_alone = layout.stations[layout.series_index] == 1
        self._is_coupled = ~is_alone
        self._later = np.flatnonzero(is_alone & (layout.previous >= 0))
        self._earlier = layout.previous[self._later]
        self._odds = (root.decay / root.renewal)[self._later]
        self._lag = root.lag[self._later]

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """For each of the M rows, its own place in an array (3, n), among those of its series.

        A series with one station needs only the first two rows of that array.
        """
        size = len(self._layout)
        flat = [np.arange(size), size + self._later]
        for blocks in self._blocks:
            flat.append(np.hstack([size + blocks.sd_rows, 2 * size + blocks.first_rows[:, None] + [0, 1]]).ravel())
        return np.divmod(np.concatenate(flat), size)

    def apply(self, changes: Floats) -> Floats:
        """F @ changes, (n, 3, k) → (M, k)."""
        later = self._later
        rows = [_ROOT_2 * (changes[:, 0] + np.einsum("nj,njk->nk", self._diagonal_slopes, changes[:, 1:]))]
        regression = changes[later, 0] - changes[self._earlier, 0] + self._lag[:, None] * changes[later, 1]
        rows.append(self._odds[:, None] * regression)
        for blocks in self._blocks:
            rows.append((blocks.sd[:, :, None] * (blocks.axes @ blocks.gather(changes))).reshape(-1, changes.shape[2]))
        return np.concatenate(rows)

    def transpose(self, values: Floats) -> Floats:
        """Fᵀ @ values, (M, k) → (n, 3, k)."""
        size = len(self._layout)
        sizes = [size, len(self._later), *(blocks.sd.size for blocks in self._blocks)]
        diagonal, regression, *of_blocks = np.split(values, np.cumsum(sizes)[:-1])
        slopes = np.column_stack([np.ones(size), self._diagonal_slopes])
        result = _ROOT_2 * slopes[:, :, None] * diagonal[:, None]
        regression = self._odds[:, None] * regression
        result[self._later, 0] += regression
        result[self._earlier, 0] -= regression
        result[self._later, 1] += self._lag[:, None] * regression
        for blocks, part in zip(self._blocks, of_blocks, strict=True):
            mixed = blocks.axes.swapaxes(1, 2) @ (blocks.sd[:, :, None] * part.reshape(*blocks.sd.shape, -1))
            result[blocks.sd_rows, 0] += mixed[:, :-2]
            result[blocks.first_rows, 1:] += mixed[:, -2:]
        return np.asarray(result)

    def score(self, errors: Floats) -> Floats:
        """The score of θ, (n, 3), given the errors in units of their sd.

        That of the scale and of the length is right in its sum over each series, where they are constant.
        """
        innovations = self._root.solve(errors)
        later = self._later
        slopes = np.zeros((len(errors), 2))
        if self._is_coupled.any():
            slopes = self._solve_slopes(errors)
        slopes[later, 0] = self._lag * self._odds * (self._odds * innovations[later] - errors[self._earlier])
        of_correlation = -innovations[:, None] * slopes - self._diagonal_slopes
        return np.column_stack([self._root.solve_transpose(innovations) * errors - 1, of_correlation])

    def residual(self, errors: Floats) -> Floats:
        """r, (M,), for which Fᵀ r is the `score`, in the same sense."""
        root = self._root
        innovations = root.solve(errors)
        diagonal = (innovations**2 - 1) / _ROOT_2
        regression = innovations[self._later] * errors[self._earlier]
        if not self._blocks:
            return np.concatenate([diagonal, regression])

        score = self.score(errors)
        sd_score = score[:, 0]
        for blocks in self._blocks:
            if not blocks.sd_rows.size:
                rows = np.isin(self._layout.series, self._layout.series[blocks.first_rows])
                diagonal[rows] = sd_score[rows] / _ROOT_2
        rest = score[:, 1:] - _ROOT_2 * self._diagonal_slopes * diagonal[:, None]
        totals = np.add.reduceat(rest, self._layout.starts[:-1])[self._layout.series_index]
        left = np.column_stack([sd_score - _ROOT_2 * diagonal, totals])[:, :, None]
        parts = [diagonal, regression]
        for blocks in self._blocks:
            along_axes = (blocks.axes @ blocks.gather(left))[:, :, 0]
            parts.append(np.divide(along_axes, blocks.sd, out=np.zeros_like(along_axes), where=blocks.sd > 0).ravel())
        return np.concatenate(parts)

    @cached_property
    def _neighbours(self) -> list[tuple[SeriesRoot, SeriesRoot]]:
        """The root with the scale a step longer and shorter, and then the length. One that cannot vary stays."""
        series = self._root.series
        steps = np.exp([_STEP, -_STEP])
        by_scale = by_length = [self._root, self._root]
        if self._varying.scale:
            by_scale = [SeriesRoot(replace(series, scale=series.scale * step)) for step in steps]
        if self._varying.length:
            by_length = [SeriesRoot(replace(series, length=series.length * step)) for step in steps]
        return [(longer, shorter) for longer, shorter in (by_scale, by_length)]

    def _solve_slopes(self, values: Floats) -> Floats:
        """∂L⁻¹ @ values by log scale and by log length, which make a new second axis."""
        slopes = np.zeros((len(values), 2, *values.shape[1:]))
        for index, (longer, shorter) in enumerate(self._neighbours):
            if longer is not shorter:
                slopes[:, index] = (longer.solve(values) - shorter.solve(values)) / (2 * _STEP)
        return slopes

    @cached_property
    def _diagonal_slopes(self) -> Floats:
        """∂ log Lᵢᵢ by log scale and by log length, (n, 2)."""
        slopes = np.zeros((len(self._layout), 2))
        if self._is_coupled.any():
            differences = [longer.log_diagonal - shorter.log_diagonal for longer, shorter in self._neighbours]
            slopes[self._is_coupled] = np.column_stack(differences)[self._is_coupled] / (2 * _STEP)
        slopes[self._later, 0] = -self._lag * self._odds**2
        return slopes

    @cached_property
    def _blocks(self) -> list[_Blocks]:
        layout = self._layout
        coupled = np.flatnonzero(layout.stations > 1)
        if not len(coupled):
            return []
        sizes = np.diff(layout.starts)[coupled]
        count = min(sizes.max(), max(self._probe_entries // len(layout), _LEAST_PROBES))
        if self._varying == Varying(sd=True):  # A common factor of the sd changes no prediction from earlier readings.
            count = 1
        place = np.arange(len(layout)) - layout.starts[layout.series_index]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(layout))
        probes = signs[:, None] * (place[:, None] % count == np.arange(count))
        coloured = self._root.multiply(probes)
        lower = self._solve_slopes(coloured) + self._diagonal_slopes[:, :, None] * probes[:, None]
        products = np.add.reduceat(lower @ lower.swapaxes(1, 2), layout.starts[:-1])

        sd_counts = np.where(self._varying.sd_shape & (sizes <= count), sizes, 0)
        inverse = cross = np.zeros((0, 0))
        if sd_counts.any():
            inverse = self._root.solve_transpose(probes)
            weighted = self._root.solve_transpose(lower.reshape(len(layout), -1)).reshape(lower.shape)
            cross = -np.einsum("nk,njk->nj", coloured, weighted)
        blocks = []
        for size in np.unique(sd_counts):
            chosen = coupled[sd_counts == size]
            rows = layout.starts[chosen, None] + np.arange(size)
            information = np.zeros((len(chosen), size + 2, size + 2))
            information[:, size:, size:] = products[chosen]
            if size:
                information[:, :size, :size] = _gram(coloured[rows]) * _gram(inverse[rows]) - np.eye(size)
                information[:, size:, :size] = cross[rows].swapaxes(1, 2)
            values, vectors = np.linalg.eigh(information, UPLO="L")
            sd = np.sqrt(np.where(values > _NEGLIGIBLE * np.abs(values[:, -1:]), values, 0))
            blocks.append(_Blocks(rows, layout.starts[chosen], sd, vectors.swapaxes(1, 2)))
        return blocks


def _gram(rows: Floats) -> Floats:
    return rows @ rows.swapaxes(1, 2)
