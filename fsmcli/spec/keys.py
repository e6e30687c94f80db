"""Dotted keys into plain YAML data: setting one, and merging two specs. No input is ever changed."""

import os
from collections.abc import Mapping
from datetime import date
from typing import Any

from fsmcli.errors import bad_input
from fsmcli.spec import limits

Key = tuple[str | int, ...]
"""The way to a value: mapping keys and list positions."""

VARY = ("study", "vary")
"""The one mapping whose own keys hold dots."""


def dotted(key: Key) -> str:
    return ".".join(map(str, key))


def split(text: str) -> Key:
    parts = tuple(part.strip() for part in text.split("."))
    if not all(parts) or len(parts) > limits.YAML_DEPTH:
        raise bad_input(text, "this is not a dotted key", "Write it as in model.parameters.a.")
    return (*VARY, dotted(parts[2:])) if parts[:2] == VARY and parts[2:] else parts


def plain(value: Any, key: Key = ()) -> Any:
    """A copy of Python data in the types that YAML has."""
    if len(key) > limits.YAML_DEPTH:
        raise bad_input(dotted(key[:3]), f"nested more than {limits.YAML_DEPTH} deep", "Flatten it.")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(item, (*key, str(name))) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, (*key, position)) for position, item in enumerate(value)]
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
        data = data.get(part) if isinstance(data, dict) else None
    return data


def mapping_at(data: Any, *key: str | int) -> dict[str, Any]:
    """The mapping under nested keys, or an empty one."""
    value = value_at(data, key)
    return value if isinstance(value, dict) else {}


def merge(base: Any, changes: Any) -> Any:
    """Mappings merge, null removes an inherited key, and anything else is replaced."""
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    merged = base | {name: merge(base.get(name), value) for name, value in changes.items()}
    removed = {name for name, value in changes.items() if value is None and base.get(name) is not None}
    return {name: value for name, value in merged.items() if name not in removed}


def assign(data: Any, key: Key, value: Any, depth: int = 0) -> Any:
    """`data` with the whole value at `key` replaced, or removed if `value` is None."""
    if depth == len(key):
        return value
    data, part, is_last = _long_form(data, key[:depth]), str(key[depth]), depth == len(key) - 1
    if isinstance(data, list) and part in map(str, range(len(data))):
        position = int(part)
        item = [] if value is None and is_last else [assign(data[position], key, value, depth + 1)]
        return data[:position] + item + data[position + 1 :]
    if data is not None and not isinstance(data, dict):
        parent = dotted(key[:depth])
        raise bad_input(dotted(key), f"{parent} has no part '{part}'", f"Set the whole of {parent}.")
    if value is None and (is_last or part not in (data or {})):
        return data and {name: item for name, item in data.items() if name != part}
    return (data or {}) | {part: assign((data or {}).get(part), key, value, depth + 1)}


def _long_form(value: Any, key: Key) -> Any:
    """A short form spelled out, so that a key can be set inside it."""
    match key, value:
        case ("unknowns" | "observe",), list() if all(isinstance(item, str | dict) for item in value):
            return {name: options for item in value for name, options in _long_form(item, key).items()}
        case ("unknowns" | "observe",), str():
            return {value: {}}
        case ((("data",) | ("model", "inputs", _) | (*_, "matrix" | "covariance")), str()):
            return {"file": value}
        case ("model", "boundary", _), "periodic":
            return {"periodic": True}
        case ("place", "robust"), str():
            return {"criterion": value}
        case ("invert", "surface"), list():
            return {"controls": value}
    return value
