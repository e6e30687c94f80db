"""The file that is being read: its format, the limits on its size, and the warnings and errors about it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal, NamedTuple

from fsmcli.errors import InputError, Problem
from fsmcli.spec.schema.base import Section

MAX_BYTES = 256 * 2**20
"""The largest size of a file, and of a workbook once it is unpacked."""
MAX_CELLS = 20_000_000
"""The most cells in a table, or numbers in an array. A cell of text takes about 80 bytes while it is read."""
MAX_ROWS = 5_000_000
"""The most rows in a table. Blank rows hold no cells, so they need a separate limit."""
MAX_COLUMNS = 16_384
"""The most columns in a table, which is as many as a spreadsheet has."""
MAX_REPORTED = 10
"""The most bad cells or names that are shown at once: enough to see a pattern, and few enough to read."""
MAX_QUOTED = 40
"""The most characters of a cell that a message shows."""

Format = Literal["text", "xlsx", "npy", "hdf5", "netcdf3"]
ARRAY_FORMATS = {"npy": ".npy", "hdf5": "HDF5", "netcdf3": "NetCDF-3"}
"""The formats that hold arrays instead of a table, with their names. A NetCDF-4 file is an HDF5 file."""


class _UnsupportedFormat(NamedTuple):
    """A format that is recognised by its first bytes only so that the user can be told how to convert it."""

    signatures: tuple[bytes, ...]
    description: str
    fix: str


_FORMAT_BY_SIGNATURE: dict[bytes, Format] = {
    b"PK\x03\x04": "xlsx",
    b"\x93NUMPY": "npy",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
}
_UNSUPPORTED_FORMATS = (
    _UnsupportedFormat(
        (b"\xd0\xcf\x11\xe0",), "an old .xls or a password-protected workbook", "Save it as plain .xlsx or CSV."
    ),
    _UnsupportedFormat((b"CDF\x05",), "NetCDF in the CDF-5 format", "Convert it with `nccopy -k nc4`."),
    _UnsupportedFormat((b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"), "compressed", "Unpack it first."),
    _UnsupportedFormat((b"MATLAB 5.0", b"MATLAB 7.3"), "a MATLAB file", "Export it as CSV, with `writematrix`."),
    _UnsupportedFormat((b"version https://git-lfs",), "a Git LFS pointer", "Fetch the data with `git lfs pull`."),
)


class LineProblem(NamedTuple):
    """What is wrong on one line of a table, and what the user should change."""

    line: int
    cause: str
    fix: str


@dataclass(frozen=True)
class Source:
    """A user's file as messages name it, with the warnings and problems that its reader has collected.

    A reader can object in three ways. `note` records a warning. `error` makes an error to raise at once.
    `report` records bad cells and lets the reading go on, until `raise_reported` raises them together.
    """

    file: str
    key: str
    """The spec section that holds the reading options, such as `data`."""
    notes: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)

    def option(self, name: str) -> str:
        """Spell the full key of a reading option for a message, as in `data.decimal`."""
        return f"`{self.key}.{name}`"

    def note(self, text: str) -> None:
        """Record a warning, unless the same warning is already recorded."""
        note = f"{self.file}: {text}"
        if note not in self.notes:
            self.notes.append(note)

    def error(self, cause: str, fix: str = "", line: int | None = None, column: str = "") -> InputError:
        """Make an error that names this file."""
        return InputError(Problem(cause, fix, column, self.file, line))

    def report(self, column: str, problems: Iterable[LineProblem]) -> None:
        """Record the first few problems of a column. The rest of `problems` is never evaluated."""
        # One more problem than can be shown tells `raise_reported` that the list is incomplete.
        for line, cause, fix in islice(problems, MAX_REPORTED + 1):
            self.problems.append(Problem(cause, fix, column, self.file, int(line)))

    def raise_reported(self) -> None:
        """Raise the problems that were reported, if there are any, in the order of their lines."""
        problems = sorted(self.problems, key=lambda problem: problem.line or 0)
        if len(problems) > MAX_REPORTED:
            problems[MAX_REPORTED:] = [Problem("more problems follow", file=self.file)]
        if problems:
            raise InputError(*problems)

    def check_limit(self, count: int, limit: int, things: str) -> None:
        """Refuse a file that has too many `things`, such as "cells"."""
        if count > limit:
            raise self.error(
                f"the file has more than {limit:,} {things}, which is the limit",
                "Keep only the part that the model needs, or thin it out.",
            )

    def refuse_options(self, options: Section, inapplicable: Iterable[str], file_kind: str) -> None:
        """Refuse reading options that are set but mean nothing for this kind of file."""
        given = options.model_dump(exclude_defaults=True)
        refused = sorted(given.keys() & set(inapplicable))
        if refused:
            raise self.error(f"{self.option(refused[0])} does not apply to {file_kind}", "Remove that key.")

    def format_of(self, content: bytes) -> Format:
        """Recognise the format by the first bytes, because a file's extension is often wrong."""
        self.check_limit(len(content), MAX_BYTES, "bytes")
        for unsupported in _UNSUPPORTED_FORMATS:
            if content.startswith(unsupported.signatures):
                raise self.error(f"the file is {unsupported.description}, which fsm does not read", unsupported.fix)
        for signature, file_format in _FORMAT_BY_SIGNATURE.items():
            if content.startswith(signature):
                return file_format
        return "text"


def quote(text: str) -> str:
    """Quote a user's text for a message, so that it is short, on one line and free of control characters."""
    if len(text) > MAX_QUOTED:
        text = text[:MAX_QUOTED] + "…"
    return repr(text)


def escape(text: str) -> str:
    """Shorten and escape a user's text as `quote` does, but leave out the quotation marks."""
    return quote(text)[1:-1]


def listing(names: Iterable[str]) -> str:
    """Quote the first few names for a message, and end with an ellipsis if there are more."""
    first_names = list(islice(names, MAX_REPORTED + 1))
    shown = [quote(name) for name in first_names[:MAX_REPORTED]]
    if len(first_names) > MAX_REPORTED:
        shown.append("…")
    return ", ".join(shown)


def counted(count: int, noun: str) -> str:
    """Put a count before a noun, as in "1 line" and "2 lines"."""
    if count == 1:
        return f"{count} {noun}"
    return f"{count} {noun}s"
