"""A decay that is read with any noise, and its likelihood by `scipy.stats`, which shares no code with fsmcli."""

from dataclasses import dataclass, field

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

BASES = {"log": np.e, "log10": 10.0}
COUNTS = ("poisson", "negative_binomial")
FAMILIES = ("normal", "laplace", "student", *COUNTS)


@dataclass
class Decay:
    """y = a exp(−k t). The noise's own unknowns are s (an sd), b (its growth with y), nu and r (a dispersion)."""

    noise: dict
    truth: dict
    transform: str | None = None
    limits: list = field(default_factory=lambda: [None, None])

    @property
    def family(self):
        return self.noise.get("distribution", "normal")

    def spec(self, guess=None, **more):
        observable = {"expr": "a * x", "noise": self.noise, "transform": self.transform}
        if any(self.limits):
            observable["limits"] = self.limits
        return {
            "model": {"equations": {"x": "-k * x"}, "initial": {"x": 1}, "parameters": guess or self.truth},
            "unknowns": {name: {"scale": "log"} for name in self.truth},
            "time": {"end": 8, "step": 0.25},
            "observe": {"y": observable},
        } | more

    def compared(self, values):
        return np.log(values) / np.log(BASES[self.transform]) if self.transform else np.asarray(values, float)

    def distribution(self, control, times):
        """Of the values as they are compared."""
        names = dict(zip(self.truth, control, strict=True))
        names["x"] = np.exp(-names["k"] * np.asarray(times))
        mean = names["a"] * names["x"]
        own = {key: eval(str(text), {}, names) for key, text in self.noise.items() if key != "distribution"}
        if self.family == "poisson":
            return stats.poisson(mean)
        if self.family == "negative_binomial":
            return stats.nbinom(own["dispersion"], own["dispersion"] / (own["dispersion"] + mean))
        share = 1 / np.log(BASES[self.transform]) if self.transform else mean
        scale = np.hypot(own.get("sd", 0), own.get("relative", 0) * share)
        if self.family == "student":
            return stats.t(own["df"], self.compared(mean), scale)
        return {"normal": stats.norm, "laplace": stats.laplace}[self.family](self.compared(mean), scale)

    def draw(self, times, rng):
        values = self.distribution(list(self.truth.values()), times).rvs(random_state=rng)
        return BASES[self.transform] ** values if self.transform else values.astype(float)

    def log_densities(self, control, times, values):
        """Of each value as it was measured. One that is beyond a limit counts by the probability of that."""
        distribution = self.distribution(control, times)
        is_count = self.family in COUNTS
        logs = (distribution.logpmf if is_count else distribution.logpdf)(self.compared(values))
        if self.transform:
            logs = logs - np.log(values * np.log(BASES[self.transform]))
        low, high = self.limits
        if low:
            logs = np.where(
                values < low, distribution.logcdf(np.ceil(low) - 1 if is_count else self.compared(low)), logs
            )
        if high:
            logs = np.where(values > high, distribution.logsf(self.compared(high)), logs)
        return logs

    def maximum(self, times, values, start):
        """The greatest log-likelihood that a simplex search finds near `start`."""
        options = {"xatol": 1e-7, "fatol": 1e-9, "maxfev": 150}
        simplex = np.log(start) + 1e-3 * np.eye(len(start) + 1, len(start), -1)

        def cost(logs):
            return -self.log_densities(np.exp(logs), times, values).sum()

        found = minimize(cost, simplex[0], method="Nelder-Mead", options=options | {"initial_simplex": simplex})
        return -found.fun

    def information(self, control, times):
        """The expected square of the score, which is taken by differences, summed over many quantiles or all counts."""
        control = np.asarray(control, float)
        times = np.asarray(times, float)[:, None]
        distribution = self.distribution(control, times)
        if self.family in COUNTS:
            values = np.arange(distribution.isf(1e-12).max() + 1)
            masses = distribution.pmf(values)
        else:
            # The pieces end at the limits and at the median, where the score may jump.
            limits = [self.compared(limit) for limit in self.limits if limit]
            ends = np.sort(np.hstack([0 * times + [0, 0.5, 1], *(distribution.cdf(each) for each in limits)]), axis=1)
            steps = np.linspace(-2.6, 2.6, 41)
            shares = (1 + np.tanh(np.pi / 2 * np.sinh(steps))) / 2
            slopes = np.pi * np.cosh(steps) * shares * (1 - shares) * (steps[1] - steps[0])
            widths = np.diff(ends)[:, :, None]
            quantiles = (ends[:, :-1, None] + widths * shares).reshape(len(times), -1)
            values = distribution.ppf(np.clip(quantiles, 1e-12, 1 - 1e-12))
            values = BASES[self.transform] ** np.clip(values, -200, 200) if self.transform else values
            masses = (widths * slopes).reshape(len(times), -1)
        scores = [
            (self.log_densities(control + step, times, values) - self.log_densities(control - step, times, values))
            / (2 * step.sum())
            for step in np.diag(1e-7 * control)
        ]
        return np.einsum("inq,jnq,nq->ij", scores, scores, masses)


def assert_same_information(found, expected):
    sizes = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found / sizes, expected / sizes, atol=3e-4)


def random_decay(rng, family):
    """With a random noise of this family, and random limits."""
    truth = {"a": rng.uniform(60, 200), "k": rng.uniform(0.3, 0.5)}
    noise = {"distribution": str(family)}
    transform = None
    if family not in COUNTS:
        transform = [None, None, "log", "log10"][rng.integers(4)]
        size = 0.1 if transform else 3.0
        forms = [{"sd": size}, {"sd": "s"}, {"sd": "s * (1 + 2 * x)"}, {"sd": size, "relative": 0.1}]
        if not transform:
            forms += [{"sd": "s", "relative": 0.05}, {"sd": "s + b * a * x"}]
        noise |= forms[rng.integers(len(forms))]
        truth |= {name: value for name, value in {"s": size, "b": 0.1}.items() if name in str(noise["sd"])}
    if family == "student":
        noise["df"] = [4, "nu"][rng.integers(2)]
        truth |= {"nu": 2.5} if noise["df"] == "nu" else {}
    if family == "negative_binomial":
        noise["dispersion"] = [6, "r", "r * (1 + x)"][rng.integers(3)]
        truth |= {"r": 4.0} if noise["dispersion"] != 6 else {}
    limits = [[None, None], [12, None], [None, round(0.7 * truth["a"])], [10.5, round(0.8 * truth["a"])]]
    return Decay(noise, truth, transform, limits[rng.integers(4)])
