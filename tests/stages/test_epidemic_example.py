"""configs/epidemic.yaml, against a direct maximisation of its likelihood with SciPy."""

import runpy

import numpy as np
import pytest
from models import CONFIGS
from scipy import optimize, stats

from fsmcli import Experiment

SIMULATION = runpy.run_path(str(CONFIGS.parent / "tools" / "epidemic_data.py"))
TRUTH = np.array(list(SIMULATION["TRUTH"].values()))


def test_the_shipped_table_is_the_simulated_one():
    assert (CONFIGS / "epidemic_cases.csv").read_text("utf-8") == SIMULATION["table"]()


def test_the_fit_maximises_the_likelihood_of_the_counts():
    counts = np.loadtxt(CONFIGS / "epidemic_cases.csv", delimiter=",", skiprows=1)[:, 1]

    def negative_log(logs):
        *others, dispersion = np.exp(logs)
        means = SIMULATION["weekly_cases"](*others)
        return -stats.nbinom.logpmf(counts, dispersion, dispersion / (dispersion + means)).sum()

    result = Experiment(CONFIGS / "epidemic.yaml").place()
    estimate = result["invert/estimate"]
    steps = np.diag(result["invert/std"] / estimate)
    best = optimize.minimize(lambda moved: negative_log(np.log(estimate) + steps @ moved), np.zeros(4), tol=1e-3)
    assert best.x == pytest.approx(0, abs=1e-3)
    assert result.summary["invert"]["log_likelihood"] == pytest.approx(-best.fun, abs=1e-5)
    assert np.all(np.abs(estimate - TRUTH) < 2 * result["invert/std"])
    assert np.diff(result.summary["place"]["times"]).min() >= 7
