"""The inputs of a result, which are enough to repeat the run from the result file alone."""

import platform
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata

import numpy as np

from fsmcli.results.tree import Group
from fsmcli.version import __version__

_NUMERICAL_LIBRARIES = ("casadi", "h5py", "numba", "numpy", "scipy")


@cache
def _installed_versions() -> Mapping[str, str]:
    libraries = {name: _version_of(name) for name in _NUMERICAL_LIBRARIES}
    return {"fsm": __version__, "python": platform.python_version(), **libraries}


def _version_of(library: str) -> str:
    """`metadata.version` parses the library's whole licence, which would take a twentieth of a short command."""
    line = re.search(r"^Version: (.*)$", metadata.distribution(library).read_text("METADATA") or "", re.MULTILINE)
    return line[1] if line else metadata.version(library)


@dataclass(frozen=True)
class Provenance:
    """The input of a run, and the software that ran it."""

    name: str
    """The name of the spec."""
    spec: str
    """The resolved spec, as YAML."""
    files: Mapping[str, bytes] = field(repr=False)
    """The contents of every file that the spec refers to, by its path."""
    seed: int
    command: str
    """The command line of the run."""
    fingerprint: str
    """A hash of the spec and its files. It shows whether two shards belong to the same job."""
    versions: Mapping[str, str] = field(default_factory=_installed_versions)
    """The versions of fsm, Python and the numerical libraries."""


def pack_files(files: Mapping[str, bytes]) -> Group:
    """Store files end to end in one array of bytes.

    The paths are stored as values, so a path does not have to be a legal HDF5 name.
    """
    sizes = np.array([len(content) for content in files.values()])
    joined = np.frombuffer(b"".join(files.values()), np.uint8)
    group = Group(coords={"file": np.array(list(files), dtype=str)})
    group.add("size", "file", sizes, "bytes in each file")
    group.add("content", "byte", joined, "the files, end to end")
    return group


def unpack_files(group: Group) -> dict[str, bytes]:
    """Recover the files that `pack_files` stored, by their paths."""
    ends = np.cumsum(group.arrays["size"].values)
    joined = np.asarray(group.arrays["content"].values)
    contents = np.split(joined, ends[:-1])
    return {str(path): content.tobytes() for path, content in zip(group.coords["file"], contents, strict=True)}
