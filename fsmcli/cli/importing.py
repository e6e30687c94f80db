"""What `fsm import` does and prints."""

import shlex
from pathlib import Path

from fsmcli.cli import terminal
from fsmcli.data.source import counted
from fsmcli.importing.translate import Imported, import_file


def run_import(source: Path, output: Path | None, as_json: bool, quiet: bool) -> None:
    """Import a file. Without `output`, the spec goes into the working directory, under the name of the source."""
    imported = import_file(source, output or Path(f"{source.stem}.yaml"))
    for warning in imported.warnings:
        terminal.print_warning(warning)
    counts = _counts(imported)
    if as_json:
        data = str(imported.data_path) if imported.data_path else None
        summary = {f"{noun}s": count for noun, count in counts.items()}
        paths = {"output": str(imported.spec_path), "data": data}
        terminal.print_json({**paths, "import": summary, "warnings": list(imported.warnings)})
    elif not quiet:
        parts = [counted(count, noun) for noun, count in counts.items() if count and noun != "reading"]
        terminal.print_result(f"Wrote {imported.spec_path}: {', '.join(parts)}")
        if imported.data_path:
            terminal.print_result(f"Wrote {imported.data_path}: {counted(imported.readings, 'reading')}")
        for remark in imported.remarks:
            terminal.print_result(remark)
        terminal.print_result(f"Next: fsm check {shlex.quote(str(imported.spec_path))}")


def _counts(imported: Imported) -> dict[str, int]:
    spec = imported.spec
    return {
        "state": len(spec.model.states),
        "event": len(spec.model.events),
        "unknown": len(spec.unknowns),
        "condition": len(spec.conditions),
        "observable": len(spec.observe),
        "reading": imported.readings,
    }
