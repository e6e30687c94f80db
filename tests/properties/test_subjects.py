"""Subjects with their own doses and rates, against the closed form x(t) = Σ dose · exp(−k (t − s)), read as g x."""

from itertools import combinations

import numpy as np
import pytest
from models import hybrid

from fsmcli import Experiment

LABELS = ["01", "wild type", "=a", "1e3", "7", "#2", "é,"]
TIMES = np.arange(0, 5.0)
SD = 0.1


class Subjects:
    """The control is each subject's k, and then g. Every dose comes a lag after its row's time."""

    def __init__(self, rng, folder):
        self.labels = rng.choice(LABELS, rng.integers(2, 4), replace=False).tolist()
        self.rates = rng.uniform(0.2, 0.9, len(self.labels))
        self.weights = rng.uniform(1, 2, len(self.labels))
        shape = (len(self.labels), 2)
        self.starts = rng.choice([0, 1.3, 2.3], shape) * [0, 1]
        self.lags = rng.uniform(0.05, 0.5, shape)
        self.amounts = rng.integers(1, 4, shape)
        rows = [
            f'{self.starts[index]},"{self.labels[index[0]]}",{self.amounts[index]},{self.lags[index]}'
            for index in np.ndindex(shape)
        ]
        (folder / "doses.csv").write_text("\n".join(["time,condition,amt,lag", *rng.permutation(rows)]), "utf-8")
        events = [{"file": str(folder / "doses.csv"), "add": {"x": "amt"}, "delay": "lag"}]
        unknowns = {"k": {"per": "condition"}, "g": {}}
        self.spec = hybrid({"x": "-k * x"}, {"x": 0}, {"k": 1, "g": 1.5, "w": 0}, events, 4, unknowns, step=1)
        values = zip(self.labels, self.rates.tolist(), self.weights.tolist(), strict=True)
        self.spec["conditions"] = {label: {"k": rate, "w": weight} for label, rate, weight in values}
        self.spec["observe"] = {"y": {"expr": "g * x", "noise": {"sd": SD}}}

    def reading(self, subject, time):
        """Its value and its gradient."""
        ages = time - self.starts[subject] - self.lags[subject]
        terms = self.amounts[subject] * np.exp(-self.rates[subject] * ages) * (ages > 0)
        gradient = np.zeros(len(self.labels) + 1)
        gradient[subject] = -1.5 * ages @ terms
        gradient[-1] = terms.sum()
        return 1.5 * terms.sum(), gradient

    def information(self, readings):
        rows = np.array([self.reading(*reading)[1] for reading in readings]) / SD
        return rows.T @ rows


@pytest.fixture
def subjects(rng, tmp_path):
    return Subjects(rng, tmp_path)


def test_runs_and_sensitivities_are_stored_for_each_subject(subjects):
    result = Experiment(subjects.spec).sensitivities()
    readings = [[subjects.reading(subject, time) for time in TIMES] for subject in range(len(subjects.labels))]
    values = np.array([[value for value, _ in run] for run in readings])
    gradients = np.array([[gradient for _, gradient in run] for run in readings])
    assert result["background/condition"].tolist() == subjects.labels
    assert result["background/x"] == pytest.approx(values / 1.5, abs=1e-7)
    assert result["sensitivities/doutput"][:, :, 0] == pytest.approx(gradients, abs=1e-6)
    assert result["sensitivities/I1"] == pytest.approx(np.sum(gradients**2, axis=(0, 2)), abs=1e-5)


def test_single_readings_agree_with_enumeration(subjects, rng):
    count = len(subjects.labels) + 1
    edge = rng.uniform(5, 9)
    allowed = [(run, time) for run, weight in enumerate(subjects.weights) for time in TIMES if weight * time <= edge]
    place = {"method": "D", "choose": "readings", "count": count, "min_spacing": {"time": 2}}
    place |= {"exclude": f"w * t > {edge}", "cost": "w", "budget": count * subjects.weights.max()}
    determinants = {
        design: np.linalg.det(subjects.information(design))
        for design in combinations(allowed, count)
        if all(first[0] != second[0] or abs(first[1] - second[1]) >= 2 for first, second in combinations(design, 2))
    }
    best = max(determinants.values())
    found = Experiment(subjects.spec | {"place": place}).place().summary["place"]
    design = tuple(sorted((subjects.labels.index(each["condition"]), each["time"]) for each in found["observations"]))
    assert determinants[design] == pytest.approx(best, rel=1e-5, abs=1e-6)
    assert found["cost"] == pytest.approx(sum(subjects.weights[run] for run, _ in design))
    if best > 1e-3:
        assert found["log_det"] == pytest.approx(np.log(best), abs=1e-4)
        assert found["efficiency"] <= 1


def test_targets_have_the_variances_of_the_delta_method(subjects):
    labels = subjects.labels
    runs = range(len(labels))
    covariance = np.linalg.inv(subjects.information([(run, time) for run in runs for time in (1, 3)]))
    unit = np.eye(len(labels) + 1)
    first, second = subjects.rates[:2]
    ratio = f"k[{labels[0]}] / k[{labels[1]}]"
    expected = [
        ([ratio], [unit[0] / second - unit[1] * first / second**2]),
        (["w * k * g"], [subjects.weights[run] * (1.5 * unit[run] + subjects.rates[run] * unit[-1]) for run in runs]),
        ({"expr": "g * x", "time": 4}, [subjects.reading(run, 4)[1] for run in runs]),
        ({"expr": "g * x", "time": 4, "condition": labels[1]}, [subjects.reading(1, 4)[1]]),
    ]
    for target, gradients in expected:
        found = Experiment(subjects.spec | {"place": {"times": [1, 3], "target": target}}).place().summary["place"]
        std = [np.sqrt(gradient @ covariance @ gradient) for gradient in gradients]
        assert list(found["target_std"].values()) == pytest.approx(std, rel=1e-5)
