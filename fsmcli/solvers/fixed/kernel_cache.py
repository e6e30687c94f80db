"""Compilation by numba, with a cache on disk whose faults cost only time.

numba's own cache numbers its files through an index, and has no lock. Two processes that compile at once can give one
number to different code, and every later run then loads the wrong code. So the files are those of `CodeFile`, though
the folder is still numba's choice.
"""

import pickle
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

import llvmlite
import numba
from numba.core import caching, event, serialize

from fsmcli.activity import Activity
from fsmcli.solvers.code_files import CodeFile, digest_of

# The time in which one function of the kernel compiles.
_COMPILING_SECONDS = 4

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile a function on its first call with each signature, and cache the machine code if that is possible."""
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # No folder can be written to.
        dispatcher._cache = _Cache(function)
    result: _Function = dispatcher
    return result


class _Cache(caching.NullCache):  # type: ignore[misc]
    """The machine code of one function, with one file for each signature and processor."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._serializer = caching.CompileResultCacheImpl(function)
        self._folder = Path(self._serializer.locator.get_cache_path())
        self._name = function.__name__
        # The code also depends on the modules beside the function's own, whose constants and intrinsics it uses.
        self._sources_digest = digest_of(Path(function.__code__.co_filename).parent.glob("*.py"))

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """The compiled function, or None if it must be compiled."""
        target_context.refresh()
        if payload := self._file(signature, target_context.codegen()).read():
            with suppress(Exception):
                return self._serializer.rebuild(target_context, pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if self._serializer.check_cachable(result):
            self._file(signature, result.codegen).write(serialize.dumps(self._serializer.reduce(result)))

    def _file(self, signature: Any, codegen: Any) -> CodeFile:
        versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
        return CodeFile(self._folder, self._name, (signature, codegen.magic_tuple(), versions), self._sources_digest)


class _CompilationListener(event.Listener):  # type: ignore[misc]
    """Shows a compilation, with all those that it causes, as one activity. numba runs only one at a time."""

    def __init__(self) -> None:
        self._depth = 0
        self._activity = ExitStack()

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._activity.enter_context(Activity("Compiling with numba", expected_seconds=_COMPILING_SECONDS))
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self._activity.close()


event.register("numba:compile", _CompilationListener())
