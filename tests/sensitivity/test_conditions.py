"""Named conditions: what each one sets, and the work that their structure saves."""

import numpy as np
import pytest
from models import fit, linearized, model_of, ode, pde
from numpy.testing import assert_allclose, assert_array_equal

from fsmcli import Experiment, machine
from fsmcli.errors import InputError
from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup

TIMES = np.array([0.5, 1.0, 2.0])
PER_CONDITION = {"per": "condition"}


def decay(conditions, unknowns=("k",), **sections):
    parameters = {"k": 0.5, "k2": 0.8, "x0": 2, "scale": 1, "dose": 0}
    observe = {"y": {"expr": "scale * x", "noise": {"sd": 0.01}}}
    unknowns = unknowns if isinstance(unknowns, dict) else list(unknowns)
    spec = ode({"x": "-k * x"}, {"x": "x0"}, parameters, unknowns, 2, observe=observe, **sections)
    return spec | {"conditions": conditions}


def table(path, rows, header="condition,t,y"):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return str(path)


def work_of_jacobian(spec):
    model = model_of(spec)
    before = model.work
    found = model.select(model.outputs.at(TIMES)).linearize(model.controls.background)
    assert np.isfinite(found.values).all()
    return model.work - before


def test_a_condition_may_name_an_unknown_or_fix_one():
    conditions = {"wild": None, "mutant": {"k": "k2"}, "blocked": {"k": 0}}
    values, jacobian = linearized(decay(conditions, ["k", "k2"]), TIMES)
    assert_allclose(values, 2 * np.exp(-np.outer(TIMES, [0.5, 0.8, 0])), rtol=1e-8)
    assert_allclose(jacobian, (-TIMES[:, None] * values)[..., None] * np.eye(3, 2), atol=1e-8)


def test_a_number_for_an_unknown_that_is_per_condition_is_its_first_guess():
    unknowns = {"k": PER_CONDITION, "x": PER_CONDITION}
    controls = model_of(decay({1: {"k": 0.1, "x0": 5}, "2.0": {"x": 7}}, unknowns)).controls
    assert controls.by_name(controls.background) == {"k[1]": 0.1, "k[2]": 0.5, "x[1]": 5, "x[2]": 7}


def test_a_twin_has_a_truth_for_each_condition():
    truth = {"parameters": {"k": 0.6}, "conditions": {"b": {"k": 0.9}}}
    setup = Setup(load(decay({"a": {"k": 0.1}, "b": {"x0": 3}}, {"k": PER_CONDITION}, truth=truth)))
    assert_allclose(setup.truth, [0.6, 0.9])
    assert not setup.warnings
    true_system = setup.model.true_system()
    found = true_system.select(true_system.outputs.at([1.0])).predict(setup.truth).values
    assert_allclose(found, [2 * np.exp(-0.6), 3 * np.exp(-0.9)], rtol=1e-8)


def test_a_truth_that_differs_in_one_condition_is_a_wrong_model():
    setup = Setup(load(decay({"a": {}, "b": {}}, truth={"conditions": {"b": {"x0": 3}}})))
    assert "differs from the model in x0" in setup.warnings[0]


@pytest.mark.parametrize("solver", [{}, {"method": "cvodes"}])
def test_identical_runs_are_solved_once(solver):
    conditions = {f"c{run}": {"x0": 1 + run % 2, "dose": run} for run in range(10)}
    assert work_of_jacobian(decay(conditions, solver=solver)).tangent_runs == 2


def test_runs_that_differ_only_in_a_scale_are_solved_once_and_carry_no_column_for_it():
    spec = decay({f"gel{run}": {"scale": 1 + run} for run in range(5)}, {"k": {}, "scale": PER_CONDITION})
    work = work_of_jacobian(spec)
    assert (work.state_runs, work.tangent_runs) == (1, 1)
    _, jacobian = linearized(spec, TIMES)
    assert_allclose(jacobian[..., 1:], 2 * np.exp(-0.5 * TIMES)[:, None, None] * np.eye(5), rtol=1e-8)


