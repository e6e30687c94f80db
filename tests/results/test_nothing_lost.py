"""Whatever happens during a save, the earlier file is whole or the new one is."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

from fsmcli.errors import InputError
from fsmcli.results import scratch
from fsmcli.results.identity import check_writable
from fsmcli.results.result import Provenance, Result, open_result
from fsmcli.results.tree import Group

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits or permissions")

# Saves over sys.argv[1]. The number of a signal to get halfway, and a limit on file size, follow.
WRITER = """
import os, resource, signal, sys
import numpy as np
from fsmcli.cli.interrupts import interruptible
from fsmcli.results.atomic import SaveError
from fsmcli.results.result import Provenance, Result
from fsmcli.results.tree import Group

class Halfway:
    shape = (5000,)
    def __array__(self, **_):
        os.kill(os.getpid(), int(sys.argv[2]))
        return np.ones(5000)

group = Group()
for number in range(20):
    group.add(f"a{number}", "t", Halfway() if number == 10 else np.ones(5000), "")
result = Result({"g": group}, {}, (), None, Provenance("new", "", {}, 0, "", ""))
signal.signal(signal.SIGINT, signal.default_int_handler)
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[3]),) * 2)
try:
    with interruptible():
        result.save(sys.argv[1])
except (KeyboardInterrupt, SaveError) as error:
    print(repr(error))
"""


def filled_with(value):
    group = Group()
    group.add("a", "t", np.full(1000, value), "")
    return Result({"g": group}, {}, (), None, Provenance(str(value), "", {}, 0, "", ""))


def write_over(path, number=0, limit=10**8):
    command = [sys.executable, "-c", WRITER, path, str(int(number)), str(limit)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def earlier(tmp_path):
    filled_with(1).save(tmp_path / "r.h5")
    return tmp_path / "r.h5"


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_only_the_earlier_result(earlier, number):
    before = earlier.read_bytes()
    done = write_over(earlier, number)
    assert (done.returncode, done.stdout, done.stderr) == (0, "KeyboardInterrupt()\n", "")
    assert (list(earlier.parent.iterdir()), earlier.read_bytes()) == ([earlier], before)


@posix
def test_a_kill_leaves_the_earlier_result_and_does_not_block_the_next(earlier):
    assert write_over(earlier, signal.SIGKILL).returncode == -signal.SIGKILL
    assert open_result(earlier).provenance.name == "1"
    filled_with(2).save(earlier)
    assert open_result(earlier).provenance.name == "2"


@posix
@pytest.mark.parametrize("limit", [100, 300_000])
def test_a_full_disk_is_one_plain_error(earlier, limit):
    before = earlier.read_bytes()
    done = write_over(earlier, limit=limit)
    assert (done.returncode, done.stderr) == (0, "")
    assert "not saved: File too large" in done.stdout
    assert (list(earlier.parent.iterdir()), earlier.read_bytes()) == ([earlier], before)


def test_a_reader_among_writers_finds_only_whole_results(earlier):
    def save_and_read(value):
        filled_with(value).save(earlier)
        result = open_result(earlier)
        return set(result["g/a"]) == {int(result.provenance.name)}

    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(save_and_read, range(12)))
    assert list(earlier.parent.iterdir()) == [earlier]


def test_other_files_are_never_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with h5py.File(tmp_path / "field.h5", "w") as file:
        file["u"] = np.ones(3)
    for path in list(tmp_path.iterdir()):
        before = path.read_bytes()
        for write in (check_writable, filled_with(1).save):
            with pytest.raises(InputError, match="not replaced"):
                write(path)
        assert path.read_bytes() == before


@pytest.mark.parametrize("name", [".", "r.h5/under.h5", "r.h5/a/b.h5", "x" * 300])
def test_an_impossible_output_is_found_beforehand(earlier, name):
    with pytest.raises(InputError, match=r"is a folder|cannot be written"):
        check_writable(earlier.parent / name)


@posix
def test_permissions_are_ordinary_and_a_link_is_followed(earlier):
    plain = earlier.with_name("plain")
    link = earlier.with_name("link.h5")
    plain.touch()
    assert earlier.stat().st_mode == plain.stat().st_mode
    earlier.chmod(0o640)
    link.symlink_to(earlier)
    filled_with(2).save(link)
    assert (link.is_symlink(), earlier.stat().st_mode & 0o777) == (True, 0o640)
    assert open_result(earlier).provenance.name == "2"


def test_scratch_larger_than_the_disk_is_refused():
    with pytest.raises(InputError, match="TMPDIR"):
        scratch.allocate((10**9, 10**9))
