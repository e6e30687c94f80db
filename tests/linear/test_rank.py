"""The tests of numerical rank, on matrices with known singular values."""

import numpy as np
import pytest

from fsmcli.linear import rank


def matrix_with(singular_values, rows=12):
    generator = np.random.default_rng(0)
    size = len(singular_values)
    left = np.linalg.qr(generator.standard_normal((rows, size))).Q
    right = np.linalg.qr(generator.standard_normal((size, size))).Q
    return left * singular_values @ right.T


@pytest.mark.parametrize(
    ("accuracy", "squared", "expected"), [(0, False, 1e-7), (0, True, 1e-6), (1e-4, False, 1e-3), (1e-4, True, 1e-3)]
)
def test_the_tolerance_follows_round_off_or_the_solvers_error(accuracy, squared, expected):
    assert rank.rank_tolerance(accuracy, squared=squared) == pytest.approx(expected)


def test_the_null_space_tolerance_grows_with_the_solvers_error():
    assert rank.null_space_tolerance() == rank.null_space_tolerance(1e-10) == 1e-4
    assert rank.null_space_tolerance(1e-5) == pytest.approx(1e-2)


@pytest.mark.parametrize(("tolerance", "expected"), [(1e-1, 1), (1e-3, 2), (1e-6, 3)])
def test_singular_values_and_eigenvalues_give_numpys_rank(tolerance, expected):
    matrix = matrix_with([5, 5e-2, 5e-5, 0])
    by_singular_values = rank.significant_singular_values(np.linalg.svd(matrix, compute_uv=False), tolerance)
    by_eigenvalues = rank.significant_eigenvalues(np.linalg.eigvalsh(matrix.T @ matrix), tolerance)
    assert np.linalg.matrix_rank(matrix, rtol=tolerance) == expected
    assert by_singular_values.sum() == expected
    assert by_eigenvalues.tolist() == by_singular_values[::-1].tolist()


def test_a_matrix_of_round_off_has_rank_zero_only_against_a_reference():
    values = np.array([1e-12, 1e-13])
    assert rank.significant_singular_values(values, 1e-7).all()
    assert not rank.significant_singular_values(values, 1e-7, least_reference=1.0).any()
    assert not rank.significant_eigenvalues(values**2, 1e-7).any()
    assert not rank.eigenvalues_above_round_off(values**2).any()


def test_precise_readings_do_not_hide_a_direction_that_has_only_its_prior():
    values = np.array([1e14, 1.0, 1e-13])
    assert rank.significant_eigenvalues(values, 1e-6).tolist() == [True, False, False]
    assert rank.significant_posterior_eigenvalues(values, 1e-6, squared=True).tolist() == [True, True, False]


def test_squaring_loses_a_posterior_eigenvalue_that_an_svd_keeps():
    values = np.array([1e18, 1.0])
    assert rank.significant_posterior_eigenvalues(values, 1e-6, squared=False).tolist() == [True, True]
    assert rank.significant_posterior_eigenvalues(values, 1e-6, squared=True).tolist() == [True, False]


def test_full_rank_is_judged_by_the_frobenius_condition_number():
    matrix = matrix_with([1, 0.3, 1e-4])
    matrix /= np.linalg.norm(matrix, axis=0)
    inverse = np.linalg.pinv(matrix)
    condition = np.linalg.norm(matrix) * np.linalg.norm(inverse)
    squared_norms = np.array([np.sum(inverse**2), np.nan])
    assert rank.has_full_rank(squared_norms, 3, 0.99 / condition).tolist() == [True, False]
    assert rank.has_full_rank(squared_norms, 3, 1.01 / condition).tolist() == [False, False]
