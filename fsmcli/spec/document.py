"""A validated spec, with the files that it names and the place where each key was written."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from fsmcli.errors import InputError, Problem, bad_input
from fsmcli.spec import limits
from fsmcli.spec.files import disk_path, map_paths, read_file
from fsmcli.spec.keys import Key, as_yaml_data, assign, dotted, split
from fsmcli.spec.modules import with_modules
from fsmcli.spec.schema.root import Spec
from fsmcli.spec.validation import validate
from fsmcli.spec.yaml_text import write_yaml


@dataclass(frozen=True, slots=True)
class Location:
    """Where a key was written. A key that came from the command line has no line."""

    file: str
    line: int | None = None


@dataclass(frozen=True)
class Origin:
    """Where a spec and each of its keys came from, so that a message can point there."""

    file: str
    """The name of the spec in messages."""
    folder: Path | None
    """The folder from which its paths start. It is None for a spec restored from a result, which holds its files."""
    locations: Mapping[str, Location] = field(default_factory=dict)
    """The location of each dotted key."""

    def location_of(self, key: str) -> Location:
        """The location of `key`, or else of its nearest parent that was written, or else of the whole spec."""
        while key and key not in self.locations:
            key = key.rpartition(".")[0]
        return self.locations.get(key, Location(self.file))

    def with_key_set(self, key: str, location: Location) -> "Origin":
        """The origin after the whole value at `key` was set from `location`. Parents that are new are located there."""
        kept = {name: old for name, old in self.locations.items() if not name.startswith(f"{key}.")}
        parts = key.split(".")
        parents = {".".join(parts[:count]): location for count in range(1, len(parts))}
        return replace(self, locations=parents | kept | {key: location})

    def locate(self, problem: Problem) -> Problem:
        """The problem with the file and line of its key, unless it already names a file."""
        if problem.file:
            return problem
        location = self.location_of(problem.key)
        return replace(problem, file=location.file, line=location.line)


@dataclass(frozen=True)
class Document:
    """Everything that defines an experiment: the validated spec, and the content of every file that it names.

    A document needs no disk, so it can be sent to a worker, or stored in a result and run again.
    """

    spec: Spec
    resolved: dict[str, Any]
    """The spec as plain YAML data, after `extends` and `--set`."""
    files: Mapping[str, bytes] = field(repr=False)
    """The content of every file named, by its path in `spec` and `resolved`."""
    origin: Origin = field(repr=False)

    @cached_property
    def text(self) -> str:
        """The resolved spec as YAML text, which is what a result stores."""
        return write_yaml(self.resolved)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the spec and its files. The order of keys counts, as it orders states and controls."""
        digests = {path: hashlib.sha256(content).hexdigest() for path, content in sorted(self.files.items())}
        description = json.dumps([self.resolved, digests])
        return hashlib.sha256(description.encode()).hexdigest()

    def locate(self, error: InputError) -> InputError:
        """The error, with a file and line for each problem that has only a key.

        A problem in one of `files` gets that file's path from the working directory, which is how the spec is named.
        """
        spec_folder = ""
        if self.origin.folder:
            spec_folder = os.path.dirname(self.origin.file)
        located = []
        for problem in error.problems:
            if problem.file in self.files:
                problem = replace(problem, file=os.path.join(spec_folder, problem.file))
            located.append(self.origin.locate(problem))
        return InputError(*located)

    def override(self, changes: Mapping[str, Any]) -> "Document":
        """A document with the whole value at each dotted key replaced, or removed by None."""
        data = self.resolved
        origin = self.origin
        try:
            for name, value in changes.items():
                key = split(name)
                origin = origin.with_key_set(dotted(key), self._location_of_change(name))
                data = assign(data, key, as_yaml_data(value, key))
        except InputError as error:
            raise InputError(*map(origin.locate, error.problems)) from None
        return assemble(data, origin, self.files)

    def _location_of_change(self, name: str) -> Location:
        """Where a wrong override of the key `name` is blamed: on the line of the study that varies it, if any."""
        study = self.spec.study
        if study and name in study.vary:
            return self.origin.location_of(f"study.vary.{name}")
        return self.origin.location_of("")


def assemble(
    data: dict[str, Any], origin: Origin, stored: Mapping[str, bytes], earlier_problems: Sequence[Problem] = ()
) -> Document:
    """Validate `data` and read the files that are not yet `stored`, or raise every problem at once."""
    spec, problems = validate(data)
    files: dict[str, bytes] = {}

    def collect_file(path: str, key: Key) -> str:
        if path not in files:
            try:
                files.update(_file_with_modules(path, dotted(key), stored, origin.folder))
            except InputError as error:
                problems.extend(error.problems)
        return path

    map_paths(data, (), collect_file)
    if spec is None or problems or earlier_problems:
        distinct = dict.fromkeys(map(origin.locate, [*earlier_problems, *problems]))
        raise InputError(*sorted(distinct, key=lambda problem: (problem.file, problem.line or 0)))
    return Document(spec, data, files, origin)


def _file_with_modules(path: str, key: str, stored: Mapping[str, bytes], folder: Path | None) -> dict[str, bytes]:
    """The content of the file that `key` names, and of the modules that it imports. A stored copy comes first."""
    if path in stored:
        return with_modules(path, stored[path], stored, None)
    if folder is None:
        raise bad_input(key, f"the result holds no copy of '{path}'", f"Name the file with --set {key}=PATH.")
    content = read_file(disk_path(folder, path), limits.FILE_BYTES, key)
    return with_modules(path, content, stored, folder)
