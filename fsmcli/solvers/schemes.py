"""The coefficients of explicit Runge–Kutta schemes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from fsmcli.hints import Floats


@dataclass(frozen=True, eq=False)
class Scheme:
    """An explicit Runge–Kutta scheme in Shu–Osher form (Shu and Osher 1988), with one rate in each stage.

    A step of size h starts from Y[0] = x, and its result is the last of

        Y[i+1] = Σ alpha[i, j] Y[j] + beta[i] h f(Y[i]),    j ≤ i.

    alpha is (stages, stages) and beta is (stages,). Unlike a Butcher tableau, this form stores no rates, and the
    adjoint of a step has the same form.
    """

    name: str
    alpha_rows: tuple[tuple[float, ...], ...]
    """The lower triangle of alpha."""
    beta_values: tuple[float, ...]
    order: int
    stability_limit: float
    """How far the region of absolute stability extends along the negative real axis."""

    @property
    def stages(self) -> int:
        return len(self.beta_values)

    @cached_property
    def alpha(self) -> Floats:
        alpha = np.zeros((self.stages, self.stages))
        for stage, row in enumerate(self.alpha_rows):
            alpha[stage, : len(row)] = row
        return alpha

    @cached_property
    def beta(self) -> Floats:
        return np.array(self.beta_values, dtype=float)

    @cached_property
    def adjoint_alpha(self) -> Floats:
        """alpha for the adjoint of a step, which takes the stages in reverse."""
        return self.alpha[::-1, ::-1].T.copy()

    @cached_property
    def adjoint_beta(self) -> Floats:
        return self.beta[::-1].copy()

    @cached_property
    def nodes(self) -> Floats:
        """The time of each stage, as a fraction of the step. It is the stage's value for t' = 1."""
        return np.array(self.step(lambda stage, value: 1.0, 0.0, 1.0)[:-1])

    def step(self, rate: Callable[[int, Any], Any], state: Any, size: Any) -> list[Any]:
        """Take one step, on numbers or on symbols. Return the input of each stage, and then the result."""
        values = [state]
        for stage, (alphas, beta) in enumerate(zip(self.alpha_rows, self.beta_values, strict=True)):
            total = 0
            if beta:
                total = (beta * size) * rate(stage, values[-1])
            terms = (alpha * value for alpha, value in zip(alphas, values, strict=True) if alpha)
            values.append(sum(terms, total))
        return values


def _extrapolation_weights(substeps: Sequence[int]) -> Floats:
    """The weights of Richardson extrapolation, for results that took these numbers of substeps.

    In the weighted sum, the leading errors in even powers of the substep cancel.
    """
    return np.array([prod(n**2 / (n**2 - m**2) for m in substeps if m != n) for n in substeps])


def _extrapolated_midpoint(name: str, substeps: Sequence[int], stability_limit: float) -> Scheme:
    """Gragg's midpoint rule (Gragg 1965) with each number of substeps, extrapolated, as one Runge–Kutta scheme."""
    alphas: list[dict[int, float]] = []
    betas: list[float] = []
    result_stages: list[int] = []
    for count in substeps:
        # Each sequence opens with an Euler substep. Later ones shorten the first one's, and so need no new rate.
        if alphas:
            fraction = substeps[0] / count
            alphas.append({0: 1 - fraction, 1: fraction})
            betas.append(0)
        else:
            alphas.append({0: 1})
            betas.append(1 / count)
        for substep in range(1, count):
            two_back = 0 if substep == 1 else len(alphas) - 1
            alphas.append({two_back: 1})
            betas.append(2 / count)
        result_stages.append(len(alphas))

    # The last stage also forms the weighted sum of all the results.
    *earlier_weights, last_weight = _extrapolation_weights(substeps).tolist()
    alphas[-1] = {len(alphas) - 2: last_weight} | dict(zip(result_stages[:-1], earlier_weights, strict=True))
    betas[-1] *= last_weight
    alpha_rows = tuple(tuple(row.get(j, 0.0) for j in range(i + 1)) for i, row in enumerate(alphas))
    return Scheme(name, alpha_rows, tuple(betas), 2 * len(substeps), stability_limit)


SCHEMES = {
    "rk8": _extrapolated_midpoint("RK8", (2, 4, 6, 8), stability_limit=4.31),
    "euler": Scheme("Euler", alpha_rows=((1,),), beta_values=(1,), order=1, stability_limit=2.0),
    # The strong-stability-preserving scheme of Shu and Osher (1988).
    "ssprk3": Scheme(
        "SSP-RK3",
        alpha_rows=((1,), (3 / 4, 1 / 4), (1 / 3, 0, 2 / 3)),
        beta_values=(1, 1 / 4, 2 / 3),
        order=3,
        stability_limit=2.51,
    ),
    # The classical scheme of Kutta (1901).
    "rk4": Scheme(
        "RK4",
        alpha_rows=((1,), (1, 0), (1, 0, 0), (-1 / 3, 1 / 3, 2 / 3, 1 / 3)),
        beta_values=(1 / 2, 1 / 2, 1, 1 / 6),
        order=4,
        stability_limit=2.78,
    ),
}
"""The schemes by their names in `solver.method`."""

MAP = Scheme("map", alpha_rows=((0,),), beta_values=(1,), order=0, stability_limit=np.inf)
"""The map x[k+1] = f(x[k]), as a scheme that is always taken with h = 1."""


def scheme_of(method: str) -> Scheme:
    """The scheme that takes fixed steps under a value of `solver.method`."""
    return SCHEMES.get(method, SCHEMES["rk4"])
