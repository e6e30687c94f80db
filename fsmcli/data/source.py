"""The file that is being read: its format, its limits, and the notes and problems met on the way."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal

from fsmcli.errors import InputError, Problem
from fsmcli.spec.schema.base import Section

MAX_BYTES = 256 * 2**20
"""The size of a file, and of a workbook once unpacked."""
MAX_CELLS = 20_000_000
"""The cells of a table or the numbers of an array. A cell of text takes about 80 bytes while it is read."""
MAX_ROWS = 5_000_000
MAX_COLUMNS = 16_384
"""As many as a spreadsheet has."""
MAX_REPORTED = 10
"""Bad cells shown at once: enough to see a pattern, few enough to read."""
MAX_QUOTED = 40
"""Characters of a cell shown in a message."""

Format = Literal["text", "xlsx", "npy", "hdf5"]

_SIGNATURES: dict[bytes, Format] = {b"PK\x03\x04": "xlsx", b"\x93NUMPY": "npy", b"\x89HDF\r\n\x1a\n": "hdf5"}
_UNREADABLE = {
    (b"\xd0\xcf\x11\xe0",): ("an old .xls or a password-protected workbook", "Save it as plain .xlsx or CSV."),
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): ("NetCDF-3", "Convert it with `nccopy -k nc4`."),
    (b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): ("compressed", "Unpack it first."),
    (b"MATLAB 5.0", b"MATLAB 7.3"): ("a MATLAB file", "Export it with `writematrix` or `h5write`."),
    (b"version https://git-lfs",): ("a Git LFS pointer", "Fetch the data with `git lfs pull`."),
}


@dataclass(frozen=True)
class Source:
    """Names a file in messages, and collects what its reader should warn of."""

    file: str
    key: str
    """The spec section that holds the reading options, such as `data`."""
    notes: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)

    def option(self, name: str) -> str:
        """A reading option, as a message spells it."""
        return f"`{self.key}.{name}`"

    def note(self, text: str) -> None:
        if (note := f"{self.file}: {text}") not in self.notes:
            self.notes.append(note)

    def error(self, cause: str, fix: str = "", line: int | None = None, column: str = "") -> InputError:
        """An error that stops the reading at once."""
        return InputError(Problem(cause, fix, column, self.file, line))

    def report(self, column: str, found: Iterable[tuple[int, str, str]]) -> None:
        """Keep the first few of some (line, cause, fix) for `check`, so that the reading can go on."""
        for line, cause, fix in islice(found, MAX_REPORTED + 1):
            self.problems.append(Problem(cause, fix, column, self.file, int(line)))

    def check(self) -> None:
        """Raise the problems that were reported, in the order of their lines."""
        problems = sorted(self.problems, key=lambda problem: problem.line or 0)
        if len(problems) > MAX_REPORTED:
            problems[MAX_REPORTED:] = [Problem("more problems follow", file=self.file)]
        if problems:
            raise InputError(*problems)

    def limit(self, count: int, most: int, things: str) -> None:
        if count > most:
            raise self.error(
                f"the file has more than {most:,} {things}, which is the limit",
                "Keep only the part that the model needs, or thin it out.",
            )

    def refuse_options(self, options: Section, unused: Iterable[str], kind: str) -> None:
        """Refuse reading options that mean nothing for this kind of file."""
        if names := sorted(options.model_dump(exclude_defaults=True).keys() & set(unused)):
            raise self.error(f"{self.option(names[0])} does not apply to {kind}", "Remove that key.")

    def format_of(self, content: bytes) -> Format:
        """The format, from the first bytes. A file's extension is often wrong."""
        self.limit(len(content), MAX_BYTES, "bytes")
        for signatures, (kind, fix) in _UNREADABLE.items():
            if content.startswith(signatures):
                raise self.error(f"the file is {kind}, which fsm does not read", fix)
        return next((name for start, name in _SIGNATURES.items() if content.startswith(start)), "text")


def quote(text: str) -> str:
    """A user's text for a message: short, on one line and free of control characters."""
    return repr(text if len(text) <= MAX_QUOTED else text[:MAX_QUOTED] + "…")


def listing(names: Iterable[str]) -> str:
    first = list(islice(names, MAX_REPORTED + 1))
    return ", ".join(map(quote, first[:MAX_REPORTED])) + (", …" if len(first) > MAX_REPORTED else "")


def counted(count: int, thing: str) -> str:
    return f"{count} {thing}" if count == 1 else f"{count} {thing}s"
