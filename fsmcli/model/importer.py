"""Runs the user's Python files from the spec's copies, so that a worker or a stored result needs no disk."""

import builtins
import sys
from types import ModuleType
from typing import Any

from fsmcli.model.description import PythonCode


class Importer:
    """Loads the user's modules. They find one another before anything that is installed, as beside a script."""

    def __init__(self, code: PythonCode) -> None:
        self._code = code
        self.modules: dict[str, ModuleType] = {}
        """Those that have been loaded so far, by path."""

    def load(self, path: str) -> ModuleType:
        """Run a file, unless it has been run already, and return its module."""
        if path in self.modules:
            return self.modules[path]
        module = ModuleType(f"fsm_user_module_{len(self.modules)}")
        namespace = vars(module)
        namespace["__file__"] = path
        namespace["__builtins__"] = vars(builtins) | {"__import__": self._import}
        # It is registered before it runs, for circular imports, and because dataclasses look their module up.
        self.modules[path] = module
        sys.modules[module.__name__] = module
        exec(compile(self._code.sources[path], path, "exec"), namespace)
        return module

    def _import(self, name: str, *arguments: Any, **options: Any) -> ModuleType:
        module_paths = self._code.module_paths
        if name in module_paths:
            return self.load(module_paths[name])
        return builtins.__import__(name, *arguments, **options)
