"""The smooth shapes that a field's boundaries allow: sines, cosines or waves, by fast transforms."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from fsmcli.hints import Floats
from fsmcli.interfaces import FieldAxis

# Sides → the transform and its type, the number of half waves in the first mode, and the cells beyond the nodes.
_FAMILIES = {
    ("dirichlet", "dirichlet"): ("dst", 1, 1.0, 1),
    ("neumann", "neumann"): ("dct", 1, 0.0, -1),
    ("neumann", "dirichlet"): ("dct", 2, 0.5, 0),
    ("dirichlet", "neumann"): ("dst", 2, 0.5, 0),
}
_BLOCK_MODES = 256


class _Line:
    """The eigenvectors of dxx along one axis: B = diag(weights) Q, with Q orthogonal."""

    def __init__(self, axis: FieldAxis) -> None:
        self.size = len(axis.nodes)
        self.weights = np.ones(self.size)
        self._family = _FAMILIES.get(axis.sides)
        if self._family is None:
            self.wavenumbers = 2 * np.pi * np.fft.fftfreq(self.size, axis.spacing)
        else:
            first, extra = self._family[2:]
            self.wavenumbers = np.pi * (first + np.arange(self.size)) / ((self.size + extra) * axis.spacing)
            # A node on a Neumann side stands for half a cell.
            self.weights[[end for end, side in zip((0, -1), axis.sides, strict=True) if side == "neumann"]] = np.sqrt(2)

    def rotate(self, values: Floats, axis: int, *, inverse: bool) -> Floats:
        """Q @ values along an axis, or Qᵀ @ values."""
        from scipy import fft

        if self._family is None:  # the Hartley transform, which is its own inverse
            waves = fft.fft(values, axis=axis, norm="ortho")
            result: Floats = waves.real - waves.imag
        else:
            name, kind = self._family[:2]
            result = getattr(fft, "i" * inverse + name)(values, kind, axis=axis, norm="ortho")
        return result

    def squared_norms(self) -> Floats:
        """Of each mode over the nodes: 1, and more where it reaches a Neumann side."""
        sides = np.equal.outer(np.arange(self.size), [0, self.size - 1]).astype(float)
        return np.asarray(1 + self.rotate(sides, 0, inverse=True) ** 2 @ (self.weights[[0, -1]] ** 2 - 1))

    def variance(self, spectrum: Floats, axis: int) -> Floats:
        """(Q ∘ Q) @ spectrum along an axis."""
        total, spectrum = np.zeros(1), np.moveaxis(spectrum, axis, 0)
        for first in range(0, self.size, _BLOCK_MODES):
            part = spectrum[first : first + _BLOCK_MODES]
            total = total + self.rotate(np.eye(self.size, len(part), -first), 0, inverse=False) ** 2 @ part
        return np.moveaxis(total, 0, axis)


class Modes:
    """B, from the amplitudes of a field's modes to its nodes. Arrays are (nodes, k)."""

    def __init__(self, axes: Sequence[FieldAxis]) -> None:
        self._lines = [_Line(axis) for axis in axes]
        self._shape = tuple(line.size for line in self._lines)
        self._weights = reduce(np.multiply.outer, [line.weights for line in self._lines]).reshape(-1, 1)
        self.extent = max(len(axis.nodes) * axis.spacing for axis in axes)
        self.spacing = min(axis.spacing for axis in axes)

    @cached_property
    def squared_wavenumbers(self) -> Floats:
        return np.ravel(reduce(np.add.outer, [line.wavenumbers**2 for line in self._lines]))

    @cached_property
    def _squared_norms(self) -> Floats:
        return np.ravel(reduce(np.multiply.outer, [line.squared_norms() for line in self._lines]))

    def log_spectrum(self, sd: float, length: float, smoothness: float) -> Floats:
        """Log variances ∝ (1 + L²k²/p)^−p, a Matérn spectrum, that give the nodes a mean variance of sd²."""
        logs = -smoothness * np.log1p(length**2 * self.squared_wavenumbers / smoothness)
        logs -= logs.max()
        return np.asarray(logs + np.log(sd**2 / np.mean(np.exp(logs) * self._squared_norms)))

    def apply(self, amplitudes: Floats) -> Floats:
        return np.asarray(self._weights * self._rotate(amplitudes, inverse=False))

    def transpose(self, values: Floats) -> Floats:
        return self._rotate(self._weights * values, inverse=True)

    def solve(self, values: Floats) -> Floats:
        return self._rotate(values / self._weights, inverse=True)

    def variance(self, spectrum: Floats) -> Floats:
        """The variance at each node, when the modes are independent with these variances."""
        values = spectrum.reshape(self._shape)
        for axis, line in enumerate(self._lines):
            values = line.variance(values, axis)
        return np.asarray(values.ravel() * self._weights[:, 0] ** 2)

    def _rotate(self, values: Floats, *, inverse: bool) -> Floats:
        shaped = values.reshape(*self._shape, -1)
        for axis, line in enumerate(self._lines):
            shaped = line.rotate(shaped, axis, inverse=inverse)
        return shaped.reshape(values.shape)
