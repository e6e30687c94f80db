"""Matrices, initial fields, forcing series and designs."""

import numpy as np
import pytest
import xarray as xr
from table_files import hdf5, netcdf, npy, read, refusal, xlsx

from fsmcli.data.arrays import read_array
from fsmcli.data.design import design_csv
from fsmcli.data.series import read_series
from fsmcli.spec.schema.data import ArrayFile, Series

MATRIX = [[1, 2.5, 3], [4, 5, 6]]
NODES = {"x": np.array([0.0, 1.0]), "y": np.linspace(0, 2 / 3, 3)}
LINE = {"x": np.array([0.0, 0.5, 1.0])}
FIELD = xr.Dataset({"u": (("x", "y"), MATRIX)}, NODES)
POINTS = "y,x,u\n0.667,1,6\n0,0,1\n0.333,0,2.5\n0,1,4\n0.667,0,3\n0.333,1,5\n"


def array(content, nodes=None, **options):
    content = content.encode() if isinstance(content, str) else content
    return read_array(ArrayFile(file="array", **options), content, "model.initial.u", nodes)[0].tolist()


def series(text, name="rain", **options):
    by_label, notes = read_series(name, f"model.inputs.{name}", Series(file="series", **options), text.encode())
    times, values = by_label[None]
    return times.tolist(), values.tolist(), notes


MATRICES = {
    "csv": "1,2.5,3\n4,5,6\n",
    "header": "a,b,c\n1,2.5,3\n4,5,6\n",
    "savetxt": "# a 2 by 3 matrix\n1.0e+00 2.5e+00 3\n4 5 6\n",
    "title": "The matrix M\n\n1,2.5,3\n4,5,6\n",
    "decimal commas": "1;2,5;3;\n4;5;6;\n",
    "decimal commas and tabs": "1\t2,5\t3\n4\t5\t6\n",
    "row names": ",a,b,c\np,1,2.5,3\nq,4,5,6\n",
    "empty column": "1,,2.5,3\n4,,5,6\n",
    "pandas": ",0,1,2\n0,1,2.5,3\n1,4,5,6\n",
    "xlsx": xlsx(one=[[], *([None, *row] for row in MATRIX)]),
    "npy": npy(np.asfortranarray(MATRIX, ">f4")),
    "hdf5": hdf5(M=MATRIX, label="text"),
    "netcdf": netcdf(FIELD),
}


NOTES = {
    "header": ["line 1 for column names"],
    "title": ["1 line above line 3"],
    "decimal commas": ["decimal mark"],
    "decimal commas and tabs": ["decimal mark"],
    "row names": ["column names", "column 1 for row labels"],
    "empty column": ["ignored 1 column"],
    "pandas": ["column names", "row labels"],
}


@pytest.mark.parametrize("form", MATRICES)
def test_whatever_is_skipped_or_reinterpreted_is_noted(form):
    content = MATRICES[form].encode() if isinstance(MATRICES[form], str) else MATRICES[form]
    _, notes = read_array(ArrayFile(file="array"), content, "model.matrix")
    assert all(words in note for words, note in zip(NOTES.get(form, []), notes, strict=True))


@pytest.mark.parametrize("form", MATRICES)
def test_a_matrix_and_a_field_in_the_grids_order(form):
    assert array(MATRICES[form]) == array(MATRICES[form], NODES) == MATRIX


FIELDS = {
    "named axes": (netcdf(FIELD.transpose()), {}),
    "reversed axis": (netcdf(FIELD.isel(y=[2, 1, 0])), {}),
    "one time": (netcdf(FIELD.expand_dims(time=[0.0])), {}),
    "the state's name": (netcdf(FIELD.assign(v=0 * FIELD.u)), {}),
    "variable": (netcdf(FIELD.assign(v=FIELD.u, u=0 * FIELD.u)), {"variable": "v"}),
    "other axis names": (netcdf(FIELD.rename(x="lon", y="lat").transpose()), {"dimensions": ["y", "x"]}),
    "transposed npy": (npy(np.transpose(MATRIX)), {"dimensions": ["y", "x"]}),
    "points": (POINTS, {}),
}


@pytest.mark.parametrize("form", FIELDS)
def test_a_field_is_put_in_the_grids_order(form):
    content, options = FIELDS[form]
    assert array(content, NODES, **options) == MATRIX


