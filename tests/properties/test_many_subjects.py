"""Fits of many subjects with unknowns of their own, against SciPy's least squares on the closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from fsmcli.inversion.influence import Influence
from fsmcli.linear.arrow import ArrowMatrix
from fsmcli.spec.load import load
from fsmcli.stages.pipeline import Pipeline
from fsmcli.stages.setup import Setup

SUBJECTS = 32
TIMES = np.array([0.2, 0.6, 1.2, 2.0, 3.5])
SD = 0.02


def curves(control):
    """The level is shared. Each subject has its own initial value and rate."""
    level, starts, rates = control[0], control[1 : 1 + SUBJECTS, None], control[1 + SUBJECTS :, None]
    return level + (starts - level) * np.exp(-rates * TIMES)


def fitted(path, values, kept, rate_options):
    rows = [f"s{run},{TIMES[time]},{values[run, time]}" for run, time in np.argwhere(kept)]
    path.write_text("\n".join(["condition,t,x", *rows]))
    spec = {
        "model": {"equations": {"x": "k * (level - x)"}, "initial": {"x": 2}, "parameters": {"k": 0.5, "level": 0.1}},
        "unknowns": {"level": {}, "x": {"per": "condition"}, "k": {"per": "condition", **rate_options}},
        "observe": {"x": {"noise": {"sd": SD}}},
        "time": {"end": 4, "step": 1},
        "data": str(path),
    }
    estimate = Pipeline(Setup(load(spec))).fitted.estimate
    assert estimate.point.jacobian.has_arrow_form
    assert estimate.converged
    return estimate


@pytest.mark.parametrize("is_large", [False, True])
def test_estimates_and_standard_deviations(rng, is_large, tmp_path, monkeypatch):
    if is_large:
        monkeypatch.setattr("fsmcli.linear.jacobian.SMALL", 10)
    truth = np.concatenate([[0.3], 10 ** rng.uniform(0, 1, SUBJECTS), rng.uniform(0.4, 1.6, SUBJECTS)])
    values = curves(truth) + SD * rng.standard_normal((SUBJECTS, len(TIMES)))
    options = [{}, {"scale": "log"}, {"bounds": [0.5, 1.3]}, {"prior": {"sd": 0.05}}][rng.integers(4)]
    estimate = fitted(tmp_path / "d.csv", values, np.ones(values.shape, dtype=bool), options)

    def residuals(control):
        misfit = (curves(control) - values).ravel() / SD
        if "prior" in options:
            return np.append(misfit, (control[1 + SUBJECTS :] - 0.5) / 0.05)
        return misfit

    bounds = np.tile([[-np.inf], [np.inf]], len(truth))
    bounds[:, 1 + SUBJECTS :] = np.reshape(options.get("bounds", [-np.inf, np.inf]), (2, 1))
    best = least_squares(residuals, np.clip(truth, *bounds), "cs", bounds, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert_allclose(estimate.control, best.x, rtol=1e-5)
    assert_allclose(estimate.std, np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))), rtol=1e-4)


def test_a_subject_with_one_reading_is_undetermined_and_spoils_no_other(rng, tmp_path):
    truth = np.concatenate([[0.3], rng.uniform(1, 4, SUBJECTS), rng.uniform(0.4, 1.6, SUBJECTS)])
    kept = np.ones((SUBJECTS, len(TIMES)), dtype=bool)
    kept[3] = np.arange(len(TIMES)) == 2
    estimate = fitted(tmp_path / "d.csv", curves(truth), kept, {})
    assert estimate.information.undetermined == ("x[s3]", "k[s3]")
    others = np.isfinite(estimate.std)
    assert_allclose(estimate.control[others], truth[others], rtol=1e-6)


def test_an_arrow_matrix_solves_and_multiplies_as_its_dense_form(rng):
    order = rng.permutation(14)
    own = order[:12].reshape(4, 3)
    shared = order[12:]
    rows = np.zeros((4, 6, 14))
    for run, controls in enumerate(own):
        rows[run][:, [*controls, *shared]] = rng.standard_normal((6, 5))
    dense = np.einsum("sri,srj->ij", rows, rows)
    parts = (dense[own[..., None], own[:, None]], dense[own[..., None], shared], dense[np.ix_(shared, shared)])
    arrow = ArrowMatrix(own, shared, *parts)
    vector = rng.standard_normal(14)
    assert_allclose(arrow.dense(), dense)
    assert_allclose(arrow.apply(vector), dense @ vector)
    assert_allclose(arrow.solve(vector), np.linalg.solve(dense, vector), rtol=1e-7)


def test_the_exact_response_to_a_reading_takes_no_run_for_each_subject(rng, tmp_path):
    truth = np.concatenate([[0.3], rng.uniform(1, 4, SUBJECTS), rng.uniform(0.4, 1.6, SUBJECTS)])
    values = curves(truth) + SD * rng.standard_normal((SUBJECTS, len(TIMES)))
    estimate = fitted(tmp_path / "d.csv", values, np.ones(values.shape, dtype=bool), {"scale": "log"})
    model = estimate.point.objective.problem.model
    before = model.work.tangent_runs
    response = Influence(estimate.point).exact_sensitivity()
    assert model.work.tangent_runs - before <= 2 * 3 * 3 * SUBJECTS

    def refitted(observed):
        def misfit(control):
            return (curves(control) - observed).ravel()

        return least_squares(misfit, estimate.control, "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15).x

    change = 1e-3 * rng.standard_normal(values.shape)
    expected = (refitted(values + change) - refitted(values - change)) / 2
    assert_allclose(response @ change.ravel(), expected, atol=2e-4 * np.abs(expected).max())
