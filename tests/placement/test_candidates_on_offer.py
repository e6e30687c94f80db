"""Which readings a design may use, and what its certificate then holds against."""

import numpy as np
import pytest
from models import ode

from fsmcli import Experiment

RELATIVE = {"noise": {"relative": 0.05}}


def exponential(rate, observe, **place):
    spec = ode({"n": "r * n"}, {"n": 3}, {"r": rate}, ["n", "r"], 25, 1, observe=observe)
    return Experiment(spec | {"place": {"method": "D", "count": 2} | place})


@pytest.mark.parametrize("transform", [{}, {"transform": "log"}])
@pytest.mark.parametrize("noise", [{"relative": 0.05}, {"relative": 0.05, "sd": 1e-6}])
def test_the_start_of_a_growth_over_twenty_decades_is_used(transform, noise):
    """log n is a straight line, so its slope is best read at the two ends."""
    experiment = exponential(1.9, {"n": {"noise": noise} | transform})
    result = experiment.place()
    place = result.summary["place"]
    assert place["times"] == [0, 25]
    assert place["std"]["r"] == pytest.approx(0.05 * np.sqrt(2) / 25, rel=1e-6)
    assert place["efficiency"] == pytest.approx(1, abs=1e-4)
    assert result.warnings == ()
    assert experiment.sweep().summary["sweep"]["best"]["times"] == [0, 25]


def test_there_is_no_certificate_against_readings_that_round_off_hides():
    place = exponential(-1.9, {"n": RELATIVE}).place().summary["place"]
    assert place["times"] == [0, 16]
    assert place["efficiency"] is None
    assert "round-off hides the value of 9" in place["certificate"]
    narrowed = exponential(-1.9, {"n": RELATIVE}, window=[0, 16]).place().summary["place"]
    assert narrowed["efficiency"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("transform", [{}, {"transform": "log"}])
def test_a_zero_that_cancellation_has_blurred_is_not_taken_for_a_small_value(transform):
    result = exponential(0.1, {"gain": {"expr": "0.1 * n - 0.3"} | RELATIVE | transform}).place()
    assert result.summary["place"]["times"] == [1, 25]
    assert "gain at t = 0" in result.warnings[0]
