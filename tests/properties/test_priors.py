"""Fits, draws and designs under each prior, against `scipy.stats`."""

import numpy as np
import pytest
from scipy import optimize, stats

from fsmcli import Experiment
from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup
from tests.models import fit, ode, write_table

TIMES = np.linspace(0.5, 3, 6)
SD = 0.3


def random_priors(rng):
    """Each prior as the spec has it, with its distribution in SciPy."""
    centre = rng.uniform(0.6, 1.6)
    scale = rng.uniform(0.1, 0.6)
    shape = rng.uniform(1.5, 6)
    log_centre = float(np.log(centre))
    table = {
        "normal": ({"mean": centre, "sd": scale, "of": "value"}, stats.norm(centre, scale)),
        "laplace": ({"mean": centre, "sd": scale, "of": "value"}, stats.laplace(centre, scale)),
        "cauchy": ({"location": centre, "scale": 2 * scale}, stats.cauchy(centre, 2 * scale)),
        "gamma": ({"shape": shape, "scale": scale}, stats.gamma(shape, scale=scale)),
        "exponential": ({"scale": scale}, stats.expon(scale=scale)),
        "chisquare": ({"df": 2 * shape}, stats.chi2(2 * shape)),
        "rayleigh": ({"scale": centre}, stats.rayleigh(scale=centre)),
        "uniform": ({"low": 0.9, "high": 1 + scale}, stats.uniform(0.9, 0.1 + scale)),
        "log_normal": ({"mean": log_centre, "sd": scale}, stats.lognorm(scale, scale=centre)),
        "log_laplace": ({"mean": log_centre, "sd": scale}, stats.loglaplace(1 / scale, scale=centre)),
        "log_uniform": ({"low": scale, "high": 1 + centre}, stats.loguniform(scale, 1 + centre)),
    }
    return [({"distribution": name, **keys}, reference) for name, (keys, reference) in table.items()]


def decay(unknowns, **sections):
    observe = {"x": {"noise": {"sd": SD}}}
    return ode({"x": "-k * x / 3"}, {"x": "2 * a"}, {"a": 1, "k": 1}, unknowns, 3, observe=observe, **sections)


def test_the_estimate_is_the_mode_of_the_posterior(rng, tmp_path):
    values = 2.4 * np.exp(-0.4 * TIMES) + SD * rng.standard_normal(len(TIMES))
    data = write_table(tmp_path / "x.csv", time=TIMES, x=values)
    priors = random_priors(rng)
    order = rng.permutation(len(priors))
    for pair in order[:8].reshape(-1, 2):
        (first, of_a), (second, of_k) = (priors[index] for index in pair)
        bounds = [rng.uniform(0.1, 0.9), rng.uniform(1.1, 3)]
        unknowns = {
            "a": {"prior": first, "scale": str(rng.choice(["linear", "log"])), "bounds": [0.01, 10]},
            "k": {"prior": second, "scale": str(rng.choice(["linear", "log"])), "bounds": bounds},
        }

        def cost(control, of_a=of_a, of_k=of_k):
            a, k = control
            misfit = np.sum((values - 2 * a * np.exp(-k * TIMES / 3)) ** 2) / (2 * SD**2)
            return misfit - of_a.logpdf(a) - of_k.logpdf(k)

        method = str(rng.choice(["gauss-newton", "newton"]))
        summary = fit(decay(unknowns, data=data, invert={"method": method, "surface": False})).summary["invert"]
        found = np.array(list(summary["estimate"].values()))
        options = {"xatol": 1e-7, "fatol": 1e-11}
        best = optimize.minimize(cost, [1, 1], method="Nelder-Mead", bounds=[(0.01, 10), bounds], options=options)
        assert summary["converged"]
        assert (
            cost(np.clip(found, *np.transpose([of_a.support(), of_k.support()]) * [[1], [1 - 1e-15]])) < best.fun + 1e-8
        )


def test_draws_follow_each_prior_between_the_bounds(rng):
    size = 500
    priors = random_priors(rng)
    for index in rng.permutation(len(priors))[:4]:
        prior, reference = priors[index]
        low = rng.uniform(0.1, 0.95)
        high = rng.uniform(1.05, 3)
        options = {"prior": prior, "bounds": [low, high], "scale": str(rng.choice(["linear", "log"]))}
        built = Setup(load(decay({"k": options}))).prior
        shares = (np.arange(0, size, 50) + 0.5) / size
        draws = [built.from_whitened(built.within_bounds(np.array([normal])))[0] for normal in stats.norm.ppf(shares)]
        mass = reference.cdf(high) - reference.cdf(low)
        assert (reference.cdf(draws) - reference.cdf(low)) / mass == pytest.approx(shares, abs=1e-9)


def test_many_laplace_priors_give_the_lasso(rng, tmp_path):
    size = 12
    matrix = rng.standard_normal((20, size)) + rng.standard_normal((20, 1))
    means = rng.standard_normal(size)
    values = matrix @ (means + rng.standard_normal(size) * (rng.random(size) < 0.4)) + rng.standard_normal(20)
    columns = {f"y[{row}]": [value] for row, value in enumerate(values)}
    scale = rng.uniform(0.05, 0.3)
    spec = {
        "model": {"matrix": np.eye(size).tolist(), "initial": {"x": rng.standard_normal(size).tolist()}},
        "unknowns": {"x": {"prior": {"distribution": "laplace", "mean": means.tolist(), "sd": scale}}},
        "time": {"end": 1, "step": 1},
        "observe": {"y": {"matrix": matrix.tolist(), "noise": {"sd": 1}}},
        "data": write_table(tmp_path / "y.csv", time=[1], **columns),
    }
    summary = Experiment(spec).invert().summary["invert"]
    found = np.array(list(summary["estimate"].values()))
    pull = scale * matrix.T @ (values - matrix @ found)
    moved = found != means
    assert summary["converged"]
    assert pull[moved] == pytest.approx(np.sign(found - means)[moved], abs=1e-5)
    assert np.all(np.abs(pull[~moved]) <= 1 + 1e-5)
