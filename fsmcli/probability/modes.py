"""The eigenvectors of the discrete Laplacian on a field's grid, and the Matérn prior that is diagonal in them.

The modes are sines, cosines or periodic waves, as the boundary conditions require. Fast transforms apply them, so
their matrix is never formed.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from fsmcli.hints import Floats
from fsmcli.interfaces import FieldAxis


@dataclass(frozen=True)
class _Transform:
    """The discrete sine or cosine transform that diagonalises the second difference between two boundaries."""

    name: str
    """The function in `scipy.fft`."""
    type: int
    first_half_waves: float
    """The number of half waves in the smoothest mode."""
    extra_cells: int
    """The number of cells between the two boundaries, less the number of unknown nodes."""


# By the conditions on the lower and the upper side. A periodic axis has no entry: it takes the Hartley transform.
_TRANSFORMS = {
    ("dirichlet", "dirichlet"): _Transform("dst", type=1, first_half_waves=1.0, extra_cells=1),
    ("neumann", "neumann"): _Transform("dct", type=1, first_half_waves=0.0, extra_cells=-1),
    ("neumann", "dirichlet"): _Transform("dct", type=2, first_half_waves=0.5, extra_cells=0),
    ("dirichlet", "neumann"): _Transform("dst", type=2, first_half_waves=0.5, extra_cells=0),
}


class _AxisModes:
    """The eigenvectors of the second difference along one axis: the columns of diag(weights) Q, with Q orthogonal."""

    def __init__(self, axis: FieldAxis) -> None:
        self.size = len(axis.nodes)
        self.weights = np.ones(self.size)
        self._sides = axis.sides
        self._transform = _TRANSFORMS.get(axis.sides)
        if self._transform is None:
            self.wavenumbers = 2 * np.pi * np.fft.fftfreq(self.size, axis.spacing)
        else:
            half_waves = self._transform.first_half_waves + np.arange(self.size)
            length = (self.size + self._transform.extra_cells) * axis.spacing
            self.wavenumbers = np.pi * half_waves / length
            for end, side in zip((0, -1), axis.sides, strict=True):
                if side == "neumann":  # The node on this side stands for half a cell.
                    self.weights[end] = np.sqrt(2)

    def rotate(self, values: Floats, axis: int, *, inverse: bool) -> Floats:
        """Q @ values along an axis, or Qᵀ @ values if `inverse`."""
        from scipy import fft

        if self._transform is None:  # The Hartley transform is its own inverse.
            waves = fft.fft(values, axis=axis, norm="ortho")
            return np.asarray(waves.real - waves.imag)
        name = self._transform.name
        function = getattr(fft, f"i{name}" if inverse else name)
        return np.asarray(function(values, self._transform.type, axis=axis, norm="ortho"))

    def squared_norms(self) -> Floats:
        """The squared norm of each mode over the nodes: 1, and more where the mode reaches a Neumann side."""
        end_nodes = np.zeros((self.size, 2))
        end_nodes[0, 0] = 1
        end_nodes[-1, 1] = 1
        values_at_ends = self.rotate(end_nodes, 0, inverse=True)
        return np.asarray(1 + values_at_ends**2 @ (self.weights[[0, -1]] ** 2 - 1))

    def variance(self, spectrum: Floats, axis: int) -> Floats:
        """(Q ∘ Q) @ spectrum along an axis, where ∘ is the product entry by entry.

        The square of a mode is a constant plus a wave of twice its wavenumber, so one FFT sums them all.
        """
        from scipy import fft

        spectrum = np.moveaxis(spectrum, axis, -1)
        positions = np.arange(self.size)
        if self._transform is None:  # (cos θ + sin θ)² = 1 + sin 2θ
            ripple = -fft.fft(spectrum).imag[..., 2 * positions % self.size]
            total: Floats = spectrum.sum(axis=-1, keepdims=True) + ripple
            return np.moveaxis(total / self.size, -1, axis)

        cells = self.size + self._transform.extra_cells
        sign = 1  # 2 cos² θ = 1 + cos 2θ
        if self._sides[0] == "dirichlet":
            sign = -1  # 2 sin² θ = 1 − cos 2θ
            positions += 1
        if self._sides == ("neumann", "neumann"):  # The first and the last cosine have twice the mean square.
            spectrum = spectrum / self.weights**2
        phases = np.exp(-2j * np.pi * self._transform.first_half_waves * positions / cells)
        ripple = np.real(phases * fft.fft(spectrum, 2 * cells)[..., 2 * positions % (2 * cells)])
        total = spectrum.sum(axis=-1, keepdims=True) + sign * ripple
        total /= cells * self.weights**2
        return np.asarray(np.moveaxis(total, -1, axis))


def _without_free_sides(axis: FieldAxis) -> tuple[FieldAxis, slice]:
    """An axis that has the same Dirichlet sides and no Neumann side, and where the nodes of `axis` are on it."""
    if "neumann" not in axis.sides:
        return axis, slice(None)
    if "dirichlet" not in axis.sides:
        return replace(axis, sides=("periodic", "periodic")), slice(None)
    size = len(axis.nodes)
    nodes = np.linspace(0, 2 * (size - 1) * axis.spacing, 2 * size - 1)
    doubled = FieldAxis(nodes, axis.spacing, ("dirichlet", "dirichlet"))
    if axis.sides[0] == "dirichlet":
        return doubled, slice(None, size)
    return doubled, slice(-size, None)


class Modes:
    """The square matrix B that takes the amplitudes of a field's modes to its values at the nodes.

    Each mode is a product of one eigenvector for each axis. A Matérn covariance is a power of (I − c Δ) for the
    Laplacian Δ (Whittle 1954; Lindgren, Rue and Lindström 2011), so it is B diag(spectrum) Bᵀ: the modes are its
    Karhunen–Loève basis. Values and amplitudes are (nodes, k), with nodes and modes in C order over the axes.
    """

    def __init__(self, axes: Sequence[FieldAxis]) -> None:
        self._field_axes = axes
        self._axes = [_AxisModes(axis) for axis in axes]
        self._shape = tuple(axis.size for axis in self._axes)
        self._weights = reduce(np.multiply.outer, [axis.weights for axis in self._axes]).reshape(-1, 1)
        self.scales = np.ones(len(self._weights))
        """The factor by which `levelled` has scaled each node."""
        self.extent = max(len(axis.nodes) * axis.spacing for axis in axes)
        """The length of the longest axis."""
        self.spacing = min(axis.spacing for axis in axes)
        """The least distance between two nodes."""

    @cached_property
    def squared_wavenumbers(self) -> Floats:
        """k² of each mode, (nodes,). The smoothest mode has the least."""
        return np.ravel(reduce(np.add.outer, [axis.wavenumbers**2 for axis in self._axes]))

    @cached_property
    def _squared_norms(self) -> Floats:
        return np.ravel(reduce(np.multiply.outer, [axis.squared_norms() for axis in self._axes]))

    def log_spectrum(self, sd: float, length: float, smoothness: float) -> Floats:
        """The log variance of each mode under a Matérn prior whose mean variance over the nodes is sd².

        The variances are proportional to (1 + L²k²/p)^−p, for the `length` L and the `smoothness` p.
        """
        log_variances = -smoothness * np.log1p(length**2 * self.squared_wavenumbers / smoothness)
        log_variances -= log_variances.max()
        mean_variance = np.mean(np.exp(log_variances) * self._squared_norms)
        return np.asarray(log_variances + np.log(sd**2 / mean_variance))

    def levelled(self, length: float, smoothness: float) -> "Modes":
        """The modes, scaled node by node so that a Matérn prior's variance does not rise towards a Neumann side.

        Every cosine has a crest on such a side, which doubles the variance there, and quadruples it in a corner.
        This is the variance normalisation of Daon and Stadler (2018). It keeps the correlations, the mean variance,
        and the fall towards a Dirichlet side.
        """
        if not any("neumann" in axis.sides for axis in self._field_axes):
            return self
        axes, own_nodes = zip(*map(_without_free_sides, self._field_axes), strict=True)
        wanted = Modes(axes)._unit_variance(length, smoothness)[own_nodes]
        variance = self._unit_variance(length, smoothness)
        levelled = copy(self)
        levelled.scales = np.sqrt(wanted / wanted.mean() / variance).ravel()
        levelled._weights = self._weights * levelled.scales[:, None]
        return levelled

    def _unit_variance(self, length: float, smoothness: float) -> Floats:
        """The variance at the nodes, in the grid's shape, under a Matérn prior whose mean variance is 1."""
        spectrum = np.exp(self.log_spectrum(1.0, length, smoothness))
        return self.variance(spectrum).reshape(self._shape)

    def apply(self, amplitudes: Floats) -> Floats:
        """B @ amplitudes."""
        return np.asarray(self._weights * self._rotate(amplitudes, inverse=False))

    def transpose(self, values: Floats) -> Floats:
        """Bᵀ @ values."""
        return self._rotate(self._weights * values, inverse=True)

    def solve(self, values: Floats) -> Floats:
        """B⁻¹ @ values: the amplitudes of a field."""
        return self._rotate(values / self._weights, inverse=True)

    def variance(self, spectrum: Floats) -> Floats:
        """The variance at each node, when the amplitudes are independent with the variances `spectrum`."""
        values = spectrum.reshape(self._shape)
        for index, axis in enumerate(self._axes):
            values = axis.variance(values, index)
        return np.asarray(values.ravel() * self._weights[:, 0] ** 2)

    def _rotate(self, values: Floats, *, inverse: bool) -> Floats:
        on_grid = values.reshape(*self._shape, -1)
        for index, axis in enumerate(self._axes):
            on_grid = axis.rotate(on_grid, index, inverse=inverse)
        return on_grid.reshape(values.shape)
