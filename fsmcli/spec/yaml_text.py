"""YAML text to plain data with line numbers, and back.

Scalars follow YAML 1.2, in which `1e-3` is a number, `010` is ten, and `NO`, `1:30` and dates are text.
Keys are always text.
"""

import codecs
import json
import re
from functools import cache
from typing import Any

import yaml

from fsmcli.errors import InputError, Problem
from fsmcli.spec.yaml_events import DataBuilder, ParsedYaml, unclosed_brackets, unquoted_scalar

_NO_BREAK_SPACE = "\u00a0"
_UNDECODABLE = "\ufffd"
"""The character that decoding puts in place of bytes that it cannot read."""
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_COMMENT_START = re.compile("(?:[^'\"\ufffd]*[ \t])?#")
"""A line up to a comment, with nothing unreadable before it, and no quote that could hold it."""
# The little-endian mark of UTF-32 starts with that of UTF-16, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    return "utf-8-sig"


def decode(content: bytes, file: str) -> str:
    """Text from UTF-8, or from UTF-16 or UTF-32 with a byte-order mark. Comments may be in any code page."""
    text = content.decode(_encoding_of(content), errors="replace")
    for number, line in enumerate(text.splitlines(), 1):
        if _UNDECODABLE in line and not _COMMENT_START.match(line):
            raise InputError(Problem("this is not UTF-8 text", "Save it as UTF-8.", file=file, line=number))
    return text


def read_yaml(text: str, file: str) -> ParsedYaml:
    """The one document in `text`. `file` is its name in messages."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # A no-break space comes with text pasted from a web page, and would silently become part of a key.
    text = text.replace(_NO_BREAK_SPACE, " ")
    unprintable = _UNPRINTABLE.search(text)
    if unprintable:
        line = text.count("\n", 0, unprintable.start()) + 1
        cause = f"the character {unprintable[0]!r} is not text"
        raise InputError(Problem(cause, "Remove it, and save the file as UTF-8.", file=file, line=line))
    try:
        return DataBuilder(text, file).build()
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_problem(error, text.split("\n"), file)) from None


def write_yaml(data: Any) -> str:
    """Text that `read_yaml` turns into the same data."""
    # LibYAML is quicker, but escapes some letters, and cannot write a file's name that is not Unicode.
    is_plain = yaml.__with_libyaml__ and json.dumps(data, ensure_ascii=False, default=str).isascii()
    dumper = _dumper(yaml.CSafeDumper if is_plain else yaml.SafeDumper)
    text: str = yaml.dump(data, Dumper=dumper, sort_keys=False, allow_unicode=True, default_flow_style=None)
    # `read_yaml` would replace a bare no-break space. One is always inside double quotes here, so it can be escaped.
    return text.replace(_NO_BREAK_SPACE, "\\_")


@cache
def _dumper(base: Any) -> Any:
    """A dumper that writes every value in full, with no aliases, and quotes text by the rules of `read_yaml`."""
    dumper: Any = type("Dumper", (base,), {"ignore_aliases": lambda self, data: True})
    dumper.add_representer(str, _represent_text)
    return dumper


def _represent_text(dumper: yaml.SafeDumper, text: str) -> yaml.ScalarNode:
    """Quote whatever `read_yaml` would not read back as the same text."""
    style = None
    if not text.isprintable():
        style = '"'
    elif unquoted_scalar(text) != text or unclosed_brackets(text) > 0:
        style = "'"
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)


def _syntax_problem(error: yaml.MarkedYAMLError, lines: list[str], file: str) -> Problem:
    """PyYAML's error, with the fix for the likeliest mistake on its line.

    PyYAML marks where the unfinished construct starts, and where it noticed the error. The mistake may be at either.
    """
    marks = [mark for mark in (error.context_mark, error.problem_mark) if mark]
    marked_lines = [min(mark.line + 1, len(lines)) for mark in marks] or [1]
    line_number = marked_lines[-1]
    line = lines[line_number - 1]
    construct = error.context or ""
    cause = f"this is not valid YAML ({error.problem})"
    if "\t" in line:
        cause = "YAML does not allow a tab here"
        fix = "Indent with spaces."
    elif line.startswith("```"):
        fix = "Remove the ``` lines around the spec."
    elif re.search(r": +- ", line):
        fix = "Remove the space after the leading minus, which would start a list."
    elif re.search(r"\w\[", line):
        fix = 'Inside { } or [ ], quote an expression that has an index: "x[0]".'
    elif "flow" in construct or "quoted" in construct:
        line_number = marked_lines[0]
        fix = "Close each bracket and quote opened here, and put commas between items."
    elif "simple key" in construct:
        line_number = marked_lines[0]
        fix = "Write 'key: value', with a space after the colon."
    else:
        fix = "Check the indentation, put a space after each colon, and quote text that holds : # * or brackets."
    return Problem(cause, fix, file=file, line=line_number)
