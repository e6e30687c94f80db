"""A result's figures as files. Each file says inside that it is ours, and no other file is ever changed."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fsmcli.results.atomic import reason, replacing
from fsmcli.results.result import Result

_SUFFIXES = (".png", ".pdf", ".svg")
_MARK = re.compile(rb"fsm figure (\w+) of result ([0-9a-f]{16})")
# PNG and SVG keep their metadata at the start. PDF keeps it at the end, before a table of its objects.
_MARK_REACH = 2**16


@dataclass(frozen=True)
class Drawn:
    paths: tuple[Path, ...]
    failures: tuple[str, ...]


def draw(result: Result, folder: Path, formats: Sequence[str]) -> Drawn:
    """Write each figure that `result` has the arrays for, and remove our figures of any other result."""
    identity = _identity(result)
    paths, failures = list[Path](), _remove_stale(folder, identity)
    if not formats:
        return Drawn((), tuple(failures))
    from fsmcli.figures.catalog import CATALOG
    from fsmcli.figures.style import styled

    with styled():
        for entry in CATALOG:
            try:
                if not entry.applies(result):
                    continue
                sheet = entry.sheet(result)
                for path in (folder / f"{entry.name}.{suffix}" for suffix in formats):
                    if path.exists() and not _drawn_from(path):
                        failures.append(f"{path} was not drawn: a file that fsm did not draw has that name")
                        continue
                    with replacing(path) as draft:
                        sheet.save(draft, path.suffix[1:], f"fsm figure {entry.name} of result {identity}")
                    paths.append(path)
            except Exception as error:  # Whatever stops one figure must not stop the others.
                failures.append(f"the figure '{entry.name}' was not drawn: {error}")
    return Drawn(tuple(paths), tuple(failures))


def _identity(result: Result) -> str:
    facts = [result.provenance.fingerprint, list(result.groups), result.summary, result.failure]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def _drawn_from(path: Path) -> str | None:
    """The identity of the result behind one of our figures. A figure that was renamed is the user's."""
    if not path.is_file():
        return None
    try:
        with path.open("rb") as stream:
            head = stream.read(_MARK_REACH)
            stream.seek(max(0, path.stat().st_size - _MARK_REACH))
            mark = _MARK.search(head + stream.read())
    except OSError:
        return None
    return mark[2].decode() if mark and mark[1].decode() == path.stem else None


def _remove_stale(folder: Path, identity: str) -> list[str]:
    failures = []
    for path in folder.glob("*"):
        if path.suffix in _SUFFIXES and _drawn_from(path) not in (None, identity):
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                failures.append(f"{path} shows an earlier result, and was not removed: {reason(error)}")
    return failures
