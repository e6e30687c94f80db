"""Whole commands, from the start of Python to the saved result, with the kernel cached."""

import tempfile
from pathlib import Path

import numpy as np
import yaml

from benchmarks.common import CONFIGS, Row, fsm, process, require

DECAY, BURGERS, PLUME = (CONFIGS / f"{name}.yaml" for name in ("decay", "burgers", "advection_diffusion"))

# Five decaying compartments, seen through their sum and their first: ten unknowns.
CHAIN = {
    "model": {
        "equations": {f"x{i}": f"-k{i} * x{i}" + (f" + k{i - 1} * x{i - 1} / 2" if i else "") for i in range(5)},
        "initial": {f"x{i}": 1 for i in range(5)},
        "parameters": {f"k{i}": 27 / 3**i for i in range(5)},
    },
    "unknowns": [f"{kind}{i}" for kind in "xk" for i in range(5)],
    "time": {"end": 10, "step": 0.001},
    "observe": {"total": {"expr": "x0 + x1 + x2 + x3 + x4"}},
    "place": {"method": "D", "count": 10},
}


def within(work, run, limit, megabytes=None, check=""):
    measured = f"{run.seconds:.3g} s" + (f", {run.megabytes:.0f} MB" if megabytes else "")
    target = f"{limit} s" + (f", {megabytes} MB" if megabytes else "")
    return Row(work, measured, target, run.seconds <= limit and run.megabytes <= (megabytes or np.inf), check)


def placed_at(run, times):
    require(run.summary["place"]["times"] == times, f"placed at {run.summary['place']['times']}")
    return f"times {times}"


def recovered(run, limit):
    error = run.summary["invert"]["relative_error"]["u"]
    require(error < limit, f"the error is {error}")
    return f"error {error:.3f}"


def rows():
    yield within("`fsm --help`", process("-m", "fsmcli", "--help", repeats=5), 0.3)
    run = fsm("place", DECAY, repeats=5)
    yield within("`place` decay, no plots", run, 0.8, check=placed_at(run, [0.1, 1.0]))
    run = fsm("run", BURGERS, plots=True, repeats=3)
    yield within("`run` Burgers, with figures", run, 3, check=placed_at(run, [0.01, 0.34]))
    run = fsm("run", PLUME, plots=True)
    yield within("`run` 2D, with figures", run, 15, 1000, recovered(run, 0.1))
    run = fsm("invert", PLUME, "place={times: [0.1, 0.2]}", repeats=3)
    yield within("`invert` 2D at (0.1, 0.2), truncated SVD", run, 3, 600, recovered(run, 0.03))

    grid = "{end: 3, step: 0.0015}"
    yield within("`sweep` decay, 2001 × 2001", fsm("sweep", DECAY, f"sweep={{t1: {grid}, t2: {grid}}}", repeats=3), 3)
    grid = "{start: 0.01, end: 1, step: 0.01}"
    yield within("`sweep` Burgers, 100 × 100", fsm("sweep", BURGERS, f"sweep={{t1: {grid}, t2: {grid}}}"), 15)
    for method in ("gauss-newton", "newton"):
        run = fsm("study", DECAY, "study={repeats: 2000}", f"invert.method={method}")
        yield within(f"`study` decay, 2,000 fits, `{method}`", run, 10)

    with tempfile.TemporaryDirectory() as folder:
        (spec := Path(folder) / "chain.yaml").write_text(yaml.safe_dump(CHAIN, sort_keys=False))
        run = fsm("place", spec, repeats=3)
    yield within(
        "`place` 10 of 10,000 times, 10 unknowns",
        run,
        2,
        check=f"certified {run.summary['place']['efficiency']:.1%} efficient",
    )
    run = fsm(
        "place", CONFIGS / "leak_detection.yaml", "place.count=30", "place.exclude=null", "place.min_spacing=null"
    )
    require(len(run.summary["place"]["sensors"]) == 30, "there are not 30 stations")
    yield within("`place` 30 of 2,304 stations", run, 10)
