"""Robertson's problem and five published kinetic models, read with none of fsm's code, and the measure of error."""

import csv
import os
import tempfile
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import yaml

from benchmarks.ode_problems import PROBLEMS

PUBLISHED = ("Boehm", "Bruno", "Crauste", "Sneyd", "Lucarelli")
NAMES = ("Robertson", *PUBLISHED)
# A column below this fraction of the noise, or of the largest entry of all, is measured against that level.
FAINTEST = 1e-12
# A column is left out if the reference's own error in it is above this.
UNRESOLVED = 1e-7


@cache
def _temporary():
    return tempfile.TemporaryDirectory()


def kept_folder():
    """Where compiled models and references are kept: FSM_BENCHMARK_CACHE, or else a folder that lasts for this run."""
    if not os.environ.get("FSM_BENCHMARK_CACHE"):
        os.environ["FSM_BENCHMARK_CACHE"] = _temporary().name  # Child processes share it.
    folder = Path(os.environ["FSM_BENCHMARK_CACHE"])
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@dataclass(frozen=True)
class Run:
    """The readings of one condition."""

    parameters: dict
    times: np.ndarray
    """Increasing, with no repeats."""
    rows: np.ndarray
    """The rows of the data file."""
    time_of_row: np.ndarray
    formula_of_row: np.ndarray


class KineticProblem:
    """A spec and its data. A solution is (N, 1 + p): the prediction of each row of the data, and its derivatives."""

    def __init__(self, name):
        self.name = name
        if name == "Robertson":
            self.path = _write_robertson()
        else:
            self.path = Path(os.environ["FSM_REFERENCE_DATA"]) / "kinetics" / f"{name}.yaml"
        self.spec = yaml.safe_load(self.path.read_text())
        self.model = self.spec["model"]
        self.unknowns = list(self.spec["unknowns"])
        self.conditions = self.spec["data"].get("conditions", [])
        self.nominal = np.array([self.model["parameters"][name] for name in self.unknowns], dtype=float)
        with (self.path.parent / self.spec["data"]["file"]).open() as file:
            self._table = list(csv.DictReader(file))
        self.time = self._column("time")
        self.value = self._column("value")
        self.sd = self._column("sd")
        self.observable = [row["observable"] for row in self._table]
        self.formulas = list(dict.fromkeys(map(self._formula, self.observable)))
        """The different expressions that the data read, with any logarithm applied."""

    @cached_property
    def runs(self):
        settings = [tuple(float(row[name]) for name in self.conditions) for row in self._table]
        formulas = np.array([self.formulas.index(self._formula(name)) for name in self.observable])
        runs = []
        for setting in dict.fromkeys(settings):
            rows = np.flatnonzero([other == setting for other in settings])
            times, time_of_row = np.unique(self.time[rows], return_inverse=True)
            runs.append(Run(dict(zip(self.conditions, setting, strict=True)), times, rows, time_of_row, formulas[rows]))
        return runs

    @property
    def bounds(self):
        """(2, p)."""
        return np.array([unknown["bounds"] for unknown in self.spec["unknowns"].values()]).T

    def random_points(self, count):
        """Evenly between the bounds, in the logarithm."""
        lower, upper = np.log(self.bounds)
        return np.exp(np.random.default_rng(0).uniform(lower, upper, (count, len(self.unknowns))))

    def gather(self, outputs):
        """The solution, from each run's (times, formulas, 1 + p)."""
        solution = np.empty((len(self.time), 1 + len(self.unknowns)))
        for run, output in zip(self.runs, outputs, strict=True):
            solution[run.rows] = output[run.time_of_row, run.formula_of_row]
        return solution

    def column_errors(self, found, exact, control):
        """The largest error in each column over the column's own largest entry, (1 + p,).

        Rows are in units of their noise, and derivatives are with respect to the logarithms of the unknowns.
        """
        units = np.r_[1, control] / self.sd[:, None]
        sizes = np.abs(exact * units).max(axis=0)
        return np.abs((found - exact) * units).max(axis=0) / np.maximum(sizes, FAINTEST * sizes.max(initial=1))

    def _column(self, name):
        return np.array([float(row[name]) for row in self._table])

    def _formula(self, name):
        observable = self.spec["observe"][name]
        if observable.get("transform") == "log":
            return f"ln({observable['expr']})"
        return observable["expr"]


@dataclass(frozen=True)
class Reference:
    """An accurate solution at one control."""

    problem: KineticProblem
    control: np.ndarray
    solution: np.ndarray
    own_errors: np.ndarray
    """An estimate of its `column_errors`."""

    @property
    def resolved(self):
        return self.own_errors <= UNRESOLVED

    def error(self, found):
        """The error of the worst column. It is infinite for a solve that failed."""
        if found is None or not np.isfinite(found).all():
            return np.inf
        return self.problem.column_errors(found, self.solution, self.control)[self.resolved].max()


def problems(names):
    """Those of these problems that can be run: the published ones need FSM_REFERENCE_DATA.

    FSM_BENCHMARK_PROBLEMS, a list of names with commas, narrows the choice.
    """
    chosen = os.environ.get("FSM_BENCHMARK_PROBLEMS", ",".join(NAMES)).split(",")
    if unknown := set(chosen) - set(NAMES):
        raise SystemExit(f"no problem {', '.join(sorted(unknown))}. Choose from: {', '.join(NAMES)}.")
    if not os.environ.get("FSM_REFERENCE_DATA"):
        print("| the published problems | skipped: FSM_REFERENCE_DATA is not set | | |")
        chosen = set(chosen) - set(PUBLISHED)
    return [KineticProblem(name) for name in names if name in chosen]


def _write_robertson():
    """The problem of `odes`, with data whose noise is about 1% of each state's size."""
    problem = next(problem for problem in PROBLEMS if problem.name == "Robertson")
    noise = {"a": 1e-2, "b": 1e-8, "c": 1e-2}
    rows = [f"{time},{state},0,{sd}\n" for time in problem.times for state, sd in noise.items()]
    (kept_folder() / "Robertson.csv").write_text("".join(["time,observable,value,sd\n", *rows]))
    spec = problem.spec | {"observe": {state: {"expr": state} for state in noise}, "data": {"file": "Robertson.csv"}}
    path = kept_folder() / "Robertson.yaml"
    path.write_text(yaml.safe_dump(spec, sort_keys=False))
    return path
