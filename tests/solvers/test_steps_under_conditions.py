"""A fixed step must suit every run in the data, not only the values in the spec."""

import numpy as np
import pytest
from models import model_of, ode, write_table

from fsmcli.errors import NumericalError
from fsmcli.interfaces import Condition


@pytest.fixture
def spec(tmp_path):
    time, speed = np.tile([0.5, 1.0], 2), np.repeat([1.0, 40.0], 2)
    file = write_table(tmp_path / "runs.csv", t=time, w=speed, x=np.cos(speed * time))
    data = {"file": file, "conditions": ["w"]}
    return ode({"x": "w * v", "v": "-w * x"}, {"x": 1, "v": 0}, {"w": 1}, ["x"], 1, observe=["x"], data=data)


def test_a_chosen_step_is_accurate_in_the_fastest_run(spec):
    model = model_of(spec, "solver={method: rk4}")
    readings = model.outputs.under(model.conditions.index(Condition("w = 40", {"w": 40}))).at([1.0])
    assert model.select(readings).predict(model.controls.background).values == pytest.approx(np.cos(40), abs=2e-6)


def test_a_given_step_is_stable_in_the_fastest_run(spec):
    with pytest.raises(NumericalError, match="unstable"):
        model_of(spec, "solver={step: 0.1}")


def test_the_adjoint_of_a_run_that_is_stiff_unlike_the_first_guess():
    model = model_of(ode({"x": "k * (r - x)"}, {"x": 0}, {"k": 1, "r": 2}, ["k", "r"], 2))
    found = model.select(model.outputs.at([2.0])).linearize(np.array([1e9, 2]), lazy=True)
    assert found.transpose(np.ones((1, 1))).ravel() == pytest.approx([0, 1], abs=1e-7)