@pytest.mark.parametrize("solver", [{}, {"method": "cvodes"}])
def test_a_run_carries_only_its_own_columns(solver):
    spec = decay({f"s{run}": {} for run in range(20)}, {"x0": {}, "k": PER_CONDITION}, solver=solver)
    assert work_of_jacobian(spec).tangent_runs == 20 * 2


def test_a_run_is_not_repeated_while_its_own_unknowns_stay():
    model = model_of(decay({"a": {}, "b": {}, "c": {}}, {"scale": {}, "k": PER_CONDITION}))
    predictor = model.select(model.outputs.at(TIMES))
    predictor.linearize(model.controls.background)
    before = model.work
    found = predictor.linearize(np.array([3, 0.5, 0.7, 0.5]))
    assert (model.work - before).tangent_runs == 1
    assert_allclose(found.values, 6 * np.exp(-np.outer(TIMES, [0.5, 0.7, 0.5])).ravel(), rtol=1e-8)
    assert_allclose(found.matrix()[:, 0], found.values / 3)


def test_threads_change_no_bit(monkeypatch):
    conditions = {f"s{run}": {"k": 0.1 * run, **({"x0": "k2"} if run % 3 else {"x": 1})} for run in range(1, 8)}
    model = model_of(decay(conditions, {"k": PER_CONDITION, "k2": {}, "x0": {}}))
    readings = model.outputs.at(TIMES)
    control = model.controls.background
    alone = model.select(readings).linearize(control)
    monkeypatch.setattr("fsmcli.solvers.compiled.predictions._LEAST_SECONDS_PER_THREAD", 1e-12)
    monkeypatch.setattr(machine, "threads", lambda: 3)
    predictor = model.select(readings)
    predictor.linearize(2 * control)
    shared = predictor.linearize(control)
    assert 3 in predictor._task.runs._batches[True]._shares
    assert_array_equal(shared.values, alone.values)
    assert_array_equal(shared.matrix(), alone.matrix())


def test_a_chosen_step_is_refined_for_the_one_subject_that_turns_out_fast():
    model = model_of(decay({f"s{run}": {} for run in range(40)}, {"k": PER_CONDITION}, solver={"method": "rk4"}))
    control = model.controls.background.copy()
    control[17] = 12
    finer = model.refined(control, None)
    found = finer.select(finer.outputs.take([17]).at([0.2])).predict(control).values
    assert_allclose(found, 2 * np.exp(-2.4), rtol=1e-5)


def test_labels_alone_make_conditions_and_a_fit_finds_each_rate(tmp_path):
    rates = {"ann": 0.3, "07": 0.6, "3": 1.1}
    rows = [(label, time, 4 * np.exp(-rate * time)) for label, rate in rates.items() for time in TIMES]
    data = {"file": table(tmp_path / "d.csv", rows, "Subject,t,y"), "columns": {"condition": "Subject"}}
    estimate = fit(decay(None, {"x0": {}, "k": PER_CONDITION}, data=data)).summary["invert"]["estimate"]
    assert estimate == pytest.approx({"x0": 4} | {f"k[{label}]": rate for label, rate in rates.items()})


def test_a_condition_sees_the_columns_of_the_data(tmp_path):
    rows = [("oral", 1, 1, 2), ("oral", 1, 1, 4), ("venous", 1, 1, 4)]
    data = {"file": table(tmp_path / "d.csv", rows, "condition,t,y,dose"), "conditions": ["dose"]}
    setup = Setup(load(decay({"oral": {"x0": "dose / 2"}, "venous": {"x": "dose"}}, data=data)))
    assert [each.name for each in setup.model.conditions] == ["oral, dose = 2", "oral, dose = 4", "venous"]
    found = setup.model.select(setup.observations.readings).predict(np.array([0.5])).values
    assert_allclose(found, np.exp(-0.5) * np.array([1, 2, 4]), rtol=1e-8)


