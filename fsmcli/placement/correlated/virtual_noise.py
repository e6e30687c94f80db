"""A bound for any correlation, from an independent problem in which every design has at least as much information."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsmcli.activity import tracked
from fsmcli.hints import Floats, Ints
from fsmcli.placement.blocks import gather, inverse_root, triangular_factor
from fsmcli.placement.constraints import Constraints
from fsmcli.placement.correlated.pool import DATA, SeriesPool
from fsmcli.placement.correlated.scenario import CorrelatedScenario
from fsmcli.placement.objective import Objective
from fsmcli.placement.scenario import Scenario
from fsmcli.placement.smoothing import SmoothedObjective
from fsmcli.probability.series_root import SeriesRoot, cholesky

# The sizes of all the dense matrices, cubed, may add up to this: one of 2000 rows.
_MOST_CUBES = 8e9
# The weights take as many steps as this many operations allow, within these numbers.
_EFFORT = 2e10
_LEAST_STEPS = 3
_MOST_STEPS = 40
# What one series adds to each step, however short it is.
_SERIES_OVERHEAD = 1e6
# No weight falls below this, which keeps the virtual noise finite.
_LEAST_WEIGHT = 1e-9
# The independent part of the noise stays below the least eigenvalue by this much, which covers its round-off.
_EIGENVALUE_MARGIN = 1e-12
_SHARPNESS = 16.0
_RIDGE = 1e-7


@dataclass(frozen=True, eq=False)
class _SplitNoise:
    """The noise of the candidates' m readings in one series, given the data, as a shared part and an independent one.

    Each candidate's own readings are white, and the covariance of all of them is `shared` + `variance` I.
    """

    owner: Ints
    """(m,)."""
    mean: Floats
    """(m, t, r): the sensitivities of t independent copies of these readings."""
    shared_root: Floats
    """(m, m)."""
    shared: Floats
    variance: float

    @classmethod
    def of(cls, pool: SeriesPool) -> "_SplitNoise":
        """`pool` holds one series."""
        data = pool.data
        offered = np.flatnonzero(pool.owner != DATA)
        if pool.is_product:
            stations = offered[: pool.layout.stations[0]]
            in_time = SeriesRoot(pool.series.take(offered[:: len(stations)]))
            whitened = in_time.solve(pool.mean.reshape(len(offered) // len(stations), -1))
            mean = whitened.reshape(len(whitened), len(stations), -1).swapaxes(0, 1)
            return cls._split(pool.owner[stations], mean, pool.series.correlations(stations, stations))

        factor = cholesky(pool.series.correlations(data, data))
        explained = np.linalg.solve(factor, pool.series.correlations(data, offered))
        covariance = pool.series.correlations(offered, offered) - explained.T @ explained
        mean = pool.mean[offered] - explained.T @ np.linalg.solve(factor, pool.mean[data])
        owner = pool.owner[offered]
        whitening = np.linalg.inv(cholesky(covariance * (owner[:, None] == owner)))
        return cls._split(owner, (whitening @ mean)[:, None], whitening @ covariance @ whitening.T)

    @classmethod
    def _split(cls, owner: Ints, mean: Floats, covariance: Floats) -> "_SplitNoise":
        values, vectors = np.linalg.eigh(covariance)
        variance = max(values[0] - _EIGENVALUE_MARGIN * values[-1], values[0] / 2, np.finfo(float).eps)
        root = vectors * np.sqrt(np.maximum(values - variance, 0))
        return cls(owner, mean, root, root @ root.T, float(variance))

    def tangent(self, weights: Floats) -> tuple[Floats, Floats]:
        """Rows K and, for each reading, rows A, (m, t, r), for which M(design) ⪯ KᵀK + Σ AᵢᵀAᵢ over its readings.

        M is the least sum of squares that any division of the sensitivities between the two parts has. So the
        division that is best at these weights bounds every design.
        """
        mean = self.mean.reshape(len(self.owner), -1)
        solved = np.linalg.solve(self.shared + np.diag(self.variance / weights[self.owner]), mean)
        in_shared = self.shared_root.T @ solved
        independent = (mean - self.shared_root @ in_shared) / np.sqrt(self.variance)
        return in_shared.reshape(-1, self.mean.shape[2]), independent.reshape(self.mean.shape)


class _Majorant:
    """Scenarios with independent candidates, in which no design has less information than in the given one.

    What the readings tell of the noise itself is counted as if all the candidates were read.
    """

    def __init__(self, scenario: CorrelatedScenario, pools: Sequence[SeriesPool]) -> None:
        self._scenario = scenario
        pool = scenario.pool
        self._splits = [_SplitNoise.of(each) for each in pools]
        in_data, _ = pool.mean_and_noise_rows(pool.data)
        in_noise = pool.mean[:0]
        if len(pool.noise_axes):
            _, in_noise = pool.mean_and_noise_rows(np.arange(len(pool.owner)))
        self._fixed_rows = triangular_factor(np.concatenate([scenario.fixed_rows, in_data, in_noise]))

    def at(self, weights: Floats) -> Scenario:
        """The one that touches the relaxation at these weights of the candidates."""
        scenario = self._scenario
        shared, independent = zip(*(split.tangent(weights) for split in self._splits), strict=True)
        owners = np.concatenate([np.repeat(split.owner, split.mean.shape[1]) for split in self._splits])
        flat = np.concatenate([rows.reshape(-1, scenario.dimension) for rows in independent])
        return Scenario(
            rows=np.concatenate([scenario.rows, gather(flat, owners, len(weights))], axis=1),
            known_rows=triangular_factor(np.concatenate([self._fixed_rows, *shared])),
            target=scenario.target,
            criterion=scenario.criterion,
            preconditioner=scenario.preconditioner,
            estimable=scenario.estimable,
        )


def majorant(
    objective: Objective, scenarios: Sequence[CorrelatedScenario], constraints: Constraints, count: int
) -> Objective | None:
    """An objective with independent candidates under which no design has a higher loss. None if that is too costly.

    It is a tangent to the convex relaxation of Liu, Chepuri, Fardad, Masazade, Leus and Varshney (2016), which is the
    virtual noise of Pázman, Hainy and Müller (2022): a candidate of the weight w has an independent noise added whose
    variance is in proportion to 1 / w − 1. The weights come from the multiplicative algorithm, and any would be valid.
    """
    pools = [scenario.pool.by_series() for scenario in scenarios]
    cubes = sum(_SERIES_OVERHEAD + float(_dense_size(pool)) ** 3 for of_scenario in pools for pool in of_scenario)
    if cubes > _MOST_CUBES:
        return None
    majorants = [_Majorant(scenario, own) for scenario, own in zip(scenarios, pools, strict=True)]
    prices = np.maximum(1 / count, constraints.cost / constraints.cost_limit)
    weights = _affordable(np.ones(len(constraints)), prices)
    for _ in tracked(range(int(np.clip(_EFFORT / cubes, _LEAST_STEPS, _MOST_STEPS))), "Relaxing the correlation"):
        tangent = replace(objective, scenarios=tuple(each.at(weights) for each in majorants))
        roots = [_covariance_root(scenario, weights) for scenario in tangent.scenarios]
        scores = SmoothedObjective.at(tangent, roots, _SHARPNESS).scores([each.rows for each in tangent.scenarios])
        weights = _affordable(weights * np.sqrt(scores / prices), prices)
    return tangent


def _covariance_root(scenario: Scenario, weights: Floats) -> Floats:
    weighted = (scenario.rows * np.sqrt(weights)[:, None, None]).reshape(-1, scenario.dimension)
    return inverse_root(np.concatenate([scenario.known_rows, weighted, np.sqrt(_RIDGE) * np.eye(scenario.dimension)]))


def _affordable(weights: Floats, prices: Floats) -> Floats:
    """A multiple of the weights, cut at 1, whose total price is about 1."""
    weights = np.maximum(weights / (weights.max() or 1), _LEAST_WEIGHT)
    for _ in range(_MOST_STEPS):
        weights = np.clip(weights / (weights @ prices), _LEAST_WEIGHT, 1)
    return weights


def _dense_size(pool: SeriesPool) -> int:
    return int(pool.layout.stations[0]) if pool.is_product else len(pool.owner)
