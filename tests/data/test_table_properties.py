"""Any input gives a result or one of our own errors, and the way a table is saved changes nothing."""

from contextlib import suppress

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from table_files import npy, read, xlsx

from fsmcli.data.arrays import read_array
from fsmcli.data.series import read_series
from fsmcli.errors import InputError
from fsmcli.spec.schema.data import ArrayFile, Series

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)

PIECES = [*'\n\n\n,,,;\t "#.-:e0123', "t", "C", "x", "sd", "NA", "inf", "1,234", "2020-01-02", "3/4/20", "²", "−"]
HEADERS = ["", "t,C\n", "t;x;C;sd\n", "t C\n", "t,observable,value\n"]
TEXTS = st.builds(
    lambda header, pieces: (header + "".join(pieces)).encode(),
    st.sampled_from(HEADERS),
    st.lists(st.sampled_from(PIECES), max_size=30),
)
BINARIES = [npy(np.rec.fromarrays([[0.0, 1], [2.0, 3]], names="t,C")), xlsx(one=[["t", "C"], [1, 2]])]
DAMAGED = st.builds(
    lambda content, at, patch: content[: at % len(content)] + patch + content[at % len(content) + len(patch) :],
    st.sampled_from(BINARIES),
    st.integers(0, 5000),
    st.binary(max_size=3),
)


@seeded
@given(TEXTS | st.binary() | DAMAGED, st.sampled_from([{}, {"decimal": ","}, {"origin": "2020-01-01", "unit": "d"}]))
def test_any_input_gives_sound_numbers_or_an_input_error(content, options):
    with suppress(InputError):
        found = read(content, axes=["x"], **options)
        assert found.value.size and np.isfinite([found.time, found.value]).all()
        assert not (found.sd <= 0).any()
    with suppress(InputError):
        times, values = read_series("C", "model.inputs.C", Series(file="f", **options), content).by_label[None]
        assert np.isfinite([times, values]).all() and (times[1:] > times[:-1]).all()
    with suppress(InputError):
        assert np.isfinite(read_array(ArrayFile(file="f"), content, "model.matrix")[0]).all()


@seeded
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=6),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "Résumé, run 2; day 3\r\n", "# t C\n\n"]),
)
def test_a_saved_table_reads_back_exactly(rows, delimiter, mark, encoding, title):
    def cell(number):
        text = repr(number).replace(".", mark)
        return f'"{text}"' if delimiter in text else text

    lines = [("t", "C"), ("0", cell(0.5)), *(map(cell, row) for row in rows)]
    found = read((title + "\n".join(map(delimiter.join, lines))).encode(encoding))
    assert list(zip(found.time, found.value, strict=True))[1:] == rows
