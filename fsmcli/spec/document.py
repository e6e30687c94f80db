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
from fsmcli.spec.files import find, map_paths, read_file
from fsmcli.spec.keys import Key, assign, dotted, plain, split
from fsmcli.spec.modules import with_modules
from fsmcli.spec.schema.root import Spec
from fsmcli.spec.validation import validate
from fsmcli.spec.yaml_text import write_yaml


@dataclass(frozen=True)
class Origin:
    """Where a spec came from."""

    file: str
    """Its name in messages."""
    folder: Path | None
    """Where its paths start. None if it was restored from a result, which holds its files."""
    places: Mapping[str, tuple[str, int | None]] = field(default_factory=dict)
    """The file and line of each dotted key."""

    def place(self, key: str) -> tuple[str, int | None]:
        while key and key not in self.places:
            key = key.rpartition(".")[0]
        return self.places.get(key, (self.file, None))

    def replaced(self, key: str, place: tuple[str, int | None]) -> "Origin":
        """The origin after the whole value at `key` was set from `place`."""
        kept = {name: old for name, old in self.places.items() if not name.startswith(f"{key}.")}
        parts = key.split(".")
        parents = {".".join(parts[:count]): place for count in range(1, len(parts))}
        return replace(self, places=parents | kept | {key: place})

    def locate(self, problem: Problem) -> Problem:
        if problem.file:
            return problem
        file, line = self.place(problem.key)
        return replace(problem, file=file, line=line)


@dataclass(frozen=True)
class Document:
    spec: Spec
    resolved: dict[str, Any]
    """Plain YAML data, after `extends` and `--set`."""
    files: Mapping[str, bytes] = field(repr=False)
    """The content of every file named, by its path in `spec` and `resolved`."""
    origin: Origin = field(repr=False)

    @cached_property
    def text(self) -> str:
        return write_yaml(self.resolved)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the spec and its files. The order of keys counts, as it orders states and controls."""
        digests = {path: hashlib.sha256(content).hexdigest() for path, content in sorted(self.files.items())}
        return hashlib.sha256(json.dumps([self.resolved, digests]).encode()).hexdigest()

    def locate(self, error: InputError) -> InputError:
        """The error, with a file and line for each problem that has only a key.

        One of `files` is named by its path from the working directory, as the spec is.
        """
        folder = os.path.dirname(self.origin.file) if self.origin.folder else ""
        problems = (
            replace(one, file=os.path.join(folder, one.file)) if one.file in self.files else one
            for one in error.problems
        )
        return InputError(*map(self.origin.locate, problems))

    def override(self, changes: Mapping[str, Any]) -> "Document":
        """A document with the whole value at each dotted key replaced, or removed by None."""
        data, origin = self.resolved, self.origin
        try:
            for name, value in changes.items():
                key, varied = split(name), f"study.vary.{name}"
                is_varied = self.spec.study and name in self.spec.study.vary
                origin = origin.replaced(dotted(key), self.origin.place(varied if is_varied else ""))
                data = assign(data, key, plain(value, key))
        except InputError as error:
            raise InputError(*map(origin.locate, error.problems)) from None
        return assemble(data, origin, self.files)


def assemble(
    data: dict[str, Any], origin: Origin, stored: Mapping[str, bytes], earlier: Sequence[Problem] = ()
) -> Document:
    """Validate `data` and read the files that are not yet `stored`, or raise every problem at once."""
    spec, problems = validate(data)
    files: dict[str, bytes] = {}

    def fetch(path: str, key: Key) -> str:
        try:
            if path not in files:
                content = stored[path] if path in stored else _read(path, origin.folder, dotted(key))
                files.update(with_modules(path, content, stored, None if path in stored else origin.folder))
        except InputError as error:
            problems.extend(error.problems)
        return path

    map_paths(data, (), fetch)
    if spec is None or problems or earlier:
        located = dict.fromkeys(map(origin.locate, [*earlier, *problems]))
        raise InputError(*sorted(located, key=lambda problem: (problem.file, problem.line or 0)))
    return Document(spec, data, files, origin)


def _read(path: str, folder: Path | None, key: str) -> bytes:
    if folder is None:
        raise bad_input(key, f"the result holds no copy of '{path}'", f"Name the file with --set {key}=PATH.")
    return read_file(find(folder, path), limits.FILE_BYTES, key)
