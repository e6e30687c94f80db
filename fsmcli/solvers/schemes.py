"""Explicit one-step schemes, in Shu–Osher form: Y[i+1] = Σ alpha[i, j] Y[j] + beta[i] h f(Y[i])."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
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
            change = (weight * size) * rate(stage, values[-1]) if weight else 0
            values.append(sum((share * value for share, value in zip(row, values, strict=True) if share), change))
        return values


def extrapolation_weights(substeps: Sequence[int]) -> Floats:
    """Of results with these numbers of substeps, so that errors in even powers of the substep cancel."""
    return np.array([prod(n**2 / (n**2 - m**2) for m in substeps if m != n) for n in substeps])


def _extrapolated_midpoint(name: str, substeps: Sequence[int], reach: float) -> Scheme:
    """The midpoint rule with each number of substeps, extrapolated. The first stage's rate serves them all."""
    rows: list[dict[int, float]] = []
    weights, ends = list[float](), list[int]()
    for count in substeps:
        share = substeps[0] / count
        rows.append({0: 1 - share, 1: share} if rows else {0: 1})
        weights.append(0 if ends else 1 / count)
        for i in range(1, count):
            rows.append({len(rows) - 1 if i > 1 else 0: 1})
            weights.append(2 / count)
        ends.append(len(rows))
    *others, last = extrapolation_weights(substeps).tolist()
    rows[-1] = {len(rows) - 2: last} | dict(zip(ends, others, strict=False))
    weights[-1] *= last
    dense = tuple(tuple(row.get(j, 0.0) for j in range(i + 1)) for i, row in enumerate(rows))
    return Scheme(name, dense, tuple(weights), 2 * len(substeps), reach)


SCHEMES = {
    "rk8": _extrapolated_midpoint("RK8", (2, 4, 6, 8), reach=4.31),
    "euler": Scheme("Euler", ((1,),), (1,), order=1, reach=2.0),
    "ssprk3": Scheme("SSP-RK3", ((1,), (3 / 4, 1 / 4), (1 / 3, 0, 2 / 3)), (1, 1 / 4, 2 / 3), order=3, reach=2.51),
    "rk4": Scheme(
        "RK4", ((1,), (1, 0), (1, 0, 0), (-1 / 3, 1 / 3, 2 / 3, 1 / 3)), (1 / 2, 1 / 2, 1, 1 / 6), order=4, reach=2.78
    ),
}

MAP = Scheme("map", ((0,),), (1,), order=0, reach=np.inf)
"""x[k+1] = f(x[k]), when taken with h = 1."""
