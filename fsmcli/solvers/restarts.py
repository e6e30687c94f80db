"""The steep transitions at which an adaptive solver must restart, because its error control might not feel them.

Error control does feel a function that has not levelled off to within the tolerance, and then shortens its steps in
time. That is so for the rates of Hodgkin and Huxley, however fast the spike, and for a decay exp(−k t).
"""

import numpy as np

from fsmcli.model.system import Start, System
from fsmcli.solvers.transitions import Transitions, transitions_in_time

# A first look at the arguments takes these fractions of the span. They are dense at the start, and their uneven
# spacing aliases no oscillation.
_GLANCE = np.concatenate([[0], np.geomspace(1e-5, 1, 200)])
# A solver's first step samples the rates within this fraction of its segment.
_FIRST_SAMPLE = 0.1
# An argument that changes by more than this over a run would cross its transition in a small part of one.
_STEEP_RANGE = 100.0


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


def must_follow_states(system: System, found: Transitions, tolerance: float) -> bool:
    """Whether this run, or one like it, may have a transition in a state that error control does not feel."""
    arguments = system.step_arguments.along_run
    if arguments is None:
        return False
    reaches = arguments.reaches(tolerance)
    if len(found.times) and np.any(found.largest >= reaches):
        return True
    # A run with other unknowns may cross a steep transition of which this one stays clear.
    is_steep = found.largest - found.smallest > _STEEP_RANGE
    return bool(np.any(is_steep & (found.smallest > reaches) & arguments.depends_on_state))
