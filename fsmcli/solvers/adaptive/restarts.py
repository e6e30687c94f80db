"""The steep transitions at which an adaptive solver must restart, because its error control might not feel them.

Error control does feel a function that has not levelled off to within the tolerance, and then shortens its steps in
time. That is so for the rates of Hodgkin and Huxley, however fast the spike, and for a decay exp(−k t).
"""

import numpy as np

from fsmcli.model.system import Start, System
from fsmcli.solvers.transitions import Advance, Transitions, transitions_in_time, transitions_of_run

# A first look at the arguments takes these fractions of the span. They are dense at the start, and their uneven
# spacing aliases no oscillation.
_GLANCE = np.concatenate([[0], np.geomspace(1e-5, 1, 200)])
# A solver's first step samples the rates within this fraction of its segment.
_FIRST_SAMPLE = 0.1


def unfelt_in_time(system: System, start: Start, tolerance: float) -> Transitions:
    """Those of `transitions_in_time` that error control might not feel. One look at the arguments often shows none."""
    arguments = system.step_arguments.of_time
    if arguments is None:
        return Transitions()
    forcing = system.forcing
    switches = system.switch_times(start.parameters)
    span = forcing.end - forcing.start
    times = np.concatenate([forcing.start + span * _GLANCE, switches - forcing.instant, switches + forcing.instant])
    states = np.broadcast_to(start.state, (len(times), system.size))
    values = arguments.values(forcing.read(times), states, start.parameters)
    is_felt = np.abs(values) < arguments.reaches(tolerance)
    if is_felt.all():
        return Transitions()
    # An argument that moves away for good, as that of a decay does, needs only a first step that is short enough.
    outward_moves = np.diff(values, axis=0) * np.sign(values[-1])
    recedes = np.all(outward_moves >= 0, axis=0) & is_felt[1]
    if len(switches) or not np.all(recedes | is_felt.all(axis=0)):
        return transitions_in_time(system, start)
    # These times are powers of 1 / _FIRST_SAMPLE, so that runs with other parameters share their segments.
    exits = _GLANCE[np.argmin(is_felt, axis=0)[~is_felt[-1]] - 1]
    exits = exits[exits < 2 * _FIRST_SAMPLE]
    powers = np.unique(np.ceil(np.log(exits) / np.log(_FIRST_SAMPLE)))[::-1]
    return Transitions(forcing.start + span * _FIRST_SAMPLE**powers)


def unfelt_in_run(system: System, advance: Advance, start: Start, tolerance: float) -> Transitions:
    """All the steep transitions of a whole run, or none if error control feels every one."""
    forcing = system.forcing
    arguments = system.step_arguments.along_run
    assert arguments is not None
    found = transitions_of_run(system, advance, start, forcing.start, forcing.end)
    if len(found.times) and np.all(found.extremes < arguments.reaches(tolerance)):
        return Transitions(unresolved=found.unresolved)
    return found
