"""The hot loop: a block of tangent or adjoint vectors through sparse Runge–Kutta stages.

A block holds its vectors side by side, so each non-zero of a Jacobian is one SIMD multiply-add. The kernel
knows no model: it is compiled once for each width of block, and cached.

A stage has the Shu–Osher form Y[i+1] = Σ alpha[i, j] Y[j] + beta[i] h J Y[i]. The adjoint of a step has the same
form, with Jᵀ and the coefficients reversed.

The flat array `work` holds stages + 2 slots of (rows, lanes) values. Slot 0 has the current vectors, the next slots
have the stages, and the last slot has the result of a side step.
"""

from typing import NamedTuple

import numpy as np

from fsmcli.hints import Floats, Indices, Ints
from fsmcli.solvers.fixed.kernel_cache import compiled
from fsmcli.solvers.fixed.mesh import ADVANCE, SIDE_STEP
from fsmcli.solvers.lanes import add_product, item, load, store, zeros

Width = tuple[int, ...]
"""Any tuple with one entry for each lane. Its length is part of its type, and so a constant for the compiler."""

# The rows that one stage computes before the next stage takes its turn.
_TILE_ROWS = 64
# The mask with all bits set, for a slot that holds every row and so does not wrap around.
_NO_WRAP = -1


class Sparse(NamedTuple):
    """CSR matrices that share one pattern. `data` is (matrices, non-zeros)."""

    indptr: Indices
    indices: Indices
    data: Floats


class StepPlan(NamedTuple):
    """Consecutive entries of a mesh, with the coefficients of the scheme that takes them."""

    alpha: Floats
    beta: Floats
    kind: Ints
    step: Floats
    jacobian_index: Ints
    """The Jacobian that each stage uses, (entries, stages)."""
    offsets: Ints
    """Entry i reads the rows of the observation operator from offsets[i] to offsets[i + 1]."""
    bandwidth: int
    """How far from the diagonal the Jacobians reach."""


@compiled
def _step(
    width: Width, work: Floats, plan: StepPlan, entry: int, jacobians: Sparse, start_slot: int, end_slot: int
) -> None:
    """Take one step from `start_slot` to `end_slot`, which may be the same slot.

    The stages move through the rows together as a wavefront (time skewing), each one bandwidth behind the stage
    before it. So an inner stage needs only a short ring buffer of rows, which stays in the cache however large the
    grid is. The length of the ring is a power of two, and `row & mask` is the place of a row in it.
    """
    lanes = len(width)
    stages = len(plan.beta)
    indptr = jacobians.indptr
    indices = jacobians.indices
    rows = len(indptr) - 1
    slot_size = rows * lanes

    ring_rows = 1
    while ring_rows < stages * plan.bandwidth + _TILE_ROWS:
        ring_rows *= 2
    if ring_rows < rows and stages > 1:
        tile_rows = _TILE_ROWS
        lag = plan.bandwidth
        ring_mask = ring_rows - 1
    else:  # A ring would save nothing, so each stage does all its rows at once.
        tile_rows = rows
        lag = rows
        ring_mask = _NO_WRAP

    # Where the input Y[j] of each stage lies in `work`, and last the result.
    value_offsets = np.empty(stages + 1, np.int64)
    value_masks = np.empty(stages + 1, np.int64)
    for j in range(1, stages + 1):
        value_offsets[j] = j * slot_size
        value_masks[j] = ring_mask
    value_offsets[0] = start_slot * slot_size
    value_masks[0] = _NO_WRAP
    if stages > 1:
        value_offsets[stages] = end_slot * slot_size
        value_masks[stages] = _NO_WRAP

    # The terms alpha[stage, j] Y[j] of the current stage that are not 0.
    term_offsets = np.empty(stages, np.int64)
    term_masks = np.empty(stages, np.int64)
    term_weights = np.empty(stages)
    for front in range(0, rows + (stages - 1) * lag, tile_rows):
        for stage in range(stages):
            terms = 0
            for j in range(stage + 1):
                if plan.alpha[stage, j] != 0:
                    term_offsets[terms] = value_offsets[j]
                    term_masks[terms] = value_masks[j]
                    term_weights[terms] = plan.alpha[stage, j]
                    terms += 1
            source = value_offsets[stage]
            source_mask = value_masks[stage]
            target = value_offsets[stage + 1]
            target_mask = value_masks[stage + 1]
            data = jacobians.data[plan.jacobian_index[entry, stage]]
            factor = plan.beta[stage] * plan.step[entry]
            # A stage without a rate sees every row of the Jacobian as empty, which needs no branch in the loop.
            to_next_row = 1 if factor != 0 else 0
            first_row = front - stage * lag
            for row in range(max(first_row, 0), min(first_row + tile_rows, rows)):
                product = zeros(width)
                for k in range(np.int64(item(indptr, row)), np.int64(item(indptr, row + to_next_row))):
                    vector = load(width, work, source + (np.int64(item(indices, k)) & source_mask) * lanes)
                    product = add_product(product, item(data, k), vector)
                total = add_product(zeros(width), factor, product)
                for j in range(terms):
                    vector = load(width, work, item(term_offsets, j) + (row & item(term_masks, j)) * lanes)
                    total = add_product(total, item(term_weights, j), vector)
                store(work, target + (row & target_mask) * lanes, total)

    if stages == 1:  # The only stage must not overwrite the vectors that it multiplies, so it wrote to slot 1.
        for offset in range(0, slot_size, lanes):
            store(work, end_slot * slot_size + offset, load(width, work, slot_size + offset))


