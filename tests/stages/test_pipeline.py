"""What the stages of one experiment share, and what they do not."""

import numpy as np
from models import ode, write_table

from fsmcli import Experiment


def decay_with_data(tmp_path, **sections):
    time = np.arange(1.0, 6.0)
    data = write_table(tmp_path / "data.csv", t=time, x=2 * np.exp(-0.5 * time))
    return ode({"x": "-a * b * x"}, {"x": 2}, {"a": 1, "b": 1}, ["a", "b"], 5, **({"data": data} | sections))


def test_a_warning_stays_with_the_stage_that_raised_it(tmp_path):
    experiment = Experiment(decay_with_data(tmp_path))
    fit_warnings = experiment.invert().warnings
    assert any("do not determine a, b" in warning for warning in fit_warnings)
    assert experiment.sensitivities().warnings == ()
    assert experiment.invert().warnings == fit_warnings
