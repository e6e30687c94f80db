"""Reading a file of either kind, and writing its spec and data without replacing any file."""

import csv
import io
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from fsmcli.errors import InputError, Problem
from fsmcli.importing import limits
from fsmcli.importing.bare_model import translate_model
from fsmcli.importing.files import read_model, read_regular_file
from fsmcli.importing.layout import spec_text
from fsmcli.importing.petab.translation import translate_problem
from fsmcli.importing.place import Place
from fsmcli.importing.sections import Translation
from fsmcli.spec.limits import SPEC_BYTES
from fsmcli.spec.load import restore
from fsmcli.spec.schema.root import Spec

_BEFORE_XML = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"
"""The bytes of byte-order marks and of white space, in any encoding."""


@dataclass(frozen=True)
class Imported:
    """The files that an import has written, and what it found."""

    spec_path: Path
    data_path: Path | None
    spec: Spec
    readings: int
    remarks: tuple[str, ...]
    warnings: tuple[str, ...]


def import_file(source: Path, spec_path: Path) -> Imported:
    """Translate an SBML model, or the YAML file of a PEtab problem. On any error, nothing is written."""
    _refuse_existing(spec_path)
    data_path = spec_path.parent / f"{spec_path.stem}_data.csv"
    warnings: list[str] = []
    with Place(str(source)).blamed():
        translation = _translate(source, data_path.name, warnings)
    warnings = list(dict.fromkeys(warnings))
    heading = [f"Imported from {source.name} by `fsm import`.", *translation.remarks, *warnings]
    text = spec_text(heading, translation.sections)
    contents = {spec_path: text.encode()}
    if translation.table:
        contents[data_path] = _csv(translation.table)
    spec = _validated(text, {data_path.name: contents.get(data_path, b"")}, source)
    _write_new(contents)
    readings = len(translation.table[1:])
    return Imported(
        spec_path, data_path if readings else None, spec, readings, tuple(translation.remarks), tuple(warnings)
    )


def _translate(source: Path, data_file: str, warnings: list[str]) -> Translation:
    content = read_regular_file(source, limits.XML_BYTES)
    if content.lstrip(_BEFORE_XML).startswith(b"<"):
        return translate_model(read_model(content, str(source), warnings), warnings)
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise Place(str(source)).error(
            "the file is an archive", "Unpack it, and import the model or the problem in it."
        )
    return translate_problem(source, content, data_file, warnings)


def _csv(rows: list[list[str]]) -> bytes:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(rows)
    return stream.getvalue().encode()


def _validated(text: str, files: dict[str, bytes], source: Path) -> Spec:
    """The spec as every command will load it. What a spec cannot hold is thus refused now."""
    cause = "this cannot be written as a spec"
    if len(text.encode()) > SPEC_BYTES:
        raise Place(str(source)).error(f"{cause}: it would be over {SPEC_BYTES // 2**20} MiB", "Import a part of it.")
    try:
        return restore(text, files, str(source), ["name=imported"]).spec
    except InputError as error:
        problems = (replace(each, cause=f"{cause}: {each.cause}", line=None) for each in error.problems)
        raise InputError(*problems) from None


def _refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(Problem("already exists", "Give -o another name, or move this file away.", file=str(path)))


def _write_new(contents: dict[Path, bytes]) -> None:
    """Write all the files or none."""
    for path in contents:
        _refuse_existing(path)
    created = []
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as stream:
                created.append(path)
                stream.write(content)
    except BaseException:
        for path in created:
            with suppress(OSError):
                path.unlink()
        raise
