"""One segment of an adaptive run: the scaling of its values, the fallbacks, and the location of a failure."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.model.system import System
from fsmcli.solvers.adaptive.cvodes import Cvodes, Settings, SolverError
from fsmcli.solvers.diagnosis import DeferredError, failed_step, failed_tangent
from fsmcli.solvers.integrator import AdjointUnavailable
from fsmcli.solvers.segments import Segment

STEP_LIMIT = 200_000
"""The steps that a stiff solve may take between two outputs."""

# A value that stays below this fraction of its scale has escaped error control, and is solved for again.
_FAINT_FRACTION = 1e-4
# After this many steps between two outputs, that second solve is only chasing round-off.
_SECOND_SOLVE_STEPS = 5000
# If the faint values have no more than this relative error already, it gets about half the steps of the whole first
# solve, but at least this many.
_FAIR_FAINT_ERROR = 1e-5
_MIN_SECOND_SOLVE_STEPS = 255
# The atol of last resort, as a fraction of rtol, for when round-off defeats a purely relative error test.
_COARSE_ATOL_FRACTION = 1e-2
# A tangent below this size counts as 0, because the square of its scale factor would overflow.
_NEGLIGIBLE_TANGENT = 1e-150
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


class Methods:
    """The solvers, settings and scales that all the runs of an adaptive integrator share."""

    def __init__(self, system: System, settings: Settings, scales: Floats | None) -> None:
        states = system.symbols.states
        self.system = system
        self.settings = settings
        self.cvodes = Cvodes(system)
        self.unknown_indices = system.symbols.unknown_indices
        self.first_value_of_state = [state.span.start for state in states]
        self._state_sizes = [len(state.free) for state in states]
        self.is_scaled = scales is not None
        """Whether atol is relative to the scales. If not, it is the user's, in the user's units."""
        self.scales = np.ones(len(states)) if scales is None else scales
        """The typical size of each state. All the nodes of a field share one."""
        self.value_scales = self.per_value(self.scales)

    def per_value(self, scales: Floats) -> Floats:
        """Repeat each state's scale for each of its values, (n,)."""
        return np.repeat(scales, self._state_sizes)


@dataclass(frozen=True)
class _Scaling:
    """What brings the values near 1, so that one atol serves them all."""

    state_scales: Floats
    """Each state, and its part of every tangent, is divided by its scale."""
    tangent_factors: Floats
    """Each tangent is multiplied by its factor, (k,)."""


