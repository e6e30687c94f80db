"""The method, tolerances and scales of an adaptive integrator.

A pilot run of the state gives the size of each state, and tells whether the model is stiff. Stiffness is measured as
the length of the span in units of the fastest time scale.
"""

from dataclasses import dataclass

import numpy as np

from fsmcli.errors import NumericalError, bad_input
from fsmcli.hints import Floats
from fsmcli.model.system import Start, System
from fsmcli.solvers.adaptive.cvodes import Settings
from fsmcli.solvers.adaptive.integrator import AdaptiveIntegrator
from fsmcli.solvers.adaptive.segment_solver import STEP_LIMIT
from fsmcli.solvers.cost import announce_stiff_field
from fsmcli.solvers.time_scales import fastest_rate, sample_times
from fsmcli.solvers.trajectory import state_peaks
from fsmcli.spec.schema.model import Solver

# The default tolerances. On a grid, the error of the grid itself is far larger than either.
_ODE_RTOL = 1e-10
_GRID_RTOL = 1e-8
# atol as a fraction of rtol times the size of a state. The second is for observables whose small values count.
_ATOL_FRACTION = 1e-4
_SMALL_VALUES_ATOL_FRACTION = 1e-16
# Small values also count if a state grows by this factor, as its early errors grow with it.
_VAST_GROWTH = 1e7

# Up to the first stiffness a model is never treated as stiff. Above the second, a large one always is.
_MILD = 30.0
_STIFF = 1000.0
# Above this many states, a pilot run by the stiff method costs too much unless the model is stiff at its start.
_SMALL_MODEL_STATES = 200

# The pilot run needs only the sizes of the states, so its tolerances are loose.
_PILOT_RTOL = 1e-8
_PILOT_ATOL = 1e-12
_PILOT_ADAMS_STEPS = 20_000
_PILOT_SAMPLES = 32
# Stiffness is measured at one in so many of its samples.
_STIFFNESS_STRIDE = 8
# The size that it assumes if every state starts at 0.
_PILOT_SCALE = 1e-6
# A state below this fraction of what the other states could make of it is only their round-off.
_NEGLIGIBLE_STATE = 1e-12

# A run by the Adams method gives way to the stiff method after this many times the pilot's steps, or after this many.
_ADAMS_STEP_FACTOR = 4
_MIN_ADAMS_STEPS = 5000


@dataclass(frozen=True)
class _PilotRun:
    times: Floats
    states: Floats
    """(times, n)."""
    steps: int


def tuned_integrator(
    system: System, options: Solver, guess: Start, control_count: int, small_values_count: bool
) -> AdaptiveIntegrator:
    """The adaptive integrator that suits the run from `guess`. A tolerance that the user gave is kept."""
    if system.algebraic.any():
        raise bad_input("model.algebraic", "the model is too large for algebraic equations", "Use fewer states.")
    symbols = system.symbols
    on_grid = bool(symbols.grid.axes)
    rtol = options.rtol or (_ODE_RTOL if symbols.scalar_code else _GRID_RTOL)
    pilot = _run_pilot(system, guess, rtol, control_count)
    stiff = _is_stiff(system, guess.parameters, pilot)

    if options.atol:
        atol = options.atol
        scales = None
    else:
        atol = _ATOL_FRACTION * rtol
        if not on_grid and (small_values_count or _grows_vastly(guess.state, pilot.states)):
            atol = _SMALL_VALUES_ATOL_FRACTION * rtol
        peaks = state_peaks(system, np.vstack([guess.state, pilot.states]))
        scales = _state_scales(_without_round_off(system, guess.parameters, pilot, peaks), default=1.0)
    max_steps = STEP_LIMIT if stiff else max(_MIN_ADAMS_STEPS, _ADAMS_STEP_FACTOR * pilot.steps)

    if scales is not None and not on_grid:
        scales = np.minimum(scales, _largest_scales(system, guess.state, pilot))

    settings = Settings(stiff, rtol, atol, max_steps)
    integrator = AdaptiveIntegrator(system, settings, scales, control_count, rtol_is_given=bool(options.rtol))
    if on_grid and stiff:
        announce_stiff_field(integrator, control_count)
    return integrator


