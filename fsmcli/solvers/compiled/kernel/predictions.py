"""All the runs of an experiment in one call, from the control to the readings and their Jacobian."""

from fsmcli.solvers.compiled.intervals import FIRST_FORCING
from fsmcli.solvers.compiled.kernel.primitives import (
    as_numbers,
    call,
    filled,
    is_finite,
    kernel,
    lane,
    starting_at,
    with_first_lane,
)
from fsmcli.solvers.compiled.kernel.run import integrate
from fsmcli.solvers.compiled.layout import Predictions, Run, Status


@kernel
def predict_all(run: Run, predictions: Predictions) -> Status:
    """Go on from `next_run`, which after a failure is the run that failed."""
    while predictions.next_run < predictions.run_count:
        if not run.is_under_way:
            _set_task(run, predictions)
        status = integrate(run)
        predictions.steps[predictions.next_run] = run.steps
        if status != Status.DONE:
            return status
        for time in range(run.time_count):
            if not _read(run, predictions, time):
                return Status.FAILED
        predictions.next_run += 1
    return Status.DONE


@kernel
def _set_task(run: Run, predictions: Predictions) -> None:
    index = predictions.next_run
    condition = starting_at(predictions.conditions, index * predictions.condition_size)
    call(predictions.start_function, condition, predictions.control, run.constants, run.parameters)
    start = as_numbers(run.start)
    for entry in range(predictions.start_count):
        start[predictions.start_positions[entry]] = run.parameters[predictions.parameter_count + entry]
    row_length = FIRST_FORCING + 2 * run.forcing_count
    run.intervals = starting_at(predictions.intervals, predictions.interval_starts[index] * row_length)
    first_time = predictions.time_starts[index]
    run.time_count = predictions.time_starts[index + 1] - first_time
    run.results = predictions.blocks
    run.times = starting_at(predictions.times, first_time)
    run.forcings = starting_at(predictions.forcings, first_time * run.forcing_count)


@kernel
def _read(run: Run, predictions: Predictions, time: int) -> bool:
    """Make the readings at one time of the run that has just ended. Return False if one is not finite."""
    size = run.size
    width = run.width
    block = starting_at(run.results, time * size * width)
    for row in range(size):
        run.state[row] = lane(block[row * width], 0)
    observation = predictions.observation
    forcing = starting_at(run.forcings, time * run.forcing_count)
    call(predictions.observation_function, forcing, run.state, run.parameters, observation)

    slot = predictions.time_starts[predictions.next_run] + time
    count = predictions.observation_size
    for entry in range(count):
        predictions.observed[slot * count + entry] = observation[entry]
    total = filled(0.0)
    for reading in range(predictions.reading_starts[slot], predictions.reading_starts[slot + 1]):
        entry = predictions.reading_entries[reading]
        target = starting_at(predictions.readings, predictions.reading_rows[reading] * width)
        for vector in range(width):
            target[vector] = filled(0.0)
        first_term = predictions.row_starts[entry]
        end_term = predictions.row_starts[entry + 1] if predictions.has_tangents else first_term
        for term in range(first_term, end_term):
            column = predictions.columns[term]
            tangents = starting_at(block if column < size else run.start, column * width)
            for vector in range(width):
                target[vector] += observation[count + term] * tangents[vector]
        target[0] = with_first_lane(target[0], observation[entry])
        for vector in range(width):
            total += target[vector]
    return is_finite(total)
