"""Block Lanczos against matrices with known eigenpairs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fsmcli.linear.lanczos import BLOCK, leading_eigenpairs

SIZE = 400
DECAYING = 0.8 ** np.arange(SIZE)


def matrix_with(eigenvalues):
    vectors = np.linalg.qr(np.random.default_rng(1).standard_normal((len(eigenvalues),) * 2)).Q
    return vectors * eigenvalues @ vectors.T


@pytest.mark.parametrize("threshold", [{"floor": 7e-4}, {"relative": 1e-4}])
def test_every_eigenpair_above_the_threshold_is_found_with_few_products(threshold):
    values = 7 * DECAYING
    matrix = matrix_with(values)
    widths = []

    def product(block):
        widths.append(block.shape[1])
        return matrix @ block

    pairs = leading_eigenpairs(product, SIZE, max_rank=SIZE, **threshold)
    rank = np.count_nonzero(values > 7e-4)
    assert pairs.converged
    assert_allclose(pairs.values, values[:rank], rtol=1e-4)
    assert_allclose(pairs.vectors.T @ pairs.vectors, np.eye(rank), atol=1e-12)
    assert_allclose(matrix @ pairs.vectors, pairs.vectors * pairs.values, atol=1e-4)
    assert pairs.remainder == pytest.approx(values[rank], rel=1e-3)
    assert sum(widths) <= 3 * BLOCK


def test_an_eigenvalue_that_repeats_more_often_than_a_block_is_wide_is_found_each_time():
    values = np.zeros(SIZE)
    values[: 2 * BLOCK + 10] = 3
    pairs = leading_eigenpairs(matrix_with(values).__matmul__, SIZE, floor=0.1, max_rank=SIZE)
    assert pairs.converged
    assert_allclose(pairs.values, values[values > 0])


def test_a_search_that_the_rank_limit_ends_says_so():
    pairs = leading_eigenpairs(matrix_with(np.linspace(2, 1, SIZE)).__matmul__, SIZE, floor=0.1, max_rank=100)
    assert not pairs.converged
    assert len(pairs.values) == 100
    assert pairs.remainder > 0.1


def test_the_result_spans_the_start():
    start = np.eye(SIZE, 3)
    pairs = leading_eigenpairs(matrix_with(DECAYING).__matmul__, SIZE, floor=1e-2, max_rank=SIZE, start=start)
    assert len(pairs.values) < SIZE
    assert_allclose(pairs.vectors @ (pairs.vectors.T @ start), start, atol=1e-12)


def test_an_operator_smaller_than_a_block_is_decomposed_whole():
    pairs = leading_eigenpairs(matrix_with(DECAYING[:5]).__matmul__, 5, max_rank=100)
    assert pairs.converged
    assert_allclose(pairs.values, DECAYING[:5])


def test_the_zero_operator_has_no_eigenpairs():
    pairs = leading_eigenpairs(np.zeros_like, SIZE, floor=1e-2, max_rank=SIZE)
    assert pairs.converged
    assert pairs.vectors.shape == (SIZE, 0)