@compiled
def forward(
    width: Width,
    work: Floats,
    plan: StepPlan,
    jacobians: Sparse,
    observation: Sparse,
    readings: Floats,
    column: int,
    squares: bool,
) -> None:
    """Carry the tangents in slot 0 through the plan.

    What is read, or each time's sum of squares of it, goes to the columns of `readings` from `column` on.
    """
    lanes = len(width)
    side_slot = len(plan.beta) + 1
    slot_size = (len(jacobians.indptr) - 1) * lanes
    stride = readings.shape[1]
    data = observation.data[0]
    times_read = 0
    for entry in range(len(plan.kind)):
        kind = plan.kind[entry]
        slot = side_slot if kind == SIDE_STEP else 0
        if kind in (ADVANCE, SIDE_STEP):
            # For a literal 0, numba would compile `_step` a second time.
            _step(width, work, plan, entry, jacobians, np.int64(0), slot)  # type: ignore[arg-type]
        if kind == ADVANCE:
            continue
        sum_of_squares = zeros(width)
        for row in range(plan.offsets[entry], plan.offsets[entry + 1]):
            value = zeros(width)
            for k in range(np.int64(item(observation.indptr, row)), np.int64(item(observation.indptr, row + 1))):
                vector = load(width, work, slot * slot_size + np.int64(item(observation.indices, k)) * lanes)
                value = add_product(value, item(data, k), vector)
            if squares:
                sum_of_squares = add_product(sum_of_squares, value, value)
            else:
                store(readings, row * stride + column, value)
        if squares:
            store(readings, times_read * stride + column, sum_of_squares)
        times_read += 1


@compiled
def backward(
    width: Width, work: Floats, plan: StepPlan, jacobians: Sparse, observation: Sparse, weights: Floats, column: int
) -> None:
    """The transpose of `forward`, given the transposed Jacobians and the adjoint coefficients of the scheme."""
    lanes = len(width)
    side_slot = len(plan.beta) + 1
    slot_size = (len(jacobians.indptr) - 1) * lanes
    stride = weights.shape[1]
    data = observation.data[0]
    for entry in range(len(plan.kind) - 1, -1, -1):
        kind = plan.kind[entry]
        slot = side_slot if kind == SIDE_STEP else 0
        if kind == SIDE_STEP:
            for offset in range(0, slot_size, lanes):
                store(work, slot * slot_size + offset, zeros(width))
        for row in range(plan.offsets[entry], plan.offsets[entry + 1]):
            weight = load(width, weights, row * stride + column)
            for k in range(np.int64(item(observation.indptr, row)), np.int64(item(observation.indptr, row + 1))):
                place = slot * slot_size + np.int64(item(observation.indices, k)) * lanes
                store(work, place, add_product(load(width, work, place), item(data, k), weight))
        if kind in (ADVANCE, SIDE_STEP):
            _step(width, work, plan, entry, jacobians, slot, slot)
        if kind == SIDE_STEP:
            for offset in range(0, slot_size, lanes):
                from_side = load(width, work, slot * slot_size + offset)
                store(work, offset, add_product(load(width, work, offset), 1.0, from_side))
