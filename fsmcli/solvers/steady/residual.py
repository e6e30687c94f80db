"""The right-hand side f of a system as a residual to be made 0, with its dense derivatives."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from fsmcli.hints import Floats
from fsmcli.model.system import System


@dataclass(frozen=True)
class Evaluation:
    """f at some points."""

    values: Floats
    """(points, n)."""
    derivatives: Floats
    """∂f/∂(x, θ), (points, n, n + q)."""

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.derivatives).all())

    def term_sizes(self, state: Floats) -> Floats:
        """Roughly the sum of the magnitudes of the terms of each equation at the first point, (n,)."""
        by_state = self.derivatives[0, :, : len(state)]
        return np.asarray(np.abs(self.values[0]) + np.abs(by_state) @ np.abs(state))


class Residual:
    """Evaluates f and its Jacobian together, at several points in one call."""

    def __init__(self, system: System) -> None:
        self.system = system

    def __call__(self, forcings: Floats, states: Floats, parameters: Floats) -> Evaluation:
        """(points, forcing), (points, n), (parameters,) → f and its derivatives at each point."""
        system = self.system
        jacobian = system.jacobian
        derivatives = np.zeros((len(states), system.size, system.size + len(system.symbols.unknown_indices)))
        derivatives[:, jacobian.rows, jacobian.indices] = jacobian.values(forcings, states, parameters)
        return Evaluation(system.rate(forcings, states, parameters), derivatives)

    @cached_property
    def is_linear(self) -> bool:
        """Whether f = A x + b, where A and b depend on the parameters alone."""
        system = self.system
        symbols = system.symbols
        if not (system.autonomous and system.smooth):
            return False
        return not symbols.depends(ca.jacobian(system.graph, symbols.state), symbols.state)