class SegmentSolver:
    """Carries values across the segments of one run. Values are (1 + k, n): the state, and then k tangents."""

    def __init__(self, methods: Methods, parameters: Floats) -> None:
        self._methods = methods
        self._parameters = parameters
        self.step_limit = STEP_LIMIT
        """The steps that a stiff solve may take between two outputs."""
        self.most_steps_taken = 0
        """The number of steps of the longest solve so far."""
        self.last_steps = 0
        """The number of steps of the last solve that succeeded."""
        self._stiff_segments: set[Segment] = set()
        """Those that only the stiff method has got across. Their adjoints need it too."""

    def advance(self, segment: Segment, values: Floats, parameter_seeds: Floats) -> Floats:
        """(1 + k, n) → (1 + stops, 1 + k, n), the start included. `parameter_seeds` is (k, q)."""
        if not segment.stops:
            return values[None]
        methods = self._methods
        scaling = _Scaling(methods.scales, self._tangent_factors(values[1:], parameter_seeds))
        reached = self._solve_with_fallbacks(segment, values, parameter_seeds, scaling)
        if not methods.is_scaled:
            return reached
        better_scaling = self._scaling_for_faint_values(reached, scaling)
        if better_scaling is None:
            return reached
        settings = replace(methods.settings, max_steps=self._second_solve_steps(scaling, better_scaling))
        try:
            return self._solve(segment, values, parameter_seeds, better_scaling, settings)
        except SolverError:  # The faint values are only round-off.
            return reached

    def states(self, segment: Segment, state: Floats) -> Floats:
        """`advance` with no tangents: (n,) → (1 + stops, n)."""
        return self.advance(segment, state[None], np.empty((0, len(self._methods.unknown_indices))))[:, 0]

    def adjoint(self, segment: Segment, state: Floats, weights: Floats) -> Floats:
        """The adjoint (n + q,) at the start of a segment, from weights (stops, n) on its states."""
        methods = self._methods
        scales = methods.value_scales
        constants = np.concatenate([self._parameters, methods.scales])
        scaled_weights = weights * scales
        norm = np.abs(scaled_weights).max()
        # The adjoint starts from 0 with a jump, which a purely relative error test cannot follow.
        settings = _with_coarse_atol(methods.settings)
        if segment in self._stiff_segments:
            settings = replace(settings, stiff=True, max_steps=STEP_LIMIT)
        try:
            scaled = methods.cvodes.backward(settings, segment, state / scales, scaled_weights / norm, constants)
        except SolverError:  # CasADi allows a backward run only 500 steps between two checkpoints.
            raise AdjointUnavailable from None
        adjoint: Floats = norm * scaled
        adjoint[: len(state)] /= scales
        return adjoint

    def _tangent_factors(self, tangents: Floats, parameter_seeds: Floats) -> Floats:
        """For each tangent, the factor that makes it a change of about 100% in what it perturbs."""
        methods = self._methods
        parameter_sizes = np.abs(self._parameters[methods.unknown_indices])
        state_changes = np.abs(tangents) / methods.value_scales
        parameter_changes = np.abs(parameter_seeds) / np.where(parameter_sizes, parameter_sizes, 1)
        largest: Floats = np.concatenate([state_changes, parameter_changes], axis=1).max(axis=1)
        return 1 / np.where(largest > _NEGLIGIBLE_TANGENT, largest, 1)

    def _scaling_for_faint_values(self, reached: Floats, scaling: _Scaling) -> _Scaling | None:
        """A scaling that brings faint states and tangents under error control, or None if none is faint."""
        peaks = np.maximum.reduceat(np.abs(reached).max(axis=0), self._methods.first_value_of_state, axis=1)
        state_peaks = peaks[0]
        faint_states = (state_peaks > 0) & (state_peaks < _FAINT_FRACTION * scaling.state_scales)
        state_scales = np.where(faint_states, state_peaks, scaling.state_scales)
        tangent_peaks = (peaks[1:] / state_scales).max(axis=1) * scaling.tangent_factors
        faint_tangents = (tangent_peaks > 0) & (tangent_peaks < _FAINT_FRACTION)
        if not (faint_states.any() or faint_tangents.any()):
            return None
        return _Scaling(state_scales, scaling.tangent_factors / np.where(faint_tangents, tangent_peaks, 1))

    def _second_solve_steps(self, scaling: _Scaling, better_scaling: _Scaling) -> int:
        """The steps that a second solve may take between two outputs."""
        settings = self._methods.settings
        state_gain = np.max(scaling.state_scales / better_scaling.state_scales)
        tangent_gain = np.max(better_scaling.tangent_factors / scaling.tangent_factors, initial=1)
        limit = min(settings.max_steps, _SECOND_SOLVE_STEPS)
        if settings.atol * state_gain * tangent_gain > _FAIR_FAINT_ERROR:
            return limit
        # This is a power of two, so that runs share a solver.
        return min(limit, 1 << max(self.last_steps // 4, _MIN_SECOND_SOLVE_STEPS).bit_length())

    def _solve_with_fallbacks(
        self, segment: Segment, values: Floats, parameter_seeds: Floats, scaling: _Scaling
    ) -> Floats:
        for settings in self._settings_to_try(segment):
            try:
                reached = self._solve(segment, values, parameter_seeds, scaling, settings)
            except SolverError:
                continue
            if settings.stiff:
                self._stiff_segments.add(segment)
            return reached
        raise DeferredError(partial(self._diagnose, segment, values[0]))

    def _settings_to_try(self, segment: Segment) -> Iterator[Settings]:
        """The integrator's settings, then a stiff solver, and then a stiff solver that tolerates round-off."""
        methods = self._methods
        if tolerance := self._tolerance_for_coarse_time(segment):
            yield replace(methods.settings, max_steps=_COARSE_TIME_STEPS)
            yield replace(
                methods.settings, rtol=tolerance, atol=max(methods.settings.atol, _COARSE_ATOL_FRACTION * tolerance)
            )
        if not methods.settings.stiff:
            yield methods.settings
        stiff = replace(methods.settings, stiff=True, max_steps=self.step_limit)
        yield stiff
        coarse = _with_coarse_atol(stiff)
        if methods.is_scaled and coarse != stiff:
            yield coarse

    def _tolerance_for_coarse_time(self, segment: Segment) -> float | None:
        """A looser rtol, if the segment is so short, and so far from t = 0, that t has too few digits within it."""
        methods = self._methods
        if methods.system.autonomous:
            return None
        round_off = _TIME_ROUND_OFF_FRACTION * np.spacing(abs(segment.start)) / segment.length
        if round_off <= methods.settings.rtol:
            return None
        # It is a power of ten, so that segments share a solver.
        return float(10 ** np.ceil(np.log10(round_off)))

    def _solve(
        self, segment: Segment, values: Floats, parameter_seeds: Floats, scaling: _Scaling, settings: Settings
    ) -> Floats:
        """One attempt at `advance`."""
        methods = self._methods
        largest_factors = self._largest_tangent_factors(segment, values, parameter_seeds, scaling, settings.atol)
        tangent_factors = np.minimum(scaling.tangent_factors, largest_factors)
        row_factors = np.concatenate([[1.0], tangent_factors])
        factors = row_factors[:, None] / methods.per_value(scaling.state_scales)
        constants = np.concatenate([self._parameters, scaling.state_scales])
        scaled_seeds = parameter_seeds * tangent_factors[:, None]
        reached = methods.cvodes.forward(settings, segment, values * factors, scaled_seeds, constants) / factors
        self.last_steps = methods.cvodes.steps
        self.most_steps_taken = max(self.most_steps_taken, self.last_steps)
        return np.concatenate([values[None], reached])

    def _largest_tangent_factors(
        self, segment: Segment, values: Floats, parameter_seeds: Floats, scaling: _Scaling, atol: float
    ) -> Floats | float:
        """The factors beyond which the tangents' atol would ask for more than round-off allows in a steep ramp.

        The rate of a tangent jumps at a bend, and no step can locate the bend more closely than round-off. The jump is
        estimated from the rates at the end of the segment.
        """
        system = self._methods.system
        forcing = system.forcing
        span = forcing.end - forcing.start
        if system.smooth or segment.length > _SHORT_SEGMENT * span or not len(parameter_seeds):
            return np.inf
        ahead = values.copy()
        ahead[0] += segment.length * system.rate_at(segment.start, values[0], self._parameters)
        at_end = forcing.at(segment.start + segment.length).T
        rates = system.written_out(at_end, ca.DM(ahead.T), ca.DM(parameter_seeds.T), ca.DM(self._parameters)).full()
        scaled_rates = np.nan_to_num(np.abs(rates[:, 1:].T)) / self._methods.per_value(scaling.state_scales)
        jumps: Floats = np.maximum(scaled_rates.max(axis=1), 1 / (segment.length * scaling.tangent_factors))
        magnitude = span if system.autonomous else span + abs(forcing.start)
        return atol / (_BEND_ROUND_OFF * magnitude * jumps)

    def _diagnose(self, segment: Segment, state: Floats) -> NumericalError:
        """Find the time of a failure by bisection, with the state and one tangent that perturbs everything."""
        methods = self._methods
        settings = replace(_with_coarse_atol(methods.settings), stiff=True, max_steps=_BISECTION_STEPS)
        scaling = _Scaling(methods.scales, np.ones(1))
        values = np.stack([state, methods.value_scales])
        parameter_seeds = self._parameters[None, methods.unknown_indices]
        time = segment.start
        end = segment.start + segment.length
        stride = segment.length / 2
        while stride > _BISECTION_RESOLUTION * segment.length and time + stride < end:
            part = Segment(time, stride, stops=(1.0,), first_time=0, read_at=())
            try:
                values = self._solve(part, values, parameter_seeds, scaling, settings)[-1]
                time += stride
            except SolverError:  # The failure is within this stride.
                pass
            stride /= 2
        if not methods.system.smooth and self._state_gets_across(segment, state, settings):
            return failed_tangent(methods.system, time, values[0], self._parameters)
        return failed_step(methods.system, time, values[0], self._parameters, _DIAGNOSIS_STRIDES * stride)

    def _state_gets_across(self, segment: Segment, state: Floats, settings: Settings) -> bool:
        no_seeds = np.empty((0, len(self._methods.unknown_indices)))
        try:
            self._solve(segment, state[None], no_seeds, _Scaling(self._methods.scales, np.empty(0)), settings)
        except SolverError:
            return False
        return True


def _with_coarse_atol(settings: Settings) -> Settings:
    return replace(settings, atol=max(settings.atol, _COARSE_ATOL_FRACTION * settings.rtol))
