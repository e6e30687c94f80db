"""Correlated noise on a decay in closed form, against dense covariance matrices and enumeration."""

from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from fsmcli import Experiment
from fsmcli.placement import certificate
from fsmcli.placement.strategies import Optimal

NODES = [(), (5,), (3, 3)]
CRITERIA = {
    "D": lambda covariance: np.linalg.slogdet(covariance)[1] / len(covariance),
    "A": lambda covariance: np.log(np.trace(covariance)),
    "c": lambda covariance: np.log(covariance[0, 0]),
    "E": lambda covariance: np.log(np.linalg.eigvalsh(covariance)[-1]),
}


@dataclass(frozen=True)
class Decay:
    """u' = −k u from u = a + b cos(3 x + 2 y), read as u and as v = b + u². A reading is (channel, t, x, y)."""

    shape: tuple
    noises: tuple
    values: dict
    unknowns: tuple

    @classmethod
    def draw(cls, rng):
        shape = NODES[rng.integers(3)]
        values = {"k": 0.4, "a": 2.0, "b": 0.7, "s": 0.05, "tau": 1.5, "ell": 0.4}
        values = {name: value * rng.uniform(0.7, 1.4) for name, value in values.items()}
        kinds = [{"correlation_time": "tau"}]
        if shape:
            kinds += [{"correlation_length": "ell"}, {"correlation_time": "tau", "correlation_length": "ell"}]
        sizes = [{"sd": "s"}, {"sd": "s", "relative": 0.03}, {"sd": "s * (1 + t / 4)"}]
        first = kinds[rng.integers(len(kinds))] | sizes[rng.integers(len(sizes))]
        second = [{}, *kinds][rng.integers(1 + len(kinds))] | {"sd": 0.2}
        used = {*first.values(), *second.values(), "s"}
        of_noise = [name for name in ("s", "tau", "ell") if name in used and rng.random() < 0.6]
        return cls(shape, (first, second), values, ("k", "a", "b", *of_noise))

    def readings(self, times):
        points = list(product(*(np.linspace(0, 1, nodes) for nodes in self.shape)))
        return np.array([(c, t, *point, 0, 0)[:4] for t in times for c in (0, 1) for point in points], dtype=float)

    def moments(self, readings, **changed):
        """The mean and the covariance."""
        k, a, b, s, tau, ell = (self.values | changed).values()
        channel, t, x, y = readings.T
        u = (a + b * np.cos(3 * x + 2 * y)) * np.exp(-k * t)
        mean = np.where(channel, b + u**2, u)
        lags = np.abs(t[:, None] - t)
        distances = np.hypot(x[:, None] - x, y[:, None] - y)
        covariance = np.zeros_like(lags, dtype=mean.dtype)
        for index, noise in enumerate(self.noises):
            absolute = {"s": s, "s * (1 + t / 4)": s * (1 + t / 4), 0.2: 0.2}[noise["sd"]]
            sd = np.sqrt(absolute**2 + (noise.get("relative", 0) * mean) ** 2) * (channel == index)
            in_time = np.exp(-lags / tau) if "correlation_time" in noise else lags == 0
            in_space = np.exp(-distances / ell) if "correlation_length" in noise else distances == 0
            is_correlated = any("correlation" in key for key in noise)
            covariance = covariance + np.outer(sd, sd) * (in_time * in_space if is_correlated else np.eye(len(t)))
        return mean, covariance

    def slopes(self, readings):
        """The derivatives of both moments by each unknown, from complex steps."""
        stepped = [self.moments(readings, **{name: self.values[name] + 1e-30j}) for name in self.unknowns]
        return [np.array(part).imag * 1e30 for part in zip(*stepped, strict=True)]

    def information(self, readings):
        """The function that gives the Fisher information of any subset of the readings."""
        _, covariance = self.moments(readings)
        means, covariances = self.slopes(readings)

        def of(rows):
            inverse = np.linalg.inv(covariance[np.ix_(rows, rows)])
            changes = inverse @ covariances[:, rows][:, :, rows]
            return means[:, rows] @ inverse @ means[:, rows].T + np.einsum("aij,bji->ab", changes, changes) / 2

        return of

    def spec(self, **sections):
        axes = "xy"[: len(self.shape)]
        phase = " + ".join(["3 * x", "2 * y"][: len(axes)]) or "0"
        model = {"equations": {"w": "-k * w"}, "initial": {"w": f"a + b * cos({phase})"}, "parameters": self.values}
        if axes:
            model["grid"] = {name: {"end": 1, "points": nodes} for name, nodes in zip(axes, self.shape, strict=True)}
            model["boundary"] = {"w": {"neumann": 0}}
        noises = [
            {key: size if size in self.unknowns else self.values.get(size, size) for key, size in noise.items()}
            for noise in self.noises
        ]
        observe = {"u": {"expr": "w", "noise": noises[0]}, "v": {"expr": "b + w**2", "noise": noises[1]}}
        unknowns = {name: {} if name in "kab" else {"scale": "log", "bounds": [1e-3, 1e2]} for name in self.unknowns}
        time = {"end": 4, "step": 0.5}
        solver = {"method": "rk4", "step": 0.05}
        return {"model": model, "unknowns": unknowns, "time": time, "observe": observe, "solver": solver, **sections}

    def write(self, folder, readings, rng):
        """A draw at these readings, and its file."""
        values = rng.multivariate_normal(*self.moments(readings), method="cholesky")
        columns = ["time", *"xy"[: len(self.shape)]]
        lines = [",".join(["observable", "value", *columns])]
        for (channel, *place), value in zip(readings.tolist(), values.tolist(), strict=True):
            lines.append(",".join(["uv"[int(channel)], *map(repr, [value, *place[: len(columns)]])]))
        (folder / "data.csv").write_text("\n".join(lines))
        return values, str(folder / "data.csv")

    def rows_of(self, readings, observations):
        """The rows of `readings` that a summary lists."""
        listed = np.array(
            [
                ("uv".index(each["observable"]), each["time"], each.get("x", 0), each.get("y", 0))
                for each in observations
            ]
        )
        return np.abs(listed[:, None] - readings).sum(axis=2).argmin(axis=1)


