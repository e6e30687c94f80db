"""The warning for a design that reads right beside an event whose time is itself uncertain."""

from contextlib import suppress

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.interfaces import Readings
from fsmcli.placement.candidates import DesignRegion
from fsmcli.problem import InverseProblem

# Each unknown is changed by about this share, to see which events move.
_CHANGE = 1e-4
# A reading is beside an event within this share of a step of the time grid.
_NEAR_STEPS = 0.5
_MOST_NAMED = 4


def near_event_warning(problem: InverseProblem, region: DesignRegion, readings: Readings) -> list[str]:
    """A local design is drawn to such a reading, whose sensitivity holds on one side of the event only."""
    near: list[str] = []
    for run in np.unique(readings.condition).tolist():
        events = _moving_events(problem, region, run)
        for time in np.unique(readings.time[readings.condition == run]):
            if np.abs(events - time).min(initial=np.inf) < _NEAR_STEPS * region.step:
                near.append(f"{time:.6g}{problem.model.conditions[run].clause}")
        if len(near) >= _MOST_NAMED:
            break
    if not near:
        return []
    listed = ", ".join(near[:_MOST_NAMED])
    return [
        f"The design reads at t = {listed}, right beside an event whose time depends on the unknowns. If the true "
        f"event falls on the other side of a reading, that reading tells something else, and the predicted standard "
        f"deviations may be far too small. Use place.robust, or keep clear of the event with place.exclude."
    ]


def _moving_events(problem: InverseProblem, region: DesignRegion, run: int) -> Floats:
    """The times of a run's events that a small change of the control moves."""
    control = problem.control
    end = float(region.grid[-1])
    events = problem.model.jump_times(control, end, run)
    if not len(events):
        return events
    shares = _CHANGE * np.random.default_rng(0).uniform(0.5, 1, len(control))
    with suppress(NumericalError):  # Any of them may then move.
        changed = problem.model.jump_times(control + shares * np.where(control == 0, 1, np.abs(control)), end, run)
        padded = np.concatenate([[-np.inf], changed, [np.inf]])
        after = np.searchsorted(padded, events)
        distances = np.minimum(padded[after] - events, events - padded[after - 1])
        events = events[distances > region.time_tolerance]
    return events
