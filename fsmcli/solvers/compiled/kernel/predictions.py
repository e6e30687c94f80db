"""The runs of an experiment in one call, from their starts to the readings and their Jacobian."""

import math

from fsmcli.solvers.compiled.intervals import FIRST_FORCING
from fsmcli.solvers.compiled.kernel.primitives import as_numbers, call, filled, kernel, starting_at
from fsmcli.solvers.compiled.kernel.run import integrate
from fsmcli.solvers.compiled.layout import LANES, Predictions, Run, Status


@kernel
def predict_all(run: Run, predictions: Predictions) -> Status:
    """Go on from `next_solve`."""
    while predictions.next_solve < predictions.end_solve:
        solve = predictions.next_solve
        if not run.is_under_way:
            _set_start(run, predictions)
            _set_times(run, predictions)
        if predictions.is_stale[solve]:
            status = integrate(run)
            predictions.steps[solve] = run.steps
            if status != Status.DONE:
                return status
        for condition in range(predictions.condition_starts[solve], predictions.condition_starts[solve + 1]):
            for slot in range(predictions.slot_starts[condition], predictions.slot_starts[condition + 1]):
                if not _read(run, predictions, condition, slot):
                    return Status.FAILED
        predictions.next_solve += predictions.solve_stride
    return Status.DONE


@kernel
def _carried_count(predictions: Predictions) -> int:
    """The tangents of the solve that is under way."""
    if not predictions.has_tangents:
        return 0
    solve = predictions.next_solve
    return int(predictions.column_starts[solve + 1] - predictions.column_starts[solve])


@kernel
def _set_start(run: Run, predictions: Predictions) -> None:
    """A solve starts as the first of its conditions does."""
    condition = predictions.condition_starts[predictions.next_solve]
    run.parameters = starting_at(predictions.parameters, condition * predictions.parameter_count)
    run.width = 1 + _carried_count(predictions) // LANES
    rows = run.size + run.unknown_count
    for vector in range(rows * run.width):
        run.start[vector] = filled(0.0)
    start = as_numbers(run.start)
    row_length = run.width * LANES
    for row in range(run.size):
        start[row * row_length] = predictions.states[condition * run.size + row]
    if not predictions.has_tangents:
        return
    seed_starts = starting_at(predictions.seed_starts, condition * rows)
    for row in range(rows):
        for seed in range(seed_starts[row], seed_starts[row + 1]):
            if predictions.seed_lanes[seed]:
                start[row * row_length + predictions.seed_lanes[seed]] = predictions.seeds[seed]


@kernel
def _set_times(run: Run, predictions: Predictions) -> None:
    solve = predictions.next_solve
    row_length = FIRST_FORCING + 2 * run.forcing_count
    run.intervals = starting_at(predictions.intervals, predictions.interval_starts[solve] * row_length)
    first_time = predictions.time_starts[solve]
    run.time_count = predictions.time_starts[solve + 1] - first_time
    run.results = starting_at(predictions.blocks, predictions.block_starts[solve])
    run.times = starting_at(predictions.times, first_time)
    run.forcings = starting_at(predictions.forcings, first_time * run.forcing_count)


@kernel
def _read(run: Run, predictions: Predictions, condition: int, slot: int) -> bool:
    """Make the readings of one slot of the solve that has just ended. Return False if one is not finite."""
    time = predictions.slot_times[slot]
    block = as_numbers(starting_at(run.results, time * run.size * run.width))
    for row in range(run.size):
        run.state[row] = block[row * run.width * LANES]
    observation = predictions.observation
    forcing = starting_at(run.forcings, time * run.forcing_count)
    parameters = starting_at(predictions.parameters, condition * predictions.parameter_count)
    call(predictions.observation_function, forcing, run.state, parameters, observation)

    count = predictions.observation_size
    for entry in range(count):
        predictions.observed[slot * count + entry] = observation[entry]
    total = 0.0
    for reading in range(predictions.reading_starts[slot], predictions.reading_starts[slot + 1]):
        value = observation[predictions.reading_entries[reading]]
        predictions.values[predictions.reading_rows[reading]] = value
        total += value
        if predictions.has_tangents:
            total += _differentiate(run, predictions, condition, time, reading)
    return math.isfinite(total)


@kernel
def _differentiate(run: Run, predictions: Predictions, condition: int, time: int, reading: int) -> float:
    """Fill a reading's row of the Jacobian with ∂h/∂x ∂x/∂c + ∂h/∂θ ∂θ/∂c, and return the sum of the terms."""
    block = as_numbers(starting_at(run.results, time * run.size * run.width))
    target = starting_at(predictions.jacobian, predictions.reading_rows[reading] * predictions.jacobian_width)
    carried = starting_at(predictions.carried_columns, predictions.column_starts[predictions.next_solve])
    carried_count = _carried_count(predictions)
    seed_starts = starting_at(predictions.seed_starts, condition * (run.size + run.unknown_count))
    entry = predictions.reading_entries[reading]
    total = 0.0
    for term in range(predictions.row_starts[entry], predictions.row_starts[entry + 1]):
        column = predictions.columns[term]
        slope = predictions.observation[predictions.observation_size + term]
        if column < run.size:
            for tangent in range(carried_count):
                change = slope * block[column * run.width * LANES + 1 + tangent]
                target[carried[tangent]] += change
                total += change
        else:
            for seed in range(seed_starts[column], seed_starts[column + 1]):
                change = slope * predictions.seeds[seed]
                target[predictions.seed_columns[seed]] += change
                total += change
    return total
