"""The user's modules that a Python model imports. They are stored with the spec, like any file that it names."""

import ast
import os
import posixpath
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

from fsmcli.spec import limits
from fsmcli.spec.files import disk_path, read_file


def module_path(importer: str, name: str) -> str:
    """The path of the module `name`, if it lies beside the file `importer`."""
    return posixpath.join(posixpath.dirname(importer), f"{name}.py")


def with_modules(path: str, source: bytes, stored: Mapping[str, bytes], folder: Path | None) -> dict[str, bytes]:
    """The content of the file `path` and, if it is Python, of the modules beside it that it imports, by path.

    Modules that those modules import are included. A module is taken from `stored`, or else read from `folder`.
    """
    files = {path: source}
    if not path.endswith(".py"):
        return files
    unscanned = [source]
    while unscanned:
        imported_paths = {module_path(path, name) for name in _imported_names(unscanned.pop())}
        for module in sorted(imported_paths - files.keys()):
            if module in stored:
                files[module] = stored[module]
            elif folder and os.path.isfile(disk_path(folder, module)):
                files[module] = read_file(disk_path(folder, module), limits.FILE_BYTES, "model.python")
            else:  # The module is an installed library.
                continue
            unscanned.append(files[module])
    return files


def _imported_names(source: bytes) -> Iterator[str]:
    """The name of every module that the Python source imports. The source is parsed, and never run."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):  # This is reported when the model is loaded.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
