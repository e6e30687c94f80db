"""The entry point of `fsm`. It turns every way in which a command can end into a message and an exit code."""

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

import typer

from fsmcli.cli import terminal
from fsmcli.cli.commands import app
from fsmcli.cli.interrupts import interrupted, interruptible
from fsmcli.cli.options import ExitCode
from fsmcli.errors import FsmError, InputError, NumericalError


class _Failure(NamedTuple):
    """The exit code for an error, and the messages that explain it."""

    code: ExitCode
    messages: list[str]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `fsm` and return its exit code. By default the arguments are those of this process."""
    if arguments is None:
        arguments = sys.argv[1:]
    words = list(arguments)
    terminal.prepare_streams()
    with interruptible(), warnings.catch_warnings():
        if not _debugging():
            # The result's warnings say what a user should know. Those of the libraries concern only trial steps.
            warnings.simplefilter("ignore")
        try:
            code = _run_command(words)
        except (Exception, KeyboardInterrupt) as error:
            code = _report(error, as_json="--json" in words)
    return int(code)


def _run_command(words: list[str]) -> int:
    code: int | None = app(words or ["--help"], prog_name="fsm", standalone_mode=False)
    if code is None:
        return ExitCode.DONE
    if code == ExitCode.INTERRUPTED:  # Typer catches a KeyboardInterrupt, and returns this code instead.
        raise KeyboardInterrupt
    return code


def _report(error: BaseException, *, as_json: bool) -> ExitCode:
    """Print the error that is being handled, and return its exit code."""
    if _debugging():
        terminal.print_note(traceback.format_exc())
    if interrupted():  # A library may have turned the interrupt into another error.
        error = KeyboardInterrupt()
    failure = _explain(error)
    for message in failure.messages:
        terminal.print_error(message)
    if as_json:
        problems = []
        if isinstance(error, InputError):
            problems = [asdict(problem) for problem in error.problems]
        error_text = "\n".join(failure.messages)
        terminal.print_json({"output": None, "warnings": [], "error": error_text, "problems": problems})
    return failure.code


def _explain(error: BaseException) -> _Failure:
    match error:
        case KeyboardInterrupt():
            return _Failure(ExitCode.INTERRUPTED, ["interrupted"])
        case InputError():
            return _Failure(ExitCode.BAD_INPUT, [str(problem) for problem in error.problems])
        case typer.TyperException():
            context = getattr(error, "ctx", None)
            command = context.command_path if context else "fsm"
            return _Failure(ExitCode.BAD_INPUT, [f"{error.format_message()}\nSee `{command} --help`."])
        case NumericalError():
            return _Failure(ExitCode.NUMERICAL_FAILURE, [str(error)])
        case FsmError() | OSError():
            return _Failure(ExitCode.OTHER_FAILURE, [str(error)])
        case MemoryError():
            return _Failure(ExitCode.OTHER_FAILURE, ["out of memory. Use fewer grid points, times or --jobs."])
    first_line = f"{type(error).__name__}: {error}".partition("\n")[0]
    message = f"unexpected {first_line}\nThis is a bug in fsm. Set FSM_DEBUG=1 to see where it arose."
    return _Failure(ExitCode.OTHER_FAILURE, [message])


def _debugging() -> bool:
    return os.environ.get("FSM_DEBUG", "0") not in ("", "0")
