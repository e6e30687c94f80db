"""Designs for two exponentials, against enumeration in exact arithmetic on their closed-form Jacobian."""

from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import combinations, combinations_with_replacement

import numpy as np
import pytest

from fsmcli import Experiment

STEPS = 7
NAMES = ("x", "a", "y", "b")
CRITERIA = {
    "D": lambda covariance: log_det(covariance) / len(covariance),
    "A": lambda covariance: np.log(np.trace(covariance.astype(float))),
    "c": lambda covariance: np.log(float(covariance[0, 0])),
    "E": lambda covariance: np.log(np.linalg.eigvalsh(covariance.astype(float))[-1]),
}


def exact(values):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, dtype=float))


def eliminate(matrix):
    """The inverse and the pivots of a positive semi-definite matrix of fractions; None if it is singular."""
    size = len(matrix)
    both = np.hstack([matrix, exact(np.eye(size))])
    pivots = []
    for row in range(size):
        pivots.append(both[row, row])
        if not pivots[-1]:
            return None
        both[row] /= pivots[-1]
        for other in set(range(size)) - {row}:
            both[other] -= both[other, row] * both[row]
    return both[:, size:], pivots


def log_det(matrix):
    return sum(np.log(float(pivot)) for pivot in eliminate(matrix)[1])


@dataclass(frozen=True)
class Exponentials:
    """x' = a x and y' = b y, read as u = x and v = y. Times are in steps, and values in `unit`."""

    values: dict
    unknowns: list
    prior_shares: dict
    noises: dict
    method: str
    target: list | str | None
    count: int
    limit: str
    data_times: list
    unit: float = 1.0
    step: float = 1.0

    @classmethod
    def draw(cls, rng):
        growth = rng.choice([-12, -4, 2, 12, 40]) * rng.uniform(0.9, 1.1)
        values = {"x": rng.uniform(1, 2), "a": growth / STEPS, "y": rng.uniform(1, 2), "b": -rng.uniform(0.1, 0.6)}
        unknowns = [name for name in NAMES if name == "a" or rng.random() < 0.8]
        kinds = [{"sd": 0.02}, {"relative": 0.1}, {"relative": 0.1, "sd": 0.02}]
        noises = {name: (kinds[rng.integers(3)], rng.random() < 0.4) for name in "uv"}
        if growth > 20 or growth < -10:  # Else the signal would be 1e17 times the noise, or lost in it.
            noises["u"] = (kinds[1 + (growth > 0 and rng.integers(2))], noises["u"][1])
        method = str(rng.choice(["D", "A", "E", "c"]))
        targets = [[str(rng.choice(unknowns))], "x * a + y * b"]
        if method != "c":
            targets += [None, None, unknowns[:2]]
        return cls(
            values=values,
            unknowns=unknowns,
            prior_shares={name: 10 ** rng.uniform(-2, 0) for name in unknowns if rng.random() < 0.4},
            noises=noises,
            method=method,
            target=targets[rng.integers(len(targets))],
            count=int(rng.integers(2, 4)),
            limit=str(rng.choice(["none", "spacing", "budget", "window", "replicates", "exclude"])),
            data_times=[[], [], [1, 2, 4]][rng.integers(3)],
        )

    def value(self, name):
        return self.values[name] * (self.unit if name in "xy" else 1 / self.step)

    def readings(self, time):
        """For u and v at a time in steps: the value, and its gradient in x, a, y and b."""
        x, a, y, b = map(self.value, NAMES)
        t = time * self.step
        rise = np.exp(a * t)
        fall = np.exp(b * t)
        return {
            "u": (x * rise, np.array([rise, x * t * rise, 0, 0])),
            "v": (y * fall, np.array([0, 0, fall, y * t * fall])),
        }

    def noise(self, name):
        terms, is_log = self.noises[name]
        return {key: size * (self.unit if key == "sd" and not is_log else 1) for key, size in terms.items()}

    def information(self, time):
        rows = []
        for name, (value, gradient) in self.readings(time).items():
            noise = self.noise(name)
            absolute = noise.get("sd", 0) * (value if self.noises[name][1] else 1)
            rows.append(gradient / np.hypot(absolute, noise.get("relative", 0) * value))
        rows = exact(rows)[:, [NAMES.index(name) for name in self.unknowns]]
        return rows.T @ rows

    def prior_sd(self, name):
        return self.prior_shares.get(name, np.inf) * abs(self.value(name))

    def covariances(self):
        """That of the unknowns, for each feasible design that determines them."""
        known = exact(np.diag([self.prior_sd(name) ** -2 for name in self.unknowns]))
        known = sum(map(self.information, self.data_times), known)
        each = [self.information(time) for time in range(STEPS + 1)]
        choices = combinations_with_replacement if self.limit == "replicates" else combinations
        found = {}
        for times in filter(self.is_feasible, choices(range(STEPS + 1), self.count)):
            if solved := eliminate(sum((each[time] for time in times), known)):
                found[times] = solved[0]
        return found

    def is_feasible(self, times):
        return {
            "spacing": min(np.diff(times)) >= 2,
            "budget": sum(times) + len(times) <= 3.1 * self.count,
            "window": 1 <= min(times) <= max(times) <= 5,
            "exclude": not {3, 4} & set(times),
        }.get(self.limit, True)

    def target_rows(self):
        """The gradients of the target, each over its prior sd or else its size."""
        if isinstance(self.target, str):
            gradient = dict(zip(NAMES, map(self.value, "axby"), strict=True))
            return exact([[gradient[name] for name in self.unknowns]])
        scales = [self.prior_shares.get(name, 1) * abs(self.value(name)) for name in self.unknowns]
        chosen = [name in (self.target or self.unknowns) for name in self.unknowns]
        return exact(np.diag(np.reciprocal(scales))[chosen])

    def place(self, folder, **solver):
        step = self.step
        limits = {
            "spacing": {"min_spacing": {"time": 2 * step}},
            "budget": {"cost": f"1 + t / {step!r}", "budget": 3.1 * self.count},
            "window": {"window": [step, 5 * step]},
            "replicates": {"replicates": True},
            "exclude": {"exclude": f"2.5 < t / {step!r} < 4.5"},
        }
        values = {name: float(self.value(name)) for name in NAMES}
        observe = {"u": {"expr": "X"}, "v": {"expr": "Y"}}
        for name, (_, is_log) in self.noises.items():
            observe[name] |= {"noise": self.noise(name)} | ({"transform": "log"} if is_log else {})
        spec = {
            "model": {"equations": {"X": "a * X", "Y": "b * Y"}, "initial": {"X": "x", "Y": "y"}, "parameters": values},
            "unknowns": {name: {} for name in self.unknowns},
            "time": {"end": STEPS * step, "step": step},
            "observe": observe,
            "solver": solver,
            "place": {"method": self.method, "count": self.count, "target": self.target} | limits.get(self.limit, {}),
        }
        for name in self.prior_shares:
            spec["unknowns"][name] = {"prior": {"sd": float(self.prior_sd(name))}}
        if self.data_times:
            rows = [[time * step, *(value for value, _ in self.readings(time).values())] for time in self.data_times]
            np.savetxt(folder / "data.csv", rows, fmt="%.17g", delimiter=",", header="time,u,v", comments="")
            spec["data"] = str(folder / "data.csv")
        result = Experiment(spec).place()
        assert result.failure is None
        summary = result.summary["place"]
        return summary | {"steps": tuple(round(time / step) for time in summary["times"])}


