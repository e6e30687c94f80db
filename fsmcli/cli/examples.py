"""The example specs, listed and copied by `fsm init`."""

import os
from pathlib import Path

from fsmcli.cli import terminal
from fsmcli.cli.layout import align_columns, wrap_to_terminal
from fsmcli.errors import InputError, Problem, bad_input, suggest

_PACKAGE = Path(__file__).resolve().parents[1]

# A wheel holds the examples inside the package. In a checkout they lie beside it.
_FOLDER = _PACKAGE / "configs"
if not _FOLDER.is_dir():
    _FOLDER = _PACKAGE.parent / "configs"


def names() -> list[str]:
    """Return the names of the examples, without their suffix, in alphabetical order."""
    return sorted(path.stem for path in _FOLDER.glob("*.yaml"))


def list_all() -> None:
    """Print the name and the description of every example."""
    rows = align_columns([(name, _description(_FOLDER / f"{name}.yaml")) for name in names()])
    terminal.print_result("\n".join(map(wrap_to_terminal, rows)))
    terminal.print_result("\nCopy one into this folder with `fsm init NAME`.")


def copy(name: str, folder: Path) -> None:
    """Copy an example and the files that it needs into `folder`, overwriting nothing."""
    stem = name.removesuffix(".yaml")
    if stem not in names():
        raise bad_input("", f"there is no example '{name}'", suggest(stem, names()))
    spec = f"{stem}.yaml"
    if os.path.lexists(folder / spec):
        raise InputError(Problem("already exists", "Rename it, or use another folder.", file=spec))
    for source in dict.fromkeys(_required_files(_FOLDER / spec)):
        target = folder / source.relative_to(_FOLDER)
        content = source.read_bytes()
        if not os.path.lexists(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("xb") as stream:
                stream.write(content)
            terminal.print_result(f"Wrote {target}")
        elif target.read_bytes() != content:
            terminal.print_warning(f"kept your {target}, which differs from the one that {spec} was written for")
    terminal.print_result(f"Next: fsm run {spec}")


def _description(spec: Path) -> str:
    """Return the first comment line of a spec."""
    comments = (line for line in spec.read_text(encoding="utf-8").splitlines() if line.startswith("#"))
    return next(comments, "").lstrip("# ")


def _required_files(path: Path) -> list[Path]:
    """List `path` and, recursively, every file that its YAML names, either alone or as `file.py:function`."""
    import yaml

    files = [path]
    if path.suffix != ".yaml":
        return files
    for token in yaml.scan(path.read_bytes()):
        if isinstance(token, yaml.ScalarToken):
            file_name = token.value.partition(":")[0]
            candidate = path.parent / file_name
            if os.path.isfile(candidate):
                files += _required_files(candidate.resolve())
    return files
