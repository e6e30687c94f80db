"""Random named conditions of a linear compartment model, against its matrix exponential and complex steps."""

import numpy as np
import pytest
from models import model_of, write_table
from numpy.testing import assert_allclose
from scipy.linalg import expm

from fsmcli.interfaces import Readings

END = 4.0
PARAMETERS = {"ka": 1.3, "k": 0.4, "k2": 0.7, "r": 0.5, "w": 1.0, "scale": 2.0, "scale2": 3.0, "dose": 1.5}
# Each way to set a name, as the spec writes it and as Python computes it from the values so far.
WAYS = {
    "w": [(0.5, lambda p: 0.5), (2, lambda p: 2)],
    "k": [
        (0.9, lambda p: 0.9),
        ("k2", lambda p: p["k2"]),
        ("2 * k", lambda p: 2 * p["k"]),
        ("k * w", lambda p: p["k"] * p["w"]),
    ],
    "r": [(0, lambda p: 0), ("k**2 + ka", lambda p: p["k"] ** 2 + p["ka"])],
    "scale": [(1, lambda p: 1), ("scale2", lambda p: p["scale2"])],
    "A": [(3, lambda p: 3), ("dose * k", lambda p: p["dose"] * p["k"])],
    "C": [(0.25, lambda p: 0.25)],
}


class RandomCondition:
    def __init__(self, rng, path, is_plain):
        self.ways = {name: ways[rng.integers(len(ways))] for name, ways in WAYS.items() if rng.random() < 0.4}
        self.entry = {name: self.ways[name][0] for name in rng.permutation(list(self.ways)).tolist()}
        self.dose_time = None
        self.level = 1.0
        self.equilibrates = not is_plain and rng.random() < 0.3
        if self.equilibrates:
            self.entry["equilibrate"] = {"r": "2 * dose"}
        if not is_plain and rng.random() < 0.3:
            self.dose_time = float(rng.uniform(0.5, 3))
            self.entry["events"] = [{"at": self.dose_time, "add": {"A": "dose"}}]
        if rng.random() < 0.3:
            self.level = float(rng.uniform(0, 2))
            self.entry["inputs"] = {"u": write_table(path, t=[0, END], u=[self.level] * 2)}

    def reading(self, values, time):
        p = dict(values, A=values["dose"])
        for name, (_, rule) in self.ways.items():
            p[name] = rule(p)
        state = np.array([p["A"], p["C"], 1], dtype=complex)
        if self.equilibrates:
            state[:2] = [0, 2 * p["dose"] * self.level / p["k"]]
        rates = np.array([[-p["ka"], 0, 0], [p["ka"], -p["k"], p["r"] * self.level], [0, 0, 0]], dtype=complex)
        state = expm(rates * time) @ state
        if self.dose_time is not None and time >= self.dose_time:
            state += expm(rates * (time - self.dose_time))[:, 0] * p["dose"]
        return p["scale"] * state[1] + p["w"] * p["k"]


def expected(conditions, controls, readings):
    def at(control):
        by_label = dict(zip(controls.labels, control, strict=True))
        found = []
        for time, run in zip(readings.time, readings.condition, strict=True):
            values = {name: by_label.get(name, by_label.get(f"{name}[c{run}]")) for name in [*PARAMETERS, "C"]}
            own = {name: value for name, value in values.items() if value is not None}
            found.append(conditions[run].reading({**PARAMETERS, "C": 0.1, **own}, time))
        return np.array(found)

    control = 1.1 * controls.background
    steps = 1e-30j * np.eye(len(control))
    return control, at(control).real, np.transpose([at(control + step).imag / 1e-30 for step in steps])


@pytest.mark.parametrize("solver", [{}, {"method": "cvodes"}, {"method": "rk8", "step": 0.1}])
def test_values_tangents_adjoints_and_scans(rng, solver, tmp_path):
    is_plain = rng.random() < 0.5
    conditions = [RandomCondition(rng, tmp_path / f"u{run}.csv", is_plain) for run in range(rng.integers(1, 5))]
    conditions.append(conditions[0])
    unknowns = {name: {} for name in ["k", "k2", "scale", "scale2", "dose", "C"] if rng.random() < 0.7}
    unknowns["ka"] = {"per": "condition"} if rng.random() < 0.5 else {}
    model = model_of(
        {
            "model": {
                "equations": {"A": "-ka * A", "C": "ka * A - k * C + r * u"},
                "initial": {"A": "dose", "C": 0.1},
                "parameters": PARAMETERS,
                "inputs": {"u": write_table(tmp_path / "u.csv", t=[0, END], u=[1, 1])},
            },
            "conditions": {f"c{run}": condition.entry for run, condition in enumerate(conditions)},
            "unknowns": unknowns,
            "observe": {"y": {"expr": "scale * C + w * k"}},
            "time": {"end": END, "step": 1},
            "solver": solver,
        }
    )
    count = 12
    runs = rng.integers(len(conditions), size=count)
    readings = Readings(rng.uniform(0, END, count), np.zeros(count, dtype=int), np.zeros((count, 0)), runs)
    control, values, jacobian = expected(conditions, model.controls, readings)
    found = model.select(readings).linearize(control)
    assert_allclose(found.values, values, rtol=1e-6)
    assert_allclose(found.matrix(), jacobian, atol=2e-6)
    directions = rng.standard_normal((len(control), 3)) * (rng.random((len(control), 3)) < 0.4)
    assert_allclose(found.apply(directions), jacobian @ directions, atol=1e-5)
    weights = rng.standard_normal((count, 2))
    assert_allclose(found.transpose(weights), jacobian.T @ weights, atol=1e-4)

    times = np.array([0, 1.5, END])
    scanned = (expected(conditions, model.controls, model.outputs.at(times))[2] @ directions).reshape(3, -1, 3)
    assert_allclose(np.concatenate(list(model.scan(control, times, directions))), scanned, atol=1e-5)
    squares = np.concatenate(list(model.squares(control, times, directions)))
    assert_allclose(squares, np.sum(scanned**2, axis=1), rtol=1e-5, atol=1e-8)
