"""What a result was computed from: enough to repeat it from its file alone."""

import platform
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
    libraries = {name: metadata.version(name) for name in _NUMERICAL_LIBRARIES}
    return {"fsm": __version__, "python": platform.python_version(), **libraries}


@dataclass(frozen=True)
class Provenance:
    """The input of a run, and the software that ran it."""

    name: str
    spec: str
    """The resolved spec, as YAML."""
    files: Mapping[str, bytes] = field(repr=False)
    """Every file that the spec refers to."""
    seed: int
    command: str
    fingerprint: str
    versions: Mapping[str, str] = field(default_factory=_installed_versions)


def pack_files(files: Mapping[str, bytes]) -> Group:
    """Files as arrays, end to end. Their paths are values, so none has to be a legal HDF5 name."""
    group = Group(coords={"file": np.array(list(files), dtype=str)})
    group.add("size", "file", np.array([len(content) for content in files.values()]), "bytes in each file")
    group.add("content", "byte", np.frombuffer(b"".join(files.values()), np.uint8), "the files, end to end")
    return group


def unpack_files(group: Group) -> dict[str, bytes]:
    ends = np.cumsum(group.arrays["size"].values)
    contents = np.split(np.asarray(group.arrays["content"].values), ends[:-1])
    return {str(name): part.tobytes() for name, part in zip(group.coords["file"], contents, strict=True)}
