"""The memory of the kernel for blocks of one width, and the loop that calls it."""

import ctypes
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fsmcli.activity import gauged_by
from fsmcli.hints import Bools, Floats
from fsmcli.model.system import Start
from fsmcli.solvers.compiled.equations import CompiledEquations
from fsmcli.solvers.compiled.layout import HISTORY, LANES, STAGES, Run, Status, aligned
from fsmcli.solvers.compiled.machine_code import load_kernel
from fsmcli.solvers.segments import longest_step

NO_STEP_LIMIT = 2**62

# The kernel returns to Python, which then sees a Ctrl-C, after about so many updates of a value: 20 ms or so.
_WORK_BETWEEN_PAUSES = 4_000_000
_STEP_OVERHEAD = 30
_LOGGED_STEPS = 256
_SMALL_VALUES_DEPTH = 1e-12

# The fields of `Run` that point at a block, at a number for each row, and at an index for each row and one more.
_BLOCKS = (
    "predicted",
    "base",
    "corrected",
    "right_side",
    "peaks",
    "round_off",
    "round_off_sample",
    "floors",
    "calm_scales",
)
_NUMBERS_BY_ROW = (
    "state",
    "unperturbed_state",
    "inverse_pivots",
    "dense_row",
    "state_scales",
    "first_readings",
    "decay_depths",
)
_INDICES_BY_ROW = ("pivot_columns", "pivot_steps", "lower_starts", "upper_starts", "in_dense_row", "has_sunk")


@dataclass(frozen=True)
class Tolerances:
    """The accuracy that is asked of a run. `kernel/tolerances.py` says how it is applied."""

    rtol: float
    atol: float | None
    small_values_count: Bools
    """The states that are read where relative error matters, as under a logarithm. Any other state may drive them."""
    may_regrow: Bools
    """The states that can amplify themselves, as a population does. Their errors matter however small they become."""

    def decay_depths(self) -> Floats:
        """For each state, the fraction of its peak down to which its absolute tolerance shrinks with it."""
        return np.where(self.may_regrow, 0.0, _SMALL_VALUES_DEPTH if self.small_values_count.any() else 1.0)


def width_for(columns: int) -> int:
    """The SIMD vectors that hold the state and so many tangents."""
    return 1 + columns // LANES


class Workspace:
    """A `Run` with all its memory. It serves one run at a time."""

    def __init__(self, equations: CompiledEquations, tolerances: Tolerances, width: int) -> None:
        self.kernel = load_kernel()
        self.run = run = Run()
        self.address = ctypes.addressof(run)
        self._equations = equations  # It owns the machine code.
        system = equations.system
        self._forcing = system.forcing
        equations.describe_to(run)
        run.rtol = tolerances.rtol
        run.atol = tolerances.atol or 0.0
        run.point(first_decay_depths=tolerances.decay_depths())
        run.point(is_read_relatively=tolerances.small_values_count.astype(np.int64))
        run.longest_step = np.inf if system.autonomous else longest_step(system.forcing)
        run.width = width

        size = run.size
        row_length = width * LANES
        self._budget = 1 + _WORK_BETWEEN_PAUSES // (size * row_length + equations.result_count + _STEP_OVERHEAD)
        self.start = aligned(size + run.unknown_count, row_length)
        self._history = aligned(size, width, HISTORY, LANES)
        run.share_out(_BLOCKS, aligned(len(_BLOCKS), size, row_length))
        run.point(start=self.start, history=self._history)
        run.share_out(("column_scales", "first_column_scales"), aligned(2, row_length))
        run.point(slopes=aligned(size, width, STAGES, LANES))
        run.share_out(_NUMBERS_BY_ROW, np.zeros((len(_NUMBERS_BY_ROW), size)))
        run.share_out(_INDICES_BY_ROW, np.zeros((len(_INDICES_BY_ROW), size + 1), np.int64))
        run.share_out(("last_denominators", "denominator_peaks"), np.zeros((2, run.denominator_count)))
        run.point(
            difference_norms=np.zeros(3),
            scratch=np.zeros(HISTORY**2),
            forcing=np.zeros(run.forcing_count),
            constants=np.zeros(equations.constant_count),
            rates=np.zeros(equations.result_count),
            seed_spans=np.zeros(2 * run.unknown_count, np.int64),
            factor_columns=np.empty(size**2, np.int64),
            factor_values=np.empty(size**2),
        )

    def set_task(self, start: Start, seeds: Floats, intervals: Floats, times: Floats, step_limit: int) -> Floats:
        """Prepare a run with the seeds (n + q, k). Return the blocks that it will fill, (times, n, 1 + k)."""
        run = self.run
        columns = 1 + seeds.shape[1]
        self.start[:] = 0
        self.start[: run.size, 0] = start.state
        self.start[:, 1:columns] = seeds
        results = aligned(len(times), run.size, run.width * LANES)
        times = np.ascontiguousarray(times, dtype=float)
        run.point(parameters=np.ascontiguousarray(start.parameters, dtype=float), intervals=intervals)
        run.point(times=times, results=results)
        if run.algebraic_count:
            run.point(forcings=self._forcing.read(times))
        run.time_count = len(times)
        run.step_limit = step_limit
        run.is_under_way = False
        return results[..., :columns]

    def integrate(self) -> bool:
        """Do the task. Return False if that fails."""
        return self.until_done(self.kernel.integrate, self.address)

    def until_pause(self, entry_point: Callable[..., int], *addresses: int) -> Status:
        """Call the kernel once."""
        self.run.budget = self._budget
        return Status(entry_point(*addresses))

    def until_done(self, entry_point: Callable[..., int], *addresses: int) -> bool:
        """Call the kernel, again after each pause. Return False if it fails."""
        status = self.until_pause(entry_point, *addresses)
        if status == Status.PAUSED:
            with gauged_by(self._fraction_done):
                while status == Status.PAUSED:
                    status = self.until_pause(entry_point, *addresses)
        return status == Status.DONE

    def walk(self) -> Iterator[tuple[Floats, Floats]]:
        """Do the task, and give the times and the states of its steps, in pieces. It ends early if the run fails."""
        run = self.run
        run.logs_steps = True
        run.point(step_log=(log := np.empty((_LOGGED_STEPS, 1 + run.size))))
        status: int = Status.PAUSED
        while status == Status.PAUSED:
            run.logged_steps = 0
            run.budget = _LOGGED_STEPS
            status = self.kernel.integrate(self.address)
            if run.logged_steps:
                yield log[: run.logged_steps, 0].copy(), log[: run.logged_steps, 1:].copy()

    @property
    def is_complete(self) -> bool:
        """Whether the run has given all its results."""
        return self.run.next_time == self.run.time_count

    def reached(self) -> tuple[float, Floats]:
        """The time and the state after the last step that succeeded."""
        return self.run.origin + self.run.elapsed, self._history[:, 0, 0, 0].copy()

    def _fraction_done(self) -> float:
        return self.run.next_time / self.run.time_count
