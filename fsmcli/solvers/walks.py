"""`Trajectory.walk` for an integrator that does not show its steps: a run in short windows of evenly spaced times."""

from collections.abc import Callable, Iterator

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.model.forcing import Forcing
from fsmcli.model.system import Start
from fsmcli.solvers.integrator import Trajectory

_WINDOW_SAMPLES = 32
# A window that fails is tried again in so many parts, until they are as short as so many instants.
_PARTS = 4
_SHORTEST_PART = 16
# After so many failures within one window, the solver is creeping along a pole.
_MOST_FAILURES = 60


def walk_in_windows(
    solve: Callable[[Start, Floats, float], Trajectory],
    forcing: Forcing,
    start: Start,
    span: tuple[float, float],
    spacing: float,
) -> Iterator[tuple[Floats, Floats]]:
    """The times of `span` that lie whole `spacing`s from the start of the model's, and the states there.

    The windows shrink towards a failure, which is raised once nothing before it is left out.
    """
    time, end = span
    while time < end:
        passed = np.floor((time + forcing.instant - forcing.start) / spacing)
        windows = [np.unique(np.minimum(forcing.start + spacing * (passed + 1 + np.arange(_WINDOW_SAMPLES)), end))]
        failures: list[NumericalError] = []
        while windows:
            times = windows.pop()
            try:
                states = np.concatenate(list(solve(start, times, time).states()))
            except NumericalError as error:
                failures.append(error)
                if times[-1] - time < _SHORTEST_PART * forcing.instant or len(failures) > _MOST_FAILURES:
                    raise failures[0] from None
                if len(times) == 1:
                    times = np.linspace(time, times[0], _PARTS + 1)[1:]
                windows += reversed(np.array_split(times, min(_PARTS, len(times))))
                continue
            yield times, states
            time = float(times[-1])
            start = Start(states[-1], start.parameters)
