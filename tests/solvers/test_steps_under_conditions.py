"""A fixed step must suit every run in the data, not only the values in the spec."""

import numpy as np
import pytest
from models import ode, view_of, write_table

from fsmcli.errors import NumericalError


@pytest.fixture
def spec(tmp_path):
    time, speed = np.tile([0.5, 1.0], 2), np.repeat([1.0, 40.0], 2)
    file = write_table(tmp_path / "runs.csv", t=time, w=speed, x=np.cos(speed * time))
    data = {"file": file, "conditions": ["w"]}
    return ode({"x": "w * v", "v": "-w * x"}, {"x": 1, "v": 0}, {"w": 1}, ["x"], 1, observe=["x"], data=data)


def test_a_chosen_step_is_accurate_in_the_fastest_run(spec):
    view = view_of(spec, "solver={method: rk4}")
    readings = view.outputs.at([1.0])
    readings.conditions[:] = 40
    assert view.select(readings).predict(view.controls.background) == pytest.approx(np.cos(40), abs=2e-6)


def test_a_given_step_is_stable_in_the_fastest_run(spec):
    with pytest.raises(NumericalError, match="unstable"):
        view_of(spec, "solver={step: 0.1}")
