"""Small jobs, and ways to compare and to watch them."""

import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
from models import CONFIGS

from fsmcli import Experiment

DECAY = CONFIGS / "decay.yaml"
STUDY = ["study={vary: {observe.x.noise.relative: [0.01, 0.05]}, repeats: 7}", "invert={}"]
LONG_STUDY = [*STUDY, "study.repeats=100"]


def assert_same(first, second):
    """Require two results to agree to the last bit."""
    assert (first.summary, first.warnings, first.failure) == (second.summary, second.warnings, second.failure)
    assert list(first.groups) == list(second.groups)
    for title, group in first.groups.items():
        other = second.groups[title]
        assert group.attrs == other.attrs and group.arrays.keys() == other.arrays.keys()
        for name in (*group.arrays, *group.coords):
            np.testing.assert_array_equal(first[f"{title}/{name}"], second[f"{title}/{name}"], err_msg=name)


def study_in_one_process(settings):
    return Experiment(DECAY, settings, jobs=1).study()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return outcome


@contextmanager
def started(*arguments, **options):
    """Start a Python process, and kill it when the block ends."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()
