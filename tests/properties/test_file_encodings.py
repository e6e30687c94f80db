"""The same readings, written in a random encoding, read back the same. The writers share no code with the readers."""

import csv
import io
from datetime import datetime, timedelta, timezone

import h5py
import numpy as np
import openpyxl
from scipy.io import netcdf_file

from fsmcli.data.measurements import read_measurements
from fsmcli.spec.schema.data import Data

FILES_PER_SEED = 12
COUNT = 12
# From netcdf.h.
DEFAULT_FILLS = {"i1": -127, "i2": -32767, "i4": -2147483647, "f4": 9.9692099683868690e36, "f8": 9.9692099683868690e36}
NETCDF4_FILLS = {"u1": 255, "u2": 65535, "u4": 4294967295, "i8": -9223372036854775806, "u8": 18446744073709551614}
UNITS = {
    1e-3: ["ms", "msec", "milliseconds"],
    1: ["s", "sec", "secs", "Seconds"],
    60: ["min", "mins", "MINUTES"],
    3600: ["h", "hr", "hour", "Hours"],
    86400: ["d", "day", "DAYS"],
    604800: ["weeks"],
}
PROSE = ["Run 3", '"Pipe of 2', 'Bore,2,"inch', '" In "A Book",  "', "# it's \"raw", "", '"two\nlines"', "Größe; 3"]


def pick(rng, choices):
    choices = list(choices)
    return choices[rng.integers(len(choices))]


def read(content, **options):
    return read_measurements(Data(file="data", **options), content, ["C"], [])


def encode_values(rng, counts, is_gap, fills):
    """Return stored numbers, their attributes, and the values that they stand for. `counts` lie in 10 to 100."""
    dtype = pick(rng, fills)
    stored = counts.astype(dtype)
    values = counts.astype(float)
    attributes = {}
    if rng.random() < 0.6:
        attributes["scale_factor"] = pick(rng, [np.float32(0.25), np.float64(-0.013)])
        values *= float(attributes["scale_factor"])
    if rng.random() < 0.5:
        attributes["add_offset"] = np.float64(rng.normal(0, 100))
        values += attributes["add_offset"]
    ways = {
        "default": (None, fills[dtype]),
        "_FillValue": (55, 55),
        "missing_value": ([3, 55], 55),
        "valid_range": ([10, 100], pick(rng, [9, 101])),
        "valid_min": (10, 9),
        "valid_max": (100, 101),
    }
    name = pick(rng, ways)
    attribute, stored[is_gap] = ways[name]
    if attribute is not None:
        attributes[name] = np.array(attribute, dtype)
    return stored, attributes, values


def encode_times(rng, dates):
    """Return times as numbers and their units, counted from a random start in a random zone."""
    zone_minutes = pick(rng, [0, 0, -360, 330, 60])
    start = datetime(1600, 1, 1, tzinfo=timezone(timedelta(minutes=zone_minutes)))
    start += timedelta(days=int(rng.integers(160_000)), minutes=int(rng.integers(1440)), seconds=pick(rng, [0, 7.5]))
    second = start.second + start.microsecond / 1e6
    text = pick(
        rng,
        [
            f"{start:%Y-%m-%d %H:%M:%S.%f}",
            f"{start:%Y-%m-%dT%H:%M}:{second:04.1f}",
            f"{start.year}-{start.month}-{start.day}  {start.hour}:{start.minute}:{second}",
            f"{start:%Y%m%dT%H%M%S.%f}",
        ],
    )
    zones = [f"{start:%z}", f" {start:%z}", f" {int(zone_minutes / 60):+}:{zone_minutes % 60:02}"]
    if zone_minutes == 0:
        zones += ["", "Z", " UTC"]
    seconds = pick(rng, UNITS)
    since = pick(rng, ["since", "Since", "SINCE", "after", "from", "ref", "@"])
    units = f"{pick(rng, UNITS[seconds])} {since} {text}{pick(rng, zones)}"
    return np.array([(date - start).total_seconds() / seconds for date in dates]), units


