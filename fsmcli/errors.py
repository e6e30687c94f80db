"""The errors that a user can cause or meet. Anything else that is raised is a bug."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches

_MOST_CHOICES = 12
"""The most names that a message lists, so that the list fits on about one line."""


class FsmError(Exception):
    """The base class of every error that fsm raises on purpose."""


@dataclass(frozen=True)
class Problem:
    """One thing wrong with the input: where it is, why it fails and what to change."""

    cause: str
    """What is wrong, in lower case and with no full stop."""
    fix: str = ""
    """What to change, in whole sentences."""
    key: str = ""
    """The dotted spec key, or the column of a table."""
    file: str = ""
    line: int | None = None

    def __str__(self) -> str:
        location = self.file
        if self.file and self.line:
            location += f":{self.line}"
        message = ": ".join(part for part in (location, self.key, self.cause) if part)
        if self.fix:
            message += f". {self.fix}"
        return message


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

    warnings: tuple[str, ...] = ()
    """Those that arose before the failure, which they may explain."""


@contextmanager
def keeping_warnings(warnings: Sequence[str]) -> Iterator[None]:
    """A failure in this block takes `warnings` with it, as they are by then."""
    try:
        yield
    except NumericalError as error:
        error.warnings = (*warnings, *error.warnings)
        raise


def bad_input(key: str, cause: str, fix: str = "") -> InputError:
    """An error about one spec key. `cause` has no full stop; `fix` is a whole sentence."""
    return InputError(Problem(cause, fix, key))


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `word`, or else lists the known names.

    The sentence is empty if no name is known.
    """
    names = list(known)
    if not names:
        return ""
    same_but_for_case = [name for name in names if name.casefold() == word.casefold()]
    nearest = same_but_for_case or get_close_matches(word, names, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    choices = ", ".join(names[:_MOST_CHOICES])
    if len(names) > _MOST_CHOICES:
        choices += ", …"
    return f"Choose from: {choices}."
