"""Noise that is correlated in time or space: replicates, edge cases and refusals, against dense covariances."""

import h5py
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from fsmcli import Experiment
from fsmcli.errors import InputError
from tests.models import fit, ode, pde, write_table

NOISE = {"sd": 0.1, "correlation_time": 0.7}


def decay(noise=NOISE, **sections):
    """x = 2 exp(−t / 2), on a time grid with the step 0.5."""
    observe = {"x": {"noise": noise} | sections.pop("observable", {})}
    return ode({"x": "-k * x"}, {"x": 2}, {"k": 0.5, "tau": 0.7}, ["k", "x"], 5, observe=observe, **sections)


def field(noise, side, unknowns=("k",), **sections):
    """u = exp(−t / 2) at each of six nodes."""
    observe = {"u": {"noise": noise}}
    return pde({"u": "-k * u"}, {"u": side}, {"u": 1}, {"k": 0.5}, unknowns, 5, 6, observe=observe, **sections)


def in_time(time):
    return 0.01 * np.exp(-np.abs(np.subtract.outer(time, time)) / 0.7)


def information(time, k=0.5):
    time = np.asarray(time)
    slopes = np.exp(-k * time) * np.array([-2 * time, np.ones(len(time))])
    return slopes @ np.linalg.solve(in_time(time), slopes.T)


def checked(spec):
    result = Experiment(spec).check()
    return result.summary["check"], " ".join(result.warnings)


def test_replicates_are_independent_series_in_the_order_of_the_rows(tmp_path):
    time = np.array([0.3, 1.0, 2.5])
    errors = np.array([[0.1, 0.05, -0.1], [-0.12, 0.02, 0.07]])
    values = 2 * np.exp(-time / 2) + errors
    times = np.repeat(time, 2)
    times[1] = 0.1 + 0.2
    found, warnings = checked(decay(data=write_table(tmp_path / "a.csv", time=times, x=values.T.ravel())))
    assert found["log_likelihood"] == pytest.approx(multivariate_normal.logpdf(errors, cov=in_time(time)).sum())
    assert found["chi2"] == pytest.approx(np.sum(errors.T * np.linalg.solve(in_time(time), errors.T)), rel=1e-6)
    assert "repeated" not in warnings
    _, warnings = checked(decay(data=write_table(tmp_path / "b.csv", time=times[:5], x=values.T.ravel()[:5])))
    assert "'x' are repeated at one time and place more often than others" in warnings


@pytest.mark.parametrize("time", [[1, 2, np.inf, np.inf], [1, 2, 1, 2, np.inf]])
def test_the_steady_state_has_its_own_number_of_replicates(tmp_path, time):
    _, warnings = checked(decay(data=write_table(tmp_path / "a.csv", time=time, x=np.ones(len(time)))))
    assert "repeated" not in warnings


