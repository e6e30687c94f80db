"""Workbooks."""

import io
import zipfile
from datetime import datetime, timedelta

import pytest
from openpyxl.worksheet.formula import ArrayFormula
from table_files import read, refusal, triples, xlsx

from fsmcli.data import workbook
from fsmcli.data.arrays import read_array
from fsmcli.spec.schema.data import ArrayFile

ROWS = [["t", "C"], [0, 1.234], [0.5, 2]]
EXPECTED = [[0, 0, 1.234], [0.5, 0, 2]]


def edited(content, old, new, part="xl/worksheets/sheet1.xml"):
    """A workbook with the XML of its sheet, or of another part, changed."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as given, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as out:
        assert old in given.read(part)
        for name in given.namelist():
            out.writestr(name, given.read(name).replace(old, new))
    return stream.getvalue()


def test_title_margins_gaps_and_remarks():
    rows = [["Run 3"], [], [None, "Time", None, "C"], [None, 0, None, 1.234, "odd"], [], [None, 0.5, None, 2]]
    found = read(xlsx(one=[*rows, [None, 1, None, "#N/A"]]))
    assert (triples(found), found.line.tolist(), found.skipped) == (EXPECTED, [4, 6], 1)
    assert "column 5" in found.notes[0]


def test_the_decimal_mark_applies_to_text_cells_only():
    assert triples(read(xlsx(one=[["t", "C"], [0, 1.234], ["0,5", " 2 "]]))) == EXPECTED
    assert triples(read(xlsx(one=ROWS), decimal=",")) == EXPECTED


def test_dates_and_durations():
    dates = xlsx(one=[["t", "C"], [datetime(2020, 4, 3, 12), 1]])
    assert read(dates, origin="2020-04-01", unit="d").time.tolist() == [2.5]
    assert read(xlsx(one=[["t", "C"], [timedelta(hours=30, seconds=6), 1]]), unit="min").time[0] == 1800.1


def test_the_sheet_with_the_table_is_found():
    found = read(xlsx(about=[["version", 2]], empty=[], run=ROWS))
    assert triples(found) == EXPECTED
    assert "'run'" in found.notes[0]


def test_two_tables_need_a_choice():
    content = xlsx(first=[["t", "C"], [9, 9]], second=ROWS)
    assert "data.sheet" in str(refusal(read, content))
    assert "Did you mean 'second'" in str(refusal(read, content, sheet="Second"))
    assert triples(read(content, sheet="second")) == triples(read(content, sheet=2)) == EXPECTED


def test_a_formula_gives_its_stored_result_and_never_passes_for_a_gap():
    content = xlsx(one=[["t", "C"], [0, 1.234], [0.5, "=1+1"]])
    [problem] = refusal(read, content).problems
    assert (problem.line, problem.key) == (3, "C")
    assert "formula" in problem.fix
    assert triples(read(edited(content, b"</f><v />", b"</f><v>2</v>"))) == EXPECTED


def test_a_wrong_stated_size_loses_no_rows():
    assert triples(read(edited(xlsx(one=ROWS), b"A1:B3", b"A1:B2"))) == EXPECTED


def test_a_zip_bomb_is_refused_by_its_unpacked_size(monkeypatch):
    monkeypatch.setattr(workbook, "MAX_BYTES", 2**20)
    content = edited(xlsx(one=ROWS), b"<sheetData>", b"<sheetData>" + b" " * 2**21)
    assert len(content) < 2**15
    assert "once unpacked" in str(refusal(read, content))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b"<worksheet ", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet ', "entities"),
        (b'<row r="3"', b'<row r="999999999999"', "limit"),
        (b"</sheetData>", b"<", "damaged"),
    ],
)
def test_crafted_sheets(monkeypatch, old, new, words):
    monkeypatch.setattr(workbook, "MAX_ROWS", 1000)
    assert words in str(refusal(read, edited(xlsx(one=ROWS), old, new)))


def test_a_truncated_workbook_and_a_text_option():
    assert "damaged" in str(refusal(read, xlsx(one=ROWS)[:-50]))
    assert "does not apply" in str(refusal(read, xlsx(one=ROWS), delimiter=";"))


def test_cells_are_counted_before_they_are_parsed(monkeypatch):
    monkeypatch.setattr(workbook, "_MAX_TAGS", 5000)
    assert "XML tags" in str(refusal(read, edited(xlsx(one=ROWS), b"</row>", b"<c/>" * 5000 + b"</row>")))


def with_results(rows, result, calculation=b'fullCalcOnLoad="1"'):
    """A workbook in which every formula has the same stored result."""
    content = edited(xlsx(one=rows), b"</f><v />", b"</f><v>%s</v>" % result)
    return edited(content, b'fullCalcOnLoad="1"', calculation, part="xl/workbook.xml")


@pytest.mark.parametrize("calculation", [b'fullCalcOnLoad="true"', b'calcMode="manual" calcOnSave="0"'])
def test_a_placeholder_of_zero_is_no_result(calculation):
    content = with_results([["t", "C"], ["=0", "=2"], [0.5, 0], [1, "=1+1"]], b"0", calculation)
    problems = refusal(read, content).problems
    assert {(problem.line, problem.key) for problem in problems} == {(2, "t"), (2, "C"), (4, "C")}


def test_a_doubtful_result_is_read_with_a_warning():
    rows = [["t", "C"], [0, 1], [1, "=B2-1"]]
    assert "out of date" in read(with_results(rows, b"3")).notes[0]
    assert "never computed" in read(with_results(rows, b"0", calculation=b"")).notes[0]
    assert read(with_results(rows, b"3", calculation=b"")).notes == ()


def test_every_cell_of_an_array_formula_needs_a_result():
    rows = [["t", "C"], [0, ArrayFormula("B2:B3", "=A2:A3+1")], [1, 0], [2, 0]]
    assert [problem.line for problem in refusal(read, with_results(rows, b"0")).problems] == [2, 3]


def test_formulas_in_a_matrix_are_not_taken_for_names():
    for rows in ([["=1", "=2"], [3, 4]], [["a", "b"], ["=1", 2], ["=3", 4]]):
        assert "formula" in str(refusal(read_array, ArrayFile(file="m"), with_results(rows, b"0"), "model.matrix"))
