"""Tangent or adjoint vectors, cut into blocks that threads carry through the kernel."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from fsmcli import machine
from fsmcli.hints import Floats
from fsmcli.solvers.fixed import kernel
from fsmcli.solvers.fixed.kernel import Program, Sparse

# Wide enough to hide the index arithmetic; narrow enough to stay in the registers of AVX2.
LANES = 32
# Fewer columns than this run faster one by one than padded to a block.
_FEW_COLUMNS = 5
_FEW_ROWS = 100
# Multiplications below which starting threads costs more than it saves.
_THREADED_WORK = 2e6
_CACHE_LINE = 64


class Blocks:
    """(rows, columns) values, held as (blocks, rows, lanes)."""

    def __init__(self, rows: int, columns: int, values: Floats | None = None) -> None:
        self.columns, self._lanes = columns, _lanes(rows, columns)
        self._blocks = np.zeros((-(-columns // self._lanes), rows, self._lanes))
        if values is not None:
            for block, first in zip(self._blocks, range(0, columns, self._lanes), strict=True):
                part = values[:, first : first + self._lanes]
                block[:, : part.shape[1]] = part

    @property
    def padded(self) -> int:
        return len(self._blocks) * self._lanes

    def matrix(self) -> Floats:
        return self._blocks.transpose(1, 0, 2).reshape(-1, self.padded)[:, : self.columns]

    def forward(self, program: Program, jacobian: Sparse, reader: Sparse, size: int, squares: bool) -> Floats:
        """Advance the vectors; return the `size` rows that the program reads on the way."""
        out, width = np.empty((size, self.padded)), (0,) * self._lanes
        self._each(
            program,
            jacobian,
            lambda work, column: kernel.forward(width, work, program, jacobian, reader, out, column, squares),
        )
        return out[:, : self.columns]

    def backward(self, program: Program, jacobian: Sparse, reader: Sparse, weights: Floats) -> None:
        width = (0,) * self._lanes
        if self.padded > self.columns:
            weights = np.pad(weights, ((0, 0), (0, self.padded - self.columns)))
        weights = np.require(weights, float, ("C", "W"))
        self._each(
            program,
            jacobian,
            lambda work, column: kernel.backward(width, work, program, jacobian, reader, weights, column),
        )

    def _each(self, program: Program, jacobian: Sparse, carry: Callable[[Floats, int], None]) -> None:
        size, pending = self._blocks[0].size, iter(range(len(self._blocks)))

        def drain() -> None:
            work = _aligned((len(program.beta) + 2) * size)
            for index in pending:
                work[:size] = self._blocks[index].reshape(-1)
                carry(work, index * self._lanes)
                self._blocks[index].reshape(-1)[:] = work[:size]

        heavy = program.matrix.size * len(jacobian.indices) * self.padded > _THREADED_WORK
        count = min(machine.threads(), len(self._blocks)) if heavy else 1
        if count == 1:
            return drain()
        with ThreadPoolExecutor(count) as pool:
            try:
                for task in [pool.submit(drain) for _ in range(count)]:
                    task.result()
            finally:
                list(pending)  # after Ctrl-C, the threads find nothing more to do
        return None


def _lanes(rows: int, columns: int) -> int:
    """Twice as many with AVX-512, unless that would leave a thread without a block that is worth its while."""
    if columns < _FEW_COLUMNS:
        return 1
    enough = columns > LANES and (rows <= _FEW_ROWS or columns >= 4 * LANES * machine.threads())
    return 2 * LANES if enough and _has_wide_registers() else LANES


@cache
def _has_wide_registers() -> bool:
    from llvmlite.binding import get_host_cpu_features

    try:
        return bool(get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell on every system
        return False


def _aligned(size: int) -> Floats:
    raw = np.empty(size + _CACHE_LINE // 8)
    skip = -raw.ctypes.data % _CACHE_LINE // 8
    return raw[skip : skip + size]
