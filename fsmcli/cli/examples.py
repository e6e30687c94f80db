"""The example specs, listed and copied by `fsm init`."""

import os
from pathlib import Path

from fsmcli.cli import terminal
from fsmcli.cli.layout import aligned, fitted
from fsmcli.errors import InputError, Problem, bad_input, suggest

_PACKAGE = Path(__file__).resolve().parents[1]

# A wheel holds the examples inside the package; a checkout, beside it.
_FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.yaml"))


def list_all() -> None:
    rows = aligned([(name, _description(_FOLDER / f"{name}.yaml")) for name in names()])
    terminal.say("\n".join(map(fitted, rows)))
    terminal.say("\nCopy one into this folder with `fsm init NAME`.")


def copy(name: str, folder: Path) -> None:
    """Copy an example and the files that it needs into `folder`, overwriting nothing."""
    stem = name.removesuffix(".yaml")
    if stem not in names():
        raise bad_input("", f"there is no example '{name}'", suggest(stem, names()))
    spec = f"{stem}.yaml"
    if os.path.lexists(folder / spec):
        raise InputError(Problem("already exists", "Rename it, or use another folder.", file=spec))
    for source in dict.fromkeys(_needed(_FOLDER / spec)):
        target, content = folder / source.relative_to(_FOLDER), source.read_bytes()
        if not os.path.lexists(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("xb") as stream:
                stream.write(content)
            terminal.say(f"Wrote {target}")
        elif target.read_bytes() != content:
            terminal.warn(f"kept your {target}, which differs from the one that {spec} was written for")
    terminal.say(f"Next: fsm run {spec}")


def _description(spec: Path) -> str:
    comments = (line for line in spec.read_text(encoding="utf-8").splitlines() if line.startswith("#"))
    return next(comments, "").lstrip("# ")


def _needed(path: Path) -> list[Path]:
    """`path`, then every file that a value in it names, alone or as `file.py:function`, and so on."""
    import yaml

    if path.suffix != ".yaml":
        return [path]
    values = (token.value for token in yaml.scan(path.read_bytes()) if isinstance(token, yaml.ScalarToken))
    named = ((path.parent / value.partition(":")[0]) for value in values)
    return [path, *(file for other in named if os.path.isfile(other) for file in _needed(other.resolve()))]
