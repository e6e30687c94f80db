"""Guesses that say nothing of the answer's size, and data in units far from 1."""

import numpy as np
import pytest
from models import fit, ode, pde, write_table
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

NODES = np.linspace(0, 1, 21)[1:-1]


def rise(t, top, rate):
    return top * (1 - np.exp(-rate * t))


@pytest.mark.parametrize("guess", [(0, 0), (100, 30)], ids=["saddle", "plateau"])
def test_a_start_where_the_readings_respond_to_nothing(tmp_path, guess):
    times = np.arange(1.0, 11)
    values = rise(times, 240, 0.3) + np.random.default_rng(0).standard_normal(10)
    data = write_table(tmp_path / "data.csv", time=times, y=values)
    spec = ode({"x": "b"}, {"x": 0}, dict(zip("ab", guess, strict=True)), ["a", "b"], 10, data=data)
    spec["observe"] = {"y": {"expr": "a * (1 - exp(-x))"}}
    assert_allclose(fit(spec)["invert/estimate"], curve_fit(rise, times, values, (240, 0.3))[0], rtol=1e-6)


def heat(path, unit, rate, parameters, unknowns, **sections):
    values = np.sin(np.pi * NODES) * np.exp(-0.02 * np.pi**2 * np.array([[0.1], [0.5]]))
    values = unit * (values.ravel() + 0.03 * np.random.default_rng(0).standard_normal(values.size))
    data = write_table(path / "data.csv", time=np.repeat([0.1, 0.5], len(NODES)), x=np.tile(NODES, 2), u=values)
    equations, boundary = {"u": f"{rate} * dxx(u)"}, {"u": {"dirichlet": 0}}
    return pde(equations, boundary, {"u": 0}, parameters, unknowns, 0.5, 21, data=data, **sections)


@pytest.mark.parametrize("stated", [True, False])
def test_a_tuned_prior_around_zero_is_independent_of_units(tmp_path, stated):
    found = []
    for unit in (1e-6, 1e6):
        observe = {"u": {"noise": {"sd": 0.03 * unit}} if stated else {}}
        result = fit(heat(tmp_path, unit, "k", {"k": 0.02}, {"u": {"prior": "auto"}}, observe=observe))
        found.append(result["invert/estimate"] / unit)
    assert_allclose(*found, atol=1e-3)
    assert_allclose(found[0], np.sin(np.pi * NODES), atol=0.04)


def test_the_matrix_free_path_names_the_combination(tmp_path):
    unknowns = {"u": {"prior": {"sd": 1, "length": 0.2}}, "k": {}, "z": {}}
    spec = heat(tmp_path, 1, "k * z", {"k": 0.02, "z": 1}, unknowns, observe={"u": {"noise": {"sd": 0.03}}})
    settings = "solver={matrix_free: true, step: 0.02}", "model.initial.u=sin(pi * x)", "invert.windows=1"
    assert list(fit(spec, *settings).summary["invert"]["combinations"]) == ["k +1% with z -1% changes no reading"]


def test_starts_that_end_apart_are_told_apart_in_small_units(tmp_path):
    times = np.linspace(0.5, 10, 20)
    values = 1e-9 * (np.cos(2 * times) + 0.01 * np.random.default_rng(0).standard_normal(20))
    data = write_table(tmp_path / "data.csv", time=times, y=values)
    spec = ode({"x": "w"}, {"x": 0}, {"w": 2}, {"w": {"bounds": [0.1, 6]}}, 10, data=data)
    result = fit(spec | {"observe": {"y": {"expr": "1e-9 * cos(x)"}}}, "invert={starts: 6, windows: 1}")
    reached = np.isclose(result["invert/start_estimate"], 2, atol=0.01).sum()
    assert result.summary["invert"]["starts"]["best"] == reached < 6


def test_the_profile_of_one_factor_of_a_product_runs_down_to_zero(tmp_path):
    times = np.linspace(0.2, 3, 12)
    values = 2 * np.exp(-times) + 0.05 * np.random.default_rng(1).standard_normal(12)
    data = write_table(tmp_path / "data.csv", time=times, x=values)
    spec = ode({"x": "-a * b * x"}, {"x": 1}, {"a": 0.1, "b": 2}, ["x", "a", "b"], 3, data=data)
    result = fit(spec, "invert.profile=[a]")
    assert result["invert/profile_lower"][0] < 1e-4 and result["invert/profile_upper"][0] == np.inf
