"""One side of the guard: run cases through the commands of one source tree, and save all that they gave."""

import argparse
import hashlib
import io
import json
import pickle
import pkgutil
import shlex
import shutil
import sys
import tempfile
from collections import Counter
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import wraps
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np

import fsmcli
from fsmcli import machine
from fsmcli.cli import main as fsm
from tools.guard.cases import CASES
from tools.guard.inputs import write_inputs

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
# A trajectory is known by these methods, wherever its class lives and whatever its name.
RUNS = ("states", "tangents", "adjoint")
# The free memory is printed, and limits some ranks, so both sides must see the same.
FREE_BYTES = 8 * 10**9
# These attributes are addresses in the file.
IGNORED_ATTRIBUTES = {"DIMENSION_LIST", "REFERENCE_LIST"}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("tree", type=Path)
    parser.add_argument("outcomes", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--figures", action="store_true")
    arguments = parser.parse_args()
    if not arguments.names:
        return
    if not Path(fsmcli.__file__).is_relative_to(arguments.tree):
        raise SystemExit(f"fsmcli was imported from {fsmcli.__file__}, and not from {arguments.tree}.")
    machine.available_memory = lambda: FREE_BYTES
    work = count_runs()
    for name in arguments.names:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            shutil.copytree(CONFIGS, ".", dirs_exist_ok=True)
            write_inputs()
            outcome = [run(command, work, arguments.figures) for command in CASES[name]]
        file = arguments.outcomes / f"{name}.pickle"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(pickle.dumps(outcome))


def count_runs():
    """A counter of the runs of every kind of trajectory, and of the columns that they carry."""
    work = Counter()
    kinds = set()
    for found in pkgutil.walk_packages(fsmcli.__path__, "fsmcli."):
        if not found.name.endswith("__main__"):
            members = vars(import_module(found.name)).values()
            kinds |= {kind for kind in members if isinstance(kind, type) and set(RUNS) <= set(vars(kind))}
    if not kinds:
        raise SystemExit(f"No class has the methods {RUNS}, so the runs cannot be counted.")
    for kind in kinds:
        for name in RUNS:
            setattr(kind, name, counted(getattr(kind, name), work))
    return work


def counted(method, work):
    @wraps(method)
    def count(self, *arguments, **options):
        work[f"{method.__name__} runs"] += 1
        if arguments:
            work[f"{method.__name__} columns"] += arguments[0].shape[1]
        return method(self, *arguments, **options)

    return count


def run(command, work, figures):
    """All that one command gives. With one job it all happens in this process, where it is counted."""
    words = shlex.split(command)
    if "-o" not in words:
        words += ["-o", "result.h5"]
    output = Path(words[words.index("-o") + 1])
    if words[0] != "merge":
        words += ["--jobs", "1"]
    if words[0] != "check":
        words.append("--no-plots")
    output.unlink(missing_ok=True)
    work.clear()
    code, printed = call([*words, "--json", "--quiet"])
    outcome = {"exit code": code, "json": json.loads(printed), "work": dict(sorted(work.items()))}
    if output.exists():
        outcome["file"] = contents(output)
        outcome["shown"] = call(["show", str(output)])[1].splitlines()
        if figures:
            outcome["figures"] = drawn(output)
    return outcome


def call(words):
    sys.argv = ["fsm", *words]  # A result records its command line.
    printed = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True)
    with redirect_stdout(printed), redirect_stderr(io.TextIOWrapper(io.BytesIO(), encoding="utf-8")):
        code = fsm(words)
    return code, printed.buffer.getvalue().decode()


def contents(path):
    """Every array and attribute of an HDF5 file, by its path."""
    found = {}

    def visit(name, node):
        for key, value in node.attrs.items():
            if key not in IGNORED_ATTRIBUTES:
                found[f"{name}@{key}"] = np.asarray(value)
        if isinstance(node, h5py.Dataset):
            found[name] = np.asarray(node[()])
            found[f"{name} dimensions"] = [[scale.name for scale in axis.values()] for axis in node.dims]

    with h5py.File(path) as file:
        visit("", file)
        file.visititems(visit)
    return found


def drawn(output):
    call(["plot", str(output), "--quiet"])
    return {str(file): hashlib.sha256(file.read_bytes()).hexdigest() for file in sorted(Path().rglob("*.png"))}


main()
