"""The public PEtab test suite and benchmark collection, from the folder FSM_REFERENCE_DATA."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

from fsmcli.importing.translate import import_file
from fsmcli.results.tree import Group
from fsmcli.spec.load import load
from fsmcli.stages.check import _at_first_guess
from fsmcli.stages.setup import Setup

FOLDER = Path(os.environ.get("FSM_REFERENCE_DATA", "")) / "petab"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="FSM_REFERENCE_DATA names no folder with petab/")

# From AMICI's tests of the collection, at the nominal parameters.
LOG_LIKELIHOODS = {
    "Bachmann": 418.40573,
    "Boehm": -138.22200,
    "Brannmark": -141.88911,
    "Bruno": 46.68818,
    "Crauste": -190.96522,
    "Fujita": 53.08378,
    "Lucarelli": -1681.60599,
    "Sneyd": 319.79178,
    "Zheng": 278.33353,
}


def rows_of(path, delimiter="\t"):
    return list(csv.DictReader(path.read_text("utf-8").splitlines(), delimiter=delimiter))


def evaluate(problem, folder):
    """The rows of the data, their simulated values, and the summary of the likelihood at the nominal parameters."""
    imported = import_file(problem, folder / "spec.yaml")
    setup = Setup(load(imported.spec_path))
    rows = rows_of(imported.data_path, ",")
    summary = _at_first_guess(setup, setup.observations, Group())
    values = setup.model.select(setup.data.table.readings).predict(setup.model.controls.background).values
    inverses = {"log": np.exp, "log10": lambda value: 10**value}
    transforms = [imported.spec.observe[row["observable"]].transform for row in rows]
    simulated = [inverses.get(transform, float)(value) for transform, value in zip(transforms, values, strict=True)]
    return rows, simulated, summary


@pytest.mark.parametrize("case", sorted(FOLDER.glob("suite/v?/*")), ids=lambda case: f"{case.parent.name}-{case.name}")
def test_suite(case, tmp_path):
    _, simulated, summary = evaluate(case / f"_{case.name}.yaml", tmp_path)
    solution = yaml.safe_load((case / f"_{case.name}_solution.yaml").read_text())
    assert_allclose(simulated, [float(row["simulation"]) for row in rows_of(case / "_simulations.tsv")], atol=1e-6)
    assert summary["chi2"] == pytest.approx(solution["chi2"], abs=1e-4)
    assert summary["log_likelihood"] == pytest.approx(solution["llh"], abs=1e-4)


@pytest.mark.parametrize("name", LOG_LIKELIHOODS)
def test_log_likelihood_of_benchmark(name, tmp_path):
    (problem,) = FOLDER.glob(f"problems/{name}*/*.yaml")
    assert evaluate(problem, tmp_path)[2]["log_likelihood"] == pytest.approx(LOG_LIKELIHOODS[name], rel=2e-5)


@pytest.mark.parametrize("name", ["Blasi", "Liu"])
def test_simulated_data_of_benchmark(name, tmp_path):
    (problem,) = FOLDER.glob(f"problems/{name}*/*.yaml")
    (table,) = problem.parent.glob("simulatedData*")
    published = {
        (row["observableId"], row["simulationConditionId"], float(row["time"])): float(row["simulation"])
        for row in rows_of(table)
    }
    rows, simulated, _ = evaluate(problem, tmp_path)
    keys = [(row["observable"], row.get("condition", "control"), float(row["time"])) for row in rows]
    assert_allclose(simulated, [published[key] for key in keys], rtol=1e-5)
