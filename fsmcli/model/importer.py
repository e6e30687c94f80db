"""Runs the user's Python files from the spec's copies, so that a worker or a stored result needs no disk."""

import builtins
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from fsmcli.spec.modules import module_path


class Importer:
    """Its modules import one another before anything that is installed, as a script's neighbours do."""

    def __init__(self, files: Mapping[str, bytes], main: str) -> None:
        self._files, self._main = files, main
        self.modules: dict[str, ModuleType] = {}
        """Those loaded so far, by path."""

    def load(self, path: str) -> ModuleType:
        if path not in self.modules:
            module = self.modules[path] = ModuleType(f"fsm_user_module_{len(self.modules)}")
            vars(module).update(__file__=path, __builtins__=vars(builtins) | {"__import__": self._import})
            sys.modules[module.__name__] = module  # dataclasses look their module up
            exec(compile(self._files[path], path, "exec"), vars(module))
        return self.modules[path]

    def _import(self, name: str, *arguments: Any, **options: Any) -> ModuleType:
        path = module_path(self._main, name)
        is_beside = path in self._files and path != self._main
        return self.load(path) if is_beside else builtins.__import__(name, *arguments, **options)
