"""Whether a matrix is singular, in a way that depends neither on units nor on the sizes of its entries.

A rate may be 1e-12 of another and still decide the steady state, so no threshold on singular values will do. As in
stochastic arithmetic (Vignes's CESTAC method), each matrix comes as a few *samples*, (samples, rows, columns): the
matrix itself, and then copies that differ by what is uncertain in it. A result counts as 0 if its samples disagree.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fsmcli.hints import Bools, Floats

SAMPLES = 4
JITTER = 1e-14
"""The relative change of each entry in the copies. It is well above round-off, and far below any modelled rate."""
_SIGNIFICANT = 4
"""A result is not 0 if it exceeds the scatter of its samples this many times."""
_SAME_LOG_DETERMINANT = 0.1
_GOOD_PIVOT = 1e6
"""A pivot that exceeds its scatter by less than this is passed over for a smaller one that is better known."""
_REFINEMENTS = 2


@dataclass(frozen=True)
class Dependence:
    """Which rows of a square matrix are combinations of the others."""

    independent: Bools
    left_null: Floats
    """(samples, dependent rows, n): for each of the other rows, a combination of rows that is 0."""


@lru_cache(maxsize=16)
def scatter(*shape: int) -> Floats:
    """Fixed random numbers of magnitude ½ to 1, (samples, *shape). Those of the first sample are 0."""
    generator = np.random.default_rng(0)
    values = generator.uniform(0.5, 1, (SAMPLES, *shape)) * generator.choice([-1, 1], (SAMPLES, *shape))
    values[0] = 0
    return np.asarray(values)


def jittered(matrices: Floats) -> Floats:
    """Samples of one matrix or of its samples, whose entries are uncertain by a little more than round-off."""
    return np.asarray(matrices * (1 + JITTER * scatter(*matrices.shape[-2:])))


def is_significant(samples: Floats) -> Bools:
    """Which entries are not 0, by the agreement of their samples along the first axis."""
    return np.asarray(np.abs(samples[0]) > _SIGNIFICANT * _spread(samples))


def is_regular(samples: Floats) -> bool:
    """Whether the samples of a square matrix agree on a determinant other than 0."""
    signs, logs = np.linalg.slogdet(with_unit_rows(samples))
    return bool(signs[0] and np.all(signs == signs[0]) and np.ptp(logs) < _SAME_LOG_DETERMINANT)


def row_sizes(matrix: Floats) -> Floats:
    """The largest magnitude in each row, or 1 for a row of zeros."""
    sizes = np.abs(matrix).max(axis=-1, initial=0)
    return np.where(sizes > 0, sizes, 1.0)


def refined_solution(matrix: Floats, right_sides: Floats) -> Floats:
    """The solution of a regular system, in which an entry that is many decades below the others has its digits too.

    Elimination alone loses them. Iterative refinement restores them (Skeel 1980).
    """
    scales = row_sizes(matrix)
    inverse = np.linalg.inv(matrix / scales[:, None]) / scales
    solution = inverse @ right_sides
    for _ in range(_REFINEMENTS):
        solution += inverse @ (right_sides - matrix @ solution)
    return np.asarray(solution)


def with_unit_rows(samples: Floats) -> Floats:
    """The samples, scaled so that partial pivoting does not depend on the units of the equations."""
    return np.asarray(samples / row_sizes(samples[0])[:, None])


def dependence(samples: Floats) -> Dependence:
    """Gaussian elimination of all the samples with the same pivots, of which only significant ones are taken."""
    size = samples.shape[1]
    remaining = np.ones(size, dtype=bool)
    if is_regular(samples):
        return Dependence(remaining, np.empty((SAMPLES, 0, size)))
    scales = row_sizes(samples[0])
    work = np.concatenate([samples, np.broadcast_to(np.eye(size), samples.shape)], axis=2)
    for column in range(size):
        entries = work[:, :, column]
        candidates = remaining & is_significant(entries)
        if not candidates.any():
            continue
        magnitudes = np.abs(entries[0, candidates])
        trust = magnitudes / (magnitudes + _GOOD_PIVOT * _spread(entries[:, candidates]))
        pivot = np.flatnonzero(candidates)[np.argmax(trust * magnitudes / scales[candidates])]
        remaining[pivot] = False
        rows = np.flatnonzero(remaining & entries.any(axis=0))
        factors = entries[:, rows] / entries[:, pivot, None]
        work[:, rows] -= factors[:, :, None] * work[:, pivot, None]
    return Dependence(~remaining, work[:, remaining, size:])


def _spread(samples: Floats) -> Floats:
    return np.asarray(np.abs(samples[1:] - samples[0]).max(axis=0))
