"""Named conditions through the commands: what is stored, what is printed, and what is refused."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray
import yaml
from models import hybrid, ode

from fsmcli import Experiment
from fsmcli.cli import main
from fsmcli.cli.summaries import describe
from fsmcli.errors import InputError

DOSES = {"01": 1.0, "-5 °C": 2.0, "#3": 4.0}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def decay(**sections):
    spec = ode({"x": "-k * x"}, {"x": "dose"}, {"k": 0.5, "dose": 1}, ["k"], 4, 0.5)
    conditions = {label: {"dose": dose} for label, dose in DOSES.items()}
    return spec | {"conditions": conditions, "observe": {"x": {"noise": {"sd": 0.1}}}} | sections


def dosed(doses, labels=("a", "b")):
    Path("doses.csv").write_text(doses)
    spec = hybrid({"x": "-k * x"}, {"x": 0}, {"k": 0.5}, [{"file": "doses.csv", "add": {"x": "amt"}}], 2)
    return spec | {"conditions": {label: {} for label in labels}}


def test_a_design_goes_back_in_as_data_and_the_fit_opens_in_xarray():
    Path("spec.yaml").write_text(yaml.safe_dump(decay(place={"times": [1, 2]}), sort_keys=False))
    assert main(["place", "spec.yaml", "--no-plots", "-o", "first.h5"]) == 0
    header, *rows = csv.reader(Path("first.design.csv").read_text("utf-8").splitlines())
    assert header == ["time", "condition", "observable", "value"]
    filled = [[*row[:3], DOSES[row[1].removeprefix("'")] * np.exp(-0.8 * float(row[0]))] for row in rows]
    with Path("data.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *filled])
    assert main(["invert", "spec.yaml", "--set", "data=data.csv", "--no-plots", "-o", "fit.h5"]) == 0

    with xarray.open_datatree("fit.h5", engine="h5netcdf") as tree:
        assert tree["invert"]["condition"].values.tolist() == [*DOSES, *DOSES]
        assert tree["analysis"]["x"].dims == ("condition", "time")
        assert tree["forecast"]["prediction"].dims == ("condition", "time", "output")
        assert tree["forecast"]["state_std"].dims == ("condition", "time", "state")
        std = float(tree["invert"]["std"][0])
        for label, dose in DOSES.items():
            value = dose * np.exp(-0.8 * 3)
            assert float(tree["analysis"]["x"].sel(condition=label, time=3)) == pytest.approx(value)
            forecast = tree["forecast"].to_dataset().sel(condition=label, time=3)
            assert forecast["prediction"].item() == pytest.approx(value)
            assert forecast["prediction_std"].item() == pytest.approx(3 * value * std)
            assert forecast["state_std"].item() == pytest.approx(3 * value * std)


def test_a_twin_and_a_sweep_count_every_condition():
    truth = {"parameters": {"k": 0.5}, "conditions": {"#3": {"dose": 8}}}
    pairs = {"end": 2, "step": 1}
    result = Experiment(decay(truth=truth, place={"times": [1]}, sweep={"t1": pairs, "t2": pairs})).run()
    assert result["forecast/state_error_background"][:, 2, 0] == pytest.approx([0, 0, 0.5], abs=1e-8)
    assert result["forecast/error_background"] == pytest.approx(0.5)
    information = sum(dose**2 for dose in DOSES.values()) * (np.exp(-1) + 4 * np.exp(-2)) / 0.1**2
    assert result["sweep/log_det"][1, 2] == pytest.approx(np.log(information))
    assert result["sweep/condition"].tolist() == [*DOSES, *DOSES]


def test_refined_readings_keep_their_own_condition_and_precision_covers_each():
    conditions = {"slow": {"k": 0.3}, "fast": {"k": 0.8}}
    place = {"method": "D", "choose": "readings", "refine": True, "min_spacing": {"time": 3}, "precision": {"k": 1}}
    spec = decay(conditions=conditions, unknowns={"k": {"per": "condition"}}, place=place)
    observations = Experiment(spec).place().summary["place"]["observations"]
    times = {each["condition"]: each["time"] for each in observations}
    assert times == pytest.approx({"slow": 1 / 0.3, "fast": 1 / 0.8}, rel=1e-3)


@pytest.mark.parametrize("target", ["k[02] + 1", {"expr": "x", "time": 1, "condition": "02"}])
def test_a_target_in_an_unknown_condition_is_refused(target):
    with pytest.raises(InputError, match="there is no condition '02'"):
        Experiment(decay(place={"target": target})).place()


def test_subjects_with_the_same_doses_are_one_run_and_one_without_rows_gets_none():
    result = Experiment(dosed("time,condition,amt\n0,a,2\n0,b,2\n1,c,3\n", "abcd")).sensitivities()
    assert result["background/x"][:, -1] == pytest.approx([2 * np.exp(-1), 2 * np.exp(-1), 3 * np.exp(-0.5), 0])
    assert any("no row for 'd'" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("doses", "cause"),
    [
        ("time,condition,amt\n0,a,2\n0,B,2\n", r"doses.csv:3.*'B' is not one of the conditions"),
        ("time,condition,amt\n0,a,2\n0,b,2\n1,bb,2\n", r"doses.csv:4.*'bb' is not one of the conditions"),
        ("time,condition,amt\n0,a,2\n0,,2\n", r"doses.csv:3.*to which condition"),
        ("time,Subject,amt\n0,a,2\n0,b,3\n", r"doses.csv:3.*head it 'condition'"),
    ],
)
def test_doses_that_might_reach_the_wrong_subject_are_refused(doses, cause):
    with pytest.raises(InputError, match=cause):
        Experiment(dosed(doses)).check()


def test_doses_follow_the_header_and_the_subjects_of_the_data():
    Path("data.csv").write_text("ID,t,x\n1,2,1\n2,2,1\n")
    data = {"file": "data.csv", "columns": {"condition": "ID"}}
    result = Experiment(dosed("ID,time,amt\n2.0,0,3\n1.0,0,2\n3.0,0,9\n", ()) | {"data": data}).sensitivities()
    assert result["background/x"][:, -1] == pytest.approx(np.array([2, 3]) / np.e)
    assert any("skipped the rows of '3'" in warning for warning in result.warnings)
    with pytest.raises(InputError, match="'02' is not one of the conditions, and '2' would get no row"):
        Experiment(dosed("ID,time,amt\n1,0,3\n02,0,2\n", ()) | {"data": data}).check()


def test_an_input_gives_each_condition_its_own_rows():
    Path("feed.csv").write_text("condition,time,u\nb,0,0\na,0,1\na,2,1\nb,2,4\n")
    spec = ode({"x": "k * u"}, {"x": 0}, {"k": 1}, ["k"], 2, conditions={"a": {}, "b": {}})
    spec["model"]["inputs"] = {"u": "feed.csv"}
    assert Experiment(spec).sensitivities()["background/x"][:, -1] == pytest.approx([2, 4])
    spec["conditions"]["c"] = {}
    with pytest.raises(InputError, match="no row for the condition 'c'"):
        Experiment(spec).check()


def test_a_python_model_does_not_see_how_its_doses_are_picked():
    Path("rate.py").write_text("def f(t, x, p):\n    (k,) = p\n    return [-k * x[0]]\n")
    spec = dosed("time,condition,amt\n0,a,2\n0,b,3\n")
    spec["model"] |= {"equations": None, "python": "rate.py:f"}
    assert Experiment(spec).sensitivities()["background/x"][:, -1] == pytest.approx(np.array([2, 3]) / np.e)


def test_a_hundred_subjects_do_not_push_the_shared_unknowns_out_of_a_table():
    estimate = {f"ka[{subject}]": 1 + subject / 100 for subject in range(100)} | {"V": 30.0}
    lines = describe("invert", {"estimate": estimate, "std": dict.fromkeys(estimate, 0.1) | {"ka[7]": None}})
    assert [" ".join(line.split()) for line in lines[-2:]] == ["ka[all 100] 1 to 1.99 0.1, 1 missing", "V 30 0.1"]


def test_the_mean_of_a_prior_takes_the_values_of_its_own_condition():
    Path("data.csv").write_text("condition,t,x\n" + "".join(f"{label},0,1\n" for label in DOSES), "utf-8")
    prior = {"prior": {"mean": "dose / 10", "sd": 0.1}}
    spec = decay(data="data.csv")
    spec["model"]["parameters"] |= {"dose": 7, "unseen": 1}
    result = Experiment(spec | {"unknowns": {"k": prior | {"per": "condition"}, "unseen": prior}}).invert()
    assert result["invert/estimate"] == pytest.approx([0.1, 0.2, 0.4, 0.7])


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"conditions": {"a": {}}, "data": {"file": "data.csv", "conditions": ["dose"]}}, "differs between the rows"),
        ({"conditions": {"a": {"dose": "2 * k"}}}, "'dose' follows an unknown"),
    ],
)
def test_a_condition_has_one_fixed_mean_for_its_prior(sections, cause):
    Path("data.csv").write_text("dose,t,x\n1,1,1\n2,1,2\n")
    unknowns = {"k": {"per": "condition", "prior": {"mean": "dose / 10", "sd": 0.1}}}
    with pytest.raises(InputError, match=cause):
        Experiment(decay(unknowns=unknowns, **sections)).check()


def test_a_noise_that_many_subjects_bias_gets_a_warning():
    """One unknown for every five readings makes the sd too small by 12%, which is twice its standard error."""
    spec = decay(conditions={f"s{run}": {} for run in range(40)}, place={"times": [0.5, 1, 2, 3, 4]})
    spec["model"]["parameters"]["s"] = 0.01
    spec |= {"unknowns": {"k": {"per": "condition"}, "s": {"scale": "log"}}, "observe": {"x": {"noise": {"sd": "s"}}}}
    warnings = Experiment(spec | {"truth": {"parameters": {"k": 0.6}}}).invert().warnings
    assert any("by a factor of about 1.12" in warning for warning in warnings)
