"""Random linear systems with doses, a threshold and a switch, against matrix exponentials and Brent's method."""

import numpy as np
from models import hybrid, model_of
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import brentq

END = 5.0
NAMES = ("k", "w", "feed", "lag", "dose", "level", "keep")
SCAN = 0.004


def reference(values, start, every, times):
    """x' = −k x + w y + feed · (y < 0), y' = −w x − y / 10. A dose adds to x, and x > level scales both states."""
    k, w, feed, lag, dose, level, keep = values
    doses = list(np.arange(lag, END, every))
    state = np.array([*start, 1.0])
    time = 0.0
    is_low = state[1] < 0
    is_high = state[0] > level
    readings = []
    for stop in np.union1d(doses, times):
        while time < stop:
            matrix = np.array([[-k, w, feed * is_low], [-w, -0.1, 0], [0, 0, 0]])
            step = expm(matrix * SCAN)
            while (
                time + SCAN < stop
                and (ahead := step @ state)[1] * (1 - 2 * is_low) >= 0
                and (ahead[0] > level) == is_high
            ):
                state = ahead
                time += SCAN
            length = min(SCAN, stop - time)
            ahead = expm(matrix * length) @ state
            crossings = [
                (
                    brentq(
                        lambda s, r=row, c=height, m=matrix, x=state: (expm(m * s) @ x)[r] - c, 0, length, xtol=1e-15
                    ),
                    row,
                )
                for row, height, crossed in (
                    (0, level, (ahead[0] > level) != is_high),
                    (1, 0, (ahead[1] < 0) != is_low),
                )
                if crossed
            ]
            length, row = min(crossings, default=(length, None))
            state = expm(matrix * length) @ state
            time = stop if row is None and length < SCAN else time + length
            if row == 1:
                is_low = not is_low
            elif row == 0 and is_high:
                is_high = False
            elif row == 0:
                state[:2] *= keep
        if stop in doses:
            state[0] += dose
            if state[0] > level and not is_high:
                state[:2] *= keep
            is_high = state[0] > level
        else:
            readings.append(state[:2].copy())
    return np.ravel(readings)


def test_states_tangents_and_adjoints_across_random_events(rng):
    values = rng.uniform([0.1, 1, 0.2, 0.1, 0.5, 0.4, 0.3], [0.8, 4, 1.5, 1.5, 2, 1.2, 0.8])
    start = rng.uniform(-1, 1, 2)
    every = rng.uniform(0.8, 2)
    times = np.sort(rng.uniform(0, END, 5))
    switch = rng.choice(["where(y < 0, feed, 0)", "feed * heaviside(-y)", "feed * (1 - sign(y)) / 2"])
    events = [
        {"at": {"start": "lag", "every": every}, "add": {"x": "dose"}},
        {"when": "x > level", "set": {"x": "keep * x", "y": "keep * y"}},
    ]
    equations = {"x": f"-k * x + w * y + {switch}", "y": "-w * x - y / 10"}
    spec = hybrid(equations, dict(zip("xy", start, strict=True)), dict(zip(NAMES, values, strict=True)), events, END)
    solver = rng.choice(["{}", "{}", "{method: cvodes}", "{method: rk8, step: 0.05}"])
    model = model_of(spec, f"solver={solver}")
    found = model.select(model.outputs.at(times)).linearize(values)
    assert_allclose(found.values, reference(values, start, every, times), atol=1e-7)

    direction = rng.normal(size=len(values))
    ahead, behind = (reference(values + step * direction, start, every, times) for step in (1e-7, -1e-7))
    slopes = (ahead - behind) / 2e-7
    tolerance = 1e-6 * max(1, np.abs(slopes).max())
    assert_allclose(found.matrix() @ direction, slopes, atol=tolerance)
    weights = rng.normal(size=len(slopes))
    assert_allclose(direction @ found.transpose(weights[:, None]), weights @ slopes, atol=10 * tolerance)