def losses_of(problem, covariances):
    rows = problem.target_rows()
    return {times: CRITERIA[problem.method](rows @ matrix @ rows.T) for times, matrix in covariances.items()}


def test_a_design_and_its_certificate_agree_with_enumeration(rng, tmp_path):
    problem = Exponentials.draw(rng)
    covariances = problem.covariances()
    losses = losses_of(problem, covariances)
    found = problem.place(tmp_path)
    assert problem.is_feasible(found["steps"])
    if found["steps"] not in losses:  # Replicates of one time can estimate a target, and not all of the unknowns.
        assert problem.target is not None
        return
    efficiency = np.exp(min(losses.values()) - losses[found["steps"]])
    assert found["efficiency"] <= efficiency + 1e-6
    assert efficiency > 0.99
    std = np.sqrt(covariances[found["steps"]].diagonal().astype(float))
    assert [found["std"][name] for name in problem.unknowns] == pytest.approx(std, rel=1e-4, abs=0)
    if found["log_det"] is not None:
        assert found["comparison"][0]["log_det"] == pytest.approx(found["log_det"], abs=1e-4)


def test_a_design_depends_neither_on_units_nor_on_forming_the_jacobian(rng, tmp_path):
    problem = Exponentials.draw(rng)
    losses = losses_of(problem, problem.covariances())
    found = problem.place(tmp_path)
    rescaled = replace(problem, unit=10 ** rng.uniform(-9, 9), step=10 ** rng.uniform(-4, 4))
    for other, summary in [(rescaled, rescaled.place(tmp_path)), (problem, problem.place(tmp_path, matrix_free=True))]:
        if summary["steps"] != found["steps"]:  # Two designs may be equally good.
            assert losses.get(summary["steps"]) == pytest.approx(losses.get(found["steps"]), abs=1e-4)
            continue
        assert summary["efficiency"] == pytest.approx(found["efficiency"], abs=1e-3)
        for name, std in found["std"].items():
            expected = (std or np.inf) * other.value(name) / problem.value(name)
            assert (summary["std"][name] or np.inf) == pytest.approx(expected, rel=1e-4, abs=0)


def test_the_certificate_holds_where_constant_noise_meets_a_vast_growth(rng, tmp_path):
    """The search may miss the best design here, but must not hide that."""
    drawn = Exponentials.draw(rng)
    values = drawn.values | {"a": rng.uniform(14, 42) / STEPS}
    problem = replace(drawn, values=values, noises=drawn.noises | {"u": ({"sd": 0.02}, False)})
    losses = losses_of(problem, problem.covariances())
    found = problem.place(tmp_path)
    if found["efficiency"] is not None and found["steps"] in losses:
        assert found["efficiency"] <= np.exp(min(losses.values()) - losses[found["steps"]]) + 1e-4


@pytest.mark.parametrize(("method", "target"), [("A", None), ("c", "x * a + y * b")])
def test_the_best_design_is_found_among_readings_that_span_thirteen_decades(method, target, tmp_path):
    problem = Exponentials(
        values={"x": 1.5, "a": 30 / STEPS, "y": 1.2, "b": -0.4},
        unknowns=list(NAMES),
        prior_shares={},
        noises=dict.fromkeys("uv", ({"sd": 0.02}, False)),
        method=method,
        target=target,
        count=2,
        limit="spacing",
        data_times=[],
    )
    losses = losses_of(problem, problem.covariances())
    assert losses[problem.place(tmp_path)["steps"]] == pytest.approx(min(losses.values()), abs=1e-3)