def with_gaps(readings, rng):
    """Shuffled, and half of the time with a fifth of them missing."""
    return rng.permutation(readings[rng.random(len(readings)) > rng.choice([0, 0.2])])


def test_a_fit_maximises_the_multivariate_normal_density(rng, tmp_path):
    problem = Decay.draw(rng)
    times = np.sort(rng.uniform(0, 4, 6 if problem.shape else 40))
    problem = replace(problem, values=problem.values | {"tau": problem.values["tau"] / (2 if problem.shape else 10)})
    readings = with_gaps(problem.readings(times), rng)
    values, file = problem.write(tmp_path, readings, rng)
    found = Experiment(problem.spec(data=file)).invert().summary["invert"]

    def negative_log(logs):
        changed = dict(zip(problem.unknowns, np.exp(logs), strict=True))
        return -multivariate_normal.logpdf(values, *problem.moments(readings, **changed))

    estimate = {name: found["estimate"][name] for name in problem.unknowns}
    logs = np.log(list(estimate.values()))
    assert found["converged"]
    assert found["log_likelihood"] == pytest.approx(-negative_log(logs), abs=1e-4)
    assert minimize(negative_log, logs, options={"maxiter": 3}).fun > negative_log(logs) - 1e-4
    information = replace(problem, values=problem.values | estimate).information(readings)(np.arange(len(values)))
    std = np.sqrt(np.linalg.inv(information).diagonal())
    assert [found["std"][name] for name in problem.unknowns] == pytest.approx(std, rel=1e-4)


