"""A twin's forecast error is that of each state, whatever else the model holds and in whatever units."""

import numpy as np
from models import fit, ode, pde
from numpy.testing import assert_allclose

from fsmcli import Experiment

TWIN = {"truth": {"parameters": {"q": 4}}, "place": {"times": [1]}}


def test_a_known_constant_field_counts_for_nothing():
    equations = {"c": "q + K * dxx(c) / 1e4", "K": "0"}
    observe = {"c": {"at": [0.5], "noise": {"sd": 0.01}}}
    spec = pde(equations, {"c": {"dirichlet": 0}}, {"c": 0, "K": 500}, {"q": 1}, ["q"], 1, 7, observe=observe, **TWIN)
    result = fit(spec)
    assert list(result["forecast/state_name"]) == ["c"]
    assert_allclose(result["forecast/error_background"], [np.nan] + [0.75] * 10, rtol=1e-6)
    study = Experiment(spec | {"study": {"repeats": 1}}).study()
    assert_allclose(study["study/error_background"], result["forecast/error_background"], rtol=1e-6)


def test_each_state_has_its_own_error():
    equations = {"small": "q", "large": "-large", "set_by_q": "0", "gone": "-50 * q * gone"}
    initial = {"small": 0, "large": 1e6, "set_by_q": "q + 2", "gone": 1}
    result = fit(ode(equations, initial, {"q": 1}, ["q"], 1, 0.5, observe={"small": {"noise": {"sd": 0.01}}}, **TWIN))
    assert list(result["forecast/state_name"]) == list(equations)
    assert_allclose(result["forecast/state_error_background"][-1], [0.75, 0, 0.5, np.nan], atol=1e-6)
    assert_allclose(result["forecast/error_background"], [0.5, 0.75, 0.75], rtol=1e-6)


def test_a_state_that_swings_through_zero_has_no_spike():
    observe = {"x": {"noise": {"sd": 0.01}}}
    result = fit(ode({"x": "cos(t)"}, {"x": "q / 8"}, {"q": 1}, ["q"], 10, 0.1, observe=observe, **TWIN))
    truth = 0.5 + np.sin(result["forecast/time"])
    assert_allclose(result["forecast/error_background"], 0.375 / np.sqrt(np.mean(truth**2)), rtol=1e-6)
