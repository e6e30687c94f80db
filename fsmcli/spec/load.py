"""From a YAML file, a mapping or a stored result to a validated `Document`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from fsmcli.errors import InputError, Problem, bad_input
from fsmcli.spec import limits
from fsmcli.spec.document import Document, Location, Origin, assemble
from fsmcli.spec.files import disk_path, map_paths, read_file, rebase
from fsmcli.spec.keys import Key, as_yaml_data, assign, dotted, mapping_at, merge, split
from fsmcli.spec.modules import with_modules
from fsmcli.spec.schema.describe import json_schema
from fsmcli.spec.yaml_events import ParsedYaml
from fsmcli.spec.yaml_text import decode, read_yaml

__all__ = ["json_schema", "load", "restore"]

SET_OPTION = "--set"
"""What a message shows in place of a file, for a value that came from the command line."""

UNNAMED = "experiment"
"""The name of a spec that is not a file and has no key `name`."""

_MISSPELLING_SIMILARITY = 0.8
"""The least similarity of a key to its misspelling. It is above the similarity of `rtol` to `atol`."""

_HDF5_SIGNATURE = b"\x89HDF"


@dataclass(frozen=True)
class _Draft:
    """A spec that is read but not yet validated."""

    data: dict[str, Any]
    origin: Origin
    problems: tuple[Problem, ...]


def load(source: Path | str | Mapping[str, Any], settings: Sequence[str] = ()) -> Document:
    """Read and validate a spec. Each setting is `dotted.key=YAML`.

    Paths in settings, and in a mapping, start from the working directory.
    """
    if isinstance(source, Mapping):
        root = Path.cwd()
        default_name = UNNAMED
        draft = _Draft(as_yaml_data(source), Origin("", root), problems=())
        draft = _apply_extends(draft, Path(), root, chain=())
    else:
        path = Path(source)
        root = path.absolute().parent
        default_name = path.stem
        draft = _draft_from_file(path, "", root, chain=())
    for setting in settings:
        key, value = _parse_setting(setting)
        draft = _apply_setting(draft, key, rebase(value, key, Path.cwd(), root))
    data = {"name": None} | draft.data  # The name comes first in the stored spec.
    if data["name"] is None:
        data["name"] = default_name
    return assemble(data, draft.origin, {}, draft.problems)


def restore(text: str, files: Mapping[str, bytes], origin: str, settings: Sequence[str] = ()) -> Document:
    """The document stored in the result file `origin`. Only a setting can name a file on disk."""
    draft = _draft_from_yaml(read_yaml(text, origin), origin, None)
    draft = replace(draft, origin=Origin(origin, None))  # A user cannot open the stored text, so its lines are dropped.
    stored = dict(files)

    def store_file(path: str, key: Key) -> str:
        try:
            content = read_file(disk_path(Path(), path), limits.FILE_BYTES, dotted(key))
            stored.update(with_modules(path, content, {}, Path()))
        except InputError as error:
            raise _setting_error(error.problems) from None
        return path

    for setting in settings:
        key, value = _parse_setting(setting)
        draft = _apply_setting(draft, key, map_paths(value, key, store_file))
    return assemble(draft.data, draft.origin, stored, draft.problems)


def _draft_from_yaml(parsed: ParsedYaml, file: str, root: Path | None) -> _Draft:
    if not isinstance(parsed.data, dict):
        cause = "this is not a mapping of keys to values"
        if parsed.data is None:
            cause = "the spec is empty"
        fix = "A spec has the keys model, unknowns and time; 'fsm init' writes an example."
        raise InputError(Problem(cause, fix, file=file, line=1))
    locations = {dotted(key): Location(file, line) for key, line in parsed.lines.items() if key}
    return _Draft(parsed.data, Origin(file, root, locations), parsed.problems)


def _draft_from_file(path: Path, key: str, root: Path, chain: tuple[str, ...]) -> _Draft:
    """The spec in `path`, merged with those that it extends, and with its paths made to start from `root`.

    A failure to read the file is blamed on `key`. `chain` holds the real paths of the specs that extend this one.
    """
    content = read_file(path, limits.SPEC_BYTES, key)
    if content.startswith(_HDF5_SIGNATURE):
        raise bad_input(key, f"'{path}' is an HDF5 file, not a spec", "Name a YAML file.")
    real_path = os.path.realpath(path)
    if real_path in chain:
        members = (*chain[chain.index(real_path) :], real_path)
        cycle = " → ".join(map(os.path.basename, members))
        raise bad_input(key, f"the specs extend each other in a cycle: {cycle}", "Remove one 'extends'.")
    if len(chain) >= limits.EXTENDS_DEPTH:
        raise bad_input(key, f"more than {limits.EXTENDS_DEPTH} specs extend one another", "Merge some.")
    file = str(path)
    parsed = read_yaml(decode(content, file), file)
    draft = _draft_from_yaml(parsed, file, root)
    draft = replace(draft, data=rebase(draft.data, (), path.absolute().parent, root))
    return _apply_extends(draft, path.parent, root, (*chain, real_path))


def _apply_extends(draft: _Draft, folder: Path, root: Path, chain: tuple[str, ...]) -> _Draft:
    """`draft` merged into the spec that it extends, whose path starts from `folder`. The name is not inherited."""
    changes = dict(draft.data)
    base_path = changes.pop("extends", None)
    if base_path is None:
        return replace(draft, data=changes)
    origin = draft.origin
    try:
        if not isinstance(base_path, str):
            raise bad_input("extends", "this is not a path", "Name one YAML file.")
        base = _draft_from_file(disk_path(folder, base_path), "extends", root, chain)
    except InputError as error:
        raise InputError(*map(origin.locate, error.problems)) from None
    inherited = {name: value for name, value in base.data.items() if name != "name"}
    origin = replace(origin, locations={**base.origin.locations, **origin.locations})
    return _Draft(merge(inherited, changes), origin, base.problems + draft.problems)


def _parse_setting(setting: str) -> tuple[Key, Any]:
    """The key and the value of `dotted.key=YAML`."""
    name, _, text = setting.partition("=")
    try:
        if not text.strip():
            raise bad_input(name, "there is no value", "Write dotted.key=VALUE; null removes the key.")
        key = split(name)
        if key[0] == "extends":
            raise bad_input(name, "this key works only in a file", "Write a spec that extends the other.")
        parsed = read_yaml(text, SET_OPTION)
        if parsed.problems:
            raise InputError(*parsed.problems)
    except InputError as error:
        raise _setting_error([replace(problem, key=name) for problem in error.problems]) from None
    return key, parsed.data


def _apply_setting(draft: _Draft, key: Key, value: Any) -> _Draft:
    try:
        if value is None:
            _check_removal(draft.data, key)
        data = assign(draft.data, key, value)
    except InputError as error:
        raise _setting_error(error.problems) from None
    origin = draft.origin.with_key_set(dotted(key), Location(SET_OPTION))
    return _Draft(data, origin, draft.problems)


def _check_removal(data: dict[str, Any], key: Key) -> None:
    """Refuse to remove an absent key that looks like a misspelling of a present one. Other absent keys are harmless."""
    for depth, part in enumerate(map(str, key)):
        present = mapping_at(data, *key[:depth])
        if part in present:
            continue
        similar = get_close_matches(part, present, n=1, cutoff=_MISSPELLING_SIMILARITY)
        if similar:
            raise bad_input(dotted(key), f"there is no '{part}' to remove", f"Did you mean '{similar[0]}'?")


def _setting_error(problems: Sequence[Problem]) -> InputError:
    """An error that blames the problems on the command line, and not on a file."""
    return InputError(*(replace(problem, file=SET_OPTION, line=None) for problem in problems))
