"""The attributes of NetCDF arrays: gaps, packing and times. `tests/properties/test_file_encodings.py` mixes them."""

import io

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file
from table_files import hdf5, read, refusal


def with_attributes(stored, is_netcdf=True, **attributes):
    def edit(file):
        file["C"].attrs.update(attributes)
        if is_netcdf:
            file.attrs["_NCProperties"] = "version=2"

    return hdf5(edit, C=stored, t=np.arange(len(stored)))


GAPS = {
    "default fill": (np.int32([5, -2147483647]), {}, [5]),
    "unsigned default fill": (np.uint64([5, 2**64 - 2]), {}, [5]),
    "a fill value frees the default": (np.int16([-32767, 9]), {"_FillValue": np.int16(9)}, [-32767]),
    "plain HDF5 has no default": (np.uint16([5, 65535]), {"is_netcdf": False}, [5, 65535]),
    "bytes that were not prefilled": (np.uint8([5, 255]), {}, [5, 255]),
    "a marker as text": (np.float32([5, -99.9]), {"missing_value": "-99.9"}, [5]),
    "a marker that is a word": (np.float32([5, 6]), {"missing_value": "none"}, [5, 6]),
    "a marker in single precision": (np.array([5, 1e20]), {"missing_value": np.float32(1e20)}, [5]),
    "a limit is valid": (np.float32([0.1, 0.2]), {"valid_max": 0.1}, [np.float32(0.1)]),
    "unsigned limits": (np.int8([-56, -2]), {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [200]),
    "stored limits": (np.int16([4, 30]), {"scale_factor": 0.5, "valid_max": np.int16(20)}, [2]),
    "stored limits as floats": (np.int16([4, 6, 30]), {"scale_factor": 0.5, "valid_max": 20.0}, [2, 3]),
    "unpacked limits": (np.int16([4, 6, 90]), {"add_offset": 300.0, "valid_range": [150.0, 350.0]}, [304, 306]),
}


@pytest.mark.parametrize("case", GAPS)
def test_what_is_missing(case):
    stored, attributes, expected = GAPS[case]
    found = read(with_attributes(stored, **attributes))
    assert (found.value.tolist(), found.skipped) == (expected, len(stored) - len(expected))


def test_the_users_marker_is_found_in_single_precision():
    assert read(with_attributes(np.float32([5, -999.9])), missing=-999.9).value.tolist() == [5]


def test_the_fill_of_a_plain_hdf5_array_is_reported():
    def half_written(file):
        file.create_dataset("C", (2,), "f8", fillvalue=-999)[0] = 5

    assert "_FillValue" in read(hdf5(half_written, t=[1, 2])).notes[0]


@pytest.mark.parametrize("attributes", [{}, {"_FillValue": np.int16(-32767)}])
def test_the_integer_beyond_the_default_fill_is_missing(attributes):
    def with_gap(file):
        file["t"].make_scale()
        file.attrs["_NCProperties"] = "version=2"
        file.create_dataset("C", data=np.array([5, -32768], "i2")).attrs.update(attributes)
        file["C"].dims[0].attach_scale(file["t"])

    assert read(hdf5(with_gap, t=[1, 2])).time.tolist() == [1]


def test_times_may_be_a_matrix_of_one_row():
    found = read(hdf5(t=[[1, 2]], C=[[5, 6, 7], [8, 9, 10]], x=[[0], [0.5], [1]]), axes=["x"])
    assert found.time.tolist() == [1, 1, 1, 2, 2, 2]
    assert found.point[:, 0].tolist() == [0, 0.5, 1] * 2


def test_the_last_records_may_never_have_been_written():
    def stopped_early(file):
        file["t"].make_scale()
        file.create_dataset("C", data=[5.0], maxshape=[None]).dims[0].attach_scale(file["t"])

    found = read(hdf5(stopped_early, t=[1, 2, 3]))
    assert (found.time.tolist(), found.skipped) == ([1], 2)


@pytest.mark.parametrize(("name", "value"), [("valid_range", 3), ("scale_factor", "a tenth"), ("add_offset", [1, 2])])
def test_a_malformed_attribute_is_named(name, value):
    assert f"attribute {name} of 'C'" in str(refusal(read, with_attributes([1.0, 2.0], **{name: value})))


def timed(time, units, **attributes):
    return hdf5(lambda file: file["t"].attrs.update(units=units, **attributes), t=[time], C=[1.0])


@pytest.mark.parametrize(
    ("time", "units", "calendar", "days"),
    [
        # 1 March 2021 is Julian day 2459274.5, and 1 January of the year 1 in the Julian calendar is day 1721423.5.
        (24 * 737851 + 6, "hours since 1-1-1 00:00:0.0", "standard", 0.25),
        (737849, "days since 0001-01-01", "proleptic_gregorian", 0),
        (2459275, "days since -4713-01-01 12:00", "julian", -12.5),
        (400, "days since 2020-02-01", "noleap", 7),
        (400, "days since 2020-02-01", "all_leap", 5),
        (14, "months since 2020-01-30", "360_day", 29),
        (1, "years since 2021-03-01", "", 365.242198781),
        (2, "3 hours since 01-MAR-2021 6:00 PM", "", 1),
        (0, "d since 2021-03-01 1200", "", 0.5),
        (0, "d since 2021-03-01 00:00:00 0:00", "", 0),
        (0, "d since 2021-03", "", 0),
        (36, "Hrs", "", 1.5),
    ],
)
def test_calendars_and_rare_spellings(time, units, calendar, days):
    found = read(timed(time, units, calendar=calendar), origin="2021-03-01", unit="days")
    assert found.time[0] == pytest.approx(days, abs=1e-9)


def test_a_distant_start_leaves_no_time_before_the_origin():
    for hour in range(24):
        content = timed(737849 + hour / 24, "days since 1-1-1", calendar="proleptic_gregorian")
        assert read(content, origin=f"2021-03-01 {hour:02}:00", unit="s").time[0] == 0


@pytest.mark.parametrize(
    "units",
    [
        "days since 2021-03-01 00:00 EST",
        "days since 01-03-2021",
        "days since 2021-02-30",
        "days since 2021-060",
        "days since",
        "Ms since 2021-03-01",
        "day as %Y%m%d.%f",
    ],
)
def test_units_that_are_not_understood_are_refused(units):
    assert "the times" in str(refusal(read, timed(1, units), origin="2021-03-01", unit="days"))


def test_a_start_needs_an_origin_however_it_is_written():
    units = np.array(["Days After 2021-03-01"], dtype=h5py.string_dtype())
    assert "data.origin" in str(refusal(read, timed(1, units)))


def test_netcdf3_that_is_cut_or_damaged_is_refused_or_read():
    stream = io.BytesIO()
    with netcdf_file(stream, "w") as file:
        file.createDimension("t", None)
        file.createVariable("t", "f", ["t"])[:] = [0.1, 0.2]
        file.createVariable("C", "h", ["t"])[:] = [3, 4]
        file.mods = "a global attribute"
        file.flush()
        content = stream.getvalue().replace(b"mods", b"mode")
    assert read(content).time.tolist() == [0.1, 0.2]
    for end in range(4, len(content)):
        refusal(read, content[:end])
