"""What a study records, against single fits and the theory of least squares."""

import numpy as np
import pytest
import xarray
from models import CONFIGS, fit, ode, pde, write_table

from fsmcli import Experiment, InputError


def line(**sections):
    """x = x0 + a t: its least-squares estimates are exactly Gaussian."""
    twin = {"truth": {"initial": {"x": 2}, "parameters": {"a": -1}}, "observe": {"x": {"noise": {"sd": 0.1}}}}
    return ode({"x": "a"}, {"x": 1}, {"a": 1}, ["x", "a"], 2, **twin | {"place": {"times": [0, 1, 2]}} | sections)


def test_the_spread_and_coverage_of_2000_draws_are_as_predicted():
    settings = ["study={repeats: 2000}", "observe.x.noise={relative: 0.001}", "invert={}"]
    result = Experiment(CONFIGS / "decay.yaml", settings).study()
    # Two readings fix the curve: log x0 = (t2 log z1 − t1 log z2) / (t2 − t1), and a likewise.
    exact = 0.001 / 0.9 * np.array([2 * np.hypot(1, 0.1), np.sqrt(2)])
    np.testing.assert_allclose(result["study/predicted_std"], exact, rtol=1e-6)
    np.testing.assert_allclose(result["study/spread"], exact, rtol=0.1)
    np.testing.assert_allclose(result["study/coverage"], 0.95, atol=0.02)


def test_each_case_is_the_fit_of_its_own_spec(tmp_path):
    vary = {"place.times": [[0, 1, 2], [0.4, 0.6]], "observe.x.noise.sd": [0.1, 0.2, 0.3]}
    Experiment(line(study={"vary": vary, "repeats": 2})).study().save(tmp_path / "study.h5")
    with xarray.open_datatree(tmp_path / "study.h5", engine="h5netcdf") as tree:
        assert tree["study/estimate"].dims == (*vary, "repeat", "control")
        case = tree["study"].ds.sel({"place.times": "[0.4, 0.6]", "observe.x.noise.sd": 0.2}).load()
    alone = fit(line(), "place.times=[0.4, 0.6]", "observe.x.noise.sd=0.2")
    np.testing.assert_allclose(case["estimate"][0], alone["invert/estimate"], rtol=1e-12)
    np.testing.assert_allclose(case["predicted_std"], alone["invert/std"], rtol=1e-9)
    np.testing.assert_array_equal(case["times"], [0.4, 0.6, np.nan])
    np.testing.assert_allclose(case["spread"], case["estimate"].std("repeat", ddof=1))


def test_a_bad_case_is_refused_before_any_fit():
    labels = []
    study = {"vary": {"observe.x.noise.sd": [0.1, -1], "place.times": [[0, 1], [0, 9]]}}
    with pytest.raises(InputError) as caught:
        Experiment(line(study=study), progress=lambda label, *_: labels.append(label)).run()
    assert "sd = -1" in str(caught.value) and "9 is outside" in str(caught.value)
    assert set(labels) == {"Checking the cases"}


def test_a_failed_case_is_recorded_and_the_others_go_on():
    study = {"vary": {"truth.parameters.a": [-1, 5, -2]}, "repeats": 2}
    result = Experiment(CONFIGS / "quadratic_decay.yaml", [f"study={study}", "invert={}"]).study()
    np.testing.assert_array_equal(result["study/failed"].all(axis=1), [False, True, False])
    np.testing.assert_array_equal(np.isfinite(result["study/estimate"]).all(axis=(1, 2)), [True, False, True])
    assert result["study/message"][1, 0] in result.failure


def test_an_unconverged_estimate_is_kept_and_flagged():
    study = {"vary": {"invert.max_iterations": [1, 50]}}
    result = Experiment(CONFIGS / "decay.yaml", [f"study={study}"]).study()
    assert result["study/converged"].tolist() == [[False], [True]]
    assert np.isfinite(result["study/estimate"]).all() and result.failure is None
    assert "1 of 2 runs did not converge" in result.warnings[0]


def test_a_key_that_changes_nothing_is_named():
    result = Experiment(line(study={"vary": {"seed": [1, 2], "model.parameters.typo": [1, 2]}})).study()
    assert [warning.split(". ")[0] for warning in result.warnings] == ["Varying model.parameters.typo changed nothing"]


def test_cases_may_differ_in_their_unknowns():
    result = Experiment(line(study={"vary": {"unknowns": [["a"], ["x", "a"]]}})).study()
    assert result["study/control"].tolist() == ["a", "x"]
    np.testing.assert_allclose(result["study/predicted_std"], 0.1 * np.sqrt([[1 / 5, np.nan], [1 / 2, 5 / 6]]))


