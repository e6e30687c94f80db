"""The C structures through which Python and the kernel talk.

Sizes: n values in the state, q unknown parameters, k tangents. A *block* has a row for each value of the state. Its
column 0 is the state, and the others are the tangents. A row is padded with zeros to a whole number of SIMD vectors.
"""

import ctypes
import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Annotated, Any, TypeVar

import numpy as np

from fsmcli.hints import Floats, Ints

LANES = 4
"""The doubles in a SIMD vector."""
MAX_ORDER = 9
HISTORY = MAX_ORDER + 3
"""The backward differences that are kept: those of the polynomial, and two that estimate errors."""
STAGES = 5
"""Of the Runge–Kutta method that crosses short intervals."""

Vectors = Annotated[Floats, "vectors"]
"""Doubles that the kernel indexes a SIMD vector at a time. They must come from `aligned`."""

_ALIGNMENT = 64
_Structure = TypeVar("_Structure", bound="Structure")


class Status(IntEnum):
    """Why the kernel has returned."""

    DONE = 0
    PAUSED = 1
    """It has used its budget of steps, and goes on when it is called again. This lets Python see a Ctrl-C."""
    FAILED = 2


def aligned(*shape: int) -> Floats:
    """Zeros that start at a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + _ALIGNMENT // 8)
    first = -memory.ctypes.data % _ALIGNMENT // 8
    return memory[first : first + size].reshape(shape)


class Structure(ctypes.Structure):
    """Numbers and pointers. The kernel indexes a pointer like a flat array, without any check."""

    def point(self, **arrays: Any) -> None:
        """Point some fields at C-contiguous arrays, which are kept alive."""
        vars(self).setdefault("arrays", {}).update(arrays)
        for name, array in arrays.items():
            assert array.flags.c_contiguous
            assert array.dtype == (np.int64 if self.__annotations__[name] is Ints else float)
            setattr(self, name, array.ctypes.data)

    def lend(self, name: str, array: Floats) -> None:
        """Point a field at a C-contiguous array that the caller keeps alive for as long as the kernel runs."""
        setattr(self, name, array.ctypes.data)

    def share_out(self, names: Sequence[str], array: Any) -> None:
        """Point each of some fields at one row of an array."""
        self.point(**{names[0]: array})
        first_address = getattr(self, names[0])
        for row, name in enumerate(names):
            setattr(self, name, first_address + row * array.strides[0])


def _with_fields(structure: type[_Structure]) -> type[_Structure]:
    """Make a field of 8 bytes for each annotation."""
    kinds = structure.__annotations__
    numbers: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double}
    structure._fields_ = [(name, numbers.get(kind, ctypes.c_void_p)) for name, kind in kinds.items()]
    return structure


@_with_fields
class Run(Structure):
    """One run of M x' = f(forcing, x, parameters) with its tangents: the task, the results, and the solver's memory."""

    # The equations. A function is the address of code with the arguments (forcing, state, constants, results).
    size: int
    unknown_count: int
    forcing_count: int
    constants_function: int
    """Computes the constants from the parameters, which it takes as its third argument."""
    rates_function: int
    jacobian_function: int
    """Its results are f, the non-zeros of J = ∂f/∂(x, unknown parameters) by rows, and the denominators of f."""
    denominator_count: int
    row_starts: Ints
    parameter_starts: Ints
    """In each row of J, the first non-zero that belongs to a parameter."""
    columns: Ints
    mirrors: Ints
    """For the non-zero (i, j), the non-zero (j, i), or −1."""
    is_algebraic: Ints
    """For each row, 1 if M is 0 there."""
    algebraic_count: int
    elimination_order: Ints
    """The rows, in an order that keeps the LU factors sparse. The algebraic ones are last."""
    unknown_indices: Ints

    # The accuracy and the limits.
    rtol: float
    atol: float
    """The user's absolute tolerance, or 0 for those that `kernel/tolerances.py` finds."""
    first_decay_depths: Floats
    is_read_relatively: Ints
    longest_step: float
    step_limit: int
    """The most steps of the whole run."""
    budget: int
    """The steps that are left until the next pause."""

    # The task.
    width: int
    """The SIMD vectors in a row of a block."""
    parameters: Floats
    start: Vectors
    """The first block, and q more rows with the seeds of the unknown parameters."""
    intervals: Floats
    """One row for each interval on which f is smooth. See `intervals.py`."""
    time_count: int
    times: Floats
    forcings: Floats
    """The forcing at each of the times."""
    results: Vectors
    """A block for each of the times."""
    logs_steps: int
    step_log: Floats
    """If steps are logged, the time and the state after each, until the next pause."""
    logged_steps: int

    # How far the run has come.
    is_under_way: int
    steps: int
    steps_since_output: int
    steps_in_no_time: int
    next_time: int
    interval: int
    origin: float
    """The start of the interval. Time is counted from it, so that the first steps can be very short."""
    length: float
    elapsed: float

    # The multistep method.
    family: int
    order: int
    step: float
    steps_to_wait: int
    """The steps until the order and the step may change again."""
    was_rejected: int
    """Whether a step has been rejected since they were last chosen."""
    history: Vectors
    """For each vector of a block, its HISTORY backward differences."""
    scratch: Floats
    """Room for the weights of one operation on the history."""
    difference_norms: Floats

    # The Runge–Kutta method.
    uses_runge_kutta: int
    runge_kutta_step: float
    slopes: Vectors
    """For each vector of a block, its STAGES stages."""

    # One implicit step.
    predicted: Vectors
    base: Vectors
    corrected: Vectors
    right_side: Vectors
    forcing: Floats
    state: Floats
    constants: Floats
    rates: Floats
    """The results of `jacobian_function`."""
    unperturbed_state: Floats
    seed_spans: Ints
    """For each unknown parameter, the first vector of its seeds that is not 0, and the one after the last."""

    # The LU factors of the Newton matrix. See `kernel/sparse_lu.py`.
    factored_for: float
    """The coefficient c of the matrix that was last factorised."""
    has_pivots: int
    pivot_columns: Ints
    pivot_steps: Ints
    lower_starts: Ints
    upper_starts: Ints
    factor_columns: Ints
    factor_values: Floats
    inverse_pivots: Floats
    dense_row: Floats
    in_dense_row: Ints

    # The signs at the last step. See `kernel/branches.py`.
    last_denominators: Floats
    denominator_peaks: Floats
    last_determinant_sign: int

    # The tolerances. See `kernel/tolerances.py`.
    state_scales: Floats
    first_readings: Floats
    decay_depths: Floats
    """The fraction of its peak down to which each state's floor follows it."""
    has_sunk: Ints
    floors_were_too_high: int
    column_scales: Vectors
    first_column_scales: Vectors
    peaks: Vectors
    round_off: Vectors
    round_off_sample: Vectors
    measured_step: float
    calm_scales: Vectors
    """The scale of each value when round-off was last measured far from any pole."""
    floors: Vectors
    repeats: int
    random: int


