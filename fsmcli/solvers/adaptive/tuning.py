"""CVODES for a spec: its default tolerance, and the warning that a stiff field will be slow."""

from fsmcli.errors import bad_input
from fsmcli.hints import Bools
from fsmcli.model.system import Start, System
from fsmcli.solvers.adaptive.integrator import AdaptiveIntegrator
from fsmcli.solvers.adaptive.survey import Accuracy
from fsmcli.solvers.cost import announce_stiff_field
from fsmcli.spec.schema.model import Solver

# The default tolerances. On a grid, the error of the grid itself is far larger than either.
_ODE_RTOL = 1e-10
_GRID_RTOL = 1e-8


def tuned_integrator(
    system: System, options: Solver, guess: Start, control_count: int, small_values_count: Bools
) -> AdaptiveIntegrator:
    """A tolerance that the user gave is kept."""
    if system.algebraic.any():
        raise bad_input("model.algebraic", "the model is too large for algebraic equations", "Use fewer states.")
    rtol = options.rtol or (_ODE_RTOL if system.symbols.scalar_code else _GRID_RTOL)
    accuracy = Accuracy(rtol, options.atol, small_values_count)
    integrator = AdaptiveIntegrator(system, accuracy, guess, control_count, rtol_is_given=bool(options.rtol))
    if system.symbols.grid.axes and integrator.is_stiff_at_guess:
        announce_stiff_field(integrator, control_count)
    return integrator
