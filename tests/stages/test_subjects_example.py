"""configs/subjects.yaml, against a direct maximisation of its likelihood in closed form."""

import csv
import runpy

import numpy as np
import pytest
from models import CONFIGS
from scipy import optimize, stats

from fsmcli import Experiment
from fsmcli.figures.catalog import CATALOG

SIMULATION = runpy.run_path(str(CONFIGS.parent / "tools" / "subjects_data.py"))
SUBJECTS = list(SIMULATION["CLEARANCES"])
TRUTH = np.array([1.2, 30, *SIMULATION["CLEARANCES"].values(), 0.12])


@pytest.fixture(scope="module")
def result():
    return Experiment(CONFIGS / "subjects.yaml").place()


def test_the_shipped_tables_are_the_simulated_ones():
    for name, text in SIMULATION["tables"]().items():
        assert (CONFIGS / name).read_text("utf-8") == text


def test_the_fit_maximises_the_censored_likelihood(result):
    _, *rows = csv.reader((CONFIGS / "subjects_plasma.csv").read_text("utf-8").splitlines())
    _, times, cells = np.transpose(rows).reshape(3, len(SUBJECTS), -1)
    is_below = np.char.startswith(cells, "<")
    values = np.char.lstrip(cells, "<").astype(float)

    def negative_log(logs):
        rate, volume, *clearances, sd = np.exp(logs)
        runs = zip(SUBJECTS, times.astype(float), clearances, strict=True)
        medians = [SIMULATION["concentration"](subject, at, rate, volume, each) for subject, at, each in runs]
        below = stats.lognorm.logcdf(values, sd, scale=medians)
        return -np.where(is_below, below, stats.lognorm.logpdf(values, sd, scale=medians)).sum()

    best = optimize.minimize(negative_log, np.log(TRUTH), method="L-BFGS-B", options={"ftol": 1e-14})
    assert result["invert/estimate"] == pytest.approx(np.exp(best.x), rel=1e-4)
    assert result.summary["invert"]["log_likelihood"] == pytest.approx(-best.fun, abs=1e-5)
    assert np.all(np.abs(result["invert/estimate"] - TRUTH) < 3 * result["invert/std"])


def test_the_next_samples_are_above_the_limit(result):
    for reading in result.summary["place"]["observations"]:
        subject = reading["condition"]
        clearance = result.summary["invert"]["estimate"][f"CL[{subject}]"]
        assert SIMULATION["concentration"](subject, np.array([reading["time"]]), 1.2, 30, clearance) > 0.09


def test_the_figure_marks_each_censored_reading_at_its_limit(result):
    sheet = next(kind for kind in CATALOG if kind.name == "fit_by_condition").sheet(result)
    assert [axes.get_title() for axes in sheet.panels] == SUBJECTS
    marked = [line.get_ydata() for axes in sheet.panels for line in axes.lines if line.get_marker() == "v"]
    assert np.concatenate(marked) == pytest.approx([0.1] * (CONFIGS / "subjects_plasma.csv").read_text().count("<"))
