"""The result of a command: its arrays, its summary and where it came from."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fsmcli.errors import suggest
from fsmcli.results import hdf5
from fsmcli.results.atomic import replacing
from fsmcli.results.checksum import seal
from fsmcli.results.identity import FORMAT_VERSION, PROGRAM, bad_file, check_replaceable, damaged, open_file
from fsmcli.results.provenance import Provenance, pack_files, unpack_files
from fsmcli.results.sink import create_hdf5
from fsmcli.results.tree import Attributes, Group

__all__ = ["Provenance", "Result", "open_result"]

_INPUTS = "inputs"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a run computed. `result["invert/estimate"]` is an array, under its path in the file."""

    groups: dict[str, Group]
    summary: dict[str, Any]
    """Each stage's object in `--json`: plain types, with None for NaN and infinity."""
    warnings: tuple[str, ...]
    failure: str | None
    """Why the run did not succeed. What was computed until then is kept."""
    provenance: Provenance

    def __post_init__(self) -> None:
        object.__setattr__(self, "summary", _plain(self.summary))

    def __getitem__(self, path: str) -> NDArray[Any]:
        arrays = self._arrays()
        if (key := path.lstrip("/")) not in arrays:
            raise KeyError(f"this result has no array '{path}'. {suggest(key, arrays)}".strip())
        return np.asarray(arrays[key])

    def __contains__(self, path: str) -> bool:
        """Whether there is a group or an array at `path`."""
        return path.lstrip("/") in {*self.groups, *self._arrays()}

    def __repr__(self) -> str:
        status = f"failed: {self.failure}" if self.failure else "complete"
        lines = [f"<Result '{self.provenance.name}', {status}>"]
        for title, group in self.groups.items():
            arrays = (f"{name}({', '.join(array.dims)})" for name, array in group.arrays.items())
            lines.append(f"  {title}/ {', '.join(arrays)}")
        return "\n".join([*lines, *(f"  warning: {warning}" for warning in self.warnings)])

    def save(self, path: str | PathLike[str]) -> None:
        """Write an HDF5 file in one step. It replaces an earlier result, and no other kind of file."""
        with replacing(Path(path)) as draft:
            with create_hdf5(draft) as file:
                hdf5.write_attributes(file, self._attributes())
                for name, group in self.groups.items():
                    hdf5.write_group(file.create_group(name, track_order=True), group)
                if files := self.provenance.files:
                    hdf5.write_group(file.create_group(_INPUTS), pack_files(files), numbered=False)
            seal(draft)
            check_replaceable(Path(path))

    def _arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for title, group in self.groups.items():
            members = {name: array.values for name, array in group.arrays.items()}
            arrays |= {f"{title}/{name}": values for name, values in (group.coords | members).items()}
        return arrays

    def _attributes(self) -> Attributes:
        source = self.provenance
        plotted = [name for name, group in self.groups.items() if "signal" in group.attrs]
        return {
            "program": PROGRAM,
            "format_version": FORMAT_VERSION,
            "name": source.name,
            "spec": source.spec,
            "seed": source.seed,
            "command": source.command,
            "fingerprint": source.fingerprint,
            "versions": json.dumps(dict(source.versions)),
            "summary": json.dumps(self.summary, allow_nan=False),
            "warnings": json.dumps(self.warnings),
            "status": "failed" if self.failure else "complete",
            **({"failure": self.failure} if self.failure else {}),
            **({"default": plotted[-1]} if plotted else {}),
        }


def open_result(path: str | PathLike[str]) -> Result:
    """Read a result file. Arrays above 64 MB stay on disk until they are asked for."""
    path = Path(path)
    file = open_file(path)
    try:
        attrs: dict[str, Any] = hdf5.read_attributes(file)
        if (version := attrs["format_version"]) > FORMAT_VERSION:
            cause = f"the result has the newer format {version}, and this fsm reads up to {FORMAT_VERSION}"
            raise bad_file(path, cause, "Upgrade fsm to read it.")
        groups = {name: hdf5.read_group(node) for name, node in file.items()}
        source = Provenance(
            files=unpack_files(groups.pop(_INPUTS)) if _INPUTS in groups else {},
            versions=json.loads(attrs["versions"]),
            **{key: attrs[key] for key in ("name", "spec", "seed", "command", "fingerprint")},
        )
        warnings = tuple(json.loads(attrs["warnings"]))
        return Result(groups, json.loads(attrs["summary"]), warnings, attrs.get("failure"), source)
    except (AttributeError, LookupError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(path) from error


def _plain(value: Any) -> Any:
    """`value` in the types of strict JSON."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
