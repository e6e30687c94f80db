"""The scan of pairs of times on a model in closed form, with no spec."""

import numpy as np
import pytest
from toy_model import PoissonNoise, toy_problem

from fsmcli.placement.pairs.best import best_pair
from fsmcli.placement.pairs.grid import Grid
from fsmcli.placement.pairs.scan import PairScan
from fsmcli.placement.pairs.sensitivities import WeightedSensitivities
from fsmcli.probability.prior import GaussianPrior

START = 2.0
RATE = 0.5
SD = 0.1
TIMES = np.linspace(0, 6, 13)
T1, T2 = np.meshgrid(TIMES, TIMES, indexing="ij")
GAP = np.where(T1 == T2, np.nan, T2 - T1)
# det S, for S = ∂(x(t1), x(t2)) / ∂(x0, k).
DETERMINANT = -START * GAP * np.exp(-RATE * (T1 + T2))
# Two readings fix the curve, so ∂c/∂z = S⁻¹ whatever the noise.
INVERSE = np.moveaxis(
    np.array([[T2, -T1], [np.full_like(T1, 1 / START), np.full_like(T1, -1 / START)]])
    * np.exp(RATE * np.array([T1, T2]))
    / GAP,
    (0, 1),
    (2, 3),
)


def scan_all_pairs(problem, **options):
    """Each quantity as (t1, t2, …), put together from the tiles."""
    scan = PairScan(problem, **options)
    pairs = scan.pairs(WeightedSensitivities(problem, TIMES), T1.size)
    every_time = np.arange(len(TIMES))
    grid = Grid(pairs, every_time, every_time, scan.values_per_pair(T1.size))
    quantities = {}
    for task, tile in enumerate(grid.tiles):
        with np.errstate(all="ignore"):
            record = grid(task)
        del record["corner"]
        for name, values in record.items():
            whole = quantities.setdefault(name, np.full((*T1.shape, *values.shape[2:]), np.inf))
            whole[tile.rows, tile.columns] = values
            if grid.mirrored:
                whole[tile.columns, tile.rows] = values.T
    return quantities


def test_every_pair_equals_the_closed_form():
    found = scan_all_pairs(toy_problem((START, RATE), sd=SD))
    np.testing.assert_allclose(found["log_det"], np.log(DETERMINANT**2 / SD**4), atol=1e-12)
    np.testing.assert_allclose(found["estimate_sensitivity"], INVERSE, atol=1e-11)


def test_the_method_for_fields_gives_the_same_closed_form():
    found = scan_all_pairs(toy_problem((START, RATE), sd=SD), truncate=1e-6)
    np.testing.assert_allclose(found["log_det"], np.log(DETERMINANT**2 / SD**4), atol=1e-9)
    np.testing.assert_allclose(found["estimate_sensitivity_norm"], np.linalg.norm(INVERSE, axis=(2, 3)), rtol=1e-9)
    np.testing.assert_array_equal(found["rank"], np.where(T1 == T2, 1, 2))


def test_a_prior_adds_its_precision():
    found = scan_all_pairs(toy_problem((START, RATE), sd=SD, priors={"k": GaussianPrior(0.2)}))
    information_on_start = (np.exp(-2 * RATE * T1) + np.exp(-2 * RATE * T2)) / SD**2
    expected = np.nan_to_num(DETERMINANT) ** 2 / SD**4 + information_on_start / 0.2**2
    np.testing.assert_allclose(found["log_det_posterior"], np.log(expected), atol=1e-12)


@pytest.mark.parametrize(("noise", "gap"), [(None, 1 / RATE), (PoissonNoise(), 2 / RATE)])
@pytest.mark.parametrize("earliest", [0, 1.5])
def test_the_best_pair_is_the_d_optimal_design(noise, gap, earliest):
    found = scan_all_pairs(toy_problem((START, RATE), noise=noise))
    best = best_pair(found, TIMES, TIMES, window=(earliest, 6))
    assert best.criterion == "log_det"
    assert TIMES[[best.row, best.column]].tolist() == [earliest, earliest + gap]
