"""A result reads back as it was written, with fsm and with xarray."""

import gc
import json
import tracemalloc

import h5py
import numpy as np
import pytest
import xarray

from fsmcli.errors import InputError
from fsmcli.results import scratch
from fsmcli.results.result import Provenance, Result, open_result
from fsmcli.results.tree import Group

pytestmark = pytest.mark.filterwarnings("error")

FILES = {"../my data/α.csv": b"t,x\n" * 50_000, "empty.csv": b"", "model.py": bytes(range(256))}


def result_of(groups, summary=None, failure=None, files=FILES):
    source = Provenance("näme", "# α\n" * 40_000, files, 7, "fsm run 'a b.yaml'", "abc")
    return Result(groups, summary or {}, ("careful",), failure, source)


def awkward_group():
    group = Group(coords={"time": [0.0, 0.5], "control": ("α", "a/b"), "control2": ("α", "a/b")})
    group.add("square", "control control2", np.eye(2), "a matrix", scale=2.5, exact=True)
    group.add("flags", "obs", np.array([True, False]), "as long as three other axes")
    group.add("text", "obs", np.array(["=1+1", "[red]é"]), "labels")
    group.add("none", "nothing time", np.empty((0, 2)), "empty")
    group.add("no_text", "nothing", np.array([], dtype=str), "empty labels")
    group.add("scalar", "", 3.0, "no axis")
    group.add("word", "", "one", "no axis")
    for number, name in enumerate(["time", "time_", "a/b", "a_b", ".", "β γ"]):
        group.add(name, "time", np.full(2, number), "a state")
    group.attrs["signal"] = "square"
    group.leave_out("covariance", "too large")
    return group


@pytest.fixture
def saved(tmp_path):
    result_of({"stage": awkward_group()}).save(tmp_path / "r.h5")
    return tmp_path / "r.h5"


def test_every_array_reads_back_under_its_own_name(saved):
    written = awkward_group()
    read = open_result(saved).groups["stage"]
    assert list(read.arrays) == list(written.arrays)
    assert read.attrs == written.attrs
    for name, array in written.arrays.items():
        assert (read.arrays[name].dims, read.arrays[name].attrs) == (array.dims, array.attrs)
        np.testing.assert_array_equal(read.arrays[name].values, np.asarray(array.values), strict=True)
    assert list(read.coords["control"]) == ["α", "a/b"]
    assert list(read.coords["obs"]) == [0, 1]


def test_provenance_beyond_the_attribute_limit_reads_back(saved):
    read = open_result(saved)
    assert read.provenance == result_of({}).provenance
    assert read.provenance.versions["numpy"] == np.__version__
    assert (list(read.groups), read.warnings, read.failure) == (["stage"], ("careful",), None)


def test_xarray_names_every_axis(saved):
    with xarray.open_datatree(saved, engine="h5netcdf") as tree:
        tree.load()
    stage = tree["stage"]
    assert not tree.variables
    assert tree.attrs["format_version"] == 1
    assert stage["square"].dims == ("control", "control2")
    assert (stage["flags"].dims, stage["flags"].dtype) == (("obs",), bool)
    assert stage["none"].dims == ("nothing", "time")
    assert stage["square"].sel(control="α", control2="α") == 1
    assert list(stage["time"]) == [0, 0.5]
    assert (stage.attrs["NX_class"], list(stage.attrs["axes"])) == ("NXdata", ["control", "control2"])
    assert tree["inputs/content"].values.tobytes() == b"".join(FILES.values())


def test_a_failure_with_no_groups_is_a_result(tmp_path):
    result_of({}, failure="x blew up \0 \udcff", files={}).save(tmp_path / "r.h5")
    assert open_result(tmp_path / "r.h5").failure == r"x blew up \x00 \udcff"
    with xarray.open_datatree(tmp_path / "r.h5", engine="h5netcdf") as tree:
        assert (tree.attrs["status"], list(tree.children)) == ("failed", [])


def test_the_summary_is_strict_json():
    summary = {"a": {"std": np.array([1, np.nan]), "n": np.int64(2), "ok": np.True_, "pair": (-np.inf, 0.5)}}
    text = json.dumps(result_of({}, summary).summary)
    assert text == '{"a": {"std": [1.0, null], "n": 2, "ok": true, "pair": [null, 0.5]}}'


def test_lookup_by_path(saved):
    result = open_result(saved)
    assert ["stage" in result, "stage/control" in result, "stage/nope" in result] == [True, True, False]
    assert result["stage/square"].trace() == 2
    assert "square(control, control2)" in repr(result)
    with pytest.raises(KeyError, match="Did you mean 'stage/square'"):
        result["stage/sqare"]


def test_a_large_array_is_saved_and_opened_without_being_held(tmp_path):
    group = Group()
    group.add("big", "a b c", scratch.allocate((2, 2200, 2000)), "70 MB")
    group.arrays["big"].values[1, 2199] = np.arange(2000)
    tracemalloc.start()
    result_of({"sweep": group}).save(tmp_path / "r.h5")
    values = open_result(tmp_path / "r.h5").groups["sweep"].arrays["big"].values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    del group
    gc.collect()
    assert peak < values.nbytes / 3
    np.testing.assert_array_equal(values[1, 2199], np.arange(2000))
    assert np.isnan(values[0, ::100]).all()


def test_a_truncated_file_is_named_as_such(saved):
    saved.write_bytes(saved.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated or damaged"):
        open_result(saved)


def test_a_newer_format_asks_for_an_upgrade(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match=r"newer format 2.*Upgrade"):
        open_result(saved)


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "text.h5").write_text("time,x\n")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file.attrs["format_version"] = 1
    for name in ("text.h5", "other.h5", "."):
        with pytest.raises(InputError, match="not a result of fsm"):
            open_result(tmp_path / name)
    with pytest.raises(InputError, match="cannot be read"):
        open_result(tmp_path / "missing.h5")


def test_a_changed_byte_is_found_wherever_it_is(tmp_path):
    path = tmp_path / "r.h5"
    result_of({"awkward": awkward_group()}).save(path)
    whole = path.read_bytes()
    for position in [whole.index(b"GCOL") + 24, *range(8, len(whole) - 14, len(whole) // 40)]:
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :])
        with pytest.raises(InputError, match="damaged"):
            open_result(path)


def test_a_result_that_its_owner_edited_is_still_read(tmp_path):
    path = tmp_path / "r.h5"
    result_of({"awkward": awkward_group()}).save(path)
    with h5py.File(path, "r+") as file:
        file["awkward/square"][0, 0] = 5
    assert open_result(path)["awkward/square"][0, 0] == 5
