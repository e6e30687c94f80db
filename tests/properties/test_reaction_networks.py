"""Random networks of first-order reactions, stiff or not, against the matrix exponential."""

import numpy as np
from models import linearized, ode, write_table
from numpy.testing import assert_allclose
from scipy.linalg import expm


def network(rng, decades):
    """A spec, its rate matrix, and for each rate constant k the matrix k ∂A/∂k."""
    size = int(rng.integers(2, 7))
    terms = {f"x{index}": "0" for index in range(size)}
    rates = {}
    parts = []
    for index in range(int(rng.integers(size, 2 * size))):
        source, target = rng.choice(size, 2, replace=False)
        source = source if index else 0
        rate = rates[f"k{index}"] = float(10 ** rng.uniform(*decades))
        terms[f"x{source}"] += f" - k{index} * x{source}"
        terms[f"x{target}"] += f" + k{index} * x{source}"
        part = np.zeros((size, size))
        part[source, source] -= rate
        part[target, source] += rate
        parts.append(part)
    initial = dict.fromkeys(terms, 0) | {"x0": 1}
    return ode(terms, initial, rates, list(rates), 10), sum(parts), parts


def with_tangent(matrix, part):
    return np.block([[matrix, np.zeros_like(matrix)], [part, matrix]])


def assert_matches(spec, times, exact):
    """`exact` is (rate constant, time, the states and then their sensitivities to the constant's logarithm)."""
    values, slopes = linearized(spec, times)
    states, log_slopes = np.split(exact, 2, axis=2)
    rates = list(spec["model"]["parameters"].values())
    assert_allclose(values, states[0], rtol=1e-7, atol=1e-9)
    assert_allclose(slopes * rates, log_slopes.transpose(1, 2, 0), rtol=1e-7, atol=1e-8)


def test_rates_over_seven_decades(rng):
    spec, matrix, parts = network(rng, (-3, 4))
    times = np.sort(10 ** rng.uniform(-4, 1, 6))
    exact = [[expm(with_tangent(matrix, part) * time)[:, 0] for time in times] for part in parts]
    assert_matches(spec, times, np.array(exact))


def test_a_feed_from_a_noisy_series(rng, tmp_path):
    spec, matrix, parts = network(rng, (-2, rng.choice([0.5, 3])))
    size = len(matrix)
    held = bool(rng.integers(2))
    rows = np.linspace(0, 10, int(rng.choice([41, 401, 4001])))
    feed = rng.uniform(0, 1, len(rows))
    file = write_table(tmp_path / "feed.csv", time=rows, feed=feed)
    spec["model"]["inputs"] = {"feed": {"file": file, "interpolation": "previous" if held else "linear"}}
    spec["model"]["equations"]["x0"] += " + feed"
    read = np.sort(rng.choice(len(rows) - 1, 5, replace=False))
    spacing = rows[1]
    exact = []
    for part in parts:
        # The feed and its slope are two more states, which are set at each row. Readings are a third into their rows.
        generator = np.pad(with_tangent(matrix, part), (0, 2))
        generator[0, -2] = generator[-2, -1] = 1
        whole_row = expm(generator * spacing)
        at_rows = [np.eye(2 * size + 2)[0]]
        for level, change in zip(feed, np.diff(feed), strict=False):
            at_rows[-1][-2:] = (level, 0 if held else change / spacing)
            at_rows.append(whole_row @ at_rows[-1])
        exact.append([(expm(generator * spacing / 3) @ at_rows[index])[:-2] for index in read])
    assert_matches(spec, rows[read] + spacing / 3, np.array(exact))
