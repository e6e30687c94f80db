"""Data and specs that invite a plausible wrong answer, or a fit that never ends."""

import numpy as np
import pytest
from models import fit, ode, pde, write_table
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import lambertw
from scipy.stats import kstest, truncnorm

from fsmcli import Experiment
from fsmcli.probability.draws import draw_start
from fsmcli.solvers.adaptive.cvodes import Cvodes
from fsmcli.solvers.adaptive.integrator import STEP_LIMIT
from fsmcli.solvers.compiled.workspace import Workspace
from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup

COVARIANCE = np.array([[1, 0.9], [0.9, 1]])
ENZYME = ode(
    {"S": "-v * S / (K + S)", "P": "v * S / (K + S)"}, {"S": "S0", "P": 0}, {"v": 1, "K": 2, "S0": 1}, ["v", "K"], 20
)


def fit_pair(tmp_path, *lines):
    (data := tmp_path / "data.csv").write_text("\n".join(lines))
    observe = {"z": {"matrix": [[1, 0], [0, 1]], "noise": {"covariance": COVARIANCE.tolist()}}}
    return fit(ode({"a": "0", "b": "0"}, {"a": 1, "b": 1}, {}, ["a", "b"], 2, observe=observe, data=str(data)))


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0], [0, 2, 1]])
def test_each_replicate_row_has_its_own_correlated_noise(tmp_path, order):
    result = fit_pair(tmp_path, "time,z[0],z[1]", *np.array(["1,3,NA", "1,1,2", "1,NA,5"])[order])
    seen, weight = np.eye(2)[[0, 0, 1, 1]], np.linalg.inv(block_diag(1, COVARIANCE, 1))
    covariance = np.linalg.inv(seen.T @ weight @ seen)
    assert_allclose(result["invert/estimate"], covariance @ seen.T @ weight @ [3, 1, 2, 5])
    assert_allclose(result["invert/covariance"], covariance)


def test_rows_that_complete_each_other_are_one_reading(tmp_path):
    assert_allclose(fit_pair(tmp_path, "time,z[0],z[1]", "1,3,NA", "1,NA,5")["invert/covariance"], COVARIANCE)


def test_uneven_replicates_in_a_long_table_get_a_warning(tmp_path):
    rows = ["time,observable,value", "1,z[0],3", "1,z[1],2", "1,z[0],1"]
    assert "repeated unequally often" in fit_pair(tmp_path, *rows).warnings[0]
    assert not fit_pair(tmp_path, *rows, "1,z[1],2").warnings


def enzyme_data(tmp_path):
    time, start = (each.ravel() for each in np.meshgrid([1, 2, 4, 8, 16], [1, 4, 10]))
    left = 3 * lambertw(start / 3 * np.exp((start - 1.3 * time) / 3)).real
    return {"file": write_table(tmp_path / "data.csv", time=time, S0=start, P=start - left), "conditions": ["S0"]}


def test_a_trial_step_onto_a_pole_is_given_up_early(tmp_path, monkeypatch):
    steps, until_done = [], Workspace.until_done

    def watched(self, *arguments):
        succeeded = until_done(self, *arguments)
        steps.extend([self.run.steps] * (not succeeded))
        return succeeded

    monkeypatch.setattr(Workspace, "until_done", watched)
    spec = ENZYME | {"observe": ["P"], "data": enzyme_data(tmp_path)}
    result = fit(spec, "model.parameters.v=0.1", "model.parameters.K=3.6")
    assert_allclose(result["invert/estimate"], [1.3, 3], rtol=1e-6)
    assert steps and max(steps) < 50_000


def test_cvodes_gives_up_a_trial_step_onto_a_pole_early(tmp_path, monkeypatch):
    limits, forward = [], Cvodes.forward

    def watched(self, settings, segment, values, parameter_seeds, known):
        limits.extend([settings.max_steps] * int(known[1] < 0))
        return forward(self, settings, segment, values, parameter_seeds, known)

    monkeypatch.setattr(Cvodes, "forward", watched)
    spec = ENZYME | {"observe": ["P"], "data": enzyme_data(tmp_path)}
    result = fit(spec, "model.parameters.v=0.1", "model.parameters.K=3.6", "solver.method=cvodes")
    assert_allclose(result["invert/estimate"], [1.3, 3], rtol=1e-6)
    assert limits and max(limits) < STEP_LIMIT / 4


