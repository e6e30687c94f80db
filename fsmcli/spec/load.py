"""From a YAML file, a mapping or a stored result to a validated `Document`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from fsmcli.errors import InputError, Problem, bad_input
from fsmcli.spec import limits
from fsmcli.spec.document import Document, Origin, assemble
from fsmcli.spec.files import find, map_paths, read_file, rebase
from fsmcli.spec.keys import Key, assign, dotted, mapping_at, merge, plain, split
from fsmcli.spec.modules import with_modules
from fsmcli.spec.schema.describe import json_schema
from fsmcli.spec.yaml_text import Parsed, decode, read_yaml

__all__ = ["json_schema", "load", "restore"]

SET_OPTION = "--set"
UNNAMED = "experiment"
"""The name of a spec that is not a file and gives none."""

_MISSPELLING = 0.8
"""The least similarity of a misspelt key: above that of rtol and atol."""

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
        root, name = Path.cwd(), UNNAMED
        draft = _extended(_Draft(plain(source), Origin("", root), ()), Path(), root, ())
    else:
        path = Path(source)
        root, name = path.absolute().parent, path.stem
        draft = _from_file(path, "", root, ())
    for setting in settings:
        key, value = _read_setting(setting)
        draft = _set(draft, key, rebase(value, key, Path.cwd(), root))
    given = draft.data.get("name")
    data = {"name": name} | draft.data | {"name": name if given is None else given}
    return assemble(data, draft.origin, {}, draft.problems)


def restore(text: str, files: Mapping[str, bytes], origin: str, settings: Sequence[str] = ()) -> Document:
    """The document stored in the result file `origin`. Only a setting can name a file on disk."""
    draft, stored = _draft(read_yaml(text, origin), origin, None), dict(files)
    draft = replace(draft, origin=Origin(origin, None))  # Its lines are none that the user can open.

    def fetch(path: str, key: Key) -> str:
        try:
            content = read_file(find(Path(), path), limits.FILE_BYTES, dotted(key))
            stored.update(with_modules(path, content, {}, Path()))
        except InputError as error:
            raise _blamed(error, SET_OPTION) from None
        return path

    for setting in settings:
        key, value = _read_setting(setting)
        draft = _set(draft, key, map_paths(value, key, fetch))
    return assemble(draft.data, draft.origin, stored, draft.problems)


def _blamed(error: InputError, file: str) -> InputError:
    return InputError(*(replace(problem, file=file, line=None) for problem in error.problems))


def _draft(parsed: Parsed, file: str, root: Path | None) -> _Draft:
    if not isinstance(parsed.data, dict):
        cause = "the spec is empty" if parsed.data is None else "this is not a mapping of keys to values"
        fix = "A spec has the keys model, unknowns and time; 'fsm init' writes an example."
        raise InputError(Problem(cause, fix, "", file, 1))
    places = {dotted(key): (file, line) for key, line in parsed.lines.items() if key}
    return _Draft(parsed.data, Origin(file, root, places), parsed.problems)


def _from_file(path: Path, key: str, root: Path, chain: tuple[str, ...]) -> _Draft:
    """The spec in `path`, named by `key` at the end of `chain`, with its paths starting from `root`."""
    content = read_file(path, limits.SPEC_BYTES, key)
    if content.startswith(_HDF5_SIGNATURE):
        raise bad_input(key, f"'{path}' is an HDF5 file, not a spec", "Name a YAML file.")
    if (identity := os.path.realpath(path)) in chain:
        circle = " → ".join(map(os.path.basename, (*chain[chain.index(identity) :], identity)))
        raise bad_input(key, f"the specs extend each other in a cycle: {circle}", "Remove one 'extends'.")
    if len(chain) >= limits.EXTENDS_DEPTH:
        raise bad_input(key, f"more than {limits.EXTENDS_DEPTH} specs extend one another", "Merge some.")
    draft = _draft(read_yaml(decode(content, str(path)), str(path)), str(path), root)
    draft = replace(draft, data=rebase(draft.data, (), path.absolute().parent, root))
    return _extended(draft, path.parent, root, (*chain, identity))


def _extended(draft: _Draft, folder: Path, root: Path, chain: tuple[str, ...]) -> _Draft:
    """`draft` laid over the spec that it extends."""
    own = dict(draft.data)
    if (parent := own.pop("extends", None)) is None:
        return replace(draft, data=own)
    try:
        if not isinstance(parent, str):
            raise bad_input("extends", "this is not a path", "Name one YAML file.")
        base = _from_file(find(folder, parent), "extends", root, chain)
    except InputError as error:
        raise InputError(*map(draft.origin.locate, error.problems)) from None
    inherited = {name: value for name, value in base.data.items() if name != "name"}
    origin = replace(draft.origin, places={**base.origin.places, **draft.origin.places})
    return _Draft(merge(inherited, own), origin, base.problems + draft.problems)


def _read_setting(setting: str) -> tuple[Key, Any]:
    name, _, text = setting.partition("=")
    try:
        if not text.strip():
            raise bad_input(name, "there is no value", "Write dotted.key=VALUE; null removes the key.")
        if (key := split(name))[0] == "extends":
            raise bad_input(name, "this key works only in a file", "Write a spec that extends the other.")
        parsed = read_yaml(text, SET_OPTION)
        if parsed.problems:
            raise InputError(*parsed.problems)
    except InputError as error:
        raise _blamed(InputError(*(replace(one, key=name) for one in error.problems)), SET_OPTION) from None
    return key, parsed.data


def _set(draft: _Draft, key: Key, value: Any) -> _Draft:
    try:
        if value is None:
            _check_removal(draft.data, key)
        data = assign(draft.data, key, value)
    except InputError as error:
        raise _blamed(error, SET_OPTION) from None
    return _Draft(data, draft.origin.replaced(dotted(key), (SET_OPTION, None)), draft.problems)


def _check_removal(data: dict[str, Any], key: Key) -> None:
    """Removing an absent key is harmless, unless it is a misspelling of one that stays."""
    for depth, part in enumerate(map(str, key)):
        present = mapping_at(data, *key[:depth])
        if part not in present and (close := get_close_matches(part, present, 1, _MISSPELLING)):
            raise bad_input(dotted(key), f"there is no '{part}' to remove", f"Did you mean '{close[0]}'?")
