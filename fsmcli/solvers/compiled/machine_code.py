"""The kernel's machine code: compiled once in a process of its own, cached on disk, and loaded in milliseconds."""

import ctypes
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import llvmlite
from llvmlite import binding

from fsmcli.activity import Activity
from fsmcli.model.llvm import new_engine, this_processor
from fsmcli.solvers.code_files import CodeFile, digest_of

_PACKAGE = Path(__file__).parent
_COMPILING_SECONDS = 15


class Kernel:
    """The entry points of `kernel/build.py`. They take the addresses of structures, and return a `Status`."""

    def __init__(self, object_code: bytes) -> None:
        self._engine = engine = new_engine()
        engine.add_object_file(binding.ObjectFileRef.from_data(object_code))
        engine.finalize_object()
        status = ctypes.c_int64
        address = ctypes.c_void_p
        self.integrate = ctypes.CFUNCTYPE(status, address)(engine.get_function_address("fsm_integrate"))
        self.predict_all = ctypes.CFUNCTYPE(status, address, address)(engine.get_function_address("fsm_predict_all"))


@cache
def load_kernel() -> Kernel:
    sources = [*_PACKAGE.glob("kernel/*.py"), _PACKAGE / "layout.py", _PACKAGE / "intervals.py"]
    digest = digest_of(sources)
    variant = (binding.get_process_triple(), this_processor(), llvmlite.__version__)
    files = [CodeFile(folder, "integrator", variant, digest) for folder in _cache_folders()]
    for file in files:
        if object_code := file.read():
            return Kernel(object_code)
    object_code = _compile()
    any(file.write(object_code) for file in files)
    return Kernel(object_code)


def _cache_folders() -> Iterator[Path]:
    """The same choices as numba's, in its order."""
    if folder := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(folder) / "fsmcli"
        return
    yield _PACKAGE / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "fsmcli"


def _compile() -> bytes:
    """Another process does it, so that neither numba's memory nor the user's settings of numba come into play."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment["NUMBA_OPT"] = "0"
    environment["PYTHONPATH"] = os.pathsep.join([str(_PACKAGE.parents[2]), *filter(None, sys.path)])
    activity = Activity("Compiling the integrator, once for this installation", expected_seconds=_COMPILING_SECONDS)
    with activity, tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernel.o"
        command = [sys.executable, "-m", f"{__package__}.kernel.build", str(path)]
        process = subprocess.run(command, env=environment, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True)
        if process.returncode:
            raise RuntimeError(f"The integrator could not be compiled:\n{process.stderr.decode(errors='replace')}")
        return path.read_bytes()
