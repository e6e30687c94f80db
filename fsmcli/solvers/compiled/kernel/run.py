"""One run: from interval to interval, with a block of results at each of its times."""

from fsmcli.solvers.compiled.intervals import LENGTH, ORIGIN
from fsmcli.solvers.compiled.kernel.branches import remember_branch
from fsmcli.solvers.compiled.kernel.consistency import make_consistent
from fsmcli.solvers.compiled.kernel.corrector import interval_row, set_forcing, take_state
from fsmcli.solvers.compiled.kernel.history import interpolate
from fsmcli.solvers.compiled.kernel.multistep import adapt, restart, take_step
from fsmcli.solvers.compiled.kernel.primitives import as_numbers, call, kernel, lane, starting_at
from fsmcli.solvers.compiled.kernel.repeats import must_repeat, note_reading
from fsmcli.solvers.compiled.kernel.runge_kutta import is_worth_trying, try_runge_kutta_step
from fsmcli.solvers.compiled.kernel.tolerances import forget_run, guess_scales, update_floors
from fsmcli.solvers.compiled.layout import HISTORY, LANES, Run, Status

# The first step that is tried, as a fraction of its interval. It is short enough to feel a pulse that starts there.
_FIRST_STEP = 1e-8
# A run that needs more steps between two of its times creeps towards a singularity, or chatters.
_MAX_STEPS_PER_OUTPUT = 2_000_000


@kernel
def integrate(run: Run) -> Status:
    """Start a run, or go on with the one that is under way."""
    if not run.is_under_way:
        call(run.constants_function, run.forcing, run.state, run.parameters, run.constants)
        _find_seed_spans(run)
        guess_scales(run)
        run.steps = 0
        _go_to_start(run)
        run.is_under_way = True
    while True:
        status = _advance(run)
        if status == Status.PAUSED:
            return status
        update_floors(run)
        is_final = run.logs_steps or (status == Status.FAILED and not run.floors_were_too_high)
        if is_final or not must_repeat(run):
            run.is_under_way = False
            return status
        _go_to_start(run)


@kernel
def _find_seed_spans(run: Run) -> None:
    row_length = run.width * LANES
    for unknown in range(run.unknown_count):
        seeds = starting_at(as_numbers(run.start), (run.size + unknown) * row_length)
        first = run.width
        end = 0
        for column in range(row_length):
            if seeds[column] != 0:
                first = min(first, column // LANES)
                end = column // LANES + 1
        run.seed_spans[2 * unknown] = first
        run.seed_spans[2 * unknown + 1] = end


@kernel
def _go_to_start(run: Run) -> None:
    """Nothing of an earlier run may remain, so that the results never depend on it."""
    for vector in range(run.size * run.width):
        run.history[vector * HISTORY] = run.start[vector]
    for index in range(run.denominator_count):
        run.denominator_peaks[index] = 0.0
    forget_run(run)
    update_floors(run)
    run.has_pivots = False
    run.runge_kutta_step = run.longest_step
    run.next_time = 0
    run.steps_since_output = 0
    run.steps_in_no_time = 0
    run.interval = -1
    run.length = 0.0
    run.elapsed = 0.0


@kernel
def _advance(run: Run) -> Status:
    while run.next_time < run.time_count:
        if run.budget <= 0:
            return Status.PAUSED
        run.budget -= 1
        run.steps_since_output += 1
        if run.steps > run.step_limit or run.steps_since_output > _MAX_STEPS_PER_OUTPUT:
            return Status.FAILED
        if not (_go_further(run) and _write_results(run)):
            return Status.FAILED
    return Status.DONE


@kernel
def _go_further(run: Run) -> bool:
    """Try a step, or enter the next interval. Return False if the run has failed."""
    if run.elapsed == run.length:
        return _enter_next_interval(run)
    if run.uses_runge_kutta and not is_worth_trying(run):
        _start_multistep(run)
    if run.uses_runge_kutta:
        if not try_runge_kutta_step(run):
            return True
    else:
        if run.steps_to_wait <= 0:
            adapt(run)
        if not take_step(run):
            return False
    if run.logs_steps:
        _log_step(run)
    return True


@kernel
def _start_multistep(run: Run) -> None:
    run.uses_runge_kutta = False
    restart(run, min(_FIRST_STEP * run.length, run.longest_step))


@kernel
def _enter_next_interval(run: Run) -> bool:
    run.interval += 1
    run.steps_since_output = 0
    row = interval_row(run)
    run.origin = row[ORIGIN]
    run.length = row[LENGTH]
    run.elapsed = 0.0
    set_forcing(run, 0.0)
    if run.algebraic_count or run.denominator_count:
        if not _evaluate_at_origin(run):
            return False
        remember_branch(run)
    update_floors(run)
    has_inputs = run.forcing_count > 1
    run.uses_runge_kutta = has_inputs and run.interval > 0 and run.length <= run.longest_step
    if not run.uses_runge_kutta:
        _start_multistep(run)
    return True


@kernel
def _evaluate_at_origin(run: Run) -> bool:
    """Evaluate the Jacobian where the interval starts, after making any algebraic values consistent there."""
    block = run.predicted
    for vector in range(run.size * run.width):
        block[vector] = run.history[vector * HISTORY]
    if not run.algebraic_count:
        take_state(run, block)
        call(run.jacobian_function, run.forcing, run.state, run.constants, run.rates)
        return True
    if not make_consistent(run, block):
        return False
    for vector in range(run.size * run.width):
        run.history[vector * HISTORY] = block[vector]
    return True


@kernel
def _log_step(run: Run) -> None:
    entry = starting_at(run.step_log, run.logged_steps * (1 + run.size))
    entry[0] = run.origin + run.elapsed
    for row in range(run.size):
        entry[1 + row] = lane(run.history[row * run.width * HISTORY], 0)
    run.logged_steps += 1


@kernel
def _write_results(run: Run) -> bool:
    """Write the blocks of the times that have been reached."""
    block_size = run.size * run.width
    while run.next_time < run.time_count:
        time_ahead = (run.times[run.next_time] - run.origin) - run.elapsed
        if time_ahead > 0:
            break
        block = starting_at(run.results, run.next_time * block_size)
        if time_ahead == 0 or run.elapsed == 0:
            for vector in range(block_size):
                block[vector] = run.history[vector * HISTORY]
        else:
            interpolate(run, time_ahead / run.step, block)
        if run.algebraic_count:
            for index in range(run.forcing_count):
                run.forcing[index] = run.forcings[run.next_time * run.forcing_count + index]
            if not make_consistent(run, block):
                return False
        note_reading(run, block)
        run.next_time += 1
        run.steps_since_output = 0
    return True
