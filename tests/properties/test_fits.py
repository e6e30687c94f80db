"""Fits of a → b → nothing that mix noises, priors, bounds and scales, against a refit of the closed form."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from models import fit, ode
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

NAMES = ["a", "k", "m"]
TRUTH = np.array([2.0, 0.9, 0.3])
NOISES = [None, {"sd": 0.02}, {"sd": 0.01, "relative": 0.03}]


@dataclass(frozen=True)
class Chain:
    """A random problem. Row i reads a if `reads_a[i]`, and b otherwise."""

    time: np.ndarray
    reads_a: np.ndarray
    value: np.ndarray
    noises: tuple
    guess: np.ndarray
    prior_sd: np.ndarray
    upper: np.ndarray
    logs: np.ndarray

    def predict(self, control):
        a, k, m = control
        b = a * k / (m - k) * (np.exp(-k * self.time) - np.exp(-m * self.time))
        return np.where(self.reads_a, a * np.exp(-k * self.time), b)

    def jacobian(self, control):
        return np.column_stack([self.predict(control + 1e-30j * unit).imag / 1e-30 for unit in np.eye(3)])

    def sd(self, control, common_sd):
        predicted = self.predict(control)
        of_a, of_b = (
            np.hypot(noise["sd"], noise.get("relative", 0) * predicted) if noise else common_sd for noise in self.noises
        )
        return np.where(self.reads_a, of_a, of_b)

    def gain(self, control, sd, free=slice(None)):
        """The covariance of the free controls, and ∂c/∂z without the residual terms."""
        weighted = self.jacobian(control)[:, free] / sd[:, None]
        covariance = np.linalg.inv(weighted.T @ weighted + np.diag(self.prior_sd[free] ** -2.0))
        gain = np.zeros((3, len(sd)))
        gain[free] = covariance @ weighted.T / sd
        return covariance, gain

    def solve(self, sd, start, rows=slice(None)):
        def residual(control):
            return np.append(((self.predict(control) - self.value) / sd)[rows], (control - self.guess) / self.prior_sd)

        found = least_squares(residual, start, "cs", (0, self.upper), "dogbox", ftol=None, xtol=1e-14, gtol=None)
        return found.x

    def refit(self):
        """The estimate and each row's sd, by iterating the weights until they settle."""
        unstated = np.where(self.reads_a, self.noises[0] is None, self.noises[1] is None)
        control = self.guess
        common_sd = 0.02
        for _ in range(40):
            sd = self.sd(control, common_sd)
            control = self.solve(sd, control)
            if unstated.any():
                leverage = np.diag(self.jacobian(control) @ self.gain(control, sd)[1])
                squares = (self.value - self.predict(control)) ** 2
                common_sd = np.sqrt(squares[unstated].sum() / (1 - leverage[unstated]).sum())
            if np.allclose(sd, self.sd(control, common_sd), rtol=1e-9, atol=0):
                break
        return control, sd

    def run(self, folder, *settings, order=slice(None), unit=1.0):
        """The product's fit, with the rows in any order, and amounts in any unit."""
        labels = np.where(self.reads_a, "a", "b")
        rows = [f"{t:.17g},{name},{z * unit:.17g}" for t, name, z in zip(self.time, labels, self.value, strict=True)]
        (folder / "data.csv").write_text("\n".join(["time,observable,value", *np.array(rows)[order]]))
        units = np.array([unit, 1, 1])
        unknowns = {name: {} for name in NAMES}
        for name, sd, upper, log in zip(NAMES, self.prior_sd * units, self.upper * units, self.logs, strict=True):
            if np.isfinite(sd):
                unknowns[name]["prior"] = {"sd": float(sd)}
            if np.isfinite(upper):
                unknowns[name]["bounds"] = [float(upper) / 100, float(upper)]
            if log:
                unknowns[name]["scale"] = "log"
        observe = {
            name: {"noise": noise | {"sd": noise["sd"] * unit}} if noise else {}
            for name, noise in zip("ab", self.noises, strict=True)
        }
        a, k, m = (self.guess * units).tolist()
        equations = {"a": "-k * a", "b": "k * a - m * b"}
        spec = ode(equations, {"a": a, "b": 0}, {"k": k, "m": m}, unknowns, 6, observe=observe)
        return fit(spec | {"data": str(folder / "data.csv")}, *settings)


