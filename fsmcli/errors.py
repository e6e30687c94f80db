"""The errors that a user can cause or meet. Anything else that is raised is a bug."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


class FsmError(Exception):
    """Base of every error that fsm raises on purpose."""


@dataclass(frozen=True)
class Problem:
    """One thing wrong with the input: where it is, why it fails and what to change."""

    cause: str
    fix: str = ""
    key: str = ""
    """The dotted spec key, or the column of a table."""
    file: str = ""
    line: int | None = None

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.file and self.line else self.file
        message = ": ".join(part for part in (place, self.key, self.cause) if part)
        return f"{message}. {self.fix}" if self.fix else message


class InputError(FsmError):
    """A spec, a data file or an option is wrong (exit code 2).

    Code that knows only the key leaves out the file and line; `Document.locate` adds them.
    """

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class NumericalError(FsmError):
    """A computation failed on valid input (exit code 3)."""


def bad_input(key: str, cause: str, fix: str = "") -> InputError:
    """An error about one spec key. `cause` has no full stop; `fix` is a whole sentence."""
    return InputError(Problem(cause, fix, key))


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists the names."""
    names = list(known)
    by_case = [name for name in names if name.casefold() == word.casefold()]
    if close := by_case or get_close_matches(word, names, n=1):
        return f"Did you mean '{close[0]}'?"
    more = ", …" if len(names) > 12 else ""
    return f"Choose from: {', '.join(names[:12])}{more}." if names else ""
