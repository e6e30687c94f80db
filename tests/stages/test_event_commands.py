"""Events through the commands: tables of doses, designs, twins, and what is refused."""

from itertools import combinations

import numpy as np
import pytest
from models import CONFIGS, fit, hybrid, pde, write_table
from scipy.optimize import minimize

from fsmcli import Experiment, InputError

DOSE = [{"at": "lag", "add": {"A": 100}}]


def oral(events, **sections):
    equations = {"A": "-ka * A", "C": "ka * A / V - ke * C"}
    parameters = {"ka": 1.5, "ke": 0.2, "V": 30, "lag": 0.5, "subject": 1}
    unknowns = ["ka", "ke", "V", "lag"]
    observe = {"C": {"noise": {"sd": 0.01}}}
    return hybrid(equations, {"A": 0, "C": 0}, parameters, events, 24, unknowns, step=0.5, observe=observe, **sections)


def bateman(times, ka, ke, volume, dose_times, amounts):
    since = np.subtract.outer(times, dose_times).clip(min=0)
    return ka / (volume * (ka - ke)) * (np.exp(-ke * since) - np.exp(-ka * since)) @ amounts


def test_the_shipped_design_for_repeated_doses_is_that_of_the_closed_form():
    def negative_log_det(times):
        values = np.array([0.25, 3.75, 72.8]) + 1e-30j * np.eye(3)
        runs = [bateman(times, ka, clearance / V, V, 24 * np.arange(5), np.full(5, 18)) for ka, clearance, V in values]
        rows = np.imag(runs) * 1e30 / np.sqrt(0.04 * runs[0].real ** 2 + 5e-6)
        return -2 * np.linalg.slogdet(rows)[1]

    grid = np.array([0.5, 1, 4, 12, 18, 24, 48, 72, 96, 100, 110, 120, 144])
    start = min(map(np.array, combinations(grid, 3)), key=negative_log_det)
    best = minimize(negative_log_det, start, bounds=[(0.01, 144)] * 3, jac="3-point", tol=1e-14)
    placed = Experiment(CONFIGS / "repeated_dosing.yaml").place().summary["place"]
    assert placed["times"] == pytest.approx(np.sort(best.x), rel=1e-3)
    assert placed["log_det"] == pytest.approx(-best.fun, abs=1e-6)


def test_each_subject_gets_its_own_doses_from_a_table(tmp_path):
    doses = {1: ([0, 12], [100, 100]), 2: ([8, 0, 8], [20, 200, 30]), 3: ([0], [0])}
    table = tmp_path / "doses.csv"
    table.write_text("ID,Time,amt\n1,0,100\n2,8,20\n1,12,100\n2,0,200\n2,5,\n2,8,30\n")
    times = np.array([1, 2, 6, 10, 14, 24])
    values = [bateman(times - 0.7, 1.1, 0.15, 25, *doses[subject]) for subject in doses]
    data = write_table(tmp_path / "data.csv", ID=np.repeat([1, 2, 3], 6), time=np.tile(times, 3), C=np.ravel(values))
    events = [{"file": str(table), "delay": "lag", "add": {"A": "amt"}}]
    result = fit(oral(events, data={"file": data, "conditions": ["subject"], "columns": {"subject": "ID"}}))
    assert result["invert/estimate"] == pytest.approx([1.1, 0.15, 25, 0.7], rel=1e-6)
    assert any("skipped 1 row without 'amt'" in warning for warning in result.warnings)


def test_refined_times_come_to_rest_on_both_sides_of_a_dose():
    """The state is largest, and so tells the most, just before a harvest and just after a dose."""
    events = [{"at": 2.3, "set": {"x": "share * x"}}]
    place = {"method": "D", "count": 2, "refine": True}
    spec = hybrid({"x": "r * x"}, {"x": 1}, {"r": 1, "share": 0.01}, events, 4, step=1, place=place)
    first, second = Experiment(spec).place().summary["place"]["times"]
    assert 2.299 < first < 2.3
    assert second == 4
    spec["model"]["parameters"] = {"r": -1, "share": 100}
    first, second = Experiment(spec).place().summary["place"]["times"]
    assert 2.3 <= first < 2.301
    assert second == pytest.approx(first + 1, abs=1e-3)


@pytest.mark.parametrize(("time", "warns"), [("lag", True), (0.5, False)])
def test_a_design_beside_an_event_that_moves_gets_a_warning(time, warns):
    events = [{"at": time, "add": {"x": 1}}]
    place = {"method": "D", "count": 2}
    spec = hybrid(
        {"x": "-k * x"}, {"x": 0}, {"k": 1, "lag": 0.5}, events, 5, ["k", "lag" if warns else "x"], place=place
    )
    spec["observe"] = {"x": {"noise": {"sd": 1}}}
    assert any("right beside an event" in warning for warning in Experiment(spec).place().warnings) == warns


def test_check_passes_when_an_unknown_time_is_an_output_time():
    assert Experiment(oral([{"at": {"start": "lag", "every": 5.5}, "add": {"C": 1}}])).check().failure is None


