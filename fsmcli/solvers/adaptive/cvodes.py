"""CVODES on one segment, for the state and any number of tangents, all under error control.

It sees time as s from 0 to 1 and each state divided by its scale, so that one tolerance fits any units.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.compiled import Compiled
from fsmcli.model.system import System
from fsmcli.solvers.segments import Segment, longest_step

# Up to this many equations, scalar code and one Newton matrix for states and tangents together are fastest.
_SMALL_SYSTEM = 200


class SolverError(Exception):
    """A solver gave up. The caller tries other settings, or explains the failure."""


@dataclass(frozen=True)
class Settings:
    stiff: bool
    """BDF with a sparse Newton solver; otherwise Adams with fixed-point iteration."""
    rtol: float
    atol: float
    max_steps: int


class Cvodes:
    def __init__(self, system: System) -> None:
        self._system = system
        self._problem = cache(self._build_problem)
        self._solver = lru_cache(maxsize=64)(self._build_solver)
        self._reverse = lru_cache(maxsize=8)(self._build_reverse)
        self._order = np.arange(system.size)
        # The sparse LU takes the equations as they come, so order them for it.
        if system.size > _SMALL_SYSTEM:
            pattern = system.jacobian.transposed.function.sparsity_out(0).T
            square = ca.DM(pattern, 1)[:, : system.size] + ca.DM.eye(system.size)
            self._order = np.array((square + square.T).sparsity().amd())[: system.size]
        self._undo = np.argsort(self._order)
        self._last: Compiled | None = None

    @property
    def steps(self) -> int:
        """The steps of the last forward solve."""
        return int(self._last.stats()["nsteps"]) if self._last else 0

    def forward(
        self, settings: Settings, segment: Segment, values: Floats, parameter_seeds: Floats, known: Floats
    ) -> Floats:
        """(1 + k, n) scaled state and tangents → (stops, 1 + k, n).

        `parameter_seeds` (k, q) perturb the unknown parameters; `known` is the parameters, then the states' scales.
        """
        columns = len(parameter_seeds)
        solver = self._last = self._solver(settings, columns, segment.fractions, self._step_limit(segment))
        arguments = self._arguments(segment, known)
        if self._shares_factors(settings, columns):
            seeds = np.zeros((columns, len(arguments)))
            seeds[:, self._system.symbols.unknown_indices] = parameter_seeds
            parameter_seeds = seeds
        constants = np.concatenate([arguments, parameter_seeds.ravel()])
        with _quietly():
            result = solver(values[:, self._order], np.empty(0), constants)[0]
        if not np.isfinite(result).all():
            raise SolverError
        return result.reshape(len(segment.fractions), 1 + columns, -1)[..., self._undo]

    def backward(self, settings: Settings, segment: Segment, state: Floats, weights: Floats, known: Floats) -> Floats:
        """(stops, n) weights on the scaled states → (n + q,), by the adjoint equations."""
        reverse = self._reverse(settings, segment.fractions, self._step_limit(segment))
        with _quietly():
            initial, parameters = reverse(state[self._order], self._arguments(segment, known), weights[:, self._order])
        return np.concatenate([initial[self._undo], parameters[self._system.symbols.unknown_indices]])

    def _arguments(self, segment: Segment, known: Floats) -> Floats:
        """`known`, the segment's length, and the forcing just inside each of its ends."""
        return np.concatenate([known, [segment.length], segment.clock_ends(self._system.forcing).ravel()])

    def _step_limit(self, segment: Segment) -> float:
        """As a share of the segment, and a power of two so that like segments share a solver; 0 for none."""
        share = longest_step(self._system.forcing) / segment.length
        return 0.0 if self._system.autonomous or share >= 1 else float(2 ** np.floor(np.log2(share)))

    def _shares_factors(self, settings: Settings, columns: int) -> bool:
        """Whether CasADi's own forward mode is used, which factorises only the state's Newton matrix."""
        return settings.stiff and columns > 0 and self._system.size * (1 + columns) > _SMALL_SYSTEM

    def _build_problem(self, columns: int) -> ca.Function:
        """The written-out system, scaled, as CasADi's DAE function."""
        system, symbols = self._system, self._system.symbols
        size, width, unknown = system.size, symbols.forcing.numel(), symbols.unknown_indices.tolist()
        small = symbols.scalar_code and size * (1 + columns) <= _SMALL_SYSTEM
        sym = (ca.SX if small else ca.MX).sym
        parameters, scales = sym("p", symbols.parameters.numel()), sym("scales", len(symbols.states))
        time, length, early, late = sym("s"), sym("length"), sym("early", width), sym("late", width)
        values, parameter_seeds = sym("z", size, 1 + columns), sym("dp", len(unknown), columns)

        owner = np.repeat(np.arange(len(symbols.states)), [len(state.free) for state in symbols.states])
        scale, order, undo = scales[owner.tolist(), 0], self._order.tolist(), self._undo.tolist()
        entries = ca.vertsplit(parameters) if parameters.numel() else []
        # A zero seed times an undefined derivative is NaN, so known values take no part in differentiation.
        fixed = [entry if i in unknown or small else ca.stop_diff(entry, 1) for i, entry in enumerate(entries)]
        forcing = early + ca.fmin(time, 1) * (late - early)
        unscaled = ca.repmat(scale, 1, 1 + columns) * values[undo, :]
        rates = system.written_out(
            forcing if small else ca.stop_diff(forcing, 1), unscaled, parameter_seeds, ca.vertcat(*fixed)
        )
        rates = ca.densify(ca.repmat(length / scale, 1, 1 + columns) * rates)[order, :]
        constants = ca.vertcat(parameters, scales, length, early, late, ca.vec(parameter_seeds))
        none = sym("none", 0)
        inputs = [time, ca.vec(values), none, constants, sym("u", 0)]
        names = ["t", "x", "z", "p", "u"], ["ode", "alg", "quad", "zero"]
        return ca.Function("dae", inputs, [ca.vec(rates), none, none, none], *names, {"cse": small})

    def _integrator(
        self, settings: Settings, columns: int, fractions: tuple[float, ...], limit: float, **extra: Any
    ) -> Any:
        options: dict[str, Any] = {
            "reltol": settings.rtol,
            "abstol": settings.atol,
            "max_num_steps": settings.max_steps,
            "max_step_size": limit,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if not settings.stiff:
            options |= {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}
        elif self._system.size * (1 + columns) > _SMALL_SYSTEM // 10:
            options |= {"linear_solver": "csparse"}
        if self._shares_factors(settings, columns):
            options, columns = options | {"nfwd": columns, "second_order_correction": False}, 0
        return ca.integrator("cvodes", "cvodes", self._problem(columns), 0.0, list(fractions), options | extra)

    def _build_solver(self, settings: Settings, columns: int, fractions: tuple[float, ...], limit: float) -> Compiled:
        return Compiled(self._integrator(settings, columns, fractions, limit))

    def _build_reverse(self, settings: Settings, fractions: tuple[float, ...], limit: float) -> Compiled:
        solver = self._integrator(settings, 0, fractions, limit, quad_err_con=True, steps_per_checkpoint=50)
        state, constants = (ca.MX.sym(name, solver.numel_in(name)) for name in ("x0", "p"))
        reached = ca.vec(solver(x0=state, p=constants)["xf"])
        weights = ca.MX.sym("weights", reached.numel())
        pulled = ca.densify(ca.jtimes(reached, ca.vertcat(state, constants), weights, True))
        return Compiled(
            ca.Function("reverse", [state, constants, weights], [pulled[: state.numel()], pulled[state.numel() :]])
        )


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
    finally:  # one that lands in a right-hand side is only printed
        if "KeyboardInterrupt" in messages.getvalue():
            raise KeyboardInterrupt from None
