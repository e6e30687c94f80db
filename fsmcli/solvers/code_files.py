"""Files of machine code, in a cache whose faults cost only time.

A file is named after what it holds, appears atomically, and is used only if its checksum is right. So the cache needs
no index and no lock, and two processes may fill it at once.
"""

import hashlib
import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class CodeFile:
    """The place of one piece of code in a folder.

    `variant` tells apart the pieces that may be needed side by side, as for two processors. The sources are no part of
    the name, so that the code of a new release replaces that of the old one.
    """

    def __init__(self, folder: Path, name: str, variant: object, sources_digest: bytes) -> None:
        self.path = folder / f"{name}.{hashlib.sha256(repr(variant).encode()).hexdigest()[:24]}.kernel"
        self._sources_digest = sources_digest

    def read(self) -> bytes | None:
        """None for a file that is missing or damaged, that holds another piece, or that came from other sources."""
        with suppress(OSError):
            content = self.path.read_bytes()
            code = content[_CHECKSUM_BYTES:]
            if content[:_CHECKSUM_BYTES] == self._checksum(code):
                return code
        return None

    def write(self, code: bytes) -> bool:
        """Return False if that is not possible: the folder may be read-only, or the quota full."""
        partial_path = self.path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            partial_path.write_bytes(self._checksum(code) + code)
            os.replace(partial_path, self.path)
        except OSError:
            return False
        finally:
            with suppress(OSError):
                partial_path.unlink()
        return True

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self._sources_digest + self.path.name.encode() + code).digest()


def digest_of(sources: Iterable[Path]) -> bytes:
    """What changes if any of these files does. The intrinsics of `lanes.py`, which all kernels use, count too."""
    paths = [*sorted(sources), Path(__file__).with_name("lanes.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()
