"""Results that other programs hold open or have added to, and results with very many arrays."""

import errno
import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray

from fsmcli.errors import InputError
from fsmcli.results import identity
from fsmcli.results.result import Provenance, Result, open_result
from fsmcli.results.tree import Group

pytestmark = pytest.mark.filterwarnings("error")


def result_with_states(count):
    group = Group(coords={"time": [0.0, 0.5]})
    for number in range(count):
        group.add(f"x{number}", "time", np.full(2, number), "a state")
    return Result({"background": group}, {}, (), None, Provenance("name", "", {}, 0, "fsm run", "abc"))


@pytest.fixture
def saved(tmp_path):
    result_with_states(2).save(tmp_path / "r.h5")
    return tmp_path / "r.h5"


def test_a_locked_result_is_read_and_replaced(saved):
    fcntl = pytest.importorskip("fcntl")
    with saved.open("rb") as viewer:
        fcntl.flock(viewer, fcntl.LOCK_EX)
        assert open_result(saved)["background/x1"].tolist() == [1, 1]
        # HDF5 reads this variable as it starts.
        script = f"import fsmcli; fsmcli.open_result({str(saved)!r})"
        subprocess.run([sys.executable, "-c", script], env=os.environ | {"HDF5_USE_FILE_LOCKING": "TRUE"}, check=True)
        result_with_states(3).save(saved)
    assert "background/x2" in open_result(saved)


def test_a_result_that_this_process_has_open_without_locks_is_read(saved):
    with h5py.File(saved, "r", locking=False):
        assert "background/x1" in open_result(saved)


def test_a_result_that_a_viewer_has_open_for_writing_is_read(saved):
    with h5py.File(saved, "r+"):
        script = f"import fsmcli; assert fsmcli.open_result({str(saved)!r})['background/x1'].tolist() == [1, 1]"
        subprocess.run([sys.executable, "-c", script], check=True)
        identity.check_replaceable(saved)


def test_a_repacked_result_that_a_writer_has_marked_as_open_is_read(saved, tmp_path):
    with h5py.File(saved) as original, h5py.File(tmp_path / "open.h5", "w", libver="latest") as repacked:
        repacked.attrs.update(original.attrs)
        repacked.flush()
        (tmp_path / "marked.h5").write_bytes((tmp_path / "open.h5").read_bytes())
    assert open_result(tmp_path / "marked.h5").provenance.name == "name"


def test_a_file_that_cannot_be_read_now_is_not_to_be_removed(saved, monkeypatch):
    def refuse(path):
        raise PermissionError(errno.EACCES, "as on Windows, where a lock bars every reader")

    monkeypatch.setattr(identity, "is_intact", refuse)
    with pytest.raises(InputError, match="no other program holds"):
        identity.check_replaceable(saved)


def test_what_a_user_has_added_does_no_harm(saved):
    with h5py.File(saved, "r+") as file:
        for place in ("", "background/", "mine/", "background/deeper/"):
            file[f"{place}matrix"] = np.eye(2)
            file[f"{place}records"] = np.zeros(2, "f8,i4")
            file[f"{place}nothing"] = h5py.Empty("f8")
            file[f"{place}link"] = h5py.SoftLink("/gone")
            file[f"{place}elsewhere"] = h5py.ExternalLink("gone.h5", "/")
        file["background"].attrs["list"] = [1, 2]
    result = open_result(saved)
    assert {name: list(group.arrays) for name, group in result.groups.items()} == {"background": ["x0", "x1"]}


def test_an_array_that_xarray_has_added_is_read(saved):
    xarray.Dataset({"mine": ("time", [7.0, 8.0])}).to_netcdf(saved, "a", group="background", engine="h5netcdf")
    assert open_result(saved)["background/mine"].tolist() == [7, 8]


def test_more_arrays_on_one_dimension_than_fit_a_small_attribute(tmp_path):
    result_with_states(4100).save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        assert file["background/x4099"].dims[0][0].name == "/background/time"
