"""The integrator for a model: the one that `solver` asks for, or the one that suits it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fsmcli.errors import NumericalError, bad_input
from fsmcli.hints import Floats
from fsmcli.interfaces import Controls
from fsmcli.model.system import OpaqueSystem, Start, System
from fsmcli.solvers.adaptive.cvodes import Settings
from fsmcli.solvers.adaptive.extrapolation import MOST_EQUATIONS
from fsmcli.solvers.adaptive.integrator import STEP_LIMIT, AdaptiveIntegrator
from fsmcli.solvers.diagnosis import bad_derivative, undefined
from fsmcli.solvers.fixed import steps
from fsmcli.solvers.fixed.explicit import ExplicitRungeKutta
from fsmcli.solvers.integrator import Integrator
from fsmcli.solvers.schemes import MAP, SCHEMES
from fsmcli.spec.schema.model import Solver

ODE_RTOL = 1e-10
GRID_RTOL = 1e-8
"""The error of the grid itself is far larger."""

# atol as a share of rtol times a state's size; far smaller where an observable's small values count.
_ATOL_SHARE = 1e-4
_RELATIVE_ATOL_SHARE = 1e-16
# An unknown field with more tangent values than this goes through the block kernel…
_KERNEL_VALUES = 2500
# …unless stability would need more explicit steps than this.
_MOST_EXPLICIT_STEPS = 50_000
# Above this many states, a trial of the stiff solver costs too much, and the spectrum decides.
_TRIAL_STATES = 200
# The span in units of the fastest time scale: up to the first a model is not stiff, from the second it is.
_MILD, _STIFF = 30.0, 1000.0
_ADAMS_STEPS = 20_000


def choose_integrator(
    system: System | OpaqueSystem, solver: Solver, starts: Sequence[Start], controls: Controls
) -> Integrator:
    """`starts` are the runs that it must suit: the first guess, then any others that are known."""
    scheme = SCHEMES.get(solver.method, SCHEMES["rk4"])
    if isinstance(system, OpaqueSystem):
        from fsmcli.solvers.differences import DEFAULT_RTOL, FiniteDifferences

        if solver.method in SCHEMES and not solver.step:
            cause = "no step can be chosen for Python code that cannot be traced"
            raise bad_input("solver.step", cause, "Give the step, or leave the method out.")
        fixed = (scheme, solver.step) if solver.step else None
        return FiniteDifferences(system, starts[0], fixed, solver.rtol or DEFAULT_RTOL, solver.atol)
    for start in starts:
        _require_finite(system, start)
    if system.discrete:
        return ExplicitRungeKutta(system, MAP, system.forcing.step)
    if solver.step:
        integrator = ExplicitRungeKutta(system, scheme, solver.step)
        # A constant Jacobian is the same along every run that has the same parameters.
        distinct = {start.parameters.tobytes(): start for start in starts[::-1]}.values()
        for start in distinct if system.jacobian.constant else starts:
            steps.require_stable(integrator, start)
        return integrator
    if solver.method in SCHEMES or (
        solver.method == "auto" and not solver.atol and _suits_kernel(system, starts, controls)
    ):
        if solver.atol:
            raise bad_input("solver.atol", "a fixed step is chosen by relative error alone", "Use solver.rtol.")
        tolerance = solver.rtol or max(steps.DEFAULT_ERROR, 10.0 ** (-3 * scheme.order))
        return steps.choose_step(system, scheme, starts, tolerance, system.forcing.step)
    return _adaptive(system, solver, starts[0], controls)


def _require_finite(system: System, start: Start) -> None:
    point = system.forcing.start, start.state, start.parameters
    if not np.isfinite(rate := system.rate_at(*point)).all():
        raise undefined(system.symbols, int(np.argmin(np.isfinite(rate))), point[0])
    if not np.isfinite(jacobian := system.jacobian_at(*point)).all():
        raise bad_derivative(system, point[0], jacobian)


def _suits_kernel(system: System, starts: Sequence[Start], controls: Controls) -> bool:
    if not controls.in_field.any() or system.size * controls.size <= _KERNEL_VALUES:
        return False
    span = system.forcing.end - system.forcing.start
    return span / steps.stable_step(system, SCHEMES["rk4"], starts) <= _MOST_EXPLICIT_STEPS


def _adaptive(system: System, solver: Solver, start: Start, controls: Controls) -> AdaptiveIntegrator:
    """A first run of the state gives each state's size, and tells whether the model is stiff."""
    forcing, symbols = system.forcing, system.symbols
    rtol = solver.rtol or (ODE_RTOL if symbols.scalar_code else GRID_RTOL)
    observed = symbols.document.spec.observe.values()
    relative = any(each.transform or (each.noise and each.noise.relative and not each.noise.sd) for each in observed)
    share = _RELATIVE_ATOL_SHARE if relative and not symbols.grid.axes else _ATOL_SHARE
    span, times = forcing.end - forcing.start, steps.sample_times(system, 32)

    def pilot(stiff: bool) -> tuple[Floats, int]:
        settings = Settings(stiff, max(rtol, 1e-8), 1e-12, STEP_LIMIT if stiff else _ADAMS_STEPS)
        integrator = AdaptiveIntegrator(system, settings, _sizes(system, start.state[None], 1e-6), controls.size)
        try:
            return np.concatenate(list(integrator.solve(start, times).states())), integrator.solver.steps
        except NumericalError:  # reported by the run that needs it; a fit may start elsewhere, or on a shorter window
            return np.tile(start.state, (len(times), 1)), 0

    small = system.size <= _TRIAL_STATES
    stiff = span * steps.fastest_rate(system, forcing.start, start.state, start.parameters) > _STIFF
    states, count = pilot(stiff or small)
    samples = zip(times[::8], states[::8], strict=True)
    reach = span * max(steps.fastest_rate(system, time, state, start.parameters) for time, state in samples)
    # Stability would hold Adams to about one step per fastest time scale.
    stiff = reach > max(_MILD, count / 2) if small else reach > _STIFF
    settings = Settings(stiff, rtol, solver.atol or share * rtol, STEP_LIMIT)
    if not stiff:
        settings = replace(settings, max_steps=max(_ADAMS_STEPS // 4, 4 * count))
    scales = None if solver.atol else _sizes(system, np.vstack([start.state, states]), 1.0)
    extrapolate = solver.method == "auto" and not stiff and system.smooth and system.size <= MOST_EQUATIONS
    return AdaptiveIntegrator(system, settings, scales, controls.size, extrapolate and not symbols.grid.axes)


def _sizes(system: System, states: Floats, default: float) -> Floats:
    """The largest magnitude of each state; for one that is still 0, that of the others."""
    peaks = np.array([np.abs(states[:, state.span]).max() for state in system.symbols.states])
    return np.where(peaks > 1e-12 * peaks.max(), peaks, peaks.max() or default)
