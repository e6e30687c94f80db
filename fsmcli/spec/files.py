"""The files that a spec names: finding them among its keys, and reading them."""

import os
import stat
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fsmcli.errors import bad_input, suggest
from fsmcli.spec.keys import Key


def map_paths(value: Any, key: Key, change: Callable[[str, Key], str], written: Key | None = None) -> Any:
    """`value`, which stands at `key`, with `change(path, where it is written)` in place of each path.

    A value in `study.vary` is written at one key and stands at another.
    """
    written = key if written is None else written
    match key, value:
        case ("study", "vary", str(varied)), list():
            target = tuple(varied.split("."))
            return [map_paths(item, target, change, (*written, i)) for i, item in enumerate(value)]
        case _, dict():
            return {name: map_paths(item, (*key, name), change, (*written, name)) for name, item in value.items()}
        case ("model", "python"), str() if ":" in value:
            path, _, function = value.rpartition(":")
            return f"{change(path, written)}:{function}"
        case _, str() if _holds_path(key):
            return change(value, written)
    return value


def _holds_path(key: Key) -> bool:
    match key:
        case ("model", "python", "file") | ("model" | "truth", "initial", _, "file"):
            return True
    match key[:-1] if key[-1:] == ("file",) else key:
        case ("data",) | ("model", "matrix") | ("model", "inputs", _):
            return True
        case ("observe", _, "matrix") | ("observe", _, "noise", "covariance"):
            return True
    return False


def rebase(value: Any, key: Key, holder: Path, root: Path) -> Any:
    """`value` with its paths, which start from the folder `holder`, made to start from `root`."""
    if holder == root:
        return value

    def moved(path: str, written: Key) -> str:
        if not path or os.path.isabs(os.path.expanduser(path)):
            return path
        try:
            return Path(os.path.relpath(holder.resolve() / path, root.resolve())).as_posix()
        except ValueError:  # Windows has no relative path between two drives.
            return (holder.resolve() / path).as_posix()

    return map_paths(value, key, moved)


def find(folder: Path, path: str) -> Path:
    return folder / os.path.expanduser(path)


def read_file(path: Path, limit: int, key: str) -> bytes:
    """The content of a file of at most `limit` bytes. A failure is blamed on the spec key `key`."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise bad_input(key, f"'{path}' is a folder", "Name a file.")
        if status.st_size <= limit:
            with path.open("rb") as stream:
                # A pipe has no size, and may have no end.
                content = stream.read() if status.st_size else stream.read(limit + 1)
            if len(content) <= limit:
                return content
    except FileNotFoundError:
        raise bad_input(key, f"there is no file '{path}'", _missing_advice(path, key)) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise bad_input(key, f"cannot read {str(path)!r} ({reason})", "Check the path and its rights.") from None
    raise bad_input(key, f"'{path}' is larger than {limit // 2**20} MiB", "Keep only the part that is needed.")


def _missing_advice(path: Path, key: str) -> str:
    try:
        near = suggest(path.name, sorted(os.listdir(path.parent)))
    except OSError:
        near = ""
    if near.startswith("Did you mean"):
        return near
    return "A path starts from the folder of the spec that holds it." if key else "Check the path."