@pytest.mark.parametrize("content", ["1\n2\n3\n", "1,2,3", "u\n1\n2\n3\n", "x,v,u\n1,0,3\n0,0,1\n0.5,0,2\n"])
def test_a_field_on_a_line(content):
    assert array(content, LINE) == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "nodes", "words"),
    [
        ("1,2\n3,\n", None, "array:2: column 2: a number is missing"),
        ("1,2\n3,4,5\n", None, "3 cells for 2 columns"),
        ("1,x,y\n3,4,5\n", None, "'x' is not a number"),
        ("nan,nan\n3,4\n", None, "missing"),
        ("1;1,234\n", None, "model.initial.u.decimal"),
        (npy([1, np.nan]), None, "index [1]"),
        (hdf5(a=MATRIX, b=MATRIX), None, "model.initial.u.variable"),
        (npy(np.transpose(MATRIX)), NODES, "model.initial.u.dimensions"),
        (netcdf(FIELD.rename(x="lon", y="lat")), NODES, "'lon', 'lat'"),
        (netcdf(FIELD.assign_coords(x=[0, 2])), NODES, "x = 2 is not a node"),
        (POINTS.replace("0,0,1\n", ""), NODES, "0 values at x = 0, y = 0"),
        (POINTS + "0,1,4\n", NODES, "2 values at x = 1, y = 0"),
        ("x,u\n0,1\n1,2\n", NODES, "no column y"),
        ("1\n2\n", LINE, "(3,) nodes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_array_refusals(content, nodes, words):
    assert words in str(refusal(array, content, nodes))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t,wind,rain\n2,0,7\n0,0,5\n", {}),
        ("Title\ntime;mm\n0;5\n2;7\n", {}),
        ("day,rain,mm\n0,1,5\n2,1,7\n", {"time": "day", "value": "mm"}),
        ("0 5\n2 7\n", {"names": ["t", "rain"]}),
        ("date,rain\n2020-01-01,5\n2020-01-03,7\n", {"origin": "2020-01-01", "unit": "days"}),
        ("T,t,wind\n5,0,1\n7,2,1\n", {"name": "T"}),
    ],
)
def test_series(text, options):
    assert series(text, **options)[:2] == ([0, 2], [5, 7])


def test_a_series_reports_gaps_and_merged_repeats():
    times, values, notes = series("t,rain\n0,5\n1,NA\n0,5\n2,7\n")
    assert (times, values) == ([0, 2], [5, 7])
    assert notes == ("series: skipped 1 empty or missing value of rain", "series: merged 1 repeated row of rain")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,rain\n1,5\n0,1\n1,6\n", "series:4: rain: line 2 gives another value for t = 1"),
        ("t,a,b\n0,1,2\n", "model.inputs.rain.value"),
        ("day,rain\n0,1\n", "model.inputs.rain.time"),
        ("t,rain\n,1\n", "has no time"),
        ("t,rain\n0,\n", "no value"),
    ],
)
def test_series_refusals(text, words):
    assert words in str(refusal(series, text))


def test_a_filled_design_reads_back_exactly():
    labels, time, x = (["z[0]", "=1+1", "a,b"], np.array([0.1 + 0.2, 1.234, 1e-9]), np.array([1 / 3, -2, np.nan]))
    text = design_csv(time, labels, {"x": x, "dose": time})
    assert ",=" not in text
    model = {"labels": labels, "axes": ["x"], "conditions": ["dose"]}
    assert "no value has been filled in" in str(refusal(read, text, **model))
    found = read(text.replace(",\n", ",7\n"), **model)
    assert (found.channel.tolist(), found.notes) == ([0, 1, 2], ())
    np.testing.assert_array_equal([found.time, found.point[:, 0], found.conditions[:, 0]], [time, x, time])


@pytest.mark.parametrize(("nodes", "axes"), [(None, ["row", "column"]), (dict.fromkeys("xy", NODES["x"]), ["x", "y"])])
def test_a_square_array_from_a_column_major_language(nodes, axes):
    def load(**options):
        return read_array(ArrayFile(file="f", **options), hdf5(u=[[1, 3], [2, 4]]), "model.initial.u", nodes)

    assert "MATLAB" in load().notes[0]
    assert (load(dimensions=axes).values.tolist(), load(dimensions=axes).notes) == ([[1, 3], [2, 4]], ())
    assert load(dimensions=axes[::-1]).values.tolist() == [[1, 2], [3, 4]]
    assert "dimensions" in str(refusal(load, dimensions=["a", "b"]))