def _run_pilot(system: System, guess: Start, rtol: float, control_count: int) -> _PilotRun:
    stiff_at_start = _stiffness(system, system.forcing.start, guess.state, guess.parameters) > _STIFF
    stiff = stiff_at_start or system.size <= _SMALL_MODEL_STATES
    max_steps = STEP_LIMIT if stiff else _PILOT_ADAMS_STEPS
    settings = Settings(stiff, max(rtol, _PILOT_RTOL), _PILOT_ATOL, max_steps)
    scales = _state_scales(state_peaks(system, guess.state[None]), default=_PILOT_SCALE)
    integrator = AdaptiveIntegrator(system, settings, scales, control_count).suiting([guess])
    times = sample_times(system.forcing, _PILOT_SAMPLES)
    trajectory = integrator.solve(guess, times)
    try:
        states = np.concatenate(list(trajectory.states()))
    except NumericalError:
        # The run that needs these states reports the failure. A fit may start elsewhere, or on a shorter window.
        return _PilotRun(times, np.tile(guess.state, (len(times), 1)), steps=0)
    return _PilotRun(times, states, trajectory.steps)


def _largest_scales(system: System, start: Floats, pilot: _PilotRun) -> Floats:
    """The scale of each state beyond which the start of a steady growth would fall below even the finest atol."""
    first = state_peaks(system, start[None])
    soon = state_peaks(system, pilot.states[:1])
    return np.where(first > 0, np.maximum(first / _SMALL_VALUES_ATOL_FRACTION, soon), np.inf)


def _is_stiff(system: System, parameters: Floats, pilot: _PilotRun) -> bool:
    samples = zip(pilot.times[::_STIFFNESS_STRIDE], pilot.states[::_STIFFNESS_STRIDE], strict=True)
    stiffness = max(_stiffness(system, time, state, parameters) for time, state in samples)
    if system.size > _SMALL_MODEL_STATES:
        return stiffness > _STIFF
    # Stability would hold the Adams method to about one step for each fastest time scale. The pilot run took the
    # steps of the stiff method.
    return stiffness > max(_MILD, pilot.steps / 2)


def _stiffness(system: System, time: float, state: Floats, parameters: Floats) -> float:
    forcing = system.forcing
    return (forcing.end - forcing.start) * fastest_rate(system, time, state, parameters)


def _grows_vastly(start: Floats, states: Floats) -> bool:
    peaks = np.abs(states).max(axis=0)
    return bool(np.any((start != 0) & (peaks > _VAST_GROWTH * np.abs(start))))


def _without_round_off(system: System, parameters: Floats, pilot: _PilotRun, peaks: Floats) -> Floats:
    """The peaks, with 0 for a state that is far below the largest, and far below those that drive it too."""
    is_small = peaks < _NEGLIGIBLE_STATE * peaks.max()
    if not np.any(is_small & (peaks > 0)):
        return peaks
    jacobian = system.jacobian
    sizes = np.zeros(system.symbols.varied.numel())
    sizes[: system.size] = np.repeat(peaks, [len(state.free) for state in system.symbols.states])
    drives = []
    for time, state in zip(pilot.times[::_STIFFNESS_STRIDE], pilot.states[::_STIFFNESS_STRIDE], strict=True):
        terms = np.nan_to_num(system.jacobian_at(time, state, parameters)) * sizes[jacobian.indices]
        drives.append(np.bincount(jacobian.rows, np.abs(terms), system.size))
    reach = (system.forcing.end - system.forcing.start) * state_peaks(system, np.array(drives))
    return np.where(is_small & (peaks < _NEGLIGIBLE_STATE * reach), 0, peaks)


def _state_scales(peaks: Floats, default: float) -> Floats:
    """A state that stays at 0 gets the largest peak of the others, or else the default."""
    return np.where(peaks > 0, peaks, peaks.max() or default)
