"""What the stages of one experiment share, and what they do not."""

import gc
import weakref
from unittest.mock import Mock

import numpy as np
import pytest
from models import ode, write_table

from fsmcli import Experiment
from fsmcli.data import measurement_tables
from fsmcli.errors import InputError, NumericalError
from fsmcli.placement.pairs.scan import PairScan
from fsmcli.stages import pipeline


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


def test_place_and_sweep_leave_out_the_same_readings():
    """exp(−t) falls to the round-off of its peak, 1e-14, after t = 32."""
    observe = {"x": {"transform": "log", "noise": {"sd": 0.1}}}
    spec = ode({"x": "-k * x"}, {"x": 1}, {"k": 1}, ["x", "k"], 40, 1, observe=observe, place={"method": "D"})
    experiment = Experiment(spec)
    assert experiment.place()["place/time"].tolist() == [0, 32]
    sweep = experiment.sweep()
    assert sweep.summary["sweep"]["best"]["times"] == [0, 32]
    assert "no weight to 8 readings" in sweep.warnings[0]


def test_the_data_are_parsed_once(tmp_path, monkeypatch):
    """The choice of a fixed step needs the data's conditions, and so do the fit and the next design."""
    time = np.tile([1.0, 2.0, 3.0], 2)
    rate = np.repeat([0.5, 1.0], 3)
    file = write_table(tmp_path / "runs.csv", t=time, b=rate, x=2 * np.exp(-rate * time))
    sections = {"data": {"file": file, "conditions": ["b"]}, "solver": {"method": "rk4"}, "place": {"count": 1}}
    spec = ode({"x": "-a * b * x"}, {"x": 2}, {"a": 1.2, "b": 1}, ["a"], 3, **sections)
    read_table = Mock(wraps=measurement_tables.read_table)
    monkeypatch.setattr(measurement_tables, "read_table", read_table)
    experiment = Experiment(spec)
    assert experiment.check().failure is None
    assert experiment.run().failure is None
    assert read_table.call_count == 1


def test_a_twin_chooses_its_design_once_and_does_not_keep_its_jacobians(monkeypatch):
    choose_design = pipeline.choose_design
    designs = []

    def watched(*arguments):
        result = choose_design(*arguments)
        designs.append(weakref.ref(result))
        return result

    monkeypatch.setattr(pipeline, "choose_design", watched)
    experiment = Experiment(ode({"x": "-k * x"}, {"x": 1}, {"k": 1}, ["k"], 3, truth={"parameters": {"k": 0.8}}))
    assert experiment.run().failure is None
    gc.collect()
    assert [design() for design in designs] == [None]


def test_a_sweep_that_fails_keeps_its_warnings(monkeypatch):
    monkeypatch.setattr(PairScan, "pairs", Mock(side_effect=NumericalError("It failed.")))
    result = Experiment(
        ode({"x": "k"}, {"x": 0}, {"k": 1}, ["k"], 1, observe={"x": {"noise": {"relative": 0.1}}})
    ).sweep()
    assert result.failure == "It failed."
    assert "no weight to 1 readings" in result.warnings[0]


def test_with_no_residual_left_the_next_design_has_no_standard_deviations(tmp_path):
    data = write_table(tmp_path / "data.csv", t=[1, 2], x=[1.2, 0.7])
    place = {"method": "c", "count": 1, "target": "x * k"}
    spec = ode({"x": "-k * x"}, {"x": 2}, {"k": 1}, ["x", "k"], 4, data=data, place=place, study={})
    result = Experiment(spec, jobs=1).run()
    summary = result.summary["place"]
    assert summary["std"] == {"x": None, "k": None}
    assert [summary["target_variance"], summary["log_det"], summary["observations"][0]["sd"]] == [None] * 3
    assert np.isnan(result["place/std"]).all() and "place/precision" not in result
    assert any("the next design has no standard deviations" in warning for warning in result.warnings)
    assert "predicted_std" not in result.summary["study"]["cases"][0]
    with pytest.raises(InputError, match="no residual"):
        Experiment(spec, ["place.precision={k: 0.1}"]).place()
