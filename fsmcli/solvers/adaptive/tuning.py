"""CVODES for a spec: its tolerances, and the warning that a stiff field will be slow."""

from fsmcli.errors import bad_input
from fsmcli.hints import Bools
from fsmcli.model.system import Start, System
from fsmcli.solvers.adaptive.integrator import AdaptiveIntegrator
from fsmcli.solvers.adaptive.survey import Accuracy
from fsmcli.solvers.cost import announce_stiff_field
from fsmcli.solvers.error_controlled import default_rtol
from fsmcli.spec.schema.model import Solver


def tuned_integrator(
    system: System, options: Solver, guess: Start, control_count: int, small_values_count: Bools
) -> AdaptiveIntegrator:
    """A tolerance that the user gave is kept."""
    if system.algebraic.any():
        raise bad_input("model.algebraic", "the model is too large for algebraic equations", "Use fewer states.")
    rtol = options.rtol or default_rtol(system)
    accuracy = Accuracy(rtol, options.atol, small_values_count)
    integrator = AdaptiveIntegrator(system, accuracy, guess, control_count, rtol_is_given=bool(options.rtol))
    if system.symbols.grid.axes and integrator.is_stiff_at_guess:
        announce_stiff_field(integrator, control_count)
    return integrator
