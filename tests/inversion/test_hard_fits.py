"""Curved valleys, plateaus and bad scaling, from distant starts, on generated data.

The models and starts are those of harder NIST problems; SciPy, started at the truth, gives the answer.
"""

import numpy as np
import pytest
from models import CONFIGS, fit, ode, write_table
from numpy import exp
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from fsmcli import Experiment
from fsmcli.figures import draw

# Name → expression, the same in NumPy, times, noise, truth, start.
PROBLEMS = {
    "MGH09": (
        "a * (t**2 + t * b) / (t**2 + t * c + d)",
        lambda t, a, b, c, d: a * (t**2 + t * b) / (t**2 + t * c + d),
        1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16]),
        0.002,
        (0.193, 0.191, 0.123, 0.136),
        (25, 39, 41.5, 39),
    ),
    "MGH10": (
        "a * exp(b / (t + c))",
        lambda t, a, b, c: a * exp(b / (t + c)),
        np.arange(50, 126, 5),
        2.6,
        (5.61e-3, 6181, 345.2),
        (2, 4e5, 2.5e4),
    ),
    "MGH17": (
        "a + b * exp(-t * d) + c * exp(-t * f)",
        lambda t, a, b, c, d, f: a + b * exp(-t * d) + c * exp(-t * f),
        np.arange(0, 321, 10),
        0.001,
        (0.375, 1.94, -1.46, 0.0129, 0.0221),
        (0.5, 1.5, -1, 0.01, 0.02),
    ),
    "Eckerle4": (
        "a / b * exp(-0.5 * ((t - c) / b)**2)",
        lambda t, a, b, c: a / b * exp(-0.5 * ((t - c) / b) ** 2),
        np.r_[400:436:5, 436.5:464:1.5, 465:501:5],
        0.007,
        (1.55, 4.09, 451.5),
        (1, 10, 500),
    ),
    "Rat43": (
        "a / (1 + exp(b - c * t))**(1 / d)",
        lambda t, a, b, c, d: a / (1 + exp(b - c * t)) ** (1 / d),
        np.arange(1, 16),
        20,
        (699.6, 5.28, 0.76, 1.28),
        (100, 10, 1, 1),
    ),
    "Bennett5": (
        "a * (b + t)**(-1 / c)",
        lambda t, a, b, c: a * (b + t) ** (-1 / c),
        np.linspace(7.4, 12.3, 154),
        0.002,
        (-2523.5, 46.74, 0.932),
        (-2000, 50, 0.8),
    ),
    "Misra1c": (
        "a * (1 - (1 + 2 * b * t)**-0.5)",
        lambda t, a, b: a * (1 - (1 + 2 * b * t) ** -0.5),
        np.linspace(77, 760, 14),
        0.06,
        (636.4, 2.08e-4),
        (500, 1e-4),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_distant_start(tmp_path, name):
    text, curve, times, sd, truth, start = PROBLEMS[name]
    values = curve(times, *truth) + sd * np.random.default_rng(0).normal(size=len(times))
    guess = dict(zip("abcdf", start, strict=False))
    data = write_table(tmp_path / "data.csv", time=times, y=values)
    spec = ode({"z": 0}, {"z": 0}, guess, list(guess), times.max(), observe={"y": {"expr": text}}, data=data)
    best = least_squares(
        lambda c: curve(times, *c) - values,
        truth,
        "cs",
        x_scale="jac",
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-15,
        max_nfev=9999,
    )
    result = fit(spec)
    assert_allclose(result["invert/estimate"], best.x, rtol=1e-5)
    assert np.all(np.diff(result["invert/cost"]) <= 0)


def test_lorenz96_state_and_forcing_are_recovered():
    result = fit(CONFIGS / "lorenz96.yaml")
    scores = (result["invert/estimate"] - result["invert/truth"]) / result["invert/std"]
    assert np.abs(scores).max() < 3.5
    assert result.summary["invert"]["relative_error"]["F"] < 0.01
    assert result["forecast/error_analysis"][-1] < 0.05 < 0.5 < result["forecast/error_background"][-1]


@pytest.mark.parametrize("settings", [[], ["invert={starts: 6, windows: 1}"]], ids=["windows", "starts"])
def test_a_first_guess_that_blows_up_does_not_end_the_fit(tmp_path, settings):
    times = np.linspace(0.1, 2, 20)
    data = write_table(tmp_path / "data.csv", time=times, x=1 / (1 - 0.3 * times))
    result = Experiment(ode({"x": "a * x**2"}, {"x": 1}, {"a": 0.8}, ["a"], 2, data=data), settings, jobs=1).run()
    assert result.failure is None and "The first guess fails" in result.warnings[0]
    assert result["invert/estimate"][0] == pytest.approx(0.3, rel=1e-7)
    assert result.summary["sensitivities"]["linearized_at"] == "analysis"
    assert not draw(result, tmp_path / "figures", ["png"]).failures
