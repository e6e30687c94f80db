"""Measurements in .npy, HDF5 and NetCDF-4 files. The field is 100 t + 10 x + y, so it shows its own place."""

import h5py
import numpy as np
import pytest
import xarray as xr
from table_files import hdf5, netcdf, npy, read, refusal, triples

TIME, X, Y = np.array([1.0, 2.0]), np.array([0.0, 1.0, 2.0]), np.array([0.0, 0.25, 0.5, 0.75])
FIELD = 100 * TIME[:, None, None] + 10 * X[:, None] + Y
DATASET = xr.Dataset({"u": (("time", "x", "y"), FIELD)}, {"time": TIME, "x": X, "y": Y})
NODES = {"x": X, "y": Y}


def read_field(content, **options):
    return read(content, ["u"], ["x", "y"], NODES, **options)


def attach(file):
    for axis, name in enumerate(["y", "t", "x"]):
        file[name].make_scale()
        file["u"].dims[axis].attach_scale(file[name])


def stations():
    flat = DATASET.stack(station=["x", "y"]).reset_index("station")
    return netcdf(flat.transpose("station", "time"))


def columns():
    return {name: DATASET[name].broadcast_like(DATASET.u).values.ravel() for name in ("time", "x", "y", "u")}


FORMS = {
    "netcdf": lambda: (netcdf(DATASET), {}),
    "any axis order": lambda: (netcdf(DATASET.transpose("y", "time", "x")), {}),
    "group": lambda: (netcdf(DATASET, group="run"), {}),
    "no coordinates": lambda: (netcdf(DATASET.drop_vars(["x", "y"]).transpose("y", "x", "time")), {}),
    "other names": lambda: (
        netcdf(DATASET.rename(x="lon", y="lat", u="sst")),
        {"columns": {"x": "lon", "y": "lat", "u": "sst"}},
    ),
    "axes renamed in order": lambda: (netcdf(DATASET.rename(x="a", y="b")), {"dimensions": ["t", "x", "y"]}),
    "extra axis of one": lambda: (netcdf(DATASET.expand_dims(depth=[5.0])), {}),
    "stations": lambda: (stations(), {}),
    "scales": lambda: (hdf5(attach, u=FIELD.transpose(2, 0, 1), t=TIME, x=X, y=Y), {}),
    "plain datasets": lambda: (hdf5(u=FIELD, t=TIME, x=X, y=Y), {}),
    "plain columns": lambda: (hdf5(**columns()), {}),
    "chosen group": lambda: (hdf5(t=TIME, **{"a/u": 0 * FIELD, "b/u": FIELD}), {"columns": {"u": "b/u"}}),
    "npy": lambda: (npy(FIELD), {"times": [1, 2]}),
    "npy transposed": lambda: (npy(FIELD.T), {"times": [1, 2], "dimensions": ["y", "x", "time"]}),
    "npy table": lambda: (npy(np.column_stack(list(columns().values()))), {"names": list(columns())}),
    "npy records": lambda: (npy(np.rec.fromarrays(columns().values(), names=list(columns()))), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_value_lands_at_its_time_and_point(form):
    content, options = FORMS[form]()
    found = read_field(content, **options)
    np.testing.assert_array_equal(np.sort(found.value), FIELD.ravel())
    np.testing.assert_array_equal(found.value, 100 * found.time + found.point @ [10, 1])
    assert not found.line.any()


def test_one_snapshot():
    for found in (read_field(netcdf(DATASET.isel(time=1))), read_field(npy(FIELD[1]), times=2)):
        assert found.time.tolist() == [2] * 12
        np.testing.assert_array_equal(found.value, 200 + found.point @ [10, 1])


def test_packed_values_and_gaps():
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 100, "_FillValue": -1}
    found = read_field(netcdf(DATASET.where(DATASET.x > 0), encoding={"u": packing}))
    assert found.skipped == 8
    np.testing.assert_array_equal(found.value, FIELD[:, 1:].ravel())


def test_conditions_sd_and_several_observables():
    runs = xr.Dataset(
        {"a": (("dose", "t"), [[1, 2], [3, np.nan]]), "b": (("t", "dose"), [[5, 7], [6, -9]]), "a_sd": ("t", [1, 2])},
        {"t": np.float32([0.1, 0.2]), "dose": [10, 20]},
    )
    found = read(netcdf(runs), ["a", "b"], conditions=["dose"], missing=-9)
    assert triples(found) == [[0.1, 0, 1], [0.2, 0, 2], [0.1, 0, 3], [0.1, 1, 5], [0.1, 1, 7], [0.2, 1, 6]]
    assert found.conditions.ravel().tolist() == [10, 10, 20, 10, 20, 10]
    np.testing.assert_array_equal(found.sd, [1, 2, 1, np.nan, np.nan, np.nan])


def test_netcdf_dates():
    content = netcdf(DATASET.assign_coords(time=np.array(["2020-04-02", "2020-04-03T12"], "datetime64[ns]")))
    assert set(read_field(content, origin="2020-04-01", unit="days").time) == {1, 2.5}
    assert "data.origin" in str(refusal(read_field, content))


def test_an_axis_order_that_the_shape_cannot_confirm_is_reported():
    assert "data.dimensions" in read(npy(np.eye(2)), ["u"], ["x"], {"x": TIME}, times=[1, 2]).notes[0]


def test_a_damaged_heap_is_refused_before_the_library_loops_on_it():
    content = bytearray(netcdf(DATASET))
    first_entry = content.index(b"GCOL") + 16
    content[first_entry : first_entry + 16] = bytes(16)
    assert "damaged" in str(refusal(read_field, bytes(content)))


def odd_calendar(file):
    file["t"].attrs.update(units="days since 2020-01-01", calendar="none")


def test_an_attribute_of_an_unknown_type_is_refused_before_the_library_crashes_on_it():
    content = hdf5(odd_calendar, u=FIELD, t=TIME).replace(b"units\0\0\0\x19\x01", b"units\0\0\0\x19\xfd")
    assert "damaged" in str(refusal(read_field, content))


def virtual(file):
    layout = h5py.VirtualLayout((2,), "f8")
    layout[:] = h5py.VirtualSource("other.h5", "u", (2,))
    file.create_virtual_dataset("u", layout)


REFUSALS = {
    "data.times": lambda: (npy(FIELD), {}),
    "does not fit": lambda: (npy(FIELD), {"times": [1, 2, 3]}),
    "data.dimensions": lambda: (npy(FIELD.transpose(0, 2, 1)), {"times": [1, 2]}),
    "so does `data.times`": lambda: (netcdf(DATASET), {"times": [1, 2]}),
    "'depth'": lambda: (netcdf(DATASET.expand_dims(depth=[1, 2])), {}),
    "data.columns.u": lambda: (netcdf(DATASET.rename(u="sst")), {}),
    "several groups": lambda: (hdf5(**{"a/u": FIELD, "b/u": FIELD}), {}),
    "infinite": lambda: (npy(FIELD * np.inf), {"times": [1, 2]}),
    "every value is missing": lambda: (npy(FIELD * np.nan), {"times": [1, 2]}),
    "has no time": lambda: (hdf5(u=FIELD, t=[1, np.nan]), {}),
    "positive": lambda: (hdf5(u=FIELD, t=TIME, sd=0.0), {}),
    "calendar": lambda: (hdf5(odd_calendar, u=FIELD, t=TIME), {"origin": "2020-01-01", "unit": "d"}),
    "does not apply": lambda: (netcdf(DATASET), {"decimal": ","}),
    "pickled": lambda: (npy(np.array([{}])), {}),
    "not real numbers": lambda: (npy(FIELD * 1j), {}),
    "cut short": lambda: (npy(FIELD)[:-8], {}),
    "HDF5 file is damaged": lambda: (netcdf(DATASET)[:2000], {}),
    "limit": lambda: (npy(FIELD).replace(b"(2, 3, 4), }" + b" " * 9, b"(2000000000, 3, 4), }"), {}),
    "numbers, which is the limit": lambda: (hdf5(lambda f: f.create_dataset("u", (10**6,) * 3, "f8", chunks=True)), {}),
    "'u' points to another file": lambda: (hdf5(u=h5py.ExternalLink("other.h5", "u")), {}),
    "points to another file": lambda: (
        hdf5(lambda file: file.create_dataset("u", (2,), "f8", external=[("other.bin", 0, 16)])),
        {},
    ),
    "another file": lambda: (hdf5(virtual), {}),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals(words):
    content, options = REFUSALS[words]()
    assert words in str(refusal(read_field, content, **options))