def write_netcdf3(rng, times, units, stored, attributes):
    stream = io.BytesIO()
    with netcdf_file(stream, "w", version=pick(rng, [1, 2])) as file:
        file.createDimension("time", pick(rng, [None, COUNT]))
        file.createVariable("time", "f8", ["time"])[:] = times
        file.variables["time"].units = units
        file.createVariable("C", stored.dtype, ["time"])[:] = stored
        for name, value in attributes.items():
            setattr(file.variables["C"], name, np.atleast_1d(value))
        file.flush()
        return stream.getvalue()


def write_netcdf4(rng, times, units, stored, attributes):
    """Lay the file out as the netCDF library does."""
    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        file["time"] = times
        file["time"].make_scale("time")
        file["time"].attrs["units"] = pick(rng, [units, np.bytes_(units), np.array([units], h5py.string_dtype())])
        fill = attributes.get("_FillValue", (DEFAULT_FILLS | NETCDF4_FILLS)[stored.dtype.str[1:]])
        dtype = stored.dtype.newbyteorder(pick(rng, "<>"))
        array = file.create_dataset("C", data=stored, dtype=dtype, fillvalue=fill, compression=pick(rng, [None, 4]))
        array.dims[0].attach_scale(file["time"])
        array.attrs.update({name: np.atleast_1d(value) for name, value in attributes.items()})
    return stream.getvalue()


def test_netcdf_reads_back_in_any_encoding(rng):
    for _ in range(FILES_PER_SEED):
        origin = datetime(2019, 12, 30, 6, tzinfo=timezone(timedelta(hours=pick(rng, [0, 2]))))
        hours = rng.permutation(2000)[:COUNT] / 4
        counts = rng.choice([10, 100, *range(11, 55), *range(56, 100)], COUNT)
        is_gap = rng.permutation(COUNT) < 3
        write, fills = pick(rng, [(write_netcdf3, DEFAULT_FILLS), (write_netcdf4, DEFAULT_FILLS | NETCDF4_FILLS)])
        stored, attributes, values = encode_values(rng, counts, is_gap, fills)
        times, units = encode_times(rng, [origin + timedelta(hours=hour) for hour in hours])

        content = write(rng, times, units, stored, attributes)
        found = read(content, origin=origin.isoformat().removesuffix("+00:00"), unit="hours")
        description = f"{write.__name__}, {stored.dtype}, {attributes}, {units}"
        np.testing.assert_allclose(found.value, values[~is_gap], rtol=1e-14, err_msg=description)
        np.testing.assert_allclose(found.time, hours[~is_gap], rtol=0, atol=1e-7, err_msg=description)


def write_text(rng, rows):
    text = io.StringIO()
    ending = pick(rng, ["\n", "\r\n"])
    text.writelines(pick(rng, PROSE) + ending for _ in range(rng.integers(4)))
    quoting = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    csv.writer(text, delimiter=pick(rng, ",;\t|"), quoting=quoting, lineterminator=ending).writerows(rows)
    text.write(pick(rng, ["", '"From our lab' + ending]))
    return text.getvalue().encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def write_workbook(rng, rows):
    book = openpyxl.Workbook()
    margin = [None] * rng.integers(3)
    for _ in range(rng.integers(3)):
        book.active.append([pick(rng, [*PROSE, "=TODAY()"])])
    for row in rows:
        book.active.append([*margin, *row])
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_a_table_reads_back_in_any_encoding(rng):
    for _ in range(FILES_PER_SEED):
        readings = rng.normal(size=(COUNT, 2)).round(6)
        columns = {"time": readings[:, 0].tolist(), "C": readings[:, 1].tolist()}
        if rng.random() < 0.5:
            columns["note"] = [pick(rng, ["", 'a 2" pipe', "cold, wet", "two\nlines"]) for _ in range(COUNT)]
        names = rng.permutation(list(columns)).tolist()
        rows = [names, *zip(*(columns[name] for name in names), strict=True)]
        content = pick(rng, [write_text, write_text, write_text, write_workbook])(rng, rows)
        found = read(content, decimal=".")
        np.testing.assert_array_equal(np.column_stack([found.time, found.value]), readings, err_msg=repr(content))
