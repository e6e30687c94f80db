"""Small files in memory, and short ways to read them."""

import io

import h5py
import numpy as np
import openpyxl
import pytest

from fsmcli.data.measurements import read_measurements
from fsmcli.errors import InputError
from fsmcli.spec.schema.data import Data


def read(content, labels=("C",), axes=(), nodes=None, **options):
    content = content.encode() if isinstance(content, str) else content
    return read_measurements(Data(file="data", **options), content, labels, axes, nodes)


def refusal(reader, *arguments, **options):
    with pytest.raises(InputError) as caught:
        reader(*arguments, **options)
    return caught.value


def triples(measurements):
    return np.column_stack([measurements.time, measurements.channel, measurements.value]).tolist()


def xlsx(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def hdf5(edit=lambda file: None, **datasets):
    with h5py.File(stream := io.BytesIO(), "w") as file:
        file.update(datasets)
        edit(file)
    return stream.getvalue()


def netcdf(dataset, **options):
    return bytes(dataset.to_netcdf(engine="h5netcdf", **options))
