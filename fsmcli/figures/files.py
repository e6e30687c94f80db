"""Writing a result's figures to files.

Each file has a signature in its metadata, which names the figure and the result. A file without that signature
belongs to the user, and is never overwritten or removed.
"""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fsmcli.results.atomic import reason, replacing
from fsmcli.results.result import Result

_SUFFIXES = (".png", ".pdf", ".svg")
_SIGNATURE = re.compile(rb"fsm figure (?P<figure>\w+) of result (?P<digest>[0-9a-f]{16})")
# The signature is searched for in this many bytes at each end of a file. PNG and SVG keep their metadata at the
# start. PDF keeps it at the end, before a table of its objects.
_SEARCHED_BYTES = 2**16


@dataclass(frozen=True)
class Drawn:
    """The files that `draw` wrote, and a message for each figure that it could not write or remove."""

    paths: tuple[Path, ...]
    failures: tuple[str, ...]


def draw(result: Result, folder: Path, formats: Sequence[str]) -> Drawn:
    """Write each figure that `result` has the arrays for, and remove fsm's figures of any other result."""
    digest = _result_digest(result)
    failures = _remove_stale_figures(folder, digest)
    if not formats:
        return Drawn((), tuple(failures))
    from fsmcli.figures.catalog import CATALOG
    from fsmcli.figures.style import styled

    paths = []
    with styled():
        for kind in CATALOG:
            try:
                if not kind.applies(result):
                    continue
                sheet = kind.sheet(result)
                for file_format in formats:
                    path = folder / f"{kind.name}.{file_format}"
                    if path.exists() and not _signed_digest(path):
                        failures.append(f"{path} was not drawn: a file that fsm did not draw has that name")
                        continue
                    with replacing(path) as draft:
                        sheet.save(draft, file_format, f"fsm figure {kind.name} of result {digest}")
                    paths.append(path)
            except Exception as error:  # Whatever stops one figure must not stop the others.
                failures.append(f"the figure '{kind.name}' was not drawn: {error}")
    return Drawn(tuple(paths), tuple(failures))


def _result_digest(result: Result) -> str:
    """Return 16 hexadecimal digits that tell this result from others, whether it is in memory or in a file."""
    provenance = result.provenance
    description = json.dumps([provenance.fingerprint, list(result.groups), result.summary, result.failure])
    return hashlib.sha256(description.encode()).hexdigest()[:16]


def _signed_digest(path: Path) -> str | None:
    """Return the result's digest from a figure's signature, or None for a file that belongs to the user.

    A figure that was renamed belongs to the user.
    """
    if not path.is_file():
        return None
    try:
        with path.open("rb") as stream:
            head = stream.read(_SEARCHED_BYTES)
            stream.seek(max(0, path.stat().st_size - _SEARCHED_BYTES))
            tail = stream.read()
    except OSError:
        return None
    signature = _SIGNATURE.search(head + tail)
    if signature is None or signature["figure"].decode() != path.stem:
        return None
    return signature["digest"].decode()


def _remove_stale_figures(folder: Path, digest: str) -> list[str]:
    """Remove the figures that are signed with another digest. Return a message for each that could not be removed."""
    failures = []
    for path in folder.glob("*"):
        if path.suffix in _SUFFIXES and _signed_digest(path) not in (None, digest):
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                failures.append(f"{path} shows an earlier result, and was not removed: {reason(error)}")
    return failures
