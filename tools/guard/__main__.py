"""Run a commit and the working tree side by side: `python -m tools.guard [COMMIT] [--only PATTERN…]`.

Both must give the same arrays to the last bit, the same summaries, warnings, terminal output and exit codes, and
the same numbers of state, tangent and adjoint runs. What the commit gave is kept in `.guard_cache`.
"""

import argparse
import hashlib
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from fnmatch import fnmatch
from pathlib import Path

from tools.guard.cases import CASES
from tools.guard.compare import differences

GUARD = Path(__file__).resolve().parent
ROOT = GUARD.parents[1]
MOST_DIFFERENCES_SHOWN = 8


def main():
    parser = argparse.ArgumentParser(prog="python -m tools.guard", description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--only", nargs="+", default=["*"], metavar="PATTERN", help="cases, such as 'place/*'")
    parser.add_argument("--figures", action="store_true", help="also compare the figures, byte for byte")
    parser.add_argument("--cache", type=Path, default=ROOT / ".guard_cache", help="where to keep the commit's side")
    arguments = parser.parse_args()

    names = [name for name in CASES if any(fnmatch(name, pattern) for pattern in arguments.only)]
    if not names:
        parser.error(f"no case matches. The cases are: {', '.join(CASES)}")
    released = export(arguments.commit, arguments.cache.resolve())
    kept = released.with_name(f"outcomes-{digest_of_cases()}")
    if arguments.figures:
        kept = kept.with_name(f"{kept.name}-figures")
    missing = [name for name in names if not outcome_file(kept, name).exists()]

    with tempfile.TemporaryDirectory() as scratch:
        fresh = Path(scratch)
        sides = [start(released, kept, missing, arguments.figures), start(ROOT, fresh, names, arguments.figures)]
        if any([side.wait() for side in sides]):  # noqa: C419 - both sides must be waited for
            sys.exit("A side of the guard crashed.")
        changed = [name for name in names if report(name, read(kept, name), read(fresh, name))]
    print(f"{len(names) - len(changed)} of {len(names)} cases are the same as at {arguments.commit}.")
    sys.exit(bool(changed))


def export(commit, cache):
    """The folder that holds the source of `commit`."""
    full_name = git("rev-parse", "--verify", f"{commit}^{{commit}}").decode().strip()
    folder = cache / full_name / "tree"
    if not folder.exists():
        with tarfile.open(fileobj=io.BytesIO(git("archive", full_name, "fsmcli"))) as archive:
            archive.extractall(folder, filter="data")
    return folder


def git(*words):
    return subprocess.run(["git", *words], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout


def digest_of_cases():
    """Changes with the cases, their inputs and the way they are recorded."""
    files = [GUARD / "cases.py", GUARD / "inputs.py", GUARD / "record.py", *sorted((ROOT / "configs").iterdir())]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def start(tree, outcomes, names, figures):
    """Start a process that records these cases with the `fsmcli` of `tree`."""
    command = [sys.executable, "-P", "-m", "tools.guard.record", tree, outcomes, *names]
    if figures:
        command.append("--figures")
    # One thread gives every sum one order. A fixed hash seed does the same for sets.
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONHASHSEED": "0", "COLUMNS": "120"}
    settings["PYTHONPATH"] = os.pathsep.join([str(tree), str(ROOT)])
    return subprocess.Popen(command, env=os.environ | settings)


def outcome_file(folder, name):
    return folder / f"{name}.pickle"


def read(folder, name):
    return pickle.loads(outcome_file(folder, name).read_bytes())


def report(name, before, after):
    """Print how two outcomes differ, and return whether they do."""
    found = list(differences(before, after))
    if found:
        print(f"{name}: {len(found)} differences")
    for line in found[:MOST_DIFFERENCES_SHOWN]:
        print(f"    {line}")
    return bool(found)


main()
