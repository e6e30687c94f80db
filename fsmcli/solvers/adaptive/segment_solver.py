"""One segment of an adaptive run: the scaling of its values, the fallbacks, and the location of a failure."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.solvers.adaptive.cvodes import Cvodes, Settings, SolverError
from fsmcli.solvers.diagnosis import DeferredError, failed_step, failed_tangent
from fsmcli.solvers.integrator import AdjointUnavailable
from fsmcli.solvers.segments import Segment
from fsmcli.solvers.trajectory import state_peaks

STEP_LIMIT = 200_000
"""The steps that a stiff solve may take between two outputs."""

# The atol of last resort, as a fraction of rtol, for when round-off defeats a purely relative error test.
_COARSE_ATOL_FRACTION = 1e-2
# A tangent below this size counts as 0, because the square of its scale factor would overflow.
_NEGLIGIBLE_TANGENT = 1e-150
# The adjoint follows a state's share in the weighted readings down to this fraction of the largest.
_FAINTEST_SHARE = 1e-16
# A segment below this fraction of the span may lie within a ramp, whose ends are known to this fraction of the span.
_SHORT_SEGMENT = 1e-2
_BEND_ROUND_OFF = 1e-15
# The round-off of t makes a steep rate a staircase. A solver that has not crossed it in so many steps is given a
# tolerance of this fraction of one stair.
_COARSE_TIME_STEPS = 1000
_TIME_ROUND_OFF_FRACTION = 1e-2
# A failure is located to this fraction of its segment, by solves of at most this many steps.
_BISECTION_RESOLUTION = 1e-9
_BISECTION_STEPS = 5000
# Its cause is then looked for within this many of the last strides of the bisection.
_DIAGNOSIS_STRIDES = 16


@dataclass(frozen=True)
class Tuning:
    """The settings of one run, and what brings its values near 1, so that one atol serves them all."""

    settings: Settings
    """Their limit on the steps is that of the Adams method."""
    scales: Floats
    """The least size of each state that counts. The state, and its part of every tangent, is divided by it."""
    peaks: Floats
    """The largest size of each state."""
    effects: Floats
    """For a unit change of each unknown parameter, the largest change of a state as a fraction of its peak, (q,)."""
    is_scaled: bool = True
    """If not, atol is the user's, in the user's units, and the scales and peaks are 1."""

    def coarse(self) -> "Tuning":
        """With an atol that is far above the round-off of each state's peak."""
        if not self.is_scaled:
            return self
        atol = max(self.settings.atol, _COARSE_ATOL_FRACTION * self.settings.rtol)
        return replace(self.using(atol=atol), scales=self.peaks)

    def using(self, **changes: Any) -> "Tuning":
        """With other values of some settings."""
        return replace(self, settings=replace(self.settings, **changes))


