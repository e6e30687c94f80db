"""Tangent or adjoint vectors, cut into blocks that threads carry through the kernel."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from math import ceil

import numpy as np

from fsmcli import machine
from fsmcli.activity import Activity
from fsmcli.hints import Floats
from fsmcli.solvers.fixed import kernel
from fsmcli.solvers.fixed.kernel import Sparse, StepPlan

# The vectors in a block: enough to hide the index arithmetic, and few enough to stay in the registers of AVX2.
_LANES = 32
# The registers of AVX-512 hold twice as many.
_WIDE_LANES = 64
# Fewer columns than this run faster one by one than padded to a block.
_FEW_COLUMNS = 5
# A system with more rows than this is worth threads, and gets wide blocks only if each thread has this many.
_FEW_ROWS = 100
_WIDE_BLOCKS_PER_THREAD = 2
# Below this many multiplications, starting threads costs more than it saves.
_THREADED_WORK = 2e6
_CACHE_LINE_BYTES = 64


class Blocks:
    """A matrix (rows, columns) of vectors, held as (blocks, rows, lanes) and padded with columns of zeros."""

    def __init__(self, rows: int, columns: int, activity: Activity, values: Floats | None = None) -> None:
        """`activity` advances by one for each entry of a plan that all the blocks go through."""
        self._activity = activity
        self._columns = columns
        self._lanes = _lane_count(rows, columns)
        self._width = (0,) * self._lanes
        self._blocks = np.zeros((ceil(columns / self._lanes), rows, self._lanes))
        if values is not None:
            for block, first in zip(self._blocks, range(0, columns, self._lanes), strict=True):
                part = values[:, first : first + self._lanes]
                block[:, : part.shape[1]] = part

    @property
    def padded_columns(self) -> int:
        return len(self._blocks) * self._lanes

    def matrix(self) -> Floats:
        return self._blocks.transpose(1, 0, 2).reshape(-1, self.padded_columns)[:, : self._columns]

    def forward(self, plan: StepPlan, jacobians: Sparse, observation: Sparse, row_count: int, squares: bool) -> Floats:
        """Advance the vectors as tangents, and return what is read on the way, (row_count, columns)."""
        readings = np.empty((row_count, self.padded_columns))

        def carry(work: Floats, column: int) -> None:
            kernel.forward(self._width, work, plan, jacobians, observation, readings, column, squares)

        self._carry_blocks(plan, jacobians, carry)
        return readings[:, : self._columns]

    def backward(self, plan: StepPlan, jacobians: Sparse, observation: Sparse, weights: Floats) -> None:
        """Take the vectors back as adjoints, adding the weights (readings, columns) on the way."""
        if self.padded_columns > self._columns:
            weights = np.pad(weights, ((0, 0), (0, self.padded_columns - self._columns)))
        weights = np.require(weights, float, ("C", "W"))

        def carry(work: Floats, column: int) -> None:
            kernel.backward(self._width, work, plan, jacobians, observation, weights, column)

        self._carry_blocks(plan, jacobians, carry)

    def _carry_blocks(self, plan: StepPlan, jacobians: Sparse, carry: Callable[[Floats, int], None]) -> None:
        """Call `carry` with the work array and the first column of each block, in threads if that pays."""
        block_size = self._blocks[0].size
        pending = iter(range(len(self._blocks)))

        def carry_pending() -> None:
            work = _aligned_array((len(plan.beta) + 2) * block_size)
            for index in pending:
                block = self._blocks[index].reshape(-1)
                work[:block_size] = block
                carry(work, index * self._lanes)
                block[:] = work[:block_size]
                self._activity.advance(len(plan.kind) / len(self._blocks))

        thread_count = 1
        if plan.jacobian_index.size * len(jacobians.indices) * self.padded_columns > _THREADED_WORK:
            thread_count = min(machine.threads(), len(self._blocks))
        if thread_count == 1:
            carry_pending()
            return
        with ThreadPoolExecutor(thread_count) as pool:
            try:
                tasks = [pool.submit(carry_pending) for _ in range(thread_count)]
                for task in tasks:
                    task.result()
            finally:
                list(pending)  # After Ctrl-C, this leaves the threads nothing more to do.


def _lane_count(rows: int, columns: int) -> int:
    """The number of vectors in a block."""
    if columns < _FEW_COLUMNS:
        return 1
    if columns <= _LANES:
        return _LANES
    if rows > _FEW_ROWS and columns < _WIDE_BLOCKS_PER_THREAD * _WIDE_LANES * machine.threads():
        return _LANES
    return _WIDE_LANES if _has_avx512() else _LANES


@cache
def _has_avx512() -> bool:
    from llvmlite.binding import get_host_cpu_features

    try:
        return bool(get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell on every system.
        return False


def _aligned_array(size: int) -> Floats:
    """An uninitialised array that starts on a cache line."""
    padded = np.empty(size + _CACHE_LINE_BYTES // 8)
    skipped = -padded.ctypes.data % _CACHE_LINE_BYTES // 8
    return padded[skipped : skipped + size]
