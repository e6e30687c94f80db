"""Timing, and the rows of the table."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"
_SAMPLING = 0.05


@dataclass(frozen=True)
class Row:
    work: str
    measured: str
    target: str = ""
    met: bool | None = None
    check: str = ""
    """How the answer was verified."""


def fastest(work, repeats=3):
    """The least wall time of `work`, and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 0.1 else f"{value:.3g} s"


def against(work, ours, theirs, peer, target, check):
    measured = f"{theirs / ours:.1f}× {peer}: {seconds(ours)} against {seconds(theirs)}"
    return Row(work, measured, f"≥ {target}×", theirs / ours >= target, check)


def require(condition, what):
    if not condition:
        raise SystemExit(f"benchmark answers disagree: {what}")


def model_of(source, *settings):
    return Setup(load(source, settings)).model


@dataclass(frozen=True)
class Process:
    seconds: float
    megabytes: float
    """The peak resident memory of the process and its workers together, sampled."""
    output: str

    @property
    def summary(self):
        return json.loads(self.output)


def process(*words, repeats=1):
    """The fastest of some runs of Python with these arguments."""
    return min((_once([sys.executable, *map(str, words)]) for _ in range(repeats)), key=lambda run: run.seconds)


def fsm(command, spec, *settings, plots=False, repeats=1):
    """A whole command, from the start of Python to the saved result."""
    options = [word for setting in settings for word in ("--set", setting)] + ["--no-plots"] * (not plots)
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "result.h5"
        return process("-m", "fsmcli", command, spec, "--json", "--quiet", "-o", output, *options, repeats=repeats)


def _once(words):
    start, peak, done = time.perf_counter(), [0], threading.Event()
    child = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, cwd=ROOT, text=True)

    def watch():
        with suppress(psutil.Error):
            own = psutil.Process(child.pid)
            while not done.wait(_SAMPLING):
                with suppress(psutil.Error):
                    peak.append(sum(each.memory_info().rss for each in [own, *own.children(recursive=True)]))

    threading.Thread(target=watch, daemon=True).start()
    output, errors = child.communicate()
    elapsed = time.perf_counter() - start
    done.set()
    require(child.returncode == 0, errors)
    return Process(elapsed, max(peak) / 1e6, output)
