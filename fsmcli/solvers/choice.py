"""The integrator for a model: the one that `solver` asks for, or the one that suits it."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Bools
from fsmcli.interfaces import Controls
from fsmcli.model.system import OpaqueSystem, Start, System
from fsmcli.solvers.compiled.choice import compiled_integrator
from fsmcli.solvers.cost import announce_given_step
from fsmcli.solvers.diagnosis import bad_derivative, undefined
from fsmcli.solvers.error_controlled import ErrorControlledIntegrator
from fsmcli.solvers.fixed.explicit import ExplicitRungeKutta
from fsmcli.solvers.fixed.stability import require_stable, stable_step
from fsmcli.solvers.fixed.step_choice import choose_step
from fsmcli.solvers.integrator import Integrator
from fsmcli.solvers.schemes import MAP, SCHEMES, Scheme
from fsmcli.solvers.singular_nodes import refuse_singular_nodes
from fsmcli.spec.schema.model import Solver

_DEFAULT_SCHEME = SCHEMES["rk4"]
# If the tangents of an unknown field have more values than this, a fixed step is faster than an adaptive one…
_MANY_TANGENT_VALUES = 2500
# …unless stability or a steep transition would need more explicit steps than this.
_MAX_EXPLICIT_STEPS = 50_000


def choose_integrator(
    system: System | OpaqueSystem,
    options: Solver,
    starts: Sequence[Start],
    controls: Controls,
    small_values_count: Bools,
    condition_starts: Iterable[Start] = (),
) -> Integrator:
    """Choose an integrator by trial runs.

    It must suit the runs from `starts`: the first guess, and then any others that are known. A fixed step must also
    suit `condition_starts`, the runs under the conditions of the data, which are otherwise not evaluated.

    `small_values_count` marks the states that need relative accuracy however small they are, as under a logarithm.
    """
    if isinstance(system, OpaqueSystem):
        return _finite_differences(system, options, starts[0])
    for start in starts:
        _require_finite(system, start)
    if system.discrete:
        return ExplicitRungeKutta(system, MAP, system.forcing.step)
    if options.step:
        given = ExplicitRungeKutta(system, scheme_of(options), options.step, step_is_given=True)
        announce_given_step(given, controls.size)
        _require_stable_runs(given, starts, condition_starts)
        return given
    integrator = None
    if _wants_fixed_step(system, options, starts, controls):
        integrator = _with_chosen_step(system, options, starts, controls)
    if integrator is None:
        adaptive = _with_error_control(system, options, starts[0], controls.size, small_values_count)
        return adaptive.suiting(chain(starts, condition_starts))

    further_starts = list(condition_starts)
    if not further_starts:
        return integrator
    # Under the data's conditions the model may be too stiff for a fixed step, so the whole choice is repeated.
    return choose_integrator(system, options, [*starts, *further_starts], controls, small_values_count)


def scheme_of(options: Solver) -> Scheme:
    """The scheme that takes fixed steps under these options."""
    return SCHEMES.get(options.method, _DEFAULT_SCHEME)


def _with_error_control(
    system: System, options: Solver, guess: Start, control_count: int, small_values_count: Bools
) -> ErrorControlledIntegrator:
    """The compiled integrator, unless the system is too large for it or the user has asked for CVODES."""
    if options.method == "auto":
        compiled = compiled_integrator(system, options, guess, control_count, bool(small_values_count.any()))
        if compiled is not None:
            return compiled
    from fsmcli.solvers.adaptive.tuning import tuned_integrator

    return tuned_integrator(system, options, guess, control_count, small_values_count)


def _finite_differences(system: OpaqueSystem, options: Solver, guess: Start) -> Integrator:
    # SciPy's integrators are slow to import, and few models need them.
    from fsmcli.solvers.differences import DEFAULT_RTOL, FiniteDifferences, FixedStep

    fixed_step = None
    if options.step:
        fixed_step = FixedStep(scheme_of(options), options.step)
    elif options.method in SCHEMES:
        cause = "no step can be chosen for Python code that cannot be traced"
        raise bad_input("solver.step", cause, "Give the step, or leave the method out.")
    return FiniteDifferences(system, guess, fixed_step, options.rtol or DEFAULT_RTOL, options.atol)


def _require_finite(system: System, start: Start) -> None:
    """Refuse a start at which the rates or their derivatives are not finite."""
    time = system.forcing.start
    rate = system.rate_at(time, start.state, start.parameters)
    if not np.isfinite(rate).all():
        refuse_singular_nodes(system, start, rate)
        raise undefined(system.symbols, int(np.argmin(np.isfinite(rate))), time)
    jacobian = system.jacobian_at(time, start.state, start.parameters)
    if not np.isfinite(jacobian).all():
        raise bad_derivative(system, time, jacobian)


def _with_chosen_step(
    system: System, options: Solver, starts: Sequence[Start], controls: Controls
) -> ExplicitRungeKutta | None:
    """None if the user left the method open, and a steep transition would need too many steps."""
    if options.atol:
        raise bad_input("solver.atol", "a fixed step is chosen by relative error alone", "Use solver.rtol.")
    shortest_step = 0.0
    if options.method == "auto":
        shortest_step = (system.forcing.end - system.forcing.start) / _MAX_EXPLICIT_STEPS
    return choose_step(system, scheme_of(options), starts, options.rtol, controls.size, shortest_step)


def _require_stable_runs(
    integrator: ExplicitRungeKutta, starts: Sequence[Start], condition_starts: Iterable[Start]
) -> None:
    """The user's step must be stable in every run."""
    if integrator.system.jacobian.constant:
        # Runs that share their parameters then share their Jacobian, so only the first of them is tried.
        by_parameters = {start.parameters.tobytes(): start for start in reversed(starts)}
        starts = list(by_parameters.values())
    for start in starts:
        require_stable(integrator, start)
    for start in condition_starts:
        require_stable(integrator, start)


def _wants_fixed_step(system: System, options: Solver, starts: Sequence[Start], controls: Controls) -> bool:
    """Whether the user named an explicit scheme, or left the choice open for a large field that is not stiff."""
    if options.method in SCHEMES:
        return True
    if options.method != "auto" or options.atol:
        return False
    if not controls.in_field.any() or system.size * controls.size <= _MANY_TANGENT_VALUES:
        return False
    span = system.forcing.end - system.forcing.start
    return span / stable_step(system, _DEFAULT_SCHEME, starts) <= _MAX_EXPLICIT_STEPS
