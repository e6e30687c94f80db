"""Plain data with line numbers, built from the events of PyYAML's parser.

PyYAML's own constructors are not used. They follow YAML 1.1, keep no line numbers and accept a key that is given
twice, and the limits on size and depth must apply while the text is being read.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from fsmcli.errors import InputError, Problem
from fsmcli.spec import limits
from fsmcli.spec.keys import SHOWN_KEY_PARTS, Key, dotted

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

_WORDS: dict[str, Any] = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
}
_INTEGER = re.compile(r"[-+]?[0-9]{1,300}")  # A longer integer might overflow when it is converted to a float.
_DECIMAL = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(?:inf|nan)", re.IGNORECASE | re.ASCII)
_STANDARD_TAGS = {f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "null", "seq", "map")}
_MERGE_KEY = "<<"


@dataclass(frozen=True)
class ParsedYaml:
    """The data in a YAML text, and the line of each key, counted from 1."""

    data: Any
    lines: dict[Key, int]
    problems: tuple[Problem, ...]
    """The problems that did not stop the reading. They are reported later, with those of validation."""


@dataclass(frozen=True)
class _Anchor:
    """A value marked `&name`, with what each alias `*name` of it adds to the size and the depth of the data."""

    data: Any
    value_count: int
    nesting: int


def unquoted_scalar(text: str) -> Any:
    """The number, boolean, None or text that an unquoted scalar stands for in YAML 1.2."""
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text):
        return float(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return _WORDS.get(text, text)


def unclosed_brackets(text: str) -> int:
    """How many more round brackets the text opens than it closes."""
    return text.count("(") - text.count(")")


class DataBuilder:
    """Builds the data of one YAML text. `file` is the name of the text in messages.

    In the methods, `key` leads to the value being built, and `in_flow` says whether it is inside `{ }` or `[ ]`.
    """

    def __init__(self, text: str, file: str) -> None:
        self._events: Any = _Loader(text)
        self._file = file
        self._lines: dict[Key, int] = {}
        self._problems: list[Problem] = []
        self._anchors: dict[str, _Anchor] = {}
        self._value_count = 0
        self._greatest_depth = 0
        """The greatest depth reached so far inside the value that is being built."""

    def build(self) -> ParsedYaml:
        """Read the whole text, which may hold only one document that is not empty."""
        data = None
        for event in self._events_until(yaml.StreamEndEvent):
            if not isinstance(event, yaml.NodeEvent):
                continue
            document = self._value(event, (), in_flow=False)
            if data is None:
                data = document
            elif document is not None:
                raise InputError(self._problem(event, (), "a second document starts here", "Remove '---'."))
        return ParsedYaml(data, self._lines, tuple(self._problems))

    def _events_until(self, end: type) -> Iterator[Any]:
        """Take events up to and including the first of the type `end`, and yield all but that one."""
        event = self._events.get_event()
        while not isinstance(event, end):
            yield event
            event = self._events.get_event()

    def _problem(self, event: Any, key: Key, cause: str, fix: str) -> Problem:
        return Problem(cause, fix, dotted(key), self._file, _line_of(event))

    def _count(self, event: Any, key: Key, values: int = 1, nesting: int = 0) -> None:
        """Count values that reach `nesting` levels below `key`, and refuse a spec that is too large or too deep."""
        self._value_count += values
        self._greatest_depth = max(self._greatest_depth, len(key) + nesting)
        if self._value_count > limits.YAML_VALUES:
            cause = f"the spec holds more than {limits.YAML_VALUES:,} values, counting aliases as copies"
            raise InputError(self._problem(event, key, cause, "Move large arrays to files."))
        if self._greatest_depth > limits.YAML_DEPTH:
            cause = f"the spec is nested more than {limits.YAML_DEPTH} deep"
            raise InputError(self._problem(event, key[:SHOWN_KEY_PARTS], cause, "Check the brackets and indentation."))

    def _value(self, event: Any, key: Key, in_flow: bool) -> Any:
        """The value that starts with `event`."""
        if len(key) < 2 or isinstance(key[-2], str):  # The entries of a matrix share the line of their row.
            self._lines.setdefault(key, _line_of(event))
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, key)
        if event.tag and event.tag not in _STANDARD_TAGS:
            raise InputError(self._problem(event, key, f"the tag '{event.tag}' is not known", "Remove it."))

        # An anchor needs the size and the depth of this value alone.
        count_before = self._value_count
        depth_before = self._greatest_depth
        self._greatest_depth = 0
        self._count(event, key)
        if isinstance(event, yaml.ScalarEvent):
            data = self._scalar(event, key, in_flow)
        elif isinstance(event, yaml.SequenceStartEvent):
            data = self._sequence(key, bool(event.flow_style))
        else:
            data = self._mapping(key, bool(event.flow_style))
        if event.anchor:
            nesting = self._greatest_depth - len(key)
            self._anchors[event.anchor] = _Anchor(data, self._value_count - count_before, nesting)
        self._greatest_depth = max(depth_before, self._greatest_depth)
        return data

    def _alias(self, event: Any, key: Key) -> Any:
        if event.anchor not in self._anchors:
            cause = f"the alias *{event.anchor} has no complete anchor before it"
            raise InputError(self._problem(event, key, cause, f"Mark an earlier value &{event.anchor}."))
        anchor = self._anchors[event.anchor]
        self._count(event, key, anchor.value_count, anchor.nesting)
        return anchor.data

    def _scalar(self, event: Any, key: Key, in_flow: bool) -> Any:
        is_tagged_as_text = event.tag and event.tag.endswith(":str")
        if event.style or is_tagged_as_text:  # A scalar has a style if it is quoted, or is a block of text.
            return event.value
        if in_flow and unclosed_brackets(event.value) > 0:
            return self._rejoined_expression(event, key)
        return unquoted_scalar(event.value)

    def _rejoined_expression(self, event: Any, key: Key) -> str:
        """The whole expression in `{x: where(a, b, c)}`, which YAML cuts at the commas into keys without values."""
        pieces = [event.value]
        in_mapping = isinstance(key[-1], str)
        unclosed = unclosed_brackets(event.value)
        while unclosed > 0:
            piece = self._next_piece(in_mapping)
            if not piece:
                cause = f"a closing ')' is missing in '{', '.join(pieces)}'"
                raise InputError(self._problem(event, key, cause, "Check that the brackets pair up."))
            pieces.append(piece)
            unclosed += unclosed_brackets(piece)
            self._count(event, key)
        return ", ".join(pieces)

    def _next_piece(self, in_mapping: bool) -> str | None:
        """The text up to the next comma, if it can be part of an expression. In a mapping it must have no value."""
        piece = self._next_unquoted_text()
        if piece and in_mapping:
            value = self._next_unquoted_text()
            if value != "":
                return None
        return piece

    def _next_unquoted_text(self) -> str | None:
        """Take the next event, and return its text if it is an unquoted scalar."""
        event = self._events.get_event()
        if isinstance(event, yaml.ScalarEvent) and not event.style:
            return event.value
        return None

    def _sequence(self, key: Key, in_flow: bool) -> list[Any]:
        items: list[Any] = []
        for event in self._events_until(yaml.SequenceEndEvent):
            items.append(self._value(event, (*key, len(items)), in_flow))
        return items

    def _mapping(self, key: Key, in_flow: bool) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for event in self._events_until(yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise InputError(self._problem(event, key, "a key must be a name", "Check the brackets."))
            name = event.value
            child = (*key, name)
            if name in entries:
                cause = f"this key is given twice, first on line {self._lines[child]}"
                self._problems.append(self._problem(event, child, cause, "Keep one of the two."))
            self._lines[child] = _line_of(event)
            entries[name] = self._value(self._events.get_event(), child, in_flow)
        return _apply_merge_key(entries)


def _line_of(event: Any) -> int:
    line_from_zero: int = event.start_mark.line
    return line_from_zero + 1


def _apply_merge_key(entries: dict[str, Any]) -> dict[str, Any]:
    """The mapping with `<<` replaced by the entries of the mappings under it. A key that is already there wins."""
    sources: Any = entries.get(_MERGE_KEY)
    if not isinstance(sources, list):
        sources = [sources]
    if not all(isinstance(source, dict) for source in sources):
        return entries
    del entries[_MERGE_KEY]
    for source in sources:
        inherited = {name: item for name, item in source.items() if name not in entries}
        entries = inherited | entries
    return entries
