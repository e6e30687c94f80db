"""The design as a CSV file beside the result, which the user fills in and gives back as data."""

import csv
import os
from itertools import count
from pathlib import Path

from fsmcli.results.atomic import replacing
from fsmcli.results.result import Result


def write_design(result: Result, output: Path) -> Path | None:
    """Write STEM.design.csv, or STEM.design-2.csv and so on where that holds the user's own entries."""
    if "place/time" not in result:
        return None
    from fsmcli.data.design import design_csv

    names = str(result.groups["place"].attrs.get("columns", "")).split()
    columns = {name.removeprefix("condition_"): result[f"place/{name}"] for name in names}
    text = design_csv(result["place/time"], result["place/observable"].tolist(), columns)
    paths = (output.with_suffix(f".design-{n}.csv" if n > 1 else ".design.csv") for n in count(1))
    path = next(path for path in paths if not os.path.lexists(path) or _is_blank(path, text, result))
    with replacing(path) as draft:
        draft.write_bytes(text.encode())
    return path


def _is_blank(path: Path, design: str, result: Result) -> bool:
    """Whether `path` has the columns of `design` and no values, and is no input of this run."""
    header = next(csv.reader(design.splitlines()))
    try:
        content = path.read_bytes()
        first, *rows = csv.reader(content.decode().splitlines())
    except (OSError, ValueError, csv.Error):
        return False
    empty = all(len(row) == len(header) and not row[-1] for row in rows)
    return first == header and empty and content not in result.provenance.files.values()
