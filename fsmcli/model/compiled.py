"""CasADi functions called on NumPy arrays, without copies into CasADi's own matrices."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from fsmcli import machine
from fsmcli.hints import Floats, Ints

Symbolic = Any
"""A CasADi SX, MX or DM value. CasADi has no usable type hints."""

# Values that one thread computes in one call: enough to pay for the thread, while the mapped graph stays small.
_TILE_VALUES = 2**15


class Compiled:
    """A function whose arguments and results are flat arrays of their non-zeros."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._buffer, self._run = function.buffer()
        self._sizes = [function.nnz_out(i) for i in range(function.n_out())]

    def __call__(self, *arguments: Floats) -> list[Floats]:
        held = [np.require(argument, float, ("C", "W")).reshape(-1) for argument in arguments]
        results = [np.empty(size) for size in self._sizes]
        for i, array in enumerate(held):
            if array.size:
                self._buffer.set_arg(i, array.data)
        for i, array in enumerate(results):
            if array.size:
                self._buffer.set_res(i, array.data)
        self._run()
        return results

    def stats(self) -> dict[str, Any]:
        """The work counts of the last call."""
        return dict(self._buffer.stats())


class Pointwise:
    """f(forcing, state, parameters), evaluated at many times in one call."""

    def __init__(self, function: ca.Function) -> None:
        self.function, self._size = function, function.nnz_out(0)
        self._tile = 1 + _TILE_VALUES // max(self._size, function.nnz_in(1))
        self._mapped = lru_cache(maxsize=8)(self._map)

    def _map(self, count: int, threads: int) -> Compiled:
        return Compiled(self.function.map(count, "thread", threads) if threads > 1 else self.function.map(count))

    def __call__(self, forcings: Floats, states: Floats, parameters: Floats) -> Floats:
        """(times, forcing), (times, n), (parameters,) → (times, non-zeros)."""
        result, first = np.empty((len(forcings), self._size)), 0
        while (left := len(forcings) - first) > 0:
            threads = min(machine.threads(), left // self._tile) if left > self._tile else 1
            count = min(left, threads * self._tile)
            rows, first = slice(first, first + count), first + count
            (values,) = self._mapped(count, threads)(forcings[rows], states[rows], np.tile(parameters, count))
            result[rows] = values.reshape(count, self._size)
        return result


@dataclass(frozen=True)
class Jacobian:
    """∂f/∂(state, unknown parameters) as a CSR matrix with a fixed pattern."""

    transposed: Pointwise
    """CasADi stores by columns, so the non-zeros of the transpose are in CSR order."""
    constant: bool
    """Whether it is the same at every time, state and control."""
    affine: bool
    """Whether it is the same for every state and control."""

    @cached_property
    def indptr(self) -> Ints:
        return np.array(self.transposed.function.sparsity_out(0).colind(), dtype=np.int64)

    @cached_property
    def indices(self) -> Ints:
        return np.array(self.transposed.function.sparsity_out(0).row(), dtype=np.int64)

    @cached_property
    def rows(self) -> Ints:
        """The row of each non-zero."""
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr))

    def values(self, forcings: Floats, states: Floats, parameters: Floats) -> Floats:
        """(times, non-zeros); a single row when the matrix is constant."""
        count = 1 if self.constant else len(forcings)
        return self.transposed(forcings[:count], states[:count], parameters)


def sparse(matrix: Any) -> ca.DM:
    """A SciPy sparse matrix as a CasADi one."""
    columns = matrix.tocsc()
    columns.sum_duplicates()
    pattern = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return ca.DM(pattern, ca.DM(columns.data.astype(float)))
