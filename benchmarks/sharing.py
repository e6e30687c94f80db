"""Several runs on one node, and one run alone, with the default threads and with `--jobs 1`."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.common import CONFIGS, Row, fastest, process, require, seconds
from fsmcli import machine

# The first has many small factorisations, and the second has a few large ones.
SPECS = ("leak_detection", "advection_diffusion")
RUNS_PER_CORE = 2
TARGET = 1.5


def invert(name, *options):
    with tempfile.TemporaryDirectory() as folder:
        words = ["invert", CONFIGS / f"{name}.yaml", "--json", "--quiet", "--no-plots", "-o", Path(folder) / "r.h5"]
        return process("-m", "fsmcli", *words, *options).summary["invert"]["relative_error"]["u"]


def at_once(count, name, *options):
    """The least time until `count` inversions, started together, have all ended, and their errors."""
    with ThreadPoolExecutor(count) as pool:
        return fastest(lambda: list(pool.map(lambda _: invert(name, *options), range(count))), repeats=2)


def rows():
    for name in SPECS:
        invert(name)  # This fills the kernel's cache.
        for count, target in ((RUNS_PER_CORE * machine.cores(), TARGET), (1, 1)):
            default, errors = at_once(count, name)
            serial, serial_errors = at_once(count, name, "--jobs", 1)
            require(np.allclose(errors, serial_errors, rtol=1e-3), f"the errors are {errors} and {serial_errors}")
            measured = f"{default / serial:.2f}× `-j 1`: {seconds(default)} against {seconds(serial)}"
            work = f"`invert` {name}, {count} at once"
            yield Row(work, measured, f"≤ {target}×", default <= target * serial, f"error {errors[0]:.3f}")
