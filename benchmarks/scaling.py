"""How the time and peak memory of a whole command grow when one size grows tenfold."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.commands import BURGERS, DECAY, PLUME
from benchmarks.common import Row, fsm

PROBES = ["sensitivities.invariants=estimate", "truth=null", "solver.step=0.001"]


def cells(points):
    return fsm("sensitivities", PLUME, *PROBES, f"model.grid.x.points={points}", f"model.grid.y.points={points}")


def steps(step):
    settings = [
        "model.grid.x.points=300",
        f"solver.step={step}",
        "place={times: [0.01, 0.5]}",
        "invert={max_iterations: 500}",
    ]
    prior = "unknowns={u: {prior: {sd: 0.05, length: 0.2}}}"
    near = "truth.initial.u=sin(2 * pi * x) + 0.05 * sin(3 * pi * x)"
    return fsm("invert", BURGERS, *settings, prior, near, "model.parameters.Re=200", "solver.matrix_free=true")


def candidates(count):
    return fsm("place", DECAY, f"time.step={3 / count}", "place={method: D, count: 4, min_spacing: {time: 0.1}}")


def data_rows(count):
    times = np.random.default_rng(0).uniform(0, 3, count)
    values = 2 * np.exp(-times) + 0.01 * np.random.default_rng(1).normal(size=count)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(file := Path(folder) / "data.csv", np.c_[times, values], "%.9f", ",", header="time,x", comments="")
        return fsm("invert", DECAY, f"data={file}", "observe.x={}", "invert={}")


def cases(count):
    return fsm("study", DECAY, f"study={{vary: {{truth.parameters.a: {np.linspace(-1.5, -0.5, count).tolist()}}}}}")


def sweep_cells(count):
    grid = f"{{end: 3, step: {3 / (count - 1)}}}"
    return fsm("sweep", DECAY, f"sweep={{t1: {grid}, t2: {grid}}}")


SIZES = (
    ("cells: 2,500 to 25,000 (I1 and I2 from probes)", cells, 50, 158),
    ("steps: 1,000 to 10,000 (matrix-free Burgers fit)", steps, 0.001, 0.0001),
    ("candidates: 10,000 to 100,000", candidates, 10_000, 100_000),
    ("data rows: 50,000 to 500,000", data_rows, 50_000, 500_000),
    ("study cases: 100 to 1,000", cases, 100, 1000),
    ("sweep cells: 2.5 to 25 million", sweep_cells, 1581, 5001),
)


def rows():
    for name, work, *sizes in SIZES:
        small, large = map(work, sizes)
        measured = f"{small.seconds:.1f} to {large.seconds:.1f} s, {small.megabytes:.0f} to {large.megabytes:.0f} MB"
        linear = large.seconds <= 10 * small.seconds and large.megabytes <= 10 * small.megabytes
        yield Row(name, measured, "≤ 10×", linear)
