"""Fits with no ordinary minimum must report success, at a point that another optimiser cannot improve."""

import numpy as np
from models import fit, ode, write_table
from scipy.optimize import least_squares, minimize

SD = 0.3


def fitted(tmp_path, expression, guess, unknowns, times, values):
    data = write_table(tmp_path / "data.csv", time=times, y=values)
    observe = {"y": {"expr": expression, "noise": {"sd": SD}}}
    result = fit(ode({"z": 0}, {"z": 0}, guess, unknowns, times[-1], observe=observe, data=data))
    return result["invert/estimate"], result.summary["invert"]


def test_a_minimum_on_kinks(tmp_path, rng):
    """A reading at a corner of the broken line is moved outwards, so that the corner tends to stay on its time."""
    times = np.arange(1.0, 15)
    first = rng.integers(3, 6)
    second = rng.integers(8, 12)

    def line(c):
        return c[0] + c[1] * np.maximum(times - c[2], 0) - c[3] * np.maximum(times - c[4], 0)

    values = line([1, 1, first, 2, second]) + SD * rng.standard_normal(len(times))
    values[[first - 1, second - 1]] += [-2 * SD, 2 * SD]
    guess = {"a": 1, "b": 1, "start": first - 0.6, "c": 1, "stop": second + 0.7}
    guess = {name: float(value) for name, value in guess.items()}
    expression = "a + b * max(t - start, 0) - c * max(t - stop, 0)"
    estimate, summary = fitted(tmp_path, expression, guess, list(guess), times, values)
    options = {"initial_simplex": np.vstack([estimate, estimate + 1e-3 * np.eye(5)]), "xatol": 1e-7, "fatol": 1e-9}
    polished = minimize(
        lambda c: np.sum((line(c) - values) ** 2) / SD**2 / 2, estimate, (), "Nelder-Mead", options=options
    )
    variance = 2 * summary["cost"] / (len(times) - len(guess))
    assert summary["cost"] - polished.fun < 1e-4 * variance


def test_more_rates_than_the_data_can_tell(tmp_path, rng):
    """Two kinds of decay and a saturating rise are fitted to one decay, inside wide bounds."""
    times = np.linspace(0.3, 8, 25)

    def curve(c):
        return c[0] * np.exp(-c[1] * times) + c[2] * times / (c[3] + times) + c[4] / (1 + c[5] * times)

    values = 10 * np.exp(-rng.uniform(0.3, 1) * times) + SD * rng.standard_normal(len(times))
    guess = dict(zip("abcdfg", np.exp(rng.normal([2, -1, 0, 0, 0, 0], 0.5)).tolist(), strict=True))
    unknowns = {name: {"scale": "log", "bounds": [1e-4, 1e4]} for name in guess}
    expression = "a * exp(-b * t) + c * t / (d + t) + f / (1 + g * t)"
    estimate, summary = fitted(tmp_path, expression, guess, unknowns, times, values)
    limit = np.log(1e4) + 1e-9
    polished = least_squares(
        lambda v: (curve(np.exp(v)) - values) / SD, np.log(estimate), "cs", (-limit, limit), max_nfev=50
    )
    assert summary["cost"] - polished.cost < 1e-3
    assert summary["iterations"] < 200
