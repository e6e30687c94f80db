"""The arguments, options and exit codes that the commands share."""

import re
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from pathlib import Path
from time import monotonic
from typing import Annotated

from typer import Argument, Option

from fsmcli.errors import bad_input


class ExitCode(IntEnum):
    """The exit codes of `fsm`. An interrupt has the code that shells give to Ctrl-C."""

    DONE = 0
    OTHER_FAILURE = 1
    BAD_INPUT = 2
    NUMERICAL_FAILURE = 3
    INTERRUPTED = 130


class FigureFormat(StrEnum):
    """The values that --format accepts."""

    PNG = "png"
    PDF = "pdf"
    SVG = "svg"


Spec = Annotated[Path, Argument(metavar="SPEC", help="A YAML spec, or a result file to repeat.")]
ResultFile = Annotated[Path, Argument(metavar="RESULT", help="An HDF5 file that fsm wrote.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=YAML", help="Replace the whole value at a dotted key. Repeatable.")
]
Output = Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Where to save the result.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of tables.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print no progress and no tables.")]
NoPlots = Annotated[bool, Option("--no-plots", help="Draw no figures.")]
Formats = Annotated[
    list[FigureFormat] | None,
    Option("--format", metavar="png|pdf|svg", case_sensitive=False, help="Of the figures, png by default. Repeatable."),
]
Jobs = Annotated[int | None, Option("--jobs", "-j", min=1, metavar="N", help="The cores to use, by default all.")]
Shard = Annotated[str | None, Option("--shard", metavar="I/N", help="Do only part I of N, for `fsm merge`.")]
Resume = Annotated[bool, Option("--resume", help="Go on from where a killed run of this command stopped.")]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
]


@dataclass(frozen=True)
class Delivery:
    """The options that say where a result is saved and how it is reported."""

    output: Path | None
    """The path from -o. This is the result file, or for `fsm plot` the folder of the figures."""
    as_json: bool
    quiet: bool
    formats: tuple[str, ...] = ()
    """The file formats of the figures. If there is none, no figures are drawn."""
    started: float = field(default_factory=monotonic)
    """When the command began. Its reports of progress count from then."""


def figure_formats(formats: list[FigureFormat] | None, skip_figures: bool = False) -> tuple[str, ...]:
    """Return the distinct formats in which to draw: PNG by default, and none if the figures are skipped."""
    if skip_figures:
        if formats:
            raise bad_input("--format", "no figures are drawn with --no-plots or --shard", "Leave it out.")
        return ()
    if not formats:
        return (FigureFormat.PNG.value,)
    return tuple(dict.fromkeys(choice.value for choice in formats))


def parse_shard(text: str) -> tuple[int, int]:
    """Read the I/N of --shard as the pair (I, N) that `Batch` takes."""
    match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text.strip())
    if match:
        part = int(match[1])
        parts = int(match[2])
        if 1 <= part <= parts:
            return part, parts
    raise bad_input("--shard", f"'{text}' is not a shard", "Write I/N with I from 1 to N, such as 2/8.")
