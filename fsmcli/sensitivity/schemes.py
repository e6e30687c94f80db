"""Explicit one-step schemes, in Shu–Osher form: Y[i+1] = Σ alpha[i, j] Y[j] + beta[i] h f(Y[i])."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fsmcli.hints import Floats


@dataclass(frozen=True, eq=False)
class Scheme:
    name: str
    rows: tuple[tuple[float, ...], ...]
    """The lower triangle of alpha."""
    weights: tuple[float, ...]
    """beta."""
    order: int
    reach: float
    """How far the region of stability extends along the negative real axis."""

    @property
    def stages(self) -> int:
        return len(self.weights)

    @cached_property
    def alpha(self) -> Floats:
        return np.array([[*row, *[0] * (self.stages - len(row))] for row in self.rows], dtype=float)

    @cached_property
    def beta(self) -> Floats:
        return np.array(self.weights, dtype=float)

    @cached_property
    def nodes(self) -> Floats:
        """The time of each stage, as a fraction of the step."""
        return np.array(self.step(lambda stage, value: 1.0, 0.0, 1.0)[:-1])

    @cached_property
    def reversed(self) -> tuple[Floats, Floats]:
        """alpha and beta of the adjoint step."""
        return self.alpha[::-1, ::-1].T.copy(), self.beta[::-1].copy()

    def step(self, rate: Callable[[int, Any], Any], state: Any, size: Any) -> list[Any]:
        """The input of each stage, then the result; on numbers or on symbols."""
        values = [state]
        for stage, (row, weight) in enumerate(zip(self.rows, self.weights, strict=True)):
            change = (weight * size) * rate(stage, values[-1])
            values.append(
                sum((share * value for share, value in zip(row, values, strict=True) if share), change)
            )
        return values


SCHEMES = {
    "euler": Scheme("Euler", ((1,),), (1,), order=1, reach=2.0),
    "ssprk3": Scheme(
        "SSP-RK3", ((1,), (3 / 4, 1 / 4), (1 / 3, 0, 2 / 3)), (1, 1 / 4, 2 / 3), order=3, reach=2.51
    ),
    "rk4": Scheme(
        "RK4",
        ((1,), (1, 0), (1, 0, 0), (-1 / 3, 1 / 3, 2 / 3, 1 / 3)),
        (1 / 2, 1 / 2, 1, 1 / 6),
        order=4,
        reach=2.78,
    ),
}

MAP = Scheme("map", ((0,),), (1,), order=0, reach=np.inf)
"""x[k+1] = f(x[k]), when taken with h = 1."""
