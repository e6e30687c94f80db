"""Dotted keys into plain YAML data: setting one, and merging two specs. No input is ever changed."""

import os
from collections.abc import Mapping
from datetime import date
from typing import Any

from fsmcli.errors import bad_input
from fsmcli.spec import limits

Key = tuple[str | int, ...]
"""The mapping keys and list positions that lead from the top of a spec to a value."""

VARY = ("study", "vary")
"""The only mapping whose keys themselves hold dots."""

SHOWN_KEY_PARTS = 3
"""How many parts of a key a message shows, when the key is nested too deep to show whole."""


def dotted(key: Key) -> str:
    """The key as a user writes it, such as `model.parameters.a`."""
    return ".".join(map(str, key))


def split(text: str) -> Key:
    """The parts of a dotted key. Whatever follows `study.vary` is one part, with its dots."""
    parts = tuple(part.strip() for part in text.split("."))
    if not all(parts) or len(parts) > limits.YAML_DEPTH:
        raise bad_input(text, "this is not a dotted key", "Write it as in model.parameters.a.")
    if parts[:2] == VARY and len(parts) > 2:
        return (*VARY, dotted(parts[2:]))
    return parts


def as_yaml_data(value: Any, key: Key = ()) -> Any:
    """A copy of Python data, NumPy arrays included, in the types that YAML has. Errors are blamed on `key`."""
    if len(key) > limits.YAML_DEPTH:
        raise bad_input(dotted(key[:SHOWN_KEY_PARTS]), f"nested more than {limits.YAML_DEPTH} deep", "Flatten it.")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): as_yaml_data(item, (*key, str(name))) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_yaml_data(item, (*key, position)) for position, item in enumerate(value)]
    if isinstance(value, os.PathLike | date):
        return str(value)
    for kind in (bool, int, float, str):
        if isinstance(value, kind):
            return kind(value)
    if value is not None:
        cause = f"a value of type {type(value).__name__} cannot be part of a spec"
        raise bad_input(dotted(key), cause, "Use numbers, text, lists and mappings.")
    return None


def value_at(data: Any, key: Key) -> Any:
    """The value under nested mapping keys, or None."""
    for part in key:
        if not isinstance(data, dict):
            return None
        data = data.get(part)
    return data


def mapping_at(data: Any, *key: str | int) -> dict[str, Any]:
    """The mapping under nested keys, or an empty one."""
    value = value_at(data, key)
    return value if isinstance(value, dict) else {}


def merge(base: Any, changes: Any) -> Any:
    """`base` with `changes` applied: mappings merge, null removes an inherited key, and anything else is replaced."""
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    merged = base | {name: merge(base.get(name), value) for name, value in changes.items()}
    removed = {name for name, value in changes.items() if value is None and base.get(name) is not None}
    return {name: value for name, value in merged.items() if name not in removed}


def assign(data: Any, key: Key, value: Any, depth: int = 0) -> Any:
    """A copy of `data` with the whole value at `key` replaced, or removed if `value` is None.

    In the recursion, `data` is what lies under the first `depth` parts of the key.
    """
    if depth == len(key):
        return value
    data = _long_form(data, key[:depth])
    part = str(key[depth])
    removes_part = value is None and depth == len(key) - 1

    if isinstance(data, list) and part in map(str, range(len(data))):
        items = list(data)
        position = int(part)
        if removes_part:
            del items[position]
        else:
            items[position] = assign(items[position], key, value, depth + 1)
        return items

    if data is not None and not isinstance(data, dict):
        parent = dotted(key[:depth])
        raise bad_input(dotted(key), f"{parent} has no part '{part}'", f"Set the whole of {parent}.")
    entries = dict(data or {})
    if value is None and part not in entries:  # There is nothing to remove.
        return data
    if removes_part:
        del entries[part]
    else:
        entries[part] = assign(entries.get(part), key, value, depth + 1)
    return entries


def _long_form(value: Any, key: Key) -> Any:
    """The value at `key` as a mapping, if it was written in a short form, so that a key can be set inside it."""
    match key, value:
        case ("unknowns" | "observe",), list() if all(isinstance(item, str | dict) for item in value):
            return {name: options for item in value for name, options in _long_form(item, key).items()}
        case ("unknowns" | "observe",), str():
            return {value: {}}
        case (
            (("data",) | ("model", "inputs", _) | ("conditions", _, "inputs", _) | (*_, "matrix" | "covariance")),
            str(),
        ):
            return {"file": value}
        case ("model", "boundary", _), "periodic":
            return {"periodic": True}
        case ("place", "robust"), str():
            return {"criterion": value}
        case ("invert", "surface"), list():
            return {"controls": value}
    return value
