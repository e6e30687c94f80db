"""The process: its arguments in, and every way of ending turned into a message and an exit code."""

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import asdict

import typer

from fsmcli.cli import terminal
from fsmcli.cli.commands import app
from fsmcli.cli.interrupts import interrupted, interruptible
from fsmcli.cli.options import ExitCode
from fsmcli.errors import FsmError, InputError, NumericalError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `fsm` and return its exit code."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    terminal.prepare_streams()
    with interruptible(), warnings.catch_warnings():
        if not _debugging():
            # What a user should know is in the result's warnings. The libraries' own are about trial steps.
            warnings.simplefilter("ignore")
        try:
            code = app(words or ["--help"], prog_name="fsm", standalone_mode=False) or ExitCode.DONE
            if code == ExitCode.INTERRUPTED:  # Typer has caught it.
                raise KeyboardInterrupt
        except (Exception, KeyboardInterrupt) as error:
            code = _report(KeyboardInterrupt() if interrupted() else error, as_json="--json" in words)
    return int(code)


def _report(error: BaseException, *, as_json: bool) -> ExitCode:
    if _debugging():
        terminal.note(traceback.format_exc())
    code, messages = _explain(error)
    for message in messages:
        terminal.complain(message)
    if as_json:
        problems = [asdict(problem) for problem in error.problems] if isinstance(error, InputError) else []
        terminal.say_json({"output": None, "warnings": [], "error": "\n".join(messages), "problems": problems})
    return code


def _explain(error: BaseException) -> tuple[ExitCode, list[str]]:
    match error:
        case KeyboardInterrupt():
            return ExitCode.INTERRUPTED, ["interrupted"]
        case InputError():
            return ExitCode.BAD_INPUT, [str(problem) for problem in error.problems]
        case typer.TyperException():
            command = context.command_path if (context := getattr(error, "ctx", None)) else "fsm"
            return ExitCode.BAD_INPUT, [f"{error.format_message()}\nSee `{command} --help`."]
        case NumericalError():
            return ExitCode.NUMERICAL_FAILURE, [str(error)]
        case FsmError() | OSError():
            return ExitCode.OTHER, [str(error)]
        case MemoryError():
            return ExitCode.OTHER, ["out of memory. Use fewer grid points, times or --jobs."]
    what = f"{type(error).__name__}: {error}".partition("\n")[0]
    return ExitCode.OTHER, [f"unexpected {what}\nThis is a bug in fsm. Set FSM_DEBUG=1 to see where it arose."]


def _debugging() -> bool:
    return os.environ.get("FSM_DEBUG", "0") not in ("", "0")
