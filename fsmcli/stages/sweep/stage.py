"""The `sweep` stage: the grid of pairs of times, and the pairs to compare with its best."""

import copy
import shutil
import tempfile
from contextlib import suppress

import numpy as np

from fsmcli import machine
from fsmcli.batch.job import Batch, Job
from fsmcli.batch.local import run_in_threads
from fsmcli.batch.records import Record
from fsmcli.errors import FsmError, bad_input
from fsmcli.hints import Floats
from fsmcli.model.forcing import between_steps, span_times
from fsmcli.placement.pairs.fields import field_pair_seconds
from fsmcli.placement.pairs.grid import Grid, Pairs
from fsmcli.spec.schema.place import Place
from fsmcli.stages.context import Context
from fsmcli.stages.place.stage import choose_readings
from fsmcli.stages.sweep.pairs import Scan

# A default grid has at most this many times a side, and about this many values and seconds in all.
_DEFAULT_SIDE, _DEFAULT_VALUES, _DEFAULT_SECONDS = 301, 4e6, 4
_LEAST_SIDE = 5
# ∂c/∂z of more values than this, 4 GB, is stored as its norm.
_MOST_VALUES = 2**29
_MOST_HOURS = 24
# About what one value takes to go through the journal.
_SECONDS_TO_STORE = 2e-8


def plan_sweep(context: Context, batch: Batch) -> Job:
    from threadpoolctl import threadpool_limits

    scan = Scan(context)
    t1, t2 = (_axis(context, name, _default_side(scan)) for name in ("t1", "t2"))
    cells, entries = len(t1) * len(t2), 2 * scan.outputs * scan.size
    whole = scan.is_scalar and cells * entries <= _MOST_VALUES
    values_per_pair = 2 + entries if whole else 5
    _require_means(scan, cells / (batch.shard or (1, 1))[1], values_per_pair, batch)
    marked = {"rule": _rule_times(context), "chosen": _chosen_times(context)}
    times = np.unique(np.concatenate([t1, t2, *(pair for pair in marked.values() if pair is not None)]))
    # Threaded BLAS gains little on matrices of this size, loses much on a busy machine, and moves digits.
    with threadpool_limits(1, "blas"):
        pairs = scan.scalars(times, whole=whole) if scan.is_scalar else scan.fields(times)
        described = {name: _describe(pairs, times, pair) for name, pair in marked.items()}
    grid = Grid(pairs, np.searchsorted(times, t1), np.searchsorted(times, t2), values_per_pair)
    if scan.modes:
        context.warn(
            f"The sweep keeps the {scan.modes} smoothest modes of each field. Its ranks, norms and "
            f"variances are those of these modes alone, and there is no log det G. See sweep.modes."
        )
    plan = {
        "t1": t1,
        "t2": t2,
        "mirrored": grid.mirrored,
        "controls": context.view.controls.size,
        "outputs": scan.outputs,
        "labels": [list(context.view.controls.labels), context.output_labels()] if whole else None,
        "linearized_at": context.linearized_at,
        "modes": scan.modes,
        "window": list(window) if (window := context.spec.place and context.spec.place.window) else None,
        "marked": described,
    }
    worth_keeping = pairs.seconds_per_pair > _SECONDS_TO_STORE * values_per_pair
    return Job("sweep", plan, len(grid.tiles), grid, run_in_threads, worth_keeping)


def _default_side(scan: Scan) -> int:
    if scan.is_scalar:
        cells = _DEFAULT_VALUES / (2 * scan.outputs * scan.size)
    else:
        cells = 2 * _DEFAULT_SECONDS / field_pair_seconds(scan.outputs, scan.size)
    return int(np.clip(np.sqrt(cells), _LEAST_SIDE, _DEFAULT_SIDE))


def _axis(context: Context, name: str, side: int) -> Floats:
    """The times that the spec asks for; else every so many of the output times."""
    grid, span = context.times, getattr(context.spec.sweep, name, None)
    if span is None:
        return grid[:: -(-(len(grid) - 1) // (side - 1))]
    time = context.spec.time
    times = np.clip(span_times(span, reach_end=False), time.start, time.end)
    if not context.view.discrete:
        return times
    steps = (times - time.start) / time.step
    if (between := between_steps(time, times)).any():
        cause = f"{times[between][0]:g} lies between two steps of the map"
        raise bad_input(f"sweep.{name}", cause, f"Use a start on the time grid, and a multiple of {time.step:g}.")
    return np.asarray(grid[np.rint(steps).astype(int)])


def _require_means(scan: Scan, cells: float, values_per_pair: int, batch: Batch) -> None:
    """The values are held twice: while they are gathered, and in the result."""
    fix = "Take longer steps in sweep.t1 and sweep.t2, or divide the work with --shard."
    if (size := 16 * cells * values_per_pair) > (free := shutil.disk_usage(tempfile.gettempdir()).free):
        raise bad_input("sweep", f"it needs {size / 1e9:.3g} GB of disk, and {free / 1e9:.3g} GB are free", fix)
    hours = cells * field_pair_seconds(scan.outputs, scan.size) / 3600
    if hours > _MOST_HOURS * machine.cores() and not (scan.is_scalar or batch.scheduler):
        raise bad_input("sweep", f"it would take about {hours:,.0f} hours of one core", fix)


def _rule_times(context: Context) -> Floats | None:
    own = context.spec.place or Place()
    if own.choose != "times":  # its constraints are then on single readings
        return _two_times(context, Place(count=2, window=own.window))
    return _two_times(context, Place(count=2, window=own.window, exclude=own.exclude, min_spacing=own.min_spacing))


def _chosen_times(context: Context) -> Floats | None:
    own = context.spec.place
    if not own or own.choose != "times" or own.count not in (None, 2) or context.spec.data:
        return None
    return _two_times(context, own)


def _two_times(context: Context, options: Place) -> Floats | None:
    """The design that `options` give, if there is one and it is a pair. Its warnings belong to `place`."""
    other = copy.copy(context)
    other.spec, other.warnings = context.spec.model_copy(update={"place": options}), []
    with suppress(FsmError):
        times = choose_readings(other).time
        if "invariants" in vars(other):
            context.invariants = other.invariants
        return times[[0, -1]] if len(times) == 2 * len(context.view.outputs) else None
    return None


def _describe(pairs: Pairs, times: Floats, pair: Floats | None) -> Record | None:
    if pair is None:
        return None
    first, second = np.searchsorted(times, pair).reshape(2, 1)
    found = {name: values.item() for name, values in pairs(first, second).items() if values.ndim == 1}
    return {"times": pair.tolist(), **found}
