"""A model that is built at one point is accurate, column by column, at points that are many decades away."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from models import model_of, ode

TIMES = (0.01, 0.3, 1.0)


def last_of_chain(values, time):
    """C in A → B → C →, by Bateman's formula."""
    start, *rates = values
    total = 0
    for index, rate in enumerate(rates):
        first, second = (other - rate for other in rates[:index] + rates[index + 1 :])
        total += (-rate * Decimal(time)).exp() / (first * second)
    return start * rates[0] * rates[1] * total


def exact(control):
    """C, and its derivatives by the logarithms of the unknowns, from differences at 80 digits: (times, 1 + p)."""
    step = Decimal("1e-25")
    values = [Decimal(value) for value in control]
    rows = []
    with localcontext(prec=80):
        for time in TIMES:
            row = [last_of_chain(values, time)]
            for index, value in enumerate(values):
                moved = [*values[:index], value * (1 + step), *values[index + 1 :]]
                row.append((last_of_chain(moved, time) - row[0]) / step)
            rows.append(row)
    return np.array(rows, dtype=float)


@pytest.mark.parametrize("method", ["auto", "cvodes"])
def test_a_chain_of_reactions(rng, method):
    equations = {"A": "-k1 * A", "B": "k1 * A - k2 * B", "C": "k2 * B - k3 * C"}
    parameters = {"A0": 1, "k1": 1, "k2": 2, "k3": 3}
    spec = ode(equations, {"A": "A0", "B": 0, "C": 0}, parameters, list(parameters), 1, observe=["C"])
    model = model_of(spec | {"solver": {"method": method}})
    control = 10 ** np.array([rng.uniform(-12, 12), *rng.uniform(-7, 5, 2), rng.uniform(-7, 1)])
    found = model.select(model.outputs.at(TIMES)).linearize(control)
    expected = exact(control)
    sizes = np.abs(expected).max(axis=0)
    errors = np.abs(np.column_stack([found.values, found.matrix() * control]) - expected).max(axis=0)
    assert np.all(errors < 1e-6 * sizes + 1e-12 * sizes.max()), (control, errors / sizes)
    adjoint_errors = np.abs(found.transpose(np.eye(len(TIMES))).T * control - expected[:, 1:])
    assert adjoint_errors.max() < 1e-6 * sizes.max(), control