def test_a_study_may_vary_an_event():
    sections = {"truth": {"parameters": {"lag": 0.6}}, "place": {"times": [1, 2, 3, 6, 12]}}
    result = Experiment(oral(DOSE, study={"vary": {"model.events.0.add.A": [50, 100]}}, **sections), jobs=1).study()
    assert result.failure is None


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"add": {"A": 1}}, "exactly one of at, when and file"),
        ({"at": 1}, "changes nothing"),
        ({"at": 1, "add": {"ka": 1}}, "cannot change the parameter 'ka'"),
        ({"at": 1, "add": {"B": 1}}, "'B' is not a state"),
        ({"at": 1, "add": {"A": 1}, "set": {"A": 1}}, "changes 'A' twice"),
        ({"at": "A", "add": {"A": 1}}, "the state 'A' cannot be used here"),
        ({"at": "2020-03-01", "add": {"A": 1}}, "is a date"),
        ({"at": {"every": 0}, "add": {"A": 1}}, "repeat every 0"),
        ({"at": {"every": 1e-9}, "add": {"A": 1}}, "more than 100,000 times"),
        ({"when": "C == 1", "add": {"A": 1}}, "no inequality"),
        ({"when": "ka > 1", "add": {"A": 1}}, "never changes"),
        ({"file": "doses.csv", "add": {"A": "amount"}}, "Did you mean 'amt'"),
        ({"file": "doses.csv", "add": {"A": "V"}}, "both a column and a name"),
        ({"file": "doses.csv", "add": {"A": "amt * weight"}}, "doses.csv:3: weight: the cell is empty"),
    ],
)
def test_a_wrong_event_is_refused(tmp_path, monkeypatch, event, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "doses.csv").write_text("time,amt,V,weight\n0,1,2,70\n1,1,2,\n")
    with pytest.raises(InputError, match=message):
        Experiment(oral([event])).sensitivities()


@pytest.mark.parametrize("times", [[-1, 1], {"start": -25, "every": 12, "count": 3}])
def test_a_dose_before_the_span_gets_a_warning(times):
    result = Experiment(oral([{"at": times, "add": {"A": 1}}])).sensitivities()
    assert any("t = -1, before time.start" in warning for warning in result.warnings)


@pytest.mark.parametrize(("options", "warns"), [({}, True), ({"bounds": [0, 1]}, False)])
def test_a_fit_that_drives_a_dose_out_of_the_span_says_so(tmp_path, options, warns):
    times = np.array([0.75, 1, 2, 4, 8])
    data = write_table(tmp_path / "data.csv", time=times, C=bateman(times, 1.5, 0.2, 30, [-0.1], [100]))
    result = Experiment(oral(DOSE, data=data) | {"unknowns": {"lag": options}}).invert()
    assert any("at or before time.start" in warning for warning in result.warnings) == warns


def two_subjects(folder, doses, columns=("amt",)):
    table = folder / "doses.csv"
    table.write_text(doses.replace(" ", "\n"))
    data = write_table(folder / "data.csv", subject=[1, 1, 2, 2], time=[1, 2, 1, 2], C=[1, 2, 3, 4])
    events = [{"file": str(table), "add": {"A": column}} for column in columns]
    return Experiment(oral(events, data={"file": data, "conditions": ["subject"]})).sensitivities()


@pytest.mark.parametrize(
    ("doses", "message"),
    [
        ("ID,time,amt 1,0,100 1,12,100 2,0,200", "doses.csv:4: two rows at t = 0 differ in 'ID'"),
        ("subject,time,amt,cmt 1,0,100,1 1,0,100,2", "differ in 'cmt'"),
        ("subject,time,amt,Lag 1,0,100,1 2,0,100,2", "the parameter 'lag' instead"),
    ],
)
def test_a_column_that_tells_doses_apart_is_not_passed_over(tmp_path, doses, message):
    with pytest.raises(InputError, match=message):
        two_subjects(tmp_path, doses)


@pytest.mark.parametrize(
    ("doses", "message"),
    [
        ("ID,time,amt 1,0,100 2,0.5,200", "every run gets every row"),
        ("subject,time,amt 1,0,100 2,-1,200", "t = -1, before time.start"),
        ("subject,time,amt 1,0,100 22,0,200", "such as that with subject = 22"),
    ],
)
def test_the_doses_of_every_subject_are_checked(tmp_path, doses, message):
    assert any(message in warning for warning in two_subjects(tmp_path, doses).warnings)


def test_events_may_share_a_table(tmp_path):
    assert not two_subjects(tmp_path, "subject,time,a,b 1,0,100,0 1,0,0,50", ["a", "b"]).warnings


def test_what_cannot_have_events_is_refused_by_name():
    with pytest.raises(InputError, match="a map cannot have events"):
        Experiment(oral(DOSE, model={"equations": None, "updates": {"A": "A", "C": "C"}}))
    spec = pde({"u": "dxx(u) + where(x < edge, 1, 0)"}, {"u": "periodic"}, {"u": 0}, {"edge": 0.5}, ["edge"], 1, 8)
    with pytest.raises(InputError, match="moves a jump from node to node"):
        Experiment(spec).sensitivities()
    spec["model"] |= {"equations": {"u": "edge * dxx(u)"}, "events": [{"when": "u > 1", "set": {"u": 0}}]}
    with pytest.raises(InputError, match="cannot depend on a field"):
        Experiment(spec).sensitivities()


def test_a_test_of_a_state_that_only_events_change_gets_no_warning():
    events = [{"at": 1, "set": {"phase": 1}}]
    spec = hybrid({"x": "where(phase == 1, r, 0)", "phase": 0}, {"x": 0, "phase": 0}, {"r": 2}, events, 3)
    assert not Experiment(spec).sensitivities().warnings
