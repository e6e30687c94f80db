"""The labels of conditions, and cells that hold a limit."""

import numpy as np
import pytest
import xarray as xr
from table_files import hdf5, netcdf, npy, read, refusal, xlsx

from fsmcli.data.measurements import read_measurements
from fsmcli.spec.labels import condition_label
from fsmcli.spec.schema.data import Data


@pytest.mark.parametrize("label", [1, 1.0, np.float64(1), "1", "1.0", " 1.00 ", "1.", "1\u200e"])
def test_spellings_of_a_whole_number_meet(label):
    assert condition_label(label) == "1"


@pytest.mark.parametrize(
    "label", ["01", "1e3", "1.10", "01.0", "+1", "true", "nan", "wild type", "12345678901234567890"]
)
def test_other_labels_stay_as_they_are(label):
    assert condition_label(label) == label


def test_a_wide_table_gives_each_reading_the_label_of_its_row():
    found = read("Subject,t,C,D\n1.0,1,2,3\n01,1,,4\nnone,2,5,\n,3,,\n", ("C", "D"), columns={"condition": "Subject"})
    assert found.label.tolist() == ["1", "1", "01", "none"]
    assert any("two different conditions" in note for note in found.notes)


def test_labels_in_a_long_table_a_workbook_and_among_decimal_commas():
    assert read("time,observable,Condition,value\n1,C,'=a,2\n2,C,b,3\n").label.tolist() == ["=a", "b"]
    rows = [["condition", "t", "C"], [1, 1, 2], [2.5, 1, 3], ["01", 1, 4]]
    assert read(xlsx(data=rows)).label.tolist() == ["1", "2.5", "01"]
    assert read("condition;t;C\n0,5;1,5;2\n1,0;2;3\n").label.tolist() == ["0.5", "1"]


def test_the_name_keeps_any_other_meaning():
    text = "t,condition,C\n1,5,2\n"
    assert read("t,C\n1,2\n").label is None
    assert read("t,condition,C\n1,,2\n").label is None
    assert read(text, ignore=["condition"]).label is None
    assert read(text, conditions=["condition"]).label is None
    assert read(text, conditions=["T"], columns={"T": "Condition"}).conditions.tolist() == [[5]]
    assert read(text, ("Condition", "C")).value.tolist() == [5, 2]


@pytest.mark.parametrize(("cell", "cause"), [("", "which condition"), ("a\x1b[2J", "control character")])
def test_a_reading_needs_a_proper_label(cell, cause):
    (problem,) = refusal(read, f"t,condition,C\n1,a,2\n2,{cell},3\n").problems
    assert problem.line == 3
    assert cause in problem.cause


@pytest.mark.parametrize("labels", [["wt", "é 2"], [1, 2], np.float32([0.1, 3])])
@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_labels_along_an_axis(labels, engine):
    dataset = xr.Dataset({"C": (("time", "run"), [[1.0, 2], [3, np.nan]])}, {"time": [0.0, 1], "run": labels})
    found = read(bytes(dataset.to_netcdf(engine=engine)), columns={"condition": "run"})
    first, second = (str(label).removesuffix(".0") for label in labels)
    assert found.label.tolist() == [first, second, first]
    assert found.value.tolist() == [1, 2, 3]
    assert found.conditions.shape == (3, 0)


def test_labels_as_a_column_of_arrays():
    records = np.array([(1.0, 2.0, "a"), (1.0, 3.0, "b")], dtype=[("t", float), ("C", float), ("condition", "U3")])
    assert read(npy(records)).label.tolist() == ["a", "b"]
    assert read(hdf5(t=[1, 1], C=[2, 3], condition=[b"a", b"b"])).label.tolist() == ["a", "b"]
    assert "has no condition" in str(refusal(read, hdf5(t=[1, 1], C=[2, 3], condition=[1, np.nan])))
    unlabelled = netcdf(xr.Dataset({"C": (("time", "run"), np.ones((2, 2)))}, {"time": [0.0, 1]}))
    assert "no array for condition" in str(refusal(read, unlabelled, columns={"condition": "run"}))


def test_limits_are_read_with_their_side():
    found = read("t;C;D\n1;< 0,5;≥100\n2;≤-1e-3;7\n3;<NA>;>=2,5\n", ("C", "D"))
    assert found.value.tolist() == [0.5, 100, -1e-3, 7, 2.5]
    assert found.censoring.tolist() == [-1, 1, -1, 0, 1]
    assert read(xlsx(data=[["t", "C"], [1, "<0.5"], [2, 3]])).censoring.tolist() == [-1, 0]


def test_words_stand_for_the_limits_of_their_own_observable():
    content = b"t,observable,value\n1,C,BLQ\n1,D,< lod\n2,D,>ULOQ\n2,E,BLQ\n3,C,0.7\n"
    options = Data(file="data", ignore=["E"])
    found = read_measurements(options, content, ["C", "D"], (), limits=[(0.5, np.inf), (2, 90)])
    assert found.value.tolist() == [0.5, 2, 90, 0.7]
    assert found.censoring.tolist() == [-1, -1, 1, 0]
    assert not found.includes_limit.any()


def test_a_limit_is_skipped_only_if_it_is_listed_as_it_is_written():
    assert read("t,C\n1,<0.5\n2,3\n", missing=["<0.5"]).value.tolist() == [3]
    assert read("t,C\n1,>99\n2,99\n", missing=["99"]).censoring.tolist() == [1]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,BLQ,1", "'BLQ' does not say what the limit is"),
        ("1,> ULOQ,1", "does not say what the limit is"),
        ("1,<0.5 mg,1", "'<0.5 mg' is not a number"),
        ("<1,2,1", "'<1'"),
        ("1,2,<1", "'<1' is not a number"),
    ],
)
def test_only_a_value_may_be_a_limit_and_it_must_be_stated(row, cause):
    (problem,) = refusal(read, f"t,C,sd\n0,1,1\n{row}\n").problems
    assert problem.line == 3
    assert cause in problem.cause
