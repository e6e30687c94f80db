"""Printing. All output passes through here, so that text from a spec or a file cannot control the terminal."""

import io
import json
import os
import re
import sys
from collections.abc import Mapping
from typing import Any, TextIO

import typer

# These are the control characters other than the line feed, and the characters that change the direction of text.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def prepare_streams() -> None:
    """Show a character that the terminal's encoding lacks as an escape, instead of failing on it."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def escape_controls(text: str) -> str:
    """Replace each control character in `text` by its backslash escape."""
    return _CONTROL_CHARACTERS.sub(lambda match: ascii(match[0]).strip("'"), text)


def is_terminal(stream: TextIO | None) -> bool:
    """Whether `stream` is an interactive terminal that can show colours and progress bars."""
    return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"


def print_result(text: str = "", *, bold: bool = False) -> None:
    """Print on standard output, which is kept for results."""
    text = escape_controls(text)
    if bold:
        text = _styled(sys.stdout, text, bold=True)
    _write(sys.stdout, text, is_result=True)


def print_json(value: Mapping[str, Any]) -> None:
    """Print strict JSON on standard output."""
    _write(sys.stdout, json.dumps(value, indent=2, allow_nan=False), is_result=True)


def print_note(text: str, stream: TextIO | None = None) -> None:
    """Print text that is not a result, such as progress, on standard error or on `stream`."""
    _write(stream or sys.stderr, escape_controls(text))


def print_warning(text: str) -> None:
    label = _styled(sys.stderr, "warning:", fg="yellow")
    _write(sys.stderr, f"{label} {escape_controls(text)}")


def print_error(text: str) -> None:
    label = _styled(sys.stderr, "error:", fg="red", bold=True)
    _write(sys.stderr, f"{label} {escape_controls(text)}")


def _styled(stream: TextIO, text: str, **style: Any) -> str:
    if is_terminal(stream) and not os.environ.get("NO_COLOR"):
        return typer.style(text, **style)
    return text


def _write(stream: TextIO, text: str, *, is_result: bool = False) -> None:
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # Text that is still in the buffer would fail again at exit, so it is sent to the null device.
        with open(os.devnull, "wb") as null_device:
            os.dup2(null_device.fileno(), stream.fileno())
        # The run goes on if a reader such as `head` has closed the pipe, or if only the log cannot be written.
        if is_result and not isinstance(error, BrokenPipeError):
            raise
