"""Dates, timestamps and durations become the model's time."""

import pytest
from pydantic import ValidationError
from table_files import read, refusal

from fsmcli.spec.schema.data import Data

DAYS = {"origin": "2020-04-01", "unit": "days"}


def times(*cells, **options):
    return read("t;C\n" + "".join(f"{cell};1\n" for cell in cells), **options).time.tolist()


@pytest.mark.parametrize(
    ("cell", "order", "days"),
    [
        ("2020-04-03", None, 2),
        ("2020-02-28", None, -33),
        ("2020/4/3", None, 2),
        ("20200403", None, 2),
        ("2020-04-03T06:00", None, 2.25),
        ("2020-04-03 6:00:00.000 PM", None, 2.75),
        ("2020-04-03 12:00 am", None, 2),
        ("3 Apr 2020", None, 2),
        ("03-APR-2020 12:00", None, 2.5),
        ("Friday, April 3rd, 2020", None, 2),
        ("03/04/2020", "dmy", 2),
        ("03/04/2020", "mdy", -28),
        ("3.4.20", "dmy", 2),
        ("20-04-03", "ymd", 2),
        ("3-Apr-20", "dmy", 2),
    ],
)
def test_spellings(cell, order, days):
    assert times(cell, date_order=order, **DAYS) == [days]


def test_a_day_past_the_twelfth_settles_the_order_and_says_so():
    found = read("Date,C\n03/04/2020,1\n13/04/2020,2\n", **DAYS)
    assert found.time.tolist() == [2, 12]
    assert "dmy" in found.notes[0]


def test_zones_account_for_a_change_of_the_clocks():
    cells = ("2020-03-29T01:00+01:00", "2020-03-29 03:00 +0200", "2020-03-29 02:00 UTC")
    assert times(*cells, origin="2020-03-29T00:00Z", unit="h") == [0, 1, 2]


def test_spreadsheet_serial_numbers_are_not_taken_for_times():
    assert "not dates" in str(refusal(read, "date,C\n43924,1\n", **DAYS))


def test_durations():
    assert times("0:01:30", "25:00:00", unit="min") == [1.5, 1500]


def test_plain_numbers_are_not_converted():
    found = read("t,C\n2,1\n", **DAYS)
    assert found.time.tolist() == [2]
    assert "did not convert" in found.notes[0]


@pytest.mark.parametrize(
    ("cells", "options", "words"),
    [
        (["2020-04-03"], {}, "data.origin"),
        (["03/04/2020"], DAYS, "data.date_order"),
        (["13/04/20"], DAYS, "data.date_order"),
        (["13/04/2020", "04/13/2020"], DAYS, "data.date_order"),
        (["13/04/2020"], {**DAYS, "date_order": "mdy"}, "not a date in the order mdy"),
        (["2020-02-30"], DAYS, "not a date"),
        (["7", "2020-04-03", "2020-04-04"], DAYS, "not a date"),
        (["2020-04-03T00:00Z"], DAYS, "time zone"),
        (["01:30"], {"unit": "h"}, "h:mm:ss"),
        (["01:30:00"], {}, "data.unit"),
        (["01:30:00"], DAYS, "no date"),
    ],
)
def test_refusals(cells, options, words):
    problem = refusal(times, *cells, **options).problems[0]
    assert (problem.line, problem.key) == (2, "t")
    assert words in str(problem)


@pytest.mark.parametrize(
    "options",
    [{"origin": "2020-04-01"}, {"origin": "1/4/2020", "unit": "d"}, {"date_order": "dmy"}, {"header": 2, "skip": 1}],
)
def test_incomplete_or_clashing_options(options):
    with pytest.raises(ValidationError):
        Data(file="data", **options)
