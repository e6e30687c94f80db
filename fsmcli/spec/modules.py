"""The user's own modules that a Python model imports. They travel with it, like any file that a spec names."""

import ast
import os
import posixpath
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

from fsmcli.spec import limits
from fsmcli.spec.files import find, read_file


def module_path(importer: str, name: str) -> str:
    """The path of the module `name`, if it lies beside the file `importer`."""
    return posixpath.join(posixpath.dirname(importer), f"{name}.py")


def with_modules(path: str, source: bytes, stored: Mapping[str, bytes], folder: Path | None) -> dict[str, bytes]:
    """The file and, if it is Python, the modules beside it that it imports, directly or through one another.

    Each is taken from `stored`, or else from `folder`.
    """
    found, waiting = {path: source}, [source] if path.endswith(".py") else []
    while waiting:
        for beside in sorted({module_path(path, name) for name in _imported(waiting.pop())} - found.keys()):
            if beside in stored:
                found[beside] = stored[beside]
            elif folder and os.path.isfile(find(folder, beside)):
                found[beside] = read_file(find(folder, beside), limits.FILE_BYTES, "model.python")
            else:
                continue
            waiting.append(found[beside])
    return found


def _imported(source: bytes) -> Iterator[str]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):  # reported when the model is loaded
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
