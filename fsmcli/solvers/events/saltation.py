"""The jump of a tangent at an event: the saltation matrix (Aizerman and Gantmakher 1958), as a product of factors.

An event at the time τ takes the state from x⁻ to x⁺ = G(τ, x⁻, θ), and its velocity from f⁻ to f⁺. Then

    δx⁺ = ∂G/∂x (δx⁻ + f⁻ δτ) + ∂G/∂θ δθ + ∂G/∂t δτ − f⁺ δτ.

A timetable gives δτ directly. Where a margin g(t, x, θ) reaches 0, δτ = −(∂g/∂x δx⁻ + ∂g/∂θ δθ) / g', with the slope
g' along the run. Each factor works in place on the rows (δx, δθ, δτ), an array of shape (n + q + 1, k).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.model.events.functions import Point
from fsmcli.model.events.hybrid import Action, Events
from fsmcli.solvers.integrator import Rows


class Factor(Protocol):
    """A linear map of the tangents, and its transpose for the adjoints."""

    def forward(self, tangents: Floats) -> None: ...

    def backward(self, adjoints: Floats) -> None: ...


@dataclass(frozen=True)
class Delay:
    """δτ = gradient · (δx, δθ), for a gradient that covers the last of those rows. An empty one makes δτ = 0."""

    gradient: Floats

    def forward(self, tangents: Floats) -> None:
        tangents[-1] = self.gradient @ tangents[-1 - len(self.gradient) : -1]

    def backward(self, adjoints: Floats) -> None:
        adjoints[-1 - len(self.gradient) : -1] += np.outer(self.gradient, adjoints[-1])
        adjoints[-1] = 0


@dataclass(frozen=True)
class Drift:
    """δx += sign · f δτ: from the tangent at a fixed time to that at the time of the event, or back."""

    events: Events
    point: Point
    sign: int

    def forward(self, tangents: Floats) -> None:
        tangents[: len(self._velocity)] += self._velocity[:, None] * tangents[-1]

    def backward(self, adjoints: Floats) -> None:
        adjoints[-1] += self._velocity @ adjoints[: len(self._velocity)]

    @cached_property
    def _velocity(self) -> Floats:
        return self.sign * _finite(self.events.velocity(self.point), "An equation has no finite value", self.point)


@dataclass(frozen=True)
class Arrival:
    """The `Delay` and the `Drift` where the margin of a guard reaches 0."""

    events: Events
    point: Point
    guard: int
    sign = 1
    """That of its `Drift`."""

    def forward(self, tangents: Floats) -> None:
        for factor in self._factors:
            factor.forward(tangents)

    def backward(self, adjoints: Floats) -> None:
        for factor in reversed(self._factors):
            factor.backward(adjoints)

    @cached_property
    def _factors(self) -> tuple[Factor, Factor]:
        modes = self.events.modes
        gradient = delay_gradients(self.events, self.point, [self.guard])[0]
        cause = f"The switch in {modes.keys[modes.of_guard[self.guard]]} has no finite derivative"
        return Delay(_finite(gradient, cause, self.point)), Drift(self.events, self.point, self.sign)


def delay_gradients(events: Events, point: Point, guards: list[int]) -> Floats:
    """∂τ/∂(x, θ) for each of these guards, (guards, n + q). It is 0 for a margin that was at rest."""
    slopes = events.margins_and_slopes(point).reshape(2, -1)[1, guards, None]
    with np.errstate(all="ignore"):
        return np.where(slopes == 0, 0, -events.margins.gradients(point, guards)[:, :-1] / slopes)


@dataclass
class Evaluation:
    """The Jacobian of G. Its product waits here for the `Assignment`, since other events may come between the two."""

    action: Action
    point: Point
    tangents: Floats | None = None
    weights: Floats | None = None

    def forward(self, tangents: Floats) -> None:
        self.tangents = self._rows.apply(tangents[None])

    def backward(self, adjoints: Floats) -> None:
        if self.weights is not None:  # The event may have been called off.
            adjoints += self._rows.apply_transpose(self.weights, 1, len(adjoints))[0]
        self.weights = None

    @cached_property
    def _rows(self) -> Rows:
        function = self.action.values
        values = _finite(function.jacobian_at(self.point), f"{self.action.key} has no finite derivative", self.point)
        return Rows(function.jacobian.indptr, function.jacobian.indices, values, np.zeros(len(values), np.int64))


@dataclass(frozen=True)
class Assignment:
    """The rows that an event changes take the values of its `Evaluation`."""

    evaluation: Evaluation

    def forward(self, tangents: Floats) -> None:
        tangents[self.evaluation.action.rows] = self.evaluation.tangents
        self.evaluation.tangents = None

    def backward(self, adjoints: Floats) -> None:
        rows = self.evaluation.action.rows
        self.evaluation.weights = adjoints[rows]
        adjoints[rows] = 0


@dataclass(frozen=True)
class Projection:
    """The algebraic states follow the others, by the implicit function theorem."""

    events: Events
    point: Point

    def forward(self, tangents: Floats) -> None:
        tangents[self.events.algebraic_rows] = self._matrix @ tangents

    def backward(self, adjoints: Floats) -> None:
        weights = adjoints[self.events.algebraic_rows]
        adjoints[self.events.algebraic_rows] = 0
        adjoints += self._matrix.T @ weights

    @cached_property
    def _matrix(self) -> Floats:
        rows = self.events.algebraic_rows
        jacobian = self.events.constraints.gradients(self.point, list(range(len(rows))))
        try:
            matrix = np.asarray(-np.linalg.solve(jacobian[:, rows], jacobian), dtype=float)
        except np.linalg.LinAlgError:
            matrix = np.full_like(jacobian, np.nan)
        matrix[:, rows] = 0
        return _finite(matrix, "The algebraic states have no finite derivative", self.point)


def _finite(values: Floats, cause: str, point: Point) -> Floats:
    if not np.isfinite(values).all():
        raise NumericalError(
            f"{cause} at the event at t = {point.time:.6g}, so the sensitivities do not exist beyond it. Look for a "
            f"root, a log or a division at 0."
        )
    return values