def test_a_design_and_its_relaxation_agree_with_enumeration(rng, tmp_path, monkeypatch):
    problem = Decay.draw(rng)
    method = str(rng.choice(list(CRITERIA)))
    choose = str(rng.choice(["times", "readings", "sensors"] if problem.shape else ["times", "readings"]))
    times = np.arange(9) / 2 if choose == "times" or not problem.shape else np.array([0.5, 1.5])
    count = 2 if choose == "readings" and problem.shape else 3
    place = {"method": method, "choose": choose, "count": count, "target": "k" if method == "c" else None}
    if len(times) == 2:
        place["times"] = times.tolist()
    offered = problem.readings(times)
    limit = rng.choice(["none", "spacing", "budget", "exclude"]) if choose == "times" else "none"
    place |= {
        "spacing": {"min_spacing": {"time": 1}},
        "budget": {"cost": "1 + t", "budget": 7.2},
        "exclude": {"exclude": "u and 1.2 < t < 2.2"},
    }.get(limit, {})
    if limit == "exclude":
        offered = offered[(offered[:, 0] == 1) | (np.abs(offered[:, 1] - 1.7) > 0.5)]
    sections = {"place": place, "linearize": "background"}
    made = offered[:0]
    if choose == "readings" or rng.random() < 0.4:
        made = problem.readings([0.2, 0.5, 2.1, 2.3, 3.2, 3.3])
        made = rng.permutation(made)[: rng.choice([12, len(made)], p=[0.8, 0.2])]
        sections["data"] = problem.write(tmp_path, made, rng)[1]
        is_correlated = np.array([any("correlation" in key for key in noise) for noise in problem.noises])
        is_made = (offered[:, None] == made).all(axis=2).any(axis=1)
        offered = offered[~(is_made & is_correlated[offered[:, 0].astype(int)])]
    monkeypatch.setattr(certificate, "_by_enumeration", lambda *_: None)
    monkeypatch.setattr(Optimal, "of_counts", lambda _, counts, chosen: {len(chosen): chosen})
    result = Experiment(problem.spec(**sections)).place()
    assert result.failure is None
    found = result.summary["place"]

    information = problem.information(np.vstack([made, offered]))
    keys = offered[:, {"times": [1], "sensors": [2, 3], "readings": [0, 1, 2, 3]}[choose]]
    distinct, owner = np.unique(keys, axis=0, return_inverse=True)
    scales = np.array([problem.values[name] for name in problem.unknowns])

    def with_data(rows):
        return information(np.append(np.arange(len(made)), len(made) + rows))

    def loss(rows):
        scaled = with_data(rows) * np.outer(scales, scales)
        return CRITERIA[method](np.linalg.inv(scaled)) if np.linalg.cond(scaled) < 1e13 else np.inf

    def is_feasible(times):
        return {"spacing": np.diff(times).min() >= 1, "budget": np.sum(1 + times) <= 7.2}.get(limit, True)

    designs = [design for design in combinations(range(len(distinct)), count) if is_feasible(distinct[design, 0])]
    best = min(loss(np.flatnonzero(np.isin(owner, design))) for design in designs)
    rows = problem.rows_of(offered, found["observations"])
    efficiency = np.exp(best - loss(rows))
    assert found["efficiency"] <= efficiency + 1e-5
    assert 0.98 < efficiency < 1 + 1e-9
    std = np.sqrt(np.linalg.inv(with_data(rows)).diagonal())
    assert [found["std"][name] for name in problem.unknowns] == pytest.approx(std, rel=1e-4)
    assert found["comparison"][0]["log_det"] == pytest.approx(found["log_det"], abs=1e-4)


def test_a_sweep_has_the_information_of_each_pair(rng):
    problem = Decay.draw(rng)
    span = {"start": 0.5, "end": 3.5, "step": 1.5}
    result = Experiment(problem.spec(sweep={"t1": span, "t2": span})).sweep()
    for first, second in [(0, 1), (2, 0), (1, 2)]:
        readings = problem.readings([0.5 + 1.5 * first, 0.5 + 1.5 * second])
        information = problem.information(readings)(np.arange(len(readings)))
        if np.linalg.cond(information) > 1e11:
            continue
        assert result["sweep/log_det"][first, second] == pytest.approx(np.linalg.slogdet(information)[1], abs=1e-4)
        _, covariance = problem.moments(readings)
        means, _ = problem.slopes(readings)
        gain = np.linalg.solve(information, means @ np.linalg.inv(covariance))
        found = result["sweep/estimate_sensitivity"][first, second].reshape(gain.shape)
        assert found == pytest.approx(gain, abs=1e-4 * np.abs(gain).max())