def test_the_runs_of_numeric_columns_can_have_unknowns_of_their_own(tmp_path):
    data = {"file": table(tmp_path / "d.csv", [(1, 1, 3), (1, 2, 5)], "t,y,x0"), "conditions": ["x0"]}
    assert model_of(decay(None, {"k": PER_CONDITION}, data=data)).controls.labels == ("k[x0 = 3]", "k[x0 = 5]")


def test_conditions_on_a_grid():
    parameters = {"D": 0.05, "D2": 0.1}
    spec = pde({"u": "D * dxx(u)"}, {"u": {"dirichlet": 0}}, {"u": "sin(pi * x)"}, parameters, ["D2"], 1, 81)
    spec |= {"observe": {"u": {"at": [0.5]}}, "conditions": {"a": {}, "b": {"D": "D2", "u": "3 * sin(pi * x)"}}}
    values, jacobian = linearized(spec, [1.0])
    expected = [1, 3] * np.exp(-(np.pi**2) * np.array([0.05, 0.1]))
    assert_allclose(values[0], expected, rtol=2e-4)
    assert_allclose(jacobian[0, :, 0], [0, -(np.pi**2) * expected[1]], rtol=2e-4)
    summary = Experiment(spec).check().summary["check"]
    assert summary["passed"]


@pytest.mark.parametrize(
    ("conditions", "unknowns", "message"),
    [
        ({"a": {"kk": 1}}, ["k"], "conditions.a.kk: 'kk' is not a parameter or a state. Did you mean 'k'"),
        ({"a": {"k": "x"}}, ["k"], "conditions.a.k: the state 'x' cannot be used here"),
        ({"a": {"k": "k2", "k2": "k"}}, ["k"], "the values form a cycle"),
        ({"a": {"k": [1, 2]}}, ["k"], "conditions.a.k: 'k' is a single number"),
        ({"a": {"x0": "1 / dose"}}, ["k"], "conditions.a.x0: this is not a finite number"),
        ({"a": {"x": "1 / dose"}}, ["k"], "conditions.a.x: the initial value is not finite in the condition 'a'"),
        ({"a": {"k": "k2"}}, {"k": PER_CONDITION, "k2": {}}, "its value here cannot depend on an unknown"),
        ({"a": {"k": -1}}, {"k": PER_CONDITION | {"scale": "log"}}, "positive first guess of k[a]"),
        (
            {"a": {"k": 5}},
            {"k": PER_CONDITION | {"prior": {"distribution": "uniform", "low": 0, "high": 3}}},
            "unknowns.k.prior: the first guess of k[a], 5, is impossible",
        ),
        (
            {"a": {"k": 0}},
            {"k": PER_CONDITION | {"prior": {"distribution": "rayleigh", "scale": 1}}},
            "unknowns.k.prior: the first guess of k[a], 0, is impossible",
        ),
        ({"1": {}, "1.0": {}}, ["k"], "are the same label"),
        ({"a": {"events": [{"at": 1, "add": {"k": 1}}]}}, ["k"], "conditions.a.events.0.add.k: an event cannot"),
        ({"a": {"equilibrate": {"q": 1}}}, ["k"], "conditions.a.equilibrate.q: 'q' is not a parameter or an input"),
        (None, {"k": PER_CONDITION}, "unknowns.k.per: the spec has no conditions"),
    ],
)
def test_a_wrong_condition_is_refused(conditions, unknowns, message):
    with pytest.raises(InputError) as error:
        model_of(decay(conditions, unknowns))
    assert message in str(error.value)


def test_an_unknown_label_is_refused_with_its_line(tmp_path):
    data = table(tmp_path / "d.csv", [("wild", 1, 1), ("mutnat", 1, 1)])
    with pytest.raises(InputError, match=r"d\.csv.*3.*'mutnat' is not one of the spec's conditions.*'mutant'"):
        model_of(decay({"wild": {}, "mutant": {}}, data=data))


def test_data_without_labels_are_refused_beside_several_conditions(tmp_path):
    with pytest.raises(InputError, match="do not say under which condition"):
        model_of(decay({"wild": {}, "mutant": {}}, data=table(tmp_path / "d.csv", [(1, 1)], "t,y")))