def test_a_missing_impact_is_put_down_to_the_correlation(tmp_path):
    data = write_table(tmp_path / "a.csv", time=[0.5, 1, 2, 3], x=[1.6, 1.2, 0.7, 0.5])
    Experiment(decay(NOISE | {"relative": 0.1}, data=data)).invert().save(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        assert "correlated" in file["invert"].attrs["impact_left_out"]


def test_conditions_have_independent_series_and_their_own_times(tmp_path):
    time = np.array([0.5, 1.0, 2.5])
    errors = np.array([0.1, 0.05, -0.1])
    values = np.tile(2 * np.exp(-time / 2) + errors, 2)
    data = write_table(tmp_path / "a.csv", time=np.tile(time, 2), x=values, condition=np.repeat([1, 2], 3))
    found, _ = checked(decay(NOISE | {"correlation_time": "tau"}, data=data, conditions={1: {}, 2: {"tau": 1.4}}))
    expected = sum(multivariate_normal.logpdf(errors, cov=in_time(time / factor)) for factor in (1, 2))
    assert found["log_likelihood"] == pytest.approx(expected)


def test_long_series_with_gaps_on_a_periodic_axis(tmp_path):
    rng = np.random.default_rng(0)
    time = rng.choice(np.linspace(0, 5, 90), 300)
    x = rng.choice([0.05, 0.3, 0.5, 0.6, 0.95], 300)
    time, x = np.unique([time, x], axis=1)
    time, x = np.append([time, x], [rng.uniform(0, 5, 60), rng.random(60)], axis=1)
    distances = np.abs(np.subtract.outer(x, x))
    covariance = in_time(7 * time) * np.exp(-np.minimum(distances, 1 - distances) / 0.3)
    errors = rng.multivariate_normal(np.zeros(len(x)), covariance, method="cholesky")
    data = write_table(tmp_path / "a.csv", time=time, x=x, u=np.exp(-time / 2) + errors)
    noise = {"sd": 0.1, "correlation_time": 0.1, "correlation_length": 0.3}
    spec = field(noise, "periodic", data=data, solver={"method": "rk4", "step": 0.1})
    result = fit(spec)
    expected = multivariate_normal.logpdf(result["invert/residual"], cov=covariance)
    assert result.summary["invert"]["log_likelihood"] == pytest.approx(expected)


def test_the_warning_names_the_key_and_the_key_ends_the_warning(tmp_path):
    time = np.linspace(0, 5, 120)
    errors = lfilter([0.02], [1, -0.85], np.random.default_rng(1).standard_normal(120))
    data = write_table(tmp_path / "a.csv", time=time, x=2 * np.exp(-time / 2) + errors)
    assert "give observe.x.noise.correlation_time" in " ".join(fit(decay(None, data=data)).warnings)
    too_short = fit(decay({"correlation_time": 0.005}, data=data))
    assert "observe.x.noise.correlation_time must be larger" in " ".join(too_short.warnings)
    result = fit(decay({"correlation_time": "tau"}, data=data), "unknowns=[k, x, tau]")
    assert not result.warnings
    covariance = in_time(time * 0.7 / result.summary["invert"]["estimate"]["tau"]) * 100
    factor = np.linalg.cholesky(covariance) * result.summary["invert"]["noise_sd"]
    assert result["invert/quantile_residual"] == pytest.approx(np.linalg.solve(factor, result["invert/residual"]))


def test_refined_times_continue_the_series_of_the_data(tmp_path):
    made = np.array([0, 0.5, 1.2, 4.0])
    data = write_table(tmp_path / "a.csv", time=made, x=2 * np.exp(-made / 2))
    found = Experiment(decay(data=data, place={"method": "D", "count": 2, "refine": True})).place().summary["place"]
    best = minimize(lambda times: -np.linalg.slogdet(information([*made, *times]))[1], [2, 3])
    assert found["times"] == pytest.approx(best.x, abs=2e-3)
    assert found["log_det"] == pytest.approx(-best.fun, abs=1e-6)


def test_the_sweep_of_a_field_reads_two_equal_times_once():
    span = {"start": 1, "end": 2, "step": 1}
    noise = NOISE | {"correlation_length": 0.3}
    spec = field(noise, {"neumann": 0}, {"u": {}}, sweep={"t1": span, "t2": span})
    result = Experiment(spec).sweep()
    in_space = np.exp(-np.abs(np.subtract.outer(range(6), range(6))) / 5 / 0.3)
    for pair, time in {(0, 0): np.array([1.0]), (0, 1): np.array([1.0, 2.0])}.items():
        slopes = np.kron(np.exp(-time / 2), np.eye(6))
        weighted = slopes @ np.linalg.inv(np.kron(in_time(time), in_space))
        gramian = weighted @ slopes.T
        assert result["sweep/log_det"][pair] == pytest.approx(np.linalg.slogdet(gramian)[1], abs=1e-3)
        norm = np.linalg.norm(np.linalg.solve(gramian, weighted))
        assert result["sweep/estimate_sensitivity_norm"][pair] == pytest.approx(norm, rel=1e-3)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (decay({"distribution": "poisson", "correlation_time": 1}), "correlation_time does not combine with poisson"),
        (decay(NOISE | {"distribution": "laplace"}), "correlation_time does not combine with laplace"),
        (decay(observable={"limits": [0.1, None]}), "correlation_time does not combine with limits"),
        (decay({"covariance": [[1]], "correlation_time": 1}), "covariance does not combine with correlation_time"),
        (decay({"sd": 1, "correlation_length": 1}), "correlation_length: this needs readings at the points of a grid"),
        (decay(NOISE | {"correlation_time": "1 + t"}), "observe.x.noise.correlation_time"),
        (decay(NOISE | {"correlation_time": "-tau"}), "the correlation_time is -0.7"),
        (decay(place={"method": "D", "count": 3, "replicates": True}), "place.replicates: .* the same correlated"),
        (decay(place={"times": [1, 1, 2]}), "place.times: .* the same correlated"),
    ],
)
def test_refusals(spec, message):
    with pytest.raises(InputError, match=message):
        Experiment(spec).place()


def test_refusals_that_depend_on_the_data(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("time,x\n0,2.1\n1,1.2\n2,0.7\n5,<0.2\n")
    with pytest.raises(InputError, match=r"a\.csv.*5.*does not combine with correlation_time"):
        Experiment(decay(data=str(path))).check()
    path.write_text("time,x\n0,2.1\n1,1.2\n2,0.7\n")
    with pytest.raises(InputError, match="the data have t = 1 already"):
        Experiment(decay(data=str(path), place={"times": [1, 3]})).place()
    with pytest.raises(InputError, match="the data hold all but 2 of the candidates already"):
        Experiment(decay(data=str(path), place={"method": "D", "count": 3, "window": [0, 2]})).place()