class SegmentSolver:
    """Carries values across the segments of one run. Values are (1 + k, n): the state, and then k tangents."""

    def __init__(self, cvodes: Cvodes, parameters: Floats, tuning: Tuning, step_limit: int) -> None:
        """A stiff solve may take `step_limit` steps between two outputs."""
        self._cvodes = cvodes
        self._system = cvodes.system
        self._parameters = parameters
        self._unknown_parameters = parameters[self._system.symbols.unknown_indices]
        self._tuning = tuning
        self._stiff_tuning = tuning.using(stiff=True, max_steps=step_limit)
        self.most_steps_taken = 0
        """The number of steps of the longest solve so far."""
        self.last_steps = 0
        """The number of steps of the last solve that succeeded."""

    def advance(self, segment: Segment, values: Floats, parameter_seeds: Floats) -> Floats:
        """(1 + k, n) → (1 + stops, 1 + k, n), the start included. `parameter_seeds` is (k, q)."""
        if not segment.stops:
            return values[None]
        for tuning in self._tunings_to_try(segment):
            with suppress(SolverError):
                return self._solve(segment, values, parameter_seeds, tuning)
        raise DeferredError(partial(self._diagnose, segment, values[0]))

    def states(self, segment: Segment, state: Floats) -> Floats:
        """`advance` with no tangents: (n,) → (1 + stops, n)."""
        return self.advance(segment, state[None], np.empty((0, len(self._unknown_parameters))))[:, 0]

    def adjoint(self, segment: Segment, state: Floats, weights: Floats) -> Floats:
        """The adjoint (n + q,) at the start of a segment, from weights (stops, n) on its states."""
        for tuning in self._methods():
            with suppress(SolverError):
                return self._solve_adjoint(segment, state, weights, tuning)
        raise AdjointUnavailable

    def _solve_adjoint(self, segment: Segment, state: Floats, weights: Floats, tuning: Tuning) -> Floats:
        scales = tuning.scales[self._cvodes.state_of_value]
        constants = np.concatenate([self._parameters, tuning.scales])
        scaled_weights = weights * scales
        # The adjoint starts from 0 with a jump, which a purely relative error test cannot follow.
        atol_ratio = tuning.coarse().settings.atol / tuning.settings.atol
        norm = np.abs(scaled_weights).max() * atol_ratio
        # An unknown may act only on the state that has the least share in the weighted readings.
        shares = state_peaks(self._system, weights) * tuning.peaks
        least_share = max(shares[shares > 0].min(), _FAINTEST_SHARE * shares.max())
        units = norm / atol_ratio / least_share / tuning.effects
        scaled = self._cvodes.backward(
            tuning.settings, segment, state / scales, scaled_weights / norm, constants, units
        )
        adjoint: Floats = norm * scaled / np.concatenate([scales, units])
        return adjoint

    def _methods(self) -> list[Tuning]:
        """The Adams method unless the run is stiff, and then the stiff method."""
        if self._tuning.settings.stiff:
            return [self._stiff_tuning]
        return [self._tuning, self._stiff_tuning]

    def _tunings_to_try(self, segment: Segment) -> Iterator[Tuning]:
        """Each method, and then the stiff one with a tolerance for round-off."""
        methods = self._methods()
        if tolerance := self._tolerance_for_coarse_time(segment):
            yield methods[0].using(max_steps=_COARSE_TIME_STEPS)
            yield methods[0].using(rtol=tolerance).coarse()
        yield from methods
        if self._tuning.is_scaled:
            yield self._stiff_tuning.coarse()

    def _tolerance_for_coarse_time(self, segment: Segment) -> float | None:
        """A looser rtol, if the segment is so short, and so far from t = 0, that t has too few digits within it."""
        if self._system.autonomous:
            return None
        round_off = _TIME_ROUND_OFF_FRACTION * np.spacing(abs(segment.start)) / segment.length
        if round_off <= self._tuning.settings.rtol:
            return None
        # It is a power of ten, so that segments share a solver.
        return float(10 ** np.ceil(np.log10(round_off)))

    def _solve(self, segment: Segment, values: Floats, parameter_seeds: Floats, tuning: Tuning) -> Floats:
        """One attempt at `advance`."""
        cvodes = self._cvodes
        tangent_factors = self._tangent_factors(segment, values, parameter_seeds, tuning)
        row_factors = np.concatenate([[1.0], tangent_factors])
        factors = row_factors[:, None] / tuning.scales[cvodes.state_of_value]
        constants = np.concatenate([self._parameters, tuning.scales])
        scaled_seeds = parameter_seeds * tangent_factors[:, None]
        reached = cvodes.forward(tuning.settings, segment, values * factors, scaled_seeds, constants) / factors
        self.last_steps = cvodes.steps
        self.most_steps_taken = max(self.most_steps_taken, self.last_steps)
        return np.concatenate([values[None], reached])

    def _tangent_factors(self, segment: Segment, values: Floats, parameter_seeds: Floats, tuning: Tuning) -> Floats:
        """For each tangent, the factor that makes it a change of about 100% in the state that it changes most.

        In a steep ramp the factor is bounded, so that atol asks for no more than round-off allows. The rate of a
        tangent jumps at a bend, and no step can locate the bend more closely than round-off. The jump is estimated
        from the rates at the end of the segment.
        """
        system = self._system
        state_of_value = self._cvodes.state_of_value
        state_changes = np.abs(values[1:]) / tuning.peaks[state_of_value]
        largest = np.concatenate([state_changes, np.abs(parameter_seeds) * tuning.effects], axis=1).max(axis=1)
        factors: Floats = 1 / np.where(largest > _NEGLIGIBLE_TANGENT, largest, 1)
        forcing = system.forcing
        span = forcing.end - forcing.start
        if system.smooth or segment.length > _SHORT_SEGMENT * span or not len(parameter_seeds):
            return factors
        ahead = values.copy()
        ahead[0] += segment.length * system.rate_at(segment.start, values[0], self._parameters)
        at_end = forcing.at(segment.start + segment.length).T
        rates = system.written_out(at_end, ca.DM(ahead.T), ca.DM(parameter_seeds.T), ca.DM(self._parameters)).full()
        scaled_rates = np.nan_to_num(np.abs(rates[:, 1:].T)) / tuning.scales[state_of_value]
        jumps: Floats = np.maximum(scaled_rates.max(axis=1), 1 / (segment.length * factors))
        magnitude = span if system.autonomous else span + abs(forcing.start)
        return np.minimum(factors, tuning.settings.atol / (_BEND_ROUND_OFF * magnitude * jumps))

    def _diagnose(self, segment: Segment, state: Floats) -> NumericalError:
        """Find the time of a failure by bisection, with the state and one tangent that perturbs everything."""
        system = self._system
        tuning = self._stiff_tuning.coarse().using(max_steps=_BISECTION_STEPS)
        values = np.stack([state, tuning.peaks[self._cvodes.state_of_value]])
        parameter_seeds = self._unknown_parameters[None]
        time = segment.start
        end = segment.start + segment.length
        stride = segment.length / 2
        while stride > _BISECTION_RESOLUTION * segment.length and time + stride < end:
            part = Segment(time, stride, stops=(1.0,), first_time=0, read_at=())
            with suppress(SolverError):  # The failure is then within this stride.
                values = self._solve(part, values, parameter_seeds, tuning)[-1]
                time += stride
            stride /= 2
        if not system.smooth:
            with suppress(SolverError):
                self._solve(segment, state[None], parameter_seeds[:0], tuning)
                return failed_tangent(system, time, values[0], self._parameters)
        return failed_step(system, time, values[0], self._parameters, _DIAGNOSIS_STRIDES * stride)