@_with_fields
class Predictions(Structure):
    """The readings of several conditions at one control, and their Jacobian.

    A *solve* is one integration. It serves the conditions that differ only in what the observables use, and carries
    the tangents of only the controls that can change it. A *slot* is one time of one condition.
    """

    has_tangents: int
    jacobian_width: int
    next_solve: int
    end_solve: int
    solve_stride: int
    """Threads share the solves by taking every so many."""

    # For each solve. A list of starts has one more entry, at which the last one ends.
    condition_starts: Ints
    interval_starts: Ints
    intervals: Floats
    time_starts: Ints
    times: Floats
    forcings: Floats
    column_starts: Ints
    carried_columns: Ints
    """For each tangent, its column of `jacobian`."""
    steps: Ints
    block_starts: Ints
    blocks: Vectors
    """Its results at each of its times."""
    is_stale: Ints
    """If not, its blocks are still right, and it is only read again."""

    # For each condition.
    parameter_count: int
    parameters: Floats
    states: Floats
    seed_starts: Ints
    """For each of the n + q rows of its seeds, the first non-zero."""
    seeds: Floats
    seed_columns: Ints
    """For each non-zero, its column of `jacobian`."""
    seed_lanes: Ints
    """And its column in the block of the solve, or 0 if that is not carried."""
    slot_starts: Ints

    # For each slot.
    slot_times: Ints
    """Its index among the times of its solve."""
    observed: Floats
    """h."""
    reading_starts: Ints

    observation_function: int
    """(forcing, state, parameters) → h, and then the non-zeros of ∂h/∂(x, unknown parameters)."""
    observation_size: int
    row_starts: Ints
    columns: Ints
    observation: Floats
    """Room for its results."""

    # For each reading.
    reading_entries: Ints
    """Its entry of h."""
    reading_rows: Ints
    """Its row of `values` and `jacobian`."""
    values: Floats
    jacobian: Floats
    """It must be filled with zeros."""
