"""Fits of an initial field that mix priors, bounds, noises and scalars, on the dense and the matrix-free path."""

import numpy as np
import pytest
from models import fit, pde
from numpy.testing import assert_allclose

NOISES = [{"sd": 0.02}, {"sd": 0.01, "relative": 0.05}, {"relative_to_mean": 0.05}]
PRIORS = [{"sd": 0.3}, {"sd": 0.3, "length": 0.2}]
RATES = [None, {}, {"prior": {"sd": 0.2}}, {"scale": "log"}, {"bounds": [0.1, 0.7]}]
ARRAYS = "estimate std lower upper covariance sd leverage impact estimate_sensitivity estimate_sensitivity_exact"


def choose(rng, options):
    return options[rng.integers(len(options))]


def test_the_matrix_free_path_reports_every_number_of_the_dense_one_for_a_field(rng):
    unknowns = {"u": {"prior": choose(rng, PRIORS)}}
    if "length" not in unknowns["u"]["prior"] and rng.random() < 0.5:
        unknowns["u"]["bounds"] = [0.8, 1.2]
    rate = choose(rng, RATES)
    if rate is not None:
        unknowns["k"] = rate
    boundary = {"u": choose(rng, ["periodic", {"neumann": 0}, {"dirichlet": 1}])}
    spec = pde({"u": "0.01 * dxx(u) - k * u^2"}, boundary, {"u": 1}, {"k": 0.6}, unknowns, 1, 12)
    spec |= {
        "observe": {"u": {"every": int(rng.integers(1, 3)), "noise": choose(rng, NOISES)}},
        "truth": {"initial": {"u": "1 + 0.3 * sin(2 * pi * x)"}, "parameters": {"k": 0.6 if rate is None else 0.8}},
        "place": {"times": [0.1, 0.5, 1]},
        "invert": {"noise": choose(rng, ["known", "stated", "estimated"])},
        "seed": int(rng.integers(1000)),
    }
    dense, free = (fit(spec, f"solver={{step: 0.05, matrix_free: {choice}}}") for choice in ("false", "true"))
    # A field's fit stops within a few thousandths of a standard deviation, and its weights settle to a hundredth.
    for path in [f"invert/{name}" for name in ARRAYS.split()] + ["forecast/prediction_std"]:
        assert_allclose(free[path], dense[path], atol=0.01 * np.nanmax(np.abs(dense[path])), err_msg=path)
    assert_allclose(free["invert/estimate"], dense["invert/estimate"], atol=0.02 * dense["invert/std"].max())
    for key in ("cost", "dof", "r_squared", "rank"):
        assert free.summary["invert"][key] == pytest.approx(dense.summary["invert"][key], rel=0.01), key
