"""Where in an imported file something stands, for the messages about it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from fsmcli.errors import InputError, Problem


@dataclass(frozen=True)
class Place:
    """A file, a line of it, and what stands there: an element of SBML, or a column of a table."""

    file: str
    line: int | None = None
    what: str = ""

    def error(self, cause: str, fix: str = "") -> InputError:
        return InputError(Problem(cause, fix, self.what, self.file, self.line))

    def warning(self, cause: str) -> str:
        return str(Problem(cause, "", self.what, self.file, self.line))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """An error in this block that names no file gets this place."""
        try:
            yield
        except InputError as error:
            raise InputError(*map(self._located, error.problems)) from None

    def _located(self, problem: Problem) -> Problem:
        if problem.file:
            return problem
        return replace(problem, file=self.file, line=self.line, key=problem.key or self.what)
