"""What the integrators that choose their own steps share: where they restart, and when they are refined."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from copy import copy
from typing import Self

import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.system import Start, System
from fsmcli.solvers.events import stretches_of_run
from fsmcli.solvers.integrator import (
    ERROR_IS_CONTROLLED,
    Capabilities,
    Integrator,
    IntegratorSource,
    StepCheck,
    Trajectory,
)
from fsmcli.solvers.restarts import must_follow_states, unfelt_in_time
from fsmcli.solvers.transition_error import ACCEPTED_TRANSITION_ERROR, transition_error
from fsmcli.solvers.transitions import Advance, Transitions, transitions_along, transitions_of_run

# The default tolerances. On a grid, the error of the grid itself is far larger than either.
_ODE_RTOL = 1e-10
_GRID_RTOL = 1e-8
# Tangents add little to the cost of a run if they have at most this many values, or this many columns.
_CHEAP_TANGENT_VALUES = 4000
_CHEAP_TANGENT_COLUMNS = 8
# A run takes some hundreds of steps, each of which costs as much as a hundred sparse products with the Jacobian.
_PRODUCTS_PER_RUN = 5e4
# When the solver's error passes this fraction of the noise, a fit is repeated at the tightest tolerance.
_MAX_ERROR_TO_NOISE = 3e-7
_TIGHTEST_RTOL = 1e-13
_CACHED_TRANSITIONS = 32
# A transition is tested by a second run if its width is below this many times the solver's resolution in time.
_TESTED_WIDTH = 1e5


def default_rtol(system: System) -> float:
    return _ODE_RTOL if system.symbols.scalar_code else _GRID_RTOL


class ErrorControlledIntegrator(ABC):
    """An `Integrator` that chooses its steps to meet a tolerance, for the tangents as well as the state.

    Error control cannot react to what it never samples. So the solver is restarted at every switch of the equations,
    and within every steep transition.
    """

    def __init__(self, system: System, rtol: float, control_count: int, rtol_is_given: bool) -> None:
        self.system = system
        self.accuracy = rtol
        self._control_count = control_count
        self._rtol_is_given = rtol_is_given
        self._transitions_by_key: dict[bytes, Transitions] = {}
        self._further_restarts = np.empty(0)
        self.follows_states = False
        """Whether every run first looks for transitions that depend on a state, which takes a run of its own."""

    @property
    @abstractmethod
    def method(self) -> str:
        """Its name, for the user."""

    @abstractmethod
    def solve(self, start: Start, times: Floats, start_time: float | None = None) -> Trajectory: ...

    @abstractmethod
    def advance(self, start: Start) -> Advance:
        """What carries a state across one segment, with the parameters of `start` and with no restart."""

    @property
    def description(self) -> str:
        description = f"{self.method}, rtol {self.accuracy:g}"
        if self.follows_states:
            description += ", restarted in steep transitions"
        return description

    @property
    def capabilities(self) -> Capabilities:
        columns = self._control_count
        cheap_tangents = self.system.size * columns <= _CHEAP_TANGENT_VALUES or columns <= _CHEAP_TANGENT_COLUMNS
        return Capabilities(has_adjoint=True, controls_error=True, cheap_tangents=cheap_tangents)

    @property
    def column_cost(self) -> float:
        jacobian = self.system.jacobian
        return _PRODUCTS_PER_RUN * (len(jacobian.indices) + self.system.size)

    def check(self, starts: Sequence[Start]) -> StepCheck:
        return ERROR_IS_CONTROLLED

    def check_stability(self, estimate: Start) -> None:  # noqa: B027
        """Do nothing: error control keeps every run stable."""

    def refined(self, source: IntegratorSource, estimate: Start, signal_to_noise: float | None) -> Integrator | None:
        """The integrator with the tightest tolerance, if the data are so precise that this one's error would show, and
        one that follows the states, if the estimate has a steep transition in a state."""
        finer: Integrator = self
        may_tighten = not self._rtol_is_given and self.system.symbols.scalar_code
        if may_tighten and signal_to_noise is not None and signal_to_noise * self.accuracy > _MAX_ERROR_TO_NOISE:
            finer = source.with_tolerance(_TIGHTEST_RTOL)
        if isinstance(finer, ErrorControlledIntegrator):
            finer = finer.suiting([estimate])
        if finer is self:
            return None
        return finer

    def suiting(self, starts: Iterable[Start]) -> Self:
        """This integrator, or one that follows the states if a run from `starts` nears a steep transition in one."""
        if self.follows_states or self.system.step_arguments.along_run is None:
            return self
        if not any(must_follow_states(self.system, self._along_whole_run(start), self.accuracy) for start in starts):
            return self
        following = copy(self)
        following.follows_states = True
        return following

    def transition_warning(self, start: Start) -> str | None:
        forcing = self.system.forcing
        transitions = self._along_whole_run(start) if self.follows_states else self.transitions_in_time(start)
        resolution = max(self.accuracy * (forcing.end - forcing.start), forcing.instant)
        is_wide = transitions.width > _TESTED_WIDTH * resolution
        if transitions.warning or is_wide or not len(transitions.times):
            return transitions.warning
        reference = copy(self)
        reference._further_restarts = transitions.subdivided(2)
        error = transition_error(self.system, self, reference, start, transitions)
        if error <= ACCEPTED_TRANSITION_ERROR:
            return None
        return (
            f"The transition near t = {transitions.steepest:.6g} is too steep for {self.description}: the states or "
            f"their sensitivities are wrong by about {error:.1%}. Widen it, or try a lower solver.rtol."
        )

    def restarts(self, start: Start, start_time: float, end: float) -> Floats:
        """The switches, and the times within steep transitions, of the run from `start` at `start_time` to `end`."""
        switches = self.system.switch_times(start.parameters)
        found = self._transitions(start, start_time, end)
        if not len(found.times):
            return switches
        return np.unique(np.concatenate([switches, found.times, self._further_restarts]))

    def transitions_in_time(self, start: Start) -> Transitions:
        """The transitions that depend on no state. Runs share them while their parameters do not move them."""
        key = self.system.step_arguments.key(start.parameters)
        if key not in self._transitions_by_key:
            if len(self._transitions_by_key) == _CACHED_TRANSITIONS:
                self._transitions_by_key.clear()
            self._transitions_by_key[key] = unfelt_in_time(self.system, start, self.accuracy)
        return self._transitions_by_key[key]

    def _along_whole_run(self, start: Start) -> Transitions:
        return transitions_along(self.system, self.advance, stretches_of_run(self.system, self, start))

    def _transitions(self, start: Start, start_time: float, end: float) -> Transitions:
        if self.follows_states:
            return transitions_of_run(self.system, self.advance(start), start, start_time, end)
        return self.transitions_in_time(start)
