"""Compilation by numba, with a cache on disk whose faults cost only time.

numba's own cache numbers its files through an index, and has no lock. Two processes that compile at once can give one
number to different code, and every later run then loads the wrong code. Here there is no index: a file is named after
what it holds, appears atomically, and is used only if its checksum is right. The folder is still numba's choice.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

import llvmlite
import numba
from numba.core import caching, event, serialize

from fsmcli.activity import Activity

# The time in which one function of the kernel compiles.
_COMPILING_SECONDS = 4
_CHECKSUM_BYTES = hashlib.sha256().digest_size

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
        sources = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
        self._sources_digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """The compiled function, or None if it must be compiled."""
        target_context.refresh()
        path = self._path(signature, target_context.codegen())
        with suppress(Exception):
            content = path.read_bytes()
            payload = content[_CHECKSUM_BYTES:]
            if content[:_CHECKSUM_BYTES] == self._checksum(path, payload):
                return self._serializer.rebuild(target_context, pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not self._serializer.check_cachable(result):
            return
        path = self._path(signature, result.codegen)
        payload = serialize.dumps(self._serializer.reduce(result))
        partial_path = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            with suppress(OSError):  # The quota may be full, or the folder gone.
                partial_path.write_bytes(self._checksum(path, payload) + payload)
                os.replace(partial_path, path)
        finally:
            with suppress(OSError):
                partial_path.unlink()

    def _path(self, signature: Any, codegen: Any) -> Path:
        """The sources are no part of the name, so that the code of a new release replaces that of the old one."""
        versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
        key = repr((signature, codegen.magic_tuple(), versions))
        return self._folder / f"{self._name}.{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"

    def _checksum(self, path: Path, payload: bytes) -> bytes:
        """It fails for a damaged file, for one that holds another function, and for one from other sources."""
        return hashlib.sha256(self._sources_digest + path.name.encode() + payload).digest()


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
