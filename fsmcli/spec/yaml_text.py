"""YAML text to plain data with line numbers, and back.

Scalars follow YAML 1.2, in which `1e-3` is a number, `010` is ten, and `NO`, `1:30` and dates are text.
Keys are always text. The data are built from the parser's events, so that limits apply as it reads.
"""

import codecs
import re
from dataclasses import dataclass
from typing import Any

import yaml

from fsmcli.errors import InputError, Problem
from fsmcli.spec import limits
from fsmcli.spec.keys import Key, dotted

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

_WORDS: dict[str, Any] = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
}
_INTEGER = re.compile(r"[-+]?[0-9]{1,300}")
_DECIMAL = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(?:inf|nan)", re.IGNORECASE | re.ASCII)
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_COMMENT_START = re.compile("(?:[^'\"\ufffd]*[ \t])?#")
"""A line up to a comment, with nothing unreadable before it, and no quote that could hold it."""
_STANDARD_TAGS = {f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "null", "seq", "map")}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Parsed:
    data: Any
    lines: dict[Key, int]
    problems: tuple[Problem, ...]
    """Those that did not stop the reading, so that they can be reported with the rest."""


def decode(content: bytes, file: str) -> str:
    """Text from UTF-8, or from UTF-16 or UTF-32 with a byte-order mark. Comments may be in any code page."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8-sig")
    text = content.decode(encoding, errors="replace")
    for number, line in enumerate(text.splitlines(), 1):
        if "\ufffd" in line and not _COMMENT_START.match(line):
            raise InputError(Problem("this is not UTF-8 text", "Save it as UTF-8.", "", file, number))
    return text


def read_yaml(text: str, file: str) -> Parsed:
    """The one document in `text`. `file` is its name in messages."""
    # A no-break space comes with text pasted from a web page, and would silently become part of a key.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ")
    if found := _UNPRINTABLE.search(text):
        line = text.count("\n", 0, found.start()) + 1
        cause = f"the character {found[0]!r} is not text"
        raise InputError(Problem(cause, "Remove it, and save the file as UTF-8.", "", file, line))
    try:
        return _Builder(text, file).document()
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_problem(error, text.split("\n"), file)) from None


def write_yaml(data: Any) -> str:
    """Text that `read_yaml` turns into the same data."""
    text = yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None)
    return text.replace("\u00a0", "\\_")  # A no-break space is always inside double quotes.


def _scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text):
        return float(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return _WORDS.get(text, text)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.ScalarNode:
        """Quote whatever `read_yaml` would not read back as the same text."""
        style = None
        if not text.isprintable():
            style = '"'
        elif _scalar(text) != text or _is_open(text):
            style = "'"
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)


def _is_open(text: str) -> bool:
    return text.count("(") > text.count(")")


def _syntax_problem(error: yaml.MarkedYAMLError, lines: list[str], file: str) -> Problem:
    marks = [mark for mark in (error.context_mark, error.problem_mark) if mark]
    numbers = [min(mark.line + 1, len(lines)) for mark in marks] or [1]
    number, cause = numbers[-1], f"this is not valid YAML ({error.problem})"
    line = lines[number - 1]
    fix = "Check the indentation, put a space after each colon, and quote text that holds : # * or brackets."
    if "\t" in line:
        cause, fix = "YAML does not allow a tab here", "Indent with spaces."
    elif line.startswith("```"):
        fix = "Remove the ``` lines around the spec."
    elif re.search(r": +- ", line):
        fix = "Remove the space after the leading minus, which would start a list."
    elif re.search(r"\w\[", line):
        fix = 'Inside { } or [ ], quote an expression that has an index: "x[0]".'
    elif "flow" in (error.context or "") or "quoted" in (error.context or ""):
        number, fix = numbers[0], "Close each bracket and quote opened here, and put commas between items."
    elif "simple key" in (error.context or ""):
        number, fix = numbers[0], "Write 'key: value', with a space after the colon."
    return Problem(cause, fix, "", file, number)


class _Builder:
    def __init__(self, text: str, file: str) -> None:
        self.events: Any = _Loader(text)
        self.file = file
        self.lines: dict[Key, int] = {}
        self.problems: list[Problem] = []
        self.anchors: dict[str, tuple[Any, int, int]] = {}
        """Each anchored value, with its size and height."""
        self.size = 0
        self.deepest = 0

    def problem(self, event: Any, key: Key, cause: str, fix: str) -> Problem:
        return Problem(cause, fix, dotted(key), self.file, event.start_mark.line + 1)

    def document(self) -> Parsed:
        documents = []
        while not isinstance(event := self.events.get_event(), yaml.StreamEndEvent):
            if isinstance(event, yaml.NodeEvent) and (data := self.value(event, (), False)) is not None:
                documents.append(data)
            if len(documents) > 1:
                raise InputError(self.problem(event, (), "a second document starts here", "Remove '---'."))
        return Parsed(documents[0] if documents else None, self.lines, tuple(self.problems))

    def count(self, event: Any, key: Key, size: int, height: int) -> None:
        self.size += size
        self.deepest = max(self.deepest, len(key) + height)
        if self.size > limits.YAML_VALUES:
            cause = f"the spec holds more than {limits.YAML_VALUES:,} values, counting aliases as copies"
            raise InputError(self.problem(event, key, cause, "Move large arrays to files."))
        if self.deepest > limits.YAML_DEPTH:
            cause = f"the spec is nested more than {limits.YAML_DEPTH} deep"
            raise InputError(self.problem(event, key[:3], cause, "Check the brackets and indentation."))

    def value(self, event: Any, key: Key, in_flow: bool) -> Any:
        if len(key) < 2 or isinstance(key[-2], str):  # The entries of a matrix share the line of their row.
            self.lines.setdefault(key, event.start_mark.line + 1)
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event, key)
        if event.tag and event.tag not in _STANDARD_TAGS:
            raise InputError(self.problem(event, key, f"the tag '{event.tag}' is not known", "Remove it."))
        size, deepest, self.deepest = self.size, self.deepest, 0
        self.count(event, key, 1, 0)
        if isinstance(event, yaml.ScalarEvent):
            data = self.scalar(event, key, in_flow)
        elif isinstance(event, yaml.SequenceStartEvent):
            data = self.sequence(key, bool(event.flow_style))
        else:
            data = self.mapping(key, bool(event.flow_style))
        if event.anchor:
            self.anchors[event.anchor] = (data, self.size - size, self.deepest - len(key))
        self.deepest = max(deepest, self.deepest)
        return data

    def alias(self, event: Any, key: Key) -> Any:
        if event.anchor not in self.anchors:
            cause = f"the alias *{event.anchor} has no complete anchor before it"
            raise InputError(self.problem(event, key, cause, f"Mark an earlier value &{event.anchor}."))
        data, size, height = self.anchors[event.anchor]
        self.count(event, key, size, height)
        return data

    def scalar(self, event: Any, key: Key, in_flow: bool) -> Any:
        if event.style or (event.tag or "").endswith(":str"):
            return event.value
        if in_flow and _is_open(event.value):
            return self.rejoined(event, key)
        return _scalar(event.value)

    def rejoined(self, event: Any, key: Key) -> str:
        """Mend `{x: where(a, b, c)}`, which YAML cuts at the commas into keys without values."""
        pieces, is_mapping = [event.value], isinstance(key[-1], str)
        unclosed = event.value.count("(") - event.value.count(")")
        while unclosed > 0:
            piece = self.plain_text()
            if not piece or (is_mapping and self.plain_text() != ""):
                cause = f"a closing ')' is missing in '{', '.join(pieces)}'"
                raise InputError(self.problem(event, key, cause, "Check that the brackets pair up."))
            pieces.append(piece)
            unclosed += piece.count("(") - piece.count(")")
            self.count(event, key, 1, 0)
        return ", ".join(pieces)

    def plain_text(self) -> str | None:
        event = self.events.get_event()
        return event.value if isinstance(event, yaml.ScalarEvent) and not event.style else None

    def sequence(self, key: Key, in_flow: bool) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := self.events.get_event(), yaml.SequenceEndEvent):
            items.append(self.value(event, (*key, len(items)), in_flow))
        return items

    def mapping(self, key: Key, in_flow: bool) -> dict[str, Any]:
        own: dict[str, Any] = {}
        while not isinstance(event := self.events.get_event(), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise InputError(self.problem(event, key, "a key must be a name", "Check the brackets."))
            child = (*key, event.value)
            if event.value in own:
                cause = f"this key is given twice, first on line {self.lines[child]}"
                self.problems.append(self.problem(event, child, cause, "Keep one of the two."))
            self.lines[child] = event.start_mark.line + 1 if event.start_mark else 0
            own[event.value] = self.value(self.events.get_event(), child, in_flow)
        merged = own.get("<<")
        sources: list[Any] = merged if isinstance(merged, list) else [merged]
        if all(isinstance(source, dict) for source in sources):
            own.pop("<<")
            for source in sources:
                own = {name: item for name, item in source.items() if name not in own} | own
        return own