def test_a_condition_that_an_unknown_overrides_gets_a_warning(tmp_path):
    spec = ENZYME | {"observe": ["P"], "data": enzyme_data(tmp_path)}
    assert not Experiment(spec).sensitivities().warnings
    assert "whatever its S0" in Experiment(spec, ["unknowns=[v, K, S]"]).sensitivities().warnings[0]


@pytest.mark.parametrize(
    ("truth", "unknowns", "named"),
    [
        ({"parameters": {"S0": 2}}, ["v"], "S0"),
        ({"initial": {"S": 2}}, ["S0"], "S"),
        ({"parameters": {"S0": 2}}, ["S0"], None),
        ({"initial": {"S": 2}}, ["S"], None),
    ],
)
def test_a_truth_that_the_model_cannot_match_gets_a_warning(truth, unknowns, named):
    warnings = Experiment(ENZYME | {"truth": truth, "unknowns": unknowns}).sensitivities().warnings
    assert [text.split(",")[0] for text in warnings] == [f"The truth differs from the model in {named}"] * bool(named)


@pytest.mark.parametrize("sd", [1, 100])
def test_starts_are_drawn_from_the_prior_cut_at_its_bounds(sd):
    unknowns = {"v": {"bounds": [0.5, 7], "prior": {"sd": sd}}}
    prior = Setup(load(ENZYME | {"unknowns": unknowns})).prior
    generator = np.random.default_rng(0)
    draws = [draw_start(prior, generator)[0] for _ in range(500)]
    assert kstest(draws, truncnorm(-0.5 / sd, 6 / sd, 1, sd).cdf).pvalue > 0.01


def heat(unknowns, points, **sections):
    truth = {"initial": {"u": "1 + 0.25 * cos(2 * pi * x) + 0.2 * cos(40 * pi * x)"}}
    sections = {"observe": {"u": {"noise": {"sd": 0.02}}}, "place": {"times": [0.1, 0.4, 1]}, "truth": truth} | sections
    rates, initial = {"u": "k * dxx(u) + s", "s": "0"}, {"u": "1 + 0.2 * x", "s": 0}
    return pde(rates, {"u": {"neumann": 0}}, initial, {"k": 1e-4}, unknowns, 1, points, **sections)


def test_a_log_scale_beside_a_field_changes_no_estimate():
    linear, log = (fit(heat({"u": {}, "k": {"scale": scale}}, 211)) for scale in ("linear", "log"))
    assert log["invert/estimate"][-1] == pytest.approx(linear["invert/estimate"][-1], rel=1e-3)


def test_a_change_of_sign_beside_a_field_gets_a_warning():
    result = fit(heat(["u", "k"], 15), "truth.parameters.k=-1e-3")
    assert "Opposite in sign to the first guess: k." in " ".join(result.warnings)


def test_a_factor_may_span_every_control():
    spec = heat({"u": {"prior": {"sd": 0.3, "length": 0.2}}, "s": {}}, 251)
    dense, free = (fit(spec, "observe.u.every=2", f"solver.matrix_free={choice}") for choice in ("false", "true"))
    assert free.summary["invert"]["cost"] == pytest.approx(dense.summary["invert"]["cost"], rel=1e-4)


def test_a_sweep_scores_only_the_fields_with_priors():
    spec = heat({"u": {"prior": {"sd": 0.3}}, "s": {}}, 11, place={"times": [0.1, 1]})
    swept = Experiment(spec | {"sweep": {"t1": {"start": 0.1, "end": 1, "step": 0.9}}}).sweep()
    variance = np.mean(Experiment(spec).place()["place/std_u"] ** 2)
    assert swept["sweep/posterior_variance"][0, -1] == pytest.approx(variance)