def test_without_truth_or_data_the_designs_are_studied():
    result = Experiment(line(truth=None, study={"vary": {"place.times": [[0, 1], [0, 2]]}})).study()
    np.testing.assert_allclose(result["study/log_det"], np.log([1e4, 4e4]))
    assert "study/estimate" not in result and result.failure is None


def test_data_files_may_vary_but_have_no_draws(tmp_path):
    files = [write_table(tmp_path / f"{a}.csv", time=[0, 1, 2], x=[1, 1 + a, 1 + 2 * a]) for a in (3, 4)]
    spec = line(truth=None, place=None, data={"file": files[0]}, study={"vary": {"data.file": files}})
    np.testing.assert_allclose(Experiment(spec).study()["study/estimate"][:, 0], [[1, 3], [1, 4]], rtol=1e-8)
    with pytest.raises(InputError, match="no noise to draw"):
        Experiment(spec, ["study.repeats=2"]).study()
    with pytest.raises(InputError, match="would change nothing"):
        Experiment(spec, ["study.vary={place.method: [A, D]}"]).study()


def test_with_data_and_place_each_case_plans_the_next_run(tmp_path):
    """y = dose × a × t, so that G = Σ (dose t / sd)², and the last time is the best."""
    file = write_table(tmp_path / "runs.csv", time=[1, 2], dose=[1, 1], y=[2.1, 3.9])
    sections = {"data": {"file": file, "conditions": ["dose"]}, "observe": {"y": {"noise": {"sd": 0.5}}}}
    spec = ode({"y": "dose * a"}, {"y": 0}, {"a": 1, "dose": 1}, ["a"], 3, 1, **sections)
    vary = {"model.parameters.dose": [2, 10]}
    assert "changes no fit" in Experiment(spec | {"study": {"vary": vary}}).study().warnings[0]

    planned = {"place": {"method": "D"}, "study": {"vary": vary | {"place.count": [1, 2]}}}
    result = Experiment(spec | planned, jobs=1).study()
    gramian = (5 + np.outer([4, 100], [9, 13])) / 0.25
    np.testing.assert_allclose(result["study/log_det"], np.log(gramian))
    np.testing.assert_allclose(result["study/predicted_std"][..., 0], gramian**-0.5)
    assert [(case["given"], case["times"]) for case in result.summary["study"]["cases"][:2]] == [(2, [3]), (2, [2, 3])]
    assert result.warnings == ()


def test_a_singular_design_is_named_and_not_blamed_on_the_varied_key():
    sections = {"place": {"times": [1, 2]}, "study": {"vary": {"model.parameters.c": [1, 2]}}}
    spec = ode({"y": "c * a * b"}, {"y": 0}, {"a": 2, "b": 3, "c": 1, "idle": 1}, ["a", "b"], 2, **sections)
    (warning,) = Experiment(spec, jobs=1).study().warnings
    assert "G is singular: the design cannot determine a, b; a +1% with b -1%" in warning
    idle = Experiment(spec | {"study": {"vary": {"model.parameters.idle": [1, 2]}}}, jobs=1).study()
    assert "changed nothing" in idle.warnings[-1]


def heat(vary):
    twin = {"truth": {"initial": {"u": "sin(pi * x)"}}, "observe": {"u": {"noise": {"sd": 0.01}}}}
    model = ({"u": "0.01 * dxx(u)"}, {"u": {"dirichlet": 0}}, {"u": "x * (1 - x)"}, {})
    return pde(*model, ["u"], 1, 9, place={"times": [0.1, 0.2]}, study={"vary": vary}, **twin)


def test_a_field_twin_keeps_snapshots_and_forecast_errors():
    spec = heat({"seed": [1, 2]})
    result, alone = Experiment(spec).study(), fit(spec, "seed=2")
    np.testing.assert_allclose(result["study/analysis_u"][1], alone["analysis/u"][[0, 5, 10]], atol=1e-12)
    np.testing.assert_allclose(result["study/error_analysis"][1], alone["forecast/error_analysis"])


def test_nodes_of_different_grids_are_not_mixed():
    result = Experiment(heat({"model.grid.x.points": [9, 11]})).study()
    assert result["study/estimate"].shape == (2, 1, 0) and "study/analysis_u" not in result
    assert (result["study/relative_error"] < 0.05).all()
    assert "nodes_left_out" in result.groups["study"].attrs
