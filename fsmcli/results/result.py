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
from fsmcli.results.checksum import append_checksum
from fsmcli.results.identity import FORMAT_VERSION, PROGRAM, bad_file, check_replaceable, damaged, open_file
from fsmcli.results.provenance import Provenance, pack_files, unpack_files
from fsmcli.results.sink import create_hdf5
from fsmcli.results.tree import Attributes, Group

__all__ = ["Provenance", "Result", "open_result"]

# This HDF5 group holds the files that the spec refers to.
_INPUTS_GROUP = "inputs"
# The keys of a summary, and the last parts of a study's varied keys, that hold times.
_TIME_KEYS = ("time", "times", "window")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The arrays, summary and warnings of a run.

    Index a result with the path that an array has in the HDF5 file, as in `result["invert/estimate"]`.
    """

    groups: dict[str, Group]
    """The arrays with their dimensions and attributes, by the name of their HDF5 group."""
    summary: dict[str, Any]
    """The object that `--json` prints for each stage. It has plain types only, with None for NaN and infinity.

    The time of a steady state is the text "inf".
    """
    warnings: tuple[str, ...]
    failure: str | None
    """The reason why the run did not succeed, or None. Whatever was computed before a failure is kept."""
    provenance: Provenance

    def __post_init__(self) -> None:
        object.__setattr__(self, "summary", _to_json_types(self.summary))

    def __getitem__(self, path: str) -> NDArray[Any]:
        arrays = self._arrays_by_path()
        key = path.lstrip("/")
        if key not in arrays:
            raise KeyError(f"this result has no array '{path}'. {suggest(key, arrays)}".strip())
        return np.asarray(arrays[key])

    def __contains__(self, path: str) -> bool:
        """Whether there is a group or an array at `path`."""
        return path.lstrip("/") in {*self.groups, *self._arrays_by_path()}

    def __repr__(self) -> str:
        status = "complete"
        if self.failure:
            status = f"failed: {self.failure}"
        lines = [f"<Result '{self.provenance.name}', {status}>"]
        for group_name, group in self.groups.items():
            arrays = (f"{name}({', '.join(array.dims)})" for name, array in group.arrays.items())
            lines.append(f"  {group_name}/ {', '.join(arrays)}")
        lines.extend(f"  warning: {warning}" for warning in self.warnings)
        return "\n".join(lines)

    def save(self, path: str | PathLike[str]) -> None:
        """Write an HDF5 file atomically. It replaces an earlier result, and no other kind of file."""
        with replacing(Path(path)) as draft:
            with create_hdf5(draft) as file:
                hdf5.write_attributes(file, self._attributes())
                for name, group in self.groups.items():
                    hdf5.write_group(file.create_group(name, track_order=True), group)
                files = self.provenance.files
                if files:
                    hdf5.write_group(file.create_group(_INPUTS_GROUP), pack_files(files), numbered=False)
            append_checksum(draft)
            check_replaceable(Path(path))

    def _arrays_by_path(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for group_name, group in self.groups.items():
            for name, values in group.coords.items():
                arrays[f"{group_name}/{name}"] = values
            for name, variable in group.arrays.items():
                arrays[f"{group_name}/{name}"] = variable.values
        return arrays

    def _attributes(self) -> Attributes:
        """Return the attributes of the root of the HDF5 file."""
        provenance = self.provenance
        attributes: Attributes = {
            "program": PROGRAM,
            "format_version": FORMAT_VERSION,
            "name": provenance.name,
            "spec": provenance.spec,
            "seed": provenance.seed,
            "command": provenance.command,
            "fingerprint": provenance.fingerprint,
            "versions": json.dumps(dict(provenance.versions)),
            "summary": json.dumps(self.summary, allow_nan=False),
            "warnings": json.dumps(self.warnings),
        }
        if self.failure:
            attributes["status"] = "failed"
            attributes["failure"] = self.failure
        else:
            attributes["status"] = "complete"
        plottable = [name for name, group in self.groups.items() if "signal" in group.attrs]
        if plottable:
            # By the NeXus convention, a viewer such as h5web first plots the group that `default` names.
            attributes["default"] = plottable[-1]
        return attributes


def open_result(path: str | PathLike[str]) -> Result:
    """Read a result file. Arrays above 64 MB stay on disk until they are asked for."""
    path = Path(path)
    file = open_file(path)
    try:
        attrs: dict[str, Any] = hdf5.read_attributes(file)
        version = attrs["format_version"]
        if version > FORMAT_VERSION:
            cause = f"the result has the newer format {version}, and this fsm reads up to {FORMAT_VERSION}"
            raise bad_file(path, cause, "Upgrade fsm to read it.")
        groups = hdf5.read_groups(file)
        files = {}
        if _INPUTS_GROUP in groups:
            files = unpack_files(groups.pop(_INPUTS_GROUP))
        provenance = Provenance(
            name=attrs["name"],
            spec=attrs["spec"],
            files=files,
            seed=attrs["seed"],
            command=attrs["command"],
            fingerprint=attrs["fingerprint"],
            versions=json.loads(attrs["versions"]),
        )
        return Result(
            groups=groups,
            summary=json.loads(attrs["summary"]),
            warnings=tuple(json.loads(attrs["warnings"])),
            failure=attrs.get("failure"),
            provenance=provenance,
        )
    except (AttributeError, LookupError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(path) from error


def _to_json_types(value: Any, key: str = "") -> Any:
    """Convert the value at `key` to the types of strict JSON. An infinite time becomes "inf", and the rest None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _to_json_types(item, str(name)) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_types(item, key) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        is_steady = value == math.inf and key.rpartition(".")[2] in _TIME_KEYS
        return "inf" if is_steady else None
    return value
