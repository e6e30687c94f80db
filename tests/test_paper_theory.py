"""The paper's results for the linear map x[k+1] = M x[k], against the same formulas written in NumPy."""

from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import inv, matrix_power
from numpy.testing import assert_allclose

from fsmcli import Experiment

STATES = 5


def random_system(outputs, seed=0):
    """M, H and a full R."""
    generator = np.random.default_rng(seed)
    step = np.linalg.qr(generator.normal(size=(STATES, STATES)))[0] + 0.1 * generator.normal(size=(STATES, STATES))
    root = generator.normal(size=(outputs, outputs))
    return step, generator.normal(size=(outputs, STATES)), root @ root.T + np.eye(outputs)


def spec(step, observe, times):
    return {
        "model": {"matrix": step, "initial": {"x": [0] * STATES}},
        "unknowns": ["x"],
        "time": {"end": 8, "step": 1},
        "observe": observe,
        "truth": {"initial": {"x": [1, -2, 3, 0.5, -1]}},
        "place": {"times": times},
    }


def stored(matrix, path):
    if path.suffix == ".npy":
        np.save(path, matrix)
    elif path.suffix == ".csv":
        np.savetxt(path, matrix, delimiter=",")
    else:
        return matrix.tolist()
    return {"file": str(path)}


def seen_whole(step, time, sd=0.3):
    """The fit to one observation with H = I and R = sd² I."""
    return Experiment(spec(step.tolist(), {"x": {"noise": {"sd": sd}}}, [time])).invert()


@pytest.mark.parametrize("suffix", ["", ".csv", ".npy"], ids=["inline", "csv", "npy"])
@pytest.mark.parametrize("outputs", [2, 7])
def test_the_estimate_is_the_closed_form(tmp_path, suffix, outputs):
    times, (step, operator, covariance) = [1, 2, 4, 7], random_system(outputs)
    observe = {
        "matrix": stored(operator, tmp_path / f"H{suffix}"),
        "noise": {"covariance": stored(covariance, tmp_path / f"R{suffix}")},
    }
    result = Experiment(spec(stored(step, tmp_path / f"M{suffix}"), {"z": observe}, times)).invert()

    seen = [operator @ matrix_power(step, time) for time in times]
    gramian = sum(each.T @ inv(covariance) @ each for each in seen)
    gain = inv(gramian) @ np.hstack([each.T @ inv(covariance) for each in seen])
    assert_allclose(result["invert/time"], np.repeat(times, outputs))
    assert np.abs(result["invert/residual"]).max() > 0.1, "the weights matter only if the fit is not exact"
    assert_allclose(result["invert/gramian"], gramian, rtol=1e-10)
    assert_allclose(result["invert/estimate"], gain @ result["invert/value"], rtol=1e-8)
    assert_allclose(result["invert/covariance"], inv(gramian), rtol=1e-8)
    for name in ("estimate_sensitivity", "estimate_sensitivity_exact"):
        assert_allclose(result[f"invert/{name}"], gain, atol=1e-8)


def test_the_forward_sensitivity_is_a_power_of_the_map():
    step = random_system(1)[0]
    result = Experiment(spec(step.tolist(), ["x"], [1])).sensitivities()
    assert_allclose(result["sensitivities/dstate"], [matrix_power(step, k) for k in range(9)], atol=1e-12)


@pytest.mark.parametrize("time", [1, 3, 8])
def test_one_whole_observation_inverts_the_map(time):
    step = random_system(1)[0]
    result, power = seen_whole(step, time), matrix_power(step, time)
    assert_allclose(result["invert/gramian"], power.T @ power / 0.3**2, atol=1e-9)
    assert_allclose(result["invert/estimate_sensitivity"], inv(power), atol=1e-9)


def test_the_eigenvectors_of_the_map_diagonalise_the_estimate_sensitivity():
    """Remark 4.2: growing modes become less sensitive to the observation, and decaying ones more."""
    eigenvalues = np.array([1.4, 1.1, 0.9, 0.7, -0.8])
    basis = np.eye(STATES) + 0.3 * np.random.default_rng(1).normal(size=(STATES, STATES))
    for time in (2, 5):
        sensitivity = seen_whole(basis * eigenvalues @ inv(basis), time)["invert/estimate_sensitivity"]
        assert_allclose(inv(basis) @ sensitivity @ basis, np.diag(eigenvalues**-time), atol=1e-9)


@pytest.mark.parametrize(("outputs", "least"), [(1, 5), (2, 3), (3, 2)])
def test_fewer_than_n_over_m_times_leave_the_gramian_singular(outputs, least):
    step, operator, _ = random_system(outputs)
    observe = {"z": {"matrix": operator.tolist()}}
    for count in range(1, least + 1):
        design = Experiment(spec(step.tolist(), observe, list(range(1, count + 1)))).place().summary["place"]
        assert design["least_times"] == least
        assert design["rank"] == min(count * outputs, STATES)
        assert (design["log_det"] is None) == bool(design["undetermined"]) == (count < least)


def test_the_example_recovers_its_truth_within_its_intervals():
    result = Experiment(Path(__file__).parents[1] / "configs" / "linear_map.yaml").run()
    assert result.summary["place"]["rank"] == 3
    assert np.all(np.abs(result["invert/estimate"] - [1, -2, 3]) < 4 * result["invert/std"])
    assert result["invert/std"].max() < 1
