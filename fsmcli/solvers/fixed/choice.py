"""The integrator with a fixed step for a system, if it can have one."""

from collections.abc import Iterable, Sequence

from fsmcli.errors import bad_input
from fsmcli.model.system import Start, System
from fsmcli.solvers.cost import announce_given_step
from fsmcli.solvers.fixed.explicit import ExplicitRungeKutta
from fsmcli.solvers.fixed.stability import require_stable, stable_step
from fsmcli.solvers.fixed.step_choice import choose_step
from fsmcli.solvers.schemes import MAP, scheme_of
from fsmcli.spec.schema.model import Solver

# If the user left the method open, neither stability nor a steep transition may need more steps than this.
_MAX_STEPS = 50_000


def fixed_step_integrator(
    system: System, options: Solver, starts: Sequence[Start], control_count: int, condition_starts: Iterable[Start]
) -> ExplicitRungeKutta | None:
    """None if the user left the method open, and the step would have to be too short."""
    if system.discrete:
        return ExplicitRungeKutta(system, MAP, system.forcing.step)
    scheme = scheme_of(options.method)
    if options.step:
        given = ExplicitRungeKutta(system, scheme, options.step, step_is_given=True)
        announce_given_step(given, control_count)
        _require_stable_runs(given, starts, condition_starts)
        return given
    if options.atol:
        raise bad_input("solver.atol", "a fixed step is chosen by relative error alone", "Use solver.rtol.")

    shortest_step = 0.0
    if options.method == "auto":
        shortest_step = (system.forcing.end - system.forcing.start) / _MAX_STEPS
        if not stable_step(system, scheme, starts) >= shortest_step:
            return None
    integrator = choose_step(system, scheme, starts, options.rtol, control_count, shortest_step)
    further_starts = list(condition_starts)
    if integrator is None or not further_starts:
        return integrator
    # Under the data's conditions the model may be too stiff for a fixed step, so the whole choice is repeated.
    return fixed_step_integrator(system, options, [*starts, *further_starts], control_count, ())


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
