"""Text tables as people save them give what the clean file gives, or a refusal that says what to do."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from table_files import read, refusal, triples

from fsmcli.data import source, table, text

CLEAN = "time,C\n0,1.5\n0.5,-2.25\n2,1234.5\n"
EXPECTED = [[0, 0, 1.5], [0.5, 0, -2.25], [2, 0, 1234.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.partition("\n")[2]

FORMS = {
    "clean": CLEAN,
    "no final newline": CLEAN.strip(),
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": f"Größe in µg – Test\n{CLEAN}".encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "    "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": 'time,C\n0,"1,5"\n"0,5","-2,25"\n2,"1234,5"\n',
    "sep line": f"sep=;\n{EUROPEAN}",
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "european thousands": EUROPEAN.replace("1234", "1.234"),
    "spaced thousands": EUROPEAN.replace("1234", "1\u202f234"),
    "typeset minus": CLEAN.replace("-", "−"),
    "fortran exponent": CLEAN.replace("1234.5", "1.2345D+03"),
    "title": f"C over time, run 3\nDate,2020-01-01\ntime,12\n\n{CLEAN}",
    "comments": f'# time,C\n# a 5" pipe,"\n{CLEAN}# end\n',
    "comment under the header": f"time,C\n# time,C\n{BODY}",
    "commented header": "# " + CLEAN.replace(",", " "),
    "units row": f"time,C\nh,mg/L\n{BODY}",
    "footer": f"{CLEAN}\nSource: lab book 7\n",
    "empty rows": CLEAN.replace("\n", "\n\n,\n  \n"),
    "empty columns": ",time,,C,\n,0,,1.5,\n,0.5,,-2.25,\n,2,,1234.5,\n",
    "trailing delimiters": "time,C\n" + BODY.replace("\n", ",\n"),
    "header case and spaces": f" Time\u00a0, c \n{BODY}",
    "capital T": f"T,C\n{BODY}",
    "t": f"t,C\n{BODY}",
    "extra columns": 'id,C,note,time\na,1.5,"x, y",0\nb,-2.25,"two\nlines",0.5\nc,1234.5,,2\n',
    "gaps": f"{CLEAN}3,\n4,NA\n5, n/a\n6,#N/A\n7,nan\n8\n",
    "value column": f"time,value\n{BODY}",
    "long": "time,observable,value\n0,C,1.5\n0.5, c ,-2.25\n2,C,1234.5\n",
    "prose": "Data: 1 response\n C = b * t\nb = 1 2\n\nData:  C  t\n 1.5E0 0E0\n -2.25E0 .5\n 12345E-1 2.\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_form_reads_as_the_clean_file(form):
    assert triples(read(FORMS[form])) == EXPECTED


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (f"Day,conc\n{BODY}", {"columns": {"time": "day", "C": "conc"}}),
        (f"C,t\n{BODY}", {"columns": {"t": "C", "C": "t"}}),
        (BODY, {"names": ["t", "C"]}),
        (f"9,9\n{BODY}", {"names": ["t", "C"], "skip": 1}),
        (f"t,C\n9,9\n{CLEAN}", {"header": 3}),
        (f"время,C\n{BODY}".encode("cp1251"), {"encoding": "cp1251", "columns": {"time": "время"}}),
        (f"{CLEAN}3,-999.0\n4,bdl\n", {"missing": [-999, "BDL"]}),
        (CLEAN.replace(",", "\t\t", 2).replace(",", "\t"), {"delimiter": "whitespace"}),
        ("time (h)  C\n" + BODY.replace(",", " "), {"columns": {"time": "time (h)"}}),
    ],
)
def test_options_settle_the_reading(content, options):
    assert triples(read(content, **options)) == EXPECTED


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("code page", "cp1252"),
        ("decimal commas", "decimal mark"),
        ("thousands", "thousands"),
        ("comments", "1 comment line"),
        ("units row", "line 2"),
        ("footer", "line 6"),
        ("extra columns", "'id', 'note'"),
        ("gaps", "6 empty or missing values"),
        ("header case and spaces", "'c' as C"),
        ("long", "'c' as C"),
        ("capital T", "'T' as time"),
    ],
)
def test_nothing_is_dropped_or_reinterpreted_silently(form, note):
    assert note in "\n".join(read(FORMS[form]).notes)


def test_a_stray_byte_does_not_garble_the_names():
    found = read("t,Größe,note\n1,2,".encode() + b"\xff", ["Größe"])
    assert found.value.tolist() == [2]
    assert "not UTF-8" in found.notes[0]


def test_a_clean_file_needs_no_warning():
    found = read(CLEAN)
    assert found.notes == ()
    assert found.description == "text, utf-8, comma-separated, header on line 1, wide; columns time, C"


def test_lines_count_blank_rows_and_cells_that_span_lines():
    assert read("title\n\n" + FORMS["extra columns"]).line.tolist() == [4, 5, 7]


def test_times_stay_unsorted_and_repeated():
    assert read("t,C\n2,1\n0,2\n2,3\n0.123,4\n").time.tolist() == [2, 0, 2, 0.123]


def test_wide_and_long_agree():
    model = {"labels": ["u", "v"], "axes": ["x", "y"], "conditions": ["dose"]}
    wide = read("t,x,dose,u,v,sd,v_sd\n1,0.5,10,2,3,0.1,0.2\n2,0.7,20,,5,,\n", **model)
    long = read("dose,observable,t,x,value,sd\n10,u,1,0.5,2,0.1\n10,v,1,0.5,3,0.2\n20,v,2,0.7,5,\n", **model)
    for found in (wide, long):
        assert triples(found) == [[1, 0, 2], [1, 1, 3], [2, 1, 5]]
        np.testing.assert_array_equal(found.sd, [0.1, 0.2, np.nan])
        np.testing.assert_array_equal(found.point, [[0.5, np.nan], [0.5, np.nan], [0.7, np.nan]])
        assert found.conditions.tolist() == [[10], [10], [20]]
    assert (wide.skipped, long.skipped) == (1, 0)


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("t,s,S", ["S", "s"]),
        ("t,x,T", ["T", "x"]),
        ("Time,z_1,Z0", ["z[0]", "z[1]"]),
        ("t,sd,value", ["value", "sd"]),
        ("t,observable,time", ["time", "observable"]),
    ],
)
def test_names_that_could_be_confused(header, labels):
    found = read(f"{header}\n1,20,10\n", labels)
    assert triples(found) == [[1, 0, 10], [1, 1, 20]]
    assert np.isnan(found.sd).all()


def test_an_observable_without_a_column_is_reported():
    assert read(CLEAN, ["C", "D"]).notes == ("data: no values for 'D'",)


def test_ignore_leaves_out_columns_and_observables_quietly():
    found = read("t,observable,value,id\n1,conc,2,a\n1,pH,7,b\n", ignore=["pH", "id"], columns={"C": "conc"})
    assert (triples(found), found.notes) == ([[1, 0, 2]], ())


@pytest.mark.parametrize(
    ("content", "options", "value"),
    [
        ('t,C\n1,"1,234"\n', {"decimal": "."}, 1234),
        ('t,C\n1,"1,234"\n', {"decimal": ","}, 1.234),
        ("t;C\n1;1.234\n", {"decimal": ","}, 1234),
        ("t;C\n0,5;1,234\n", {}, 1.234),
        ("t;C\n0.5;1.234\n", {}, 1.234),
        ("t,C\n1,1.234\n", {}, 1.234),
        ('t,C\n1,"1,234,567"\n', {}, 1234567),
    ],
)
def test_three_digits_after_a_mark(content, options, value):
    assert read(content, **options).value.tolist() == [value]


@pytest.mark.parametrize(
    ("content", "line", "column", "words"),
    [
        ('t,C\n0.5,2\n1,"1,234"\n', 3, "C", "data.decimal"),
        ("t;C\n1;1,234\n", 2, "C", "data.decimal"),
        ("t;C\n1;1.234\n2;987\n", 2, "C", "data.decimal"),
        ("t;C\n0,5;1.234\n", 2, "C", "data.decimal"),
        ("t;C\n0,5;1,5\n1;2.5\n", 3, "C", "decimal mark"),
        ("t,C\n1,1,5\n", 2, "", "3 cells for 2 columns"),
        ("t C D\n1 2 3\n2 3\n", 3, "", "Write NA"),
        *[(f"t,C\n0,1\n1,{cell}\n", 3, "C", "data.missing") for cell in ("~0.1", "5%", "1_0", "inf", "#DIV/0!")],
        ('t,C\n1,"2\n3"\n', 2, "C", "not a number"),
        ("t,C\n1,1e999\n", 2, "C", "too large"),
        ("t,C\n1,2\n,3\n", 3, "t", "empty"),
        ("t,C\n1,2\nTotal,2\n", 3, "t", "not a number"),
        ("t,C\n1,2\n2;3\n", 3, "t", "not a number"),
        ("t,C,sd\n1,2,0\n", 2, "sd", "positive"),
        ("t,C,C\n1,2,3\n", 1, "", "could each be C"),
        ("day,C\n1,2\n", 1, "", "data.columns.time"),
        ("Title\nday,conc\n1,2\n", 2, "", "'day', 'conc'"),
        ("t,conc\n1,2\n", 1, "", "no column for 'C'"),
        ("t,observable,value\n1,D,2\n", 2, "observable", "data.ignore"),
        ("t,observable,C\n1,C,2\n", 1, "", "data.columns.value"),
        ("1,2\n3,4\n", 1, "", "data.names"),
        ('t,C,note\n1,2,"a\n2,3,b\n', 2, "", "quotation mark"),
        ('t,C,note\n1,2,"\n2,3,"\n3,4,c\n', 2, "", "quotation mark"),
        ("t,C\n", 1, "", "no rows"),
        ("t,C\n1,\n", None, "", "no value has been filled in"),
        ("", None, "", "empty"),
        (b"t,C\n1,2\n\0\0", None, "", "damaged"),
        (b"\xef\xbb\xbft,C\n1,\xff\n", 2, "", "data.encoding"),
        (b"\xd0\xcf\x11\xe0", None, "", ".xls"),
        (b"CDF\x01", None, "", "cut short"),
        (b"CDF\x05", None, "", "nccopy"),
        (b"MATLAB 7.3", None, "", "as CSV"),
        (b"\x1f\x8b\x08", None, "", "Unpack"),
    ],
)
def test_refusal_names_the_place_and_the_cure(content, line, column, words):
    [problem] = refusal(read, content).problems
    assert (problem.file, problem.line, problem.key) == ("data", line, column)
    assert words in str(problem)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"columns": {"conc": "C"}}, "Our name comes first"),
        ({"columns": {"sd": "error"}}, "no column 'error'"),
        ({"columns": {"time": "C", "C": "C"}}, "could be"),
        ({"conditions": ["dose"]}, "no column 'dose'"),
        ({"conditions": ["C"]}, "name of its own"),
        ({"sheet": "one"}, "does not apply"),
        ({"times": [1]}, "does not apply"),
        ({"encoding": "zlib"}, "not a text encoding"),
        ({"encoding": "punycode"}, "not a text encoding"),
        ({"skip": 9}, "skipped"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, words):
    assert words in str(refusal(read, CLEAN, **options))


def test_bad_cells_are_reported_together_but_not_endlessly():
    assert [p.line for p in refusal(read, "t,C\n0,1\n1,x\n2o,3\n3,y\n").problems] == [3, 4, 5]
    assert len(refusal(read, "t,C\n" + "1,x\n" * 500).problems) == source.MAX_REPORTED + 1


def test_messages_hold_no_control_characters():
    assert "\x1b" not in str(refusal(read, "t,\x1bC\n1,\x1b[2J\n", columns={"C": "\x1bC"}))


@pytest.mark.parametrize(
    ("module", "limit"), [(source, "MAX_BYTES"), (text, "MAX_ROWS"), (text, "MAX_CELLS"), (table, "MAX_COLUMNS")]
)
def test_limits(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 1)
    assert "limit" in str(refusal(read, CLEAN))


def test_csv_imports_nothing_heavy():
    code = (
        "import sys; from fsmcli.data.measurements import Data, read_measurements;"
        "read_measurements(Data(file='f'), b't,C\\n1,2', ['C'], ());"
        "print({'h5py', 'openpyxl', 'scipy', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.skipif("FSM_REFERENCE_DATA" not in os.environ, reason="FSM_REFERENCE_DATA is not set")
def test_nist_files_need_only_columns():
    paths = sorted(Path(os.environ["FSM_REFERENCE_DATA"], "nist").glob("*.dat"))
    assert paths
    for path in paths:
        expected = np.loadtxt(path, skiprows=60)
        found = read(path.read_bytes(), ["y"], columns={"time": "x" if expected.shape[1] == 2 else "x1"})
        np.testing.assert_array_equal(np.column_stack([found.value, found.time]), expected[:, :2])


@pytest.mark.parametrize("prose", ['"From "A Book",  "', 'Pipe,12,"inch', '"Open\n"and open again', '"'])
@pytest.mark.parametrize("header", ["t,C", '"t","C"', 't,C,"a note\nin two lines"'])
def test_a_stray_quotation_mark_in_prose_is_harmless(prose, header):
    found = read(f'{prose}\n{header}\n1,2\n3,"4"\n"Source: our lab\n')
    assert triples(found) == [[1, 0, 2], [3, 0, 4]]
    assert found.line[0] == 3 + f"{prose}{header}".count("\n")
