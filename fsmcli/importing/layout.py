"""The text of an imported spec: an entry on each line, with the source's descriptions as comments."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from fsmcli.importing.spelling import number_text
from fsmcli.spec.yaml_events import unquoted_scalar

_PLAIN = re.compile(r"(?:[\w(]|-[\w(])[\w ().,+*/^<>=!-]*(?<! )", re.ASCII)
"""Text with none of YAML's marks in it."""
_LONGEST_COMMENT = 200


class Block(dict[str, Any]):
    """A mapping with a line for each entry. Any other mapping is written on one line."""


@dataclass(frozen=True)
class Noted:
    """The value of an entry of a `Block`, with a comment."""

    value: Any
    note: str


@dataclass(frozen=True)
class Formula:
    """Text that may be read back as a number."""

    text: str


def spec_text(heading: Iterable[str], sections: Mapping[str, Any]) -> str:
    """YAML with the lines of `heading` as comments on top. Empty sections are left out."""
    return "".join(f"{line}\n" for line in (*(f"# {_comment(line)}" for line in heading), *_lines(sections, "")))


def _comment(text: str) -> str:
    """A source's text must not end its comment, or it would be read as a part of the spec."""
    printable = "".join(character if character.isprintable() and character != "\ufffd" else " " for character in text)
    return " ".join(printable.split())[:_LONGEST_COMMENT]


def _lines(block: Mapping[str, Any], indent: str) -> Iterator[str]:
    for key, entry in block.items():
        value = entry
        comment = ""
        if isinstance(entry, Noted):
            value = entry.value
            if note := _comment(entry.note):
                comment = f"  # {note}"
        start = f"{indent}{_scalar(key, in_brackets=False)}:"
        if isinstance(value, Block):
            if value:
                yield start + comment
                yield from _lines(value, f"{indent}  ")
        elif isinstance(value, list):
            if value:
                yield start + comment
                yield from (f"{indent}  - {_inline(item, in_brackets=False)}" for item in value)
        else:
            yield f"{start} {_inline(value, in_brackets=False)}{comment}"


def _inline(value: Any, in_brackets: bool = True) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_scalar(key, True)}: {_inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, bool | int):
        return json.dumps(value)
    if isinstance(value, float):
        return number_text(value) if math.isfinite(value) else "null"
    if isinstance(value, Formula):
        if type(unquoted_scalar(value.text)) in (int, float):
            return value.text
        return _scalar(value.text, in_brackets)
    return _scalar(value, in_brackets)


def _scalar(text: str, in_brackets: bool) -> str:
    if _PLAIN.fullmatch(text) and unquoted_scalar(text) == text and not (in_brackets and "," in text):
        return text
    return json.dumps(text, ensure_ascii=not text.isprintable() or "\ufffd" in text)
