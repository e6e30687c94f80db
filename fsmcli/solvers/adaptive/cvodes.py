"""CVODES on one segment, through CasADi."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import casadi as ca
import numpy as np

from fsmcli.activity import gauged_by
from fsmcli.hints import Floats
from fsmcli.model.compiled import Compiled
from fsmcli.model.system import System
from fsmcli.solvers.segments import Segment, forcing_along, longest_step

# Up to this many equations, scalar code and one Newton matrix for states and tangents together are fastest.
_SMALL_SYSTEM = 200
# The adjoint run recomputes the state from a checkpoint every so many steps.
_STEPS_PER_CHECKPOINT = 50
# Each solver is built for one list of stops and one set of options. These many are kept.
_CACHED_FORWARD_SOLVERS = 64
_CACHED_ADJOINT_SOLVERS = 8


class SolverError(Exception):
    """A solver gave up. The caller tries other settings, or explains the failure."""


@dataclass(frozen=True)
class Settings:
    """The method, the tolerances and the limit on the work of an adaptive solve."""

    stiff: bool
    """Whether to use BDF with Newton iteration. Otherwise Adams–Moulton with fixed-point iteration is used."""
    rtol: float
    atol: float
    max_steps: int
    """The most steps between two stops."""


class Cvodes:
    """The variable-order Adams and BDF methods of CVODES (Serban and Hindmarsh 2005), with their sensitivities.

    The state and k tangents are one system of n (1 + k) equations, all under error control. CVODES sees the time
    as s from 0 to 1, and each state divided by its scale, so that one tolerance fits any units:

        dz/ds = length · f(start + s · length, scale · z, p) / scale.

    The adjoint is continuous: CVODES solves the adjoint equations backwards, from checkpoints of the state.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._unknown_indices = system.symbols.unknown_indices
        self._equations = cache(self._build_equations)
        self._forward_solver = lru_cache(maxsize=_CACHED_FORWARD_SOLVERS)(self._build_forward_solver)
        self._adjoint_solver = lru_cache(maxsize=_CACHED_ADJOINT_SOLVERS)(self._build_adjoint_solver)
        # The sparse LU factorisation takes the equations in the order in which they come.
        self._order = system.fill_reducing_order if system.size > _SMALL_SYSTEM else np.arange(system.size)
        self._inverse_order = np.argsort(self._order)
        self._last_solver: Compiled | None = None

    @property
    def steps(self) -> int:
        """The number of steps of the last forward solve."""
        if self._last_solver is None:
            return 0
        return int(self._last_solver.stats()["nsteps"])

    def forward(
        self, settings: Settings, segment: Segment, values: Floats, parameter_seeds: Floats, model_constants: Floats
    ) -> Floats:
        """Carry the scaled state and tangents across a segment: (1 + k, n) → (stops, 1 + k, n).

        `parameter_seeds` (k, q) perturb the unknown parameters. `model_constants` holds all the parameters, and then
        the scale of each state.
        """
        columns = len(parameter_seeds)
        solver = self._forward_solver(settings, columns, segment.stops, self._max_step(segment))
        self._last_solver = solver
        constants = self._constants(segment, model_constants)
        if self._uses_forward_mode(settings, columns):  # It wants a seed for every constant.
            seeds = np.zeros((columns, len(constants)))
            seeds[:, self._unknown_indices] = parameter_seeds
        else:
            seeds = parameter_seeds
        constants = np.concatenate([constants, seeds.ravel()])
        result = np.full((len(segment.stops), values.size), np.nan)
        with _quietly(), gauged_by(partial(_last_stop_reached, segment, result)):
            solver(values[:, self._order], np.empty(0), constants, first_result=result.reshape(-1))
        if not np.isfinite(result).all():
            raise SolverError
        return result.reshape(len(segment.stops), 1 + columns, -1)[..., self._inverse_order]

    def backward(
        self, settings: Settings, segment: Segment, state: Floats, weights: Floats, model_constants: Floats
    ) -> Floats:
        """The adjoint (n + q,) at the start of a segment, from weights (stops, n) on the scaled states."""
        solver = self._adjoint_solver(settings, segment.stops, self._max_step(segment))
        constants = self._constants(segment, model_constants)
        with _quietly():
            by_state, by_constant = solver(state[self._order], constants, weights[:, self._order])
        return np.concatenate([by_state[self._inverse_order], by_constant[self._unknown_indices]])

    def _constants(self, segment: Segment, model_constants: Floats) -> Floats:
        """The model's constants, the length of the segment, and its forcing."""
        return np.concatenate([model_constants, [segment.length], segment.forcing_line(self._system.forcing)])

    def _max_step(self, segment: Segment) -> float:
        """The longest step as a fraction of the segment, or 0 for no limit.

        It is a power of two, so that segments of similar length share a solver.
        """
        fraction = longest_step(self._system.forcing) / segment.length
        if self._system.autonomous or fraction >= 1:
            return 0.0
        return float(2 ** np.floor(np.log2(fraction)))

    def _uses_forward_mode(self, settings: Settings, columns: int) -> bool:
        """Whether CasADi derives the tangent equations itself, and so factorises only the state's Newton matrix."""
        return settings.stiff and columns > 0 and self._system.size * (1 + columns) > _SMALL_SYSTEM

    def _build_equations(self, columns: int) -> ca.Function:
        """The scaled equations of the state and its tangents, with the signature that CasADi's integrators want."""
        system = self._system
        symbols = system.symbols
        unknown_indices = self._unknown_indices.tolist()
        small = symbols.scalar_code and system.size * (1 + columns) <= _SMALL_SYSTEM
        symbol = ca.SX.sym if small else ca.MX.sym
        parameters = symbol("p", symbols.parameters.numel())
        scales = symbol("scales", len(symbols.states))
        position = symbol("s")
        length = symbol("length")
        forcing_line = symbol("forcing_line", 1 + 2 * symbols.forcing.numel())
        values = symbol("z", system.size, 1 + columns)
        parameter_seeds = symbol("dp", len(unknown_indices), columns)

        state_of_value = np.repeat(np.arange(len(symbols.states)), [len(state.free) for state in symbols.states])
        value_scales = scales[state_of_value.tolist(), 0]
        forcing = forcing_along(position, forcing_line)
        entries = ca.vertsplit(parameters) if parameters.numel() else []
        if not small:
            # A zero seed times an undefined derivative is NaN, so known values take no part in differentiation.
            forcing = ca.stop_diff(forcing, 1)
            entries = [entry if i in unknown_indices else ca.stop_diff(entry, 1) for i, entry in enumerate(entries)]
        unscaled = ca.repmat(value_scales, 1, 1 + columns) * values[self._inverse_order.tolist(), :]
        rates = system.written_out(forcing, unscaled, parameter_seeds, ca.vertcat(*entries))
        rates = ca.densify(ca.repmat(length / value_scales, 1, 1 + columns) * rates)[self._order.tolist(), :]

        constants = ca.vertcat(parameters, scales, length, forcing_line, ca.vec(parameter_seeds))
        empty = symbol("empty", 0)
        return ca.Function(
            "dae",
            [position, ca.vec(values), empty, constants, symbol("u", 0)],
            [ca.vec(rates), empty, empty, empty],
            ["t", "x", "z", "p", "u"],
            ["ode", "alg", "quad", "zero"],
            {"cse": small},
        )

    def _build_integrator(
        self, settings: Settings, columns: int, stops: tuple[float, ...], max_step: float, **extra_options: Any
    ) -> Any:
        options: dict[str, Any] = {
            "reltol": settings.rtol,
            "abstol": settings.atol,
            "max_num_steps": settings.max_steps,
            "max_step_size": max_step,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if not settings.stiff:
            options |= {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}
        else:
            # CasADi's default solver, a QR factorisation, gives NaN for an entry near 1e-160, as in the tail of a step.
            options |= {"linear_solver": "csparse"}
        if self._uses_forward_mode(settings, columns):
            options |= {"nfwd": columns, "second_order_correction": False}
            equations = self._equations(0)
        else:
            equations = self._equations(columns)
        return ca.integrator("cvodes", "cvodes", equations, 0.0, list(stops), options | extra_options)

    def _build_forward_solver(
        self, settings: Settings, columns: int, stops: tuple[float, ...], max_step: float
    ) -> Compiled:
        return Compiled(self._build_integrator(settings, columns, stops, max_step))

    def _build_adjoint_solver(self, settings: Settings, stops: tuple[float, ...], max_step: float) -> Compiled:
        """The function (state, constants, weights) → the gradients with respect to the state and the constants."""
        solver = self._build_integrator(
            settings, 0, stops, max_step, quad_err_con=True, steps_per_checkpoint=_STEPS_PER_CHECKPOINT
        )
        state = ca.MX.sym("x0", solver.numel_in("x0"))
        constants = ca.MX.sym("p", solver.numel_in("p"))
        reached = ca.vec(solver(x0=state, p=constants)["xf"])
        weights = ca.MX.sym("weights", reached.numel())
        gradient = ca.densify(ca.jtimes(reached, ca.vertcat(state, constants), weights, True))
        outputs = [gradient[: state.numel()], gradient[state.numel() :]]
        return Compiled(ca.Function("reverse", [state, constants, weights], outputs))


def _last_stop_reached(segment: Segment, result: Floats) -> float:
    """How much of its segment a running solve has crossed. It fills a row of `result` at each stop."""
    return (0.0, *segment.stops)[np.count_nonzero(~np.isnan(result[:, 0]))]


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep SUNDIALS' messages off the terminal, and tell Ctrl-C from a failure: CasADi raises both alike."""
    messages = io.StringIO()
    try:
        with redirect_stderr(messages):
            yield
    except RuntimeError as error:
        messages.write(str(error))
        raise SolverError from error
    finally:
        # A Ctrl-C that arrives during a right-hand side is not raised at all, but only printed.
        if "KeyboardInterrupt" in messages.getvalue():
            raise KeyboardInterrupt from None
