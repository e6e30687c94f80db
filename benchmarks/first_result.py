"""From a spec to its first predictions and their Jacobian, as a whole process, against AMICI.

AMICI generates and compiles C++ for each model, here in an empty folder. Our kernel, which knows no model, is cached.
"""

import os
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.collocation import references
from benchmarks.common import against, process, require
from benchmarks.kinetic_problems import NAMES, problems

# This only shows that both solved the same problem: `kinetics` measures their errors.
AGREEMENT = 0.1


def rows():
    for problem in problems(NAMES):
        (reference,) = references(problem, problem.nominal[None])
        with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, FSM_BENCHMARK_CACHE=folder):
            files = [Path(folder) / name for name in ("ours.npy", "theirs.npy")]
            ours = process("-m", "benchmarks.with_fsm", problem.path, files[0], repeats=3)
            theirs = process("-m", "benchmarks.with_amici", problem.name, files[1])
            errors = [reference.error(np.load(file)) for file in files]
        require(max(errors) < AGREEMENT, f"{problem.name}: errors {errors}")
        check = "errors {:.0e} and {:.0e}".format(*errors)
        yield against(problem.name, ours.seconds, theirs.seconds, "AMICI", 10, check)
