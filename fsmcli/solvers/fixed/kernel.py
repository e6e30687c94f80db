"""The hot loop: a block of tangent or adjoint vectors through sparse Runge–Kutta stages.

A block holds its vectors side by side, so each non-zero of a Jacobian is one SIMD multiply-add. The kernel
knows no model: it is compiled once for each width of block, and cached.

`work` holds stages + 2 slots of (rows, width) values: the current vectors, the stages, and a side step's end.
A stage is Y[i+1] = Σ alpha[i, j] Y[j] + beta[i] h J Y[i]. The adjoint of a step has the same form, with Jᵀ
and the coefficients reversed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba import njit

from fsmcli.hints import Floats, Indices, Ints
from fsmcli.solvers.fixed.lanes import add_product, item, load, store, zeros
from fsmcli.solvers.fixed.mesh import ADVANCE, SIDE

Width = tuple[int, ...]
"""Any tuple with one entry per lane."""

# Rows that one stage does before the next takes its turn.
_TILE = 64

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Sparse(NamedTuple):
    """CSR matrices with one pattern; `data` is (matrices, non-zeros)."""

    indptr: Indices
    indices: Indices
    data: Floats


class Program(NamedTuple):
    """Consecutive entries of a mesh."""

    alpha: Floats
    beta: Floats
    kind: Ints
    step: Floats
    matrix: Ints
    """(entries, stages): which Jacobian each stage uses."""
    offsets: Ints
    """Entry i reads the rows from offsets[i] to offsets[i + 1]."""
    bandwidth: int
    """How far from the diagonal the Jacobians reach."""


def _compiled(function: _Function) -> _Function:
    """numba caches beside the source, or else in the user's cache folder; with neither writable, nowhere."""
    try:
        compiled: _Function = njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:
        compiled = njit(nogil=True, error_model="numpy")(function)
    return compiled


@_compiled
def _step(width: Width, work: Floats, program: Program, entry: int, jacobian: Sparse, base: int, end: int) -> None:
    """One step from slot `base` to slot `end`, which may be the same.

    The stages move through the rows together, each one bandwidth behind the last. So the inner ones need only
    a short ring of rows, which stays in the cache however large the grid is.
    """
    lanes, stages, rows = len(width), len(program.beta), len(jacobian.indptr) - 1
    size, indptr, indices, lag = rows * lanes, jacobian.indptr, jacobian.indices, program.bandwidth
    ring = 1
    while ring < stages * lag + _TILE:
        ring *= 2
    tile, lag, inner = (_TILE, lag, ring - 1) if ring < rows and stages > 1 else (rows, rows, -1)
    slots, masks, weights = np.empty(stages, np.int64), np.empty(stages, np.int64), np.empty(stages)
    for front in range(0, rows + (stages - 1) * lag, tile):
        for stage in range(stages):
            terms = 0
            for j in range(stage + 1):
                if program.alpha[stage, j] != 0:
                    slots[terms], masks[terms] = (j * size, inner) if j else (base * size, -1)
                    weights[terms] = program.alpha[stage, j]
                    terms += 1
            source, source_mask = (stage * size, inner) if stage else (base * size, -1)
            target, target_mask = (end * size, -1) if 0 < stage == stages - 1 else ((stage + 1) * size, inner)
            data, factor = (jacobian.data[program.matrix[entry, stage]], program.beta[stage] * program.step[entry])
            for row in range(max(front - stage * lag, 0), min(front - stage * lag + tile, rows)):
                product = zeros(width)
                for k in range(np.int64(item(indptr, row)), np.int64(item(indptr, row + (factor != 0)))):
                    vector = load(width, work, source + (np.int64(item(indices, k)) & source_mask) * lanes)
                    product = add_product(product, item(data, k), vector)
                total = add_product(zeros(width), factor, product)
                for j in range(terms):
                    vector = load(width, work, item(slots, j) + (row & item(masks, j)) * lanes)
                    total = add_product(total, item(weights, j), vector)
                store(work, target + (row & target_mask) * lanes, total)
    if stages == 1:  # the only stage cannot overwrite the vectors that it multiplies
        for offset in range(0, size, lanes):
            store(work, end * size + offset, load(width, work, size + offset))


@_compiled
def forward(
    width: Width,
    work: Floats,
    program: Program,
    jacobian: Sparse,
    reader: Sparse,
    out: Floats,
    column: int,
    squares: bool,
) -> None:
    """Carry slot 0 through the program. Readings, or their sums of squares, go to `out` from `column` on."""
    lanes, side, stride = len(width), len(program.beta) + 1, out.shape[1]
    size, data, reads = (len(jacobian.indptr) - 1) * lanes, reader.data[0], 0
    for entry in range(len(program.kind)):
        kind = program.kind[entry]
        slot = side if kind == SIDE else 0
        if kind in (ADVANCE, SIDE):
            _step(width, work, program, entry, jacobian, slot - slot, slot)  # not a literal 0, which compiles again
        if kind == ADVANCE:
            continue
        sums = zeros(width)
        for row in range(program.offsets[entry], program.offsets[entry + 1]):
            value = zeros(width)
            for k in range(np.int64(item(reader.indptr, row)), np.int64(item(reader.indptr, row + 1))):
                vector = load(width, work, slot * size + np.int64(item(reader.indices, k)) * lanes)
                value = add_product(value, item(data, k), vector)
            if squares:
                sums = add_product(sums, value, value)
            else:
                store(out, row * stride + column, value)
        if squares:
            store(out, reads * stride + column, sums)
        reads += 1


@_compiled
def backward(
    width: Width, work: Floats, program: Program, jacobian: Sparse, reader: Sparse, weights: Floats, column: int
) -> None:
    """The transpose of `forward`, given the transposed Jacobians and the reversed scheme."""
    lanes, side, stride = len(width), len(program.beta) + 1, weights.shape[1]
    size, data = (len(jacobian.indptr) - 1) * lanes, reader.data[0]
    for entry in range(len(program.kind) - 1, -1, -1):
        kind = program.kind[entry]
        slot = side if kind == SIDE else 0
        if kind == SIDE:
            for offset in range(0, size, lanes):
                store(work, slot * size + offset, zeros(width))
        for row in range(program.offsets[entry], program.offsets[entry + 1]):
            weight = load(width, weights, row * stride + column)
            for k in range(np.int64(item(reader.indptr, row)), np.int64(item(reader.indptr, row + 1))):
                node = slot * size + np.int64(item(reader.indices, k)) * lanes
                store(work, node, add_product(load(width, work, node), item(data, k), weight))
        if kind in (ADVANCE, SIDE):
            _step(width, work, program, entry, jacobian, slot, slot)
        if kind == SIDE:
            for offset in range(0, size, lanes):
                store(
                    work, offset, add_product(load(width, work, offset), 1.0, load(width, work, slot * size + offset))
                )
