"""The YAML file of a PEtab problem, which names its other files."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fsmcli.data.source import quote
from fsmcli.errors import InputError, suggest
from fsmcli.importing.place import Place
from fsmcli.spec.keys import Key, dotted
from fsmcli.spec.limits import SPEC_BYTES
from fsmcli.spec.yaml_text import decode, read_yaml

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://|[\\/]{2}")
"""A path that starts with two slashes names another machine on Windows."""
_KINDS = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")
_REQUIRED_KINDS = _KINDS[:3]
_KEYS = (
    *(f"{kind}_files" for kind in _KINDS),
    *("format_version", "id", "problems", "parameter_file", "sbml_files", "model_files", "extensions"),
    "visualization_files",
)


@dataclass(frozen=True)
class Manifest:
    """The version of a problem, its model, and its tables by their kind, such as "measurement"."""

    version: int
    model: Path
    tables: dict[str, list[Path]]


def read_manifest(path: Path, content: bytes, warnings: list[str]) -> Manifest:
    return _ManifestReader(path, content, warnings).read()


class _ManifestReader:
    """Version 1 lists most files under `problems`, and version 2 at the top. Both places are read."""

    def __init__(self, path: Path, content: bytes, warnings: list[str]) -> None:
        self._path = path
        self._warnings = warnings
        self._not_a_problem = Place(str(path)).error(
            "this is neither SBML nor the YAML file of a PEtab problem, which has the key format_version",
            "Name the model's XML file, or the YAML file that lists the problem's tables.",
        )
        if len(content) > SPEC_BYTES or b"format_version" not in content.replace(b"\0", b""):
            raise self._not_a_problem
        parsed = read_yaml(decode(content, str(path)), str(path))
        if parsed.problems:
            raise InputError(*parsed.problems)
        self._data = parsed.data
        self._lines = parsed.lines
        self._models: dict[Path, Key] = {}
        self._tables: dict[str, list[Path]] = {kind: [] for kind in _KINDS}

    def read(self) -> Manifest:
        if not isinstance(self._data, dict) or "format_version" not in self._data:
            raise self._not_a_problem
        written = str(self._data["format_version"])
        version = written.partition(".")[0]
        if version not in ("1", "2"):
            raise self._place(("format_version",)).error(f"version {quote(written)} is unknown", "fsm reads 1 and 2.")
        self._read_section(self._data, ())
        for position, problem in enumerate(self._list(self._data.get("problems"))):
            self._read_section(problem, ("problems", position))
        for kind in _REQUIRED_KINDS:
            if not self._tables[kind]:
                raise self._place(()).error(f"the problem names no {kind} table", f"Add {kind}_files.")
        if not self._models:
            raise self._place(()).error("the problem names no model", "Add model_files, or in version 1 sbml_files.")
        model, *others = self._models
        if others:
            cause = "a problem with several models cannot be translated, since a spec has one"
            raise self._place(self._models[others[0]]).error(cause, "Join the models, or import a problem for each.")
        return Manifest(int(version), model, self._tables)

    def _place(self, key: Key) -> Place:
        return Place(str(self._path), self._lines.get(key) if key else None, dotted(key))

    def _list(self, value: Any) -> list[Any]:
        if value is None:
            return []
        return value if isinstance(value, list) else [value]

    def _mapping(self, value: Any, key: Key) -> dict[str, Any]:
        if value is None:
            return {}
        if not isinstance(value, dict):
            raise self._place(key).error("this is not a mapping of keys to values", "Compare it with PEtab's schema.")
        return value

    def _read_section(self, value: Any, key: Key) -> None:
        section = self._mapping(value, key)
        for name, entry in section.items():
            own_key = (*key, name)
            kind = name.rpartition("_")[0]
            if name not in _KEYS:
                self._note_unknown(name, own_key)
            elif kind in _KINDS:
                paths = [self._file(item, own_key) for item in self._list(entry)]
                self._tables[kind] = list(dict.fromkeys([*self._tables[kind], *paths]))
            elif name == "sbml_files":
                self._models |= {self._file(item, own_key): own_key for item in self._list(entry)}
            elif name == "model_files":
                self._read_models(entry, own_key)
            elif name == "extensions":
                self._read_extensions(entry, own_key)

    def _note_unknown(self, name: str, key: Key) -> None:
        """Files under a misspelt key would be missing from the problem. Any other key is only a remark."""
        if "file" in name.lower():
            raise self._place(key).error("PEtab has no such key", suggest(name, _KEYS))
        self._warnings.append(self._place(key).warning("PEtab has no such key, so it is not read"))

    def _read_models(self, value: Any, key: Key) -> None:
        for name, entry in self._mapping(value, key).items():
            own_key = (*key, name)
            model = self._mapping(entry, own_key)
            language = str(model.get("language") or "sbml")
            if language.lower() != "sbml":
                cause = f"a model in {quote(language)} cannot be translated"
                raise self._place(own_key).error(cause, "Export it as SBML.")
            self._models[self._file(model.get("location"), own_key)] = own_key

    def _read_extensions(self, value: Any, key: Key) -> None:
        for name, entry in self._mapping(value or None, key).items():
            place = self._place((*key, name))
            if self._mapping(entry, (*key, name)).get("required") is not False:
                raise place.error("this extension of PEtab cannot be translated", "Write the problem without it.")
            self._warnings.append(place.warning("this extension is not required, and is not read"))

    def _file(self, name: Any, key: Key) -> Path:
        if not isinstance(name, str) or not name:
            raise self._place(key).error("this is not the name of a file", "Give a path from the folder of this file.")
        if _URL.match(name):
            cause = f"{quote(name)} is on another machine, and fsm fetches nothing"
            raise self._place(key).error(cause, "Download it, and give its path.")
        return self._path.parent / name