@pytest.fixture
def chain(rng):
    rows = 14
    prior_sd = np.where(rng.random(3) < 0.3, 0.05 * TRUTH, np.inf)
    upper = np.where(np.arange(3) == rng.integers(6), 0.96 * TRUTH, np.inf)
    chain = Chain(
        time=np.sort(rng.uniform(0.1, 6, rows)),
        reads_a=np.arange(rows) % 2 == 0,
        value=np.zeros(rows),
        noises=tuple(NOISES[index] for index in rng.integers(3, size=2)),
        guess=TRUTH * rng.uniform(0.9, 0.95, 3),
        prior_sd=prior_sd,
        upper=upper,
        logs=np.isinf(prior_sd) & (rng.random(3) < 0.3),
    )
    return replace(chain, value=chain.predict(TRUTH) + chain.sd(TRUTH, 0.02) * rng.standard_normal(rows))


def test_the_estimate_and_the_influence_of_each_reading_are_those_of_refits(chain, rng, tmp_path):
    result = chain.run(tmp_path)
    control, sd = chain.refit()
    covariance, _ = chain.gain(control, sd)
    std = np.sqrt(np.diag(covariance))
    assert_allclose((result["invert/estimate"] - control) / std, 0, atol=1e-3)
    assert_allclose(result["invert/sd"], sd, rtol=1e-4)
    assert_allclose(result["invert/std"], std, rtol=1e-4)

    _, gain = chain.gain(control, sd, free=control < chain.upper)
    assert_allclose(result["invert/leverage"], np.diag(chain.jacobian(control) @ gain), atol=1e-4)

    change = sd * rng.standard_normal(len(sd))
    above, below = (replace(chain, value=chain.value + step * change).refit()[0] for step in (3e-3, -3e-3))
    predicted = result["invert/estimate_sensitivity_exact"] @ change
    assert_allclose(predicted / std, (above - below) / 6e-3 / std, atol=5e-3)

    row = int(np.argsort(result["invert/leverage"])[len(sd) // 2])
    without = chain.solve(sd, control, np.arange(len(sd)) != row)
    if np.array_equal(without < chain.upper, control < chain.upper):
        impact = (control - without) / std
        assert_allclose(result["invert/impact"][:, row] / std, impact, atol=0.01 + 0.25 * np.abs(impact).max())


def test_the_matrix_free_path_reports_every_number_of_the_dense_one(chain, tmp_path):
    dense, free = (chain.run(tmp_path, f"solver.matrix_free={choice}") for choice in ("false", "true"))
    arrays = "estimate std lower upper covariance correlation gramian eigenvalues sd leverage impact on_bound"
    arrays += " estimate_sensitivity estimate_sensitivity_exact"
    for path in [f"invert/{name}" for name in arrays.split()] + ["forecast/prediction_std", "forecast/state_std"]:
        assert_allclose(free[path], dense[path], rtol=1e-4, atol=1e-4 * np.abs(dense[path]).max(), err_msg=path)
    for key in ("cost", "dof", "reduced_chi2", "noise_sd", "r_squared", "rank"):
        assert (free.summary["invert"][key] or 0) == pytest.approx(dense.summary["invert"][key] or 0, rel=1e-4), key


def test_nothing_depends_on_the_order_of_the_rows_or_the_unit_of_amounts(chain, rng, tmp_path):
    unit = 10.0 ** rng.integers(-9, 10)
    plain = chain.run(tmp_path)
    other = chain.run(tmp_path, order=rng.permutation(len(chain.time)), unit=unit)
    for name in ("estimate", "std", "lower", "upper"):
        assert_allclose(other[f"invert/{name}"], plain[f"invert/{name}"] * [unit, 1, 1], rtol=1e-5, err_msg=name)
    by_time = np.argsort(other["invert/time"])
    assert_allclose(other["invert/leverage"][by_time], plain["invert/leverage"], atol=1e-5)
    assert other.summary["invert"]["r_squared"] == pytest.approx(plain.summary["invert"]["r_squared"], rel=1e-6)
    assert len(other.warnings) == len(plain.warnings)
