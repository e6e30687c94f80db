"""Pydantic's errors in a user's words, at the key that the user wrote."""

import re
from collections.abc import Iterable
from typing import Any

from pydantic_core import ErrorDetails

from fsmcli.errors import Problem, suggest
from fsmcli.spec.keys import Key, dotted, value_at
from fsmcli.spec.schema.base import FORM, Invalid, UnknownKey, shown
from fsmcli.spec.schema.model import Boundary, Model
from fsmcli.spec.schema.root import Spec

_EXPECTED = {
    "model": ("a mapping", "Write 'key: value' pairs, with a space after each colon."),
    "dict": ("a mapping", "Write 'name: value' pairs, with a space after each colon."),
    "tuple": ("a list", "Write it in brackets: [a, b], or [[a, b], [c, d]] for a matrix."),
    "string": ("text", "Write it in quotes."),
    "float": ("a number", "Write one, with a space after the colon."),
    "int": ("a whole number", "Write one, such as 10."),
    "bool": ("true or false", "Write one of the two."),
    "finite": ("a finite number", "Write one."),
}
_RELATIONS = {"gt": "above", "ge": "of at least", "lt": "below", "le": "of at most"}


def written_key(key: Key, data: dict[str, Any]) -> Key:
    """`key` without the parts that the long form of a value has, and its written form lacks."""
    key = key[:1] + tuple(part for part in key[1:] if not str(part).startswith(FORM))
    is_side = key[:2] == ("model", "boundary") and len(key) > 3 and key[3] in Boundary.model_fields
    return key[:3] + key[4:] if is_side and value_at(data, key[:4]) is None else key


def known_keys(error: ErrorDetails, key: Key) -> tuple[str, ...]:
    """The keys that could have stood in place of an unknown one."""
    known = error["input"].known if isinstance(error["input"], UnknownKey) else ()
    if key[:-2] == ("model", "boundary"):
        return (*known, *Boundary.model_fields)
    return known if key[:-1] else (*known, "extends")


def explain(error: ErrorDetails, data: dict[str, Any]) -> Problem:
    key = written_key(error["loc"], data)
    if error["type"] == "extra_forbidden":
        return Problem("unknown key", _unknown_key_advice(str(key[-1]), known_keys(error, key)), dotted(key))
    if error["type"] == "missing" and isinstance(key[-1], int):
        return Problem("the list is too short", "Give two entries.", dotted(key[:-1]))
    cause, fix = _cause_and_fix(error, key)
    if error["input"] is None and isinstance(key[-1], str):
        fix = _punctuation_advice(key[-1]) or fix
    return Problem(cause, fix, dotted(key))


def _punctuation_advice(name: str) -> str:
    """In `{a:1}` and `{a: 0,8}`, YAML sees the keys `a:1` and `8`."""
    if ":" in name:
        return "Put a space after the colon."
    return "Write decimals with a point: a comma starts a new key." if name[:1].isdigit() else ""


def _unknown_key_advice(name: str, known: Iterable[str]) -> str:
    if advice := _punctuation_advice(name):
        return advice
    if name in Model.model_fields:
        return f"It belongs under 'model'; check the indentation. {suggest(name, known)}"
    if name in Spec.model_fields:
        return f"It belongs at the top level; check the indentation. {suggest(name, known)}"
    return suggest(name, known)


def _cause_and_fix(error: ErrorDetails, key: Key) -> tuple[str, str]:
    kind, value, context = error["type"], error["input"], error.get("ctx", {})
    if isinstance(raised := context.get("error"), Invalid):
        return raised.cause, raised.fix
    if kind == "missing":
        return "this key is missing", f"Add '{key[-1]}'" + (f" under {dotted(key[:-1])}." if key[:-1] else ".")
    if kind == "literal_error":
        choices = re.findall("'([^']*)'", context["expected"])
        return f"{shown(value)} is not one of the choices", suggest(str(value), choices)
    if kind.endswith("too_short") and not value:
        return "this is empty", "Fill it in, or remove the key."
    if kind == "too_long":
        return f"the list has {len(value)} entries", f"Give {context['max_length']}."
    for name in _RELATIONS.keys() & context.keys():
        return f"{shown(value)} is out of range", f"Give a number {_RELATIONS[name]} {context[name]:,}."
    if expected := _EXPECTED.get(kind.partition("_")[0]):
        hint = " For noise, write {sd: 0.1} or {relative: 0.1}." * (key[-1] == "noise")
        return f"expected {expected[0]}, not {shown(value)}", expected[1] + hint
    return str(raised or error["msg"]), ""
