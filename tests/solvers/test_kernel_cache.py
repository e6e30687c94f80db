"""Whatever is wrong with the cache of compiled code, the answers are right and the cache mends itself."""

import errno
import runpy
import sys
from pathlib import Path
from types import ModuleType

import pytest
from numba.core import caching

SOURCE = """
from fsmcli.solvers.fixed.kernel_cache import compiled

@compiled
def triple(x):
    return 3 * x
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Load the function anew, as a new process would."""
    monkeypatch.setattr("numba.core.config.CACHE_DIR", "")
    monkeypatch.setitem(sys.modules, "toy_kernel", ModuleType("toy_kernel"))
    source = tmp_path / "toy_kernel.py"
    source.write_text(SOURCE)
    return lambda: runpy.run_path(str(source), run_name="toy_kernel")["triple"]


def compilations(function):
    assert (function(2), function(0.5)) == (6, 1.5)
    return function.stats.cache_misses.total()


def test_cold_starts_at_once_and_damaged_files(start, tmp_path):
    first = start()
    second = start()
    first(2)
    second(0.5)
    assert compilations(start()) == 0

    one, other = sorted(tmp_path.glob("__pycache__/*"))
    content = one.read_bytes()
    middle = len(content) // 2
    flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
    for damaged in (b"", content[:middle], flipped, other.read_bytes()):
        one.write_bytes(damaged)
        assert compilations(start()) == 1
        assert compilations(start()) == 0

    (tmp_path / "constants.py").write_text("CHANGED = True")
    assert compilations(start()) == 2
    assert sorted(tmp_path.glob("__pycache__/*")) == [one, other]


def test_a_full_quota_leaves_no_file(start, tmp_path, monkeypatch):
    def write_part(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "Disk quota exceeded")

    monkeypatch.setattr(Path, "write_bytes", write_part)
    assert compilations(start()) == 2
    assert not list(tmp_path.glob("__pycache__/*"))


def test_no_folder_can_be_written_to(start, monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert compilations(start()) == 2
