"""Everything that is printed passes through here, so that no text can act on the terminal."""

import io
import json
import os
import re
import sys
from collections.abc import Mapping
from typing import Any, TextIO

import typer

# Control characters but the line feed, and those that reverse the direction of text.
_ACTIVE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def prepare_streams() -> None:
    """Show a character that the terminal's encoding lacks as an escape, instead of failing on it."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def inert(text: str) -> str:
    """`text` with its control characters spelled out."""
    return _ACTIVE.sub(lambda match: ascii(match[0])[1:-1], text)


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"


def say(text: str = "", *, bold: bool = False) -> None:
    """Print results."""
    _write(sys.stdout, _styled(sys.stdout, inert(text), bold=True) if bold else inert(text))


def say_json(value: Mapping[str, Any]) -> None:
    _write(sys.stdout, json.dumps(value, indent=2, allow_nan=False))


def note(text: str) -> None:
    """Print what is no result, on standard error."""
    _write(sys.stderr, inert(text))


def warn(text: str) -> None:
    _write(sys.stderr, f"{_styled(sys.stderr, 'warning:', fg='yellow')} {inert(text)}")


def complain(text: str) -> None:
    _write(sys.stderr, f"{_styled(sys.stderr, 'error:', fg='red', bold=True)} {inert(text)}")


def _styled(stream: TextIO, text: str, **style: Any) -> str:
    return typer.style(text, **style) if is_terminal(stream) and not os.environ.get("NO_COLOR") else text


def _write(stream: TextIO, text: str) -> None:
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # What is still in the buffer would fail again at exit.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        # A reader that has left, such as `head`, or a log that cannot be kept, must not cost the result.
        if stream is not sys.stderr and not isinstance(error, BrokenPipeError):
            raise
