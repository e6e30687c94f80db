"""Fits of public data against their certified or published answers, with default settings."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from models import fit, ode
from numpy.testing import assert_allclose

FOLDER = Path(os.environ.get("FSM_REFERENCE_DATA", ""))
pytestmark = pytest.mark.skipif("FSM_REFERENCE_DATA" not in os.environ, reason="FSM_REFERENCE_DATA is not set")

RISE = ({"y": "b2 * (b1 - y)"}, {"y": 0}, {})
NIST = {
    "Misra1a": RISE,
    "BoxBOD": RISE,
    "Rat42": ({"y": "b3 * y * (1 - y / b1)"}, {"y": "b1 / (1 + exp(b2))"}, {}),
    "Lanczos3": (
        {"u": "-b2 * u", "v": "-b4 * v", "w": "-b6 * w"},
        {"u": "b1", "v": "b3", "w": "b5"},
        {"expr": "u + v + w"},
    ),
    "Chwirut2": ({"y": "-(b1 + b3 / (b2 + b3 * t)) * y"}, {"y": "1 / b2"}, {}),
    "DanWood": ({"y": "b2 * y / t"}, {"y": "b1"}, {}),
    "Nelson": ({"y": "-b2 * exp(-b3 * x2) * y"}, {"y": "exp(b1)"}, {"transform": "log"}),
}


def nist_spec(name, start):
    """The spec, the certified estimates and standard deviations, and the certified sum of squares."""
    path = FOLDER / "nist" / f"{name}.dat"
    text = path.read_text()
    table = np.array([line.split() for line in re.findall(r"^\s*b\d =(.*)$", text, re.MULTILINE)], dtype=float)
    guess = {f"b{i + 1}": value for i, value in enumerate(table[:, start].tolist())}
    equations, initial, observable = NIST[name]
    data = {"file": str(path), "columns": {"time": "x"}}
    spec = ode(equations, initial, guess, list(guess), np.loadtxt(path, skiprows=60)[:, 1].max(), data=data)
    spec["observe"] = {"y": observable}
    if name == "DanWood":
        spec["time"]["start"] = 1
    if name == "Nelson":
        spec["model"]["parameters"] = guess | {"x2": 180}
        data |= {"columns": {"time": "x1"}, "conditions": ["x2"]}
    return spec, table[:, 2], table[:, 3], float(re.search(r"Residual Sum of Squares:(.*)", text)[1])


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST)
def test_nist(name, start):
    spec, estimates, deviations, rss = nist_spec(name, start)
    result = fit(spec)
    assert_allclose(result["invert/estimate"], estimates, rtol=1e-6)
    assert_allclose(result["invert/std"], deviations, rtol=1e-5)
    assert result.summary["invert"]["rss"] == pytest.approx(rss, rel=1e-6)


def kinetics(equations, initial, guess, end, file):
    names = [f"p{i}" for i in range(1, 6)]
    unknowns = {name: {"bounds": [0, None]} for name in names}
    return ode(equations, initial, dict.fromkeys(names, guess), unknowns, end, data=str(FOLDER / file))


def test_pinene_from_zero():
    equations = {
        "y1": "-(p1 + p2) * y1",
        "y2": "p1 * y1",
        "y3": "p2 * y1 - (p3 + p4) * y3 + p5 * y5",
        "y4": "p3 * y3",
        "y5": "p4 * y3 - p5 * y5",
    }
    result = fit(kinetics(equations, dict.fromkeys(equations, 0) | {"y1": 100}, 0, 36420, "cops_pinene.csv"))
    assert result.summary["invert"]["rss"] == pytest.approx(19.8721, rel=1e-5)
    assert_allclose(result["invert/estimate"] * 1e5, [5.926, 2.963, 2.047, 27.45, 3.998], rtol=5e-4)


def test_methanol_ends_on_a_bound():
    equations = {
        "y1": "-(2 * p2 - p1 * y2 / d + p3 + p4) * y1",
        "y2": "p1 * y1 * (p2 * y1 - y2) / d + p3 * y1",
        "y3": "p1 * y1 * (y2 + p5 * y1) / d + p4 * y1",
    }
    spec = kinetics(equations, {"y1": 1, "y2": 0, "y3": 0}, 1, 1.2, "cops_methanol.csv")
    spec["model"]["define"] = {"d": "(p2 + p5) * y1 + y2"}
    summary = fit(spec).summary["invert"]
    assert summary["rss"] == pytest.approx(9.02229e-3, rel=1e-5)
    assert summary["on_bound"] == ["p5"] and summary["estimate"]["p5"] == 0


@pytest.mark.parametrize("guess", [(0.55, 0.028, 0.84, 0.026), (1, 0.05, 1, 0.05)])
@pytest.mark.parametrize(("extra", "rss"), [([], 753.716), (["hare", "lynx"], 594.745)])
def test_lynx_and_hare(guess, extra, rss):
    equations = {"hare": "(alpha - beta * lynx) * hare", "lynx": "(-gamma + delta * hare) * lynx"}
    parameters = dict(zip(["alpha", "beta", "gamma", "delta"], guess, strict=True))
    data = {"file": str(FOLDER / "lynx_hare.csv"), "columns": {"time": "year"}}
    spec = ode(equations, {"hare": 30, "lynx": 4}, parameters, [*parameters, *extra], 1920, 0.5, data=data)
    assert fit(spec, "time.start=1900").summary["invert"]["rss"] == pytest.approx(rss, rel=1e-5)


def test_influenza():
    equations = {"S": "-beta * S * I / N", "I": "beta * S * I / N - gamma * I"}
    data = {"file": str(FOLDER / "flu_1978_school.csv"), "columns": {"time": "day", "I": "in_bed"}}
    parameters = {"beta": 1.66, "gamma": 1 / 2.2, "N": 763}
    result = fit(ode(equations, {"S": 762, "I": 1}, parameters, ["beta", "gamma"], 14, data=data))
    assert result.summary["invert"]["rss"] == pytest.approx(4121.94, rel=1e-5)
    assert_allclose(result["invert/estimate"], [1.66923, 0.443450], rtol=1e-5)
