"""The statistics of repeated fits, on numbers whose answer is known."""

import numpy as np
import pytest

from fsmcli.inversion.monte_carlo import covered, pool_nodes, sampling_statistics


def test_a_failed_fit_is_left_out_of_every_statistic():
    estimates = np.array([[1.0], [np.nan], [5.0]])
    std = np.array([[1.0], [np.nan], [7.0]])
    truth = np.array([4.0])
    is_covered = covered(np.array([estimates - std, estimates + std]), std, truth)
    statistics = sampling_statistics(estimates, std, is_covered, truth)
    expected = {"mean_estimate": 3, "spread": np.sqrt(8), "mean_std": 5, "bias": -1, "coverage": 0.5}
    assert {name: values.item() for name, values in statistics.items()} == pytest.approx(expected)


@pytest.mark.parametrize(("statistic", "field"), [("spread", {"u": 5}), ("coverage", {"u": 4}), ("mean_estimate", {})])
def test_the_nodes_of_a_field_are_pooled(statistic, field):
    pooled = pool_nodes(statistic, np.array([2.0, 1.0, 7.0]), ["k", "u[0]", "u[1]"], ["", "u", "u"])
    assert pooled == {"k": 2, **field}
