"""Whether the compiled integrator suits a system."""

from contextlib import suppress

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Bools
from fsmcli.model.llvm import Untranslatable
from fsmcli.model.system import Start, System
from fsmcli.solvers.compiled.equations import CompiledEquations
from fsmcli.solvers.compiled.integrator import CompiledIntegrator
from fsmcli.solvers.compiled.intervals import interval_table
from fsmcli.solvers.compiled.workspace import Tolerances
from fsmcli.solvers.error_controlled import default_rtol
from fsmcli.spec.schema.model import Solver

# It takes up to so many states, and a Jacobian that compiles within some seconds.
_MAX_STATES = 1000
_MAX_INSTRUCTIONS = 200_000
# Of the larger grids it takes only those with an input of more rows than this, at each of which CVODES would restart.
_DENSE_INPUT_ROWS = 100
# It factorises a matrix in every step, which CVODES need not. That may cost so many evaluations of the Jacobian, or
# any number if it takes no more than the second number of operations.
_MAX_FACTORISATION_RATIO = 20
_CHEAP_FACTORISATION = 100_000

# Self-amplification is looked for at so many points, whose states lie within so many decades of those at the start.
_SAMPLES = 32
_SAMPLED_DECADES = 4

# A thousand runs take a fraction of a second if the system has so few states, and a run so few steps.
_CHEAP_RUN_STATES = 2
_CHEAP_RUN_STEPS = 1000


def compiled_integrator(
    system: System, options: Solver, guess: Start, control_count: int, small_values_count: Bools
) -> CompiledIntegrator | None:
    """None if the system is better left to CVODES, which cannot take algebraic equations."""
    if not (system.algebraic.any() or _is_small(system)):
        return None
    try:
        equations = CompiledEquations(system)
    except Untranslatable:
        return None
    rtol = options.rtol or default_rtol(system)
    tolerances = Tolerances(rtol, options.atol, small_values_count, _may_regrow(system, guess))
    integrator = CompiledIntegrator(equations, tolerances, control_count, rtol_is_given=bool(options.rtol))
    integrator.has_cheap_runs = _has_cheap_runs(integrator, guess)
    return integrator


def _is_small(system: System) -> bool:
    has_dense_input = len(system.forcing.knots) > _DENSE_INPUT_ROWS
    if not (system.symbols.scalar_code or has_dense_input) or system.size > _MAX_STATES:
        return False
    function = system.jacobian.transposed.function
    instructions = (function if system.symbols.scalar_code else function.expand()).n_instructions()
    affordable = max(_CHEAP_FACTORISATION, _MAX_FACTORISATION_RATIO * instructions)
    return bool(instructions <= _MAX_INSTRUCTIONS and _factorisation_cost(system) <= affordable)


def _factorisation_cost(system: System) -> int:
    """About the multiplications of an LU factorisation of the Newton matrix."""
    transposed_factor, _ = system.newton_pattern.ldl(True)
    column_lengths = np.bincount(np.array(transposed_factor.row(), dtype=np.int64))
    return int(column_lengths @ column_lengths)


def _may_regrow(system: System, guess: Start) -> Bools:
    """Which states have a rate that rises with their own value, at some time and some sizes of the states."""
    jacobian = system.jacobian
    forcing = system.forcing
    generator = np.random.default_rng(0)
    sizes = np.where(guess.state, guess.state, np.abs(guess.state).max() or 1)
    states = sizes * 10 ** generator.uniform(-_SAMPLED_DECADES, _SAMPLED_DECADES, (_SAMPLES, system.size))
    forcings = forcing.read(np.linspace(forcing.start, forcing.end, _SAMPLES))
    is_positive = np.any(jacobian.values(forcings, states, guess.parameters) > 0, axis=0)
    may_regrow = np.zeros(system.size, dtype=bool)
    may_regrow[jacobian.rows[is_positive & (jacobian.rows == jacobian.indices)]] = True
    return may_regrow & ~system.algebraic


def _has_cheap_runs(integrator: CompiledIntegrator, guess: Start) -> bool:
    system = integrator.system
    if system.size > _CHEAP_RUN_STATES or not system.autonomous:
        return False
    forcing = system.forcing
    intervals = interval_table(forcing, np.empty(0), forcing.start, forcing.end)
    with suppress(NumericalError):
        integrator.blocks(guess, integrator.no_seeds, intervals, np.array([forcing.end]), _CHEAP_RUN_STEPS)
        return True
    return False
