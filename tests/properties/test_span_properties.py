"""Sums and means over time, and their sensitivities, against closed forms."""

import numpy as np
import pytest

from tests.models import hybrid, model_of


def exposure(control, starts, ends, doses):
    """The integral of x over each span, where x' = −k x, and x jumps by `dose` at each of `doses` after a lag."""
    k, dose, lag = control
    times = np.array(doses)[:, None] + lag
    first = np.where(times.real > starts, times, starts)
    terms = -dose / k * np.exp(-k * (first - times)) * np.expm1(-k * (ends - first))
    return np.where(times.real < ends, terms, 0).sum(axis=0)


def test_spans_over_doses_whose_times_move(rng):
    control = np.array([10 ** rng.uniform(-1, 1.3), rng.uniform(1, 100), rng.uniform(0, 0.5)])
    doses = [0, *np.sort(rng.uniform(0, 9, 3)).tolist()]
    lengths = {"sum": rng.uniform(0.6, 4), "mean": 10 ** rng.uniform(-6, 0.5)}
    observe = {
        "sum": {"expr": "x", "integrate_over": lengths["sum"], "transform": "log"},
        "mean": {"expr": "x", "average_over": lengths["mean"]},
    }
    events = [{"at": [f"{time!r} + lag" for time in doses], "add": {"x": "dose"}}]
    parameters = dict(zip(("k", "dose", "lag"), control.tolist(), strict=True))
    model = model_of(hybrid({"x": "-k * x"}, {"x": 0}, parameters, events, 10, observe=observe))
    times = np.sort(rng.uniform(4, 10, 6))

    def expected(control):
        total = exposure(control, times - lengths["sum"], times, doses)
        mean = exposure(control, times - lengths["mean"], times, doses) / (times - (times - lengths["mean"]))
        return np.column_stack([np.log(total), mean]).ravel()

    found = model.select(model.outputs.at(times)).linearize(control)
    jacobian = np.column_stack([expected(control + 1e-30j * unit).imag / 1e-30 for unit in np.eye(3)])
    assert found.values == pytest.approx(expected(control), rel=1e-6, abs=1e-9)
    assert found.matrix() == pytest.approx(jacobian, rel=1e-5, abs=1e-7 * np.abs(jacobian).max())
    weights = rng.standard_normal((len(jacobian), 1))
    assert found.transpose(weights) == pytest.approx(found.matrix().T @ weights)
