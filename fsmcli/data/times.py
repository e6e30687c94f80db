"""A time column: numbers, dates, timestamps or durations, in the model's unit."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import islice

import numpy as np

from fsmcli.data.names import DATE_HEADERS, fold, trim
from fsmcli.data.numbers import BadCell, NumberReader
from fsmcli.data.source import Source, quote
from fsmcli.hints import Floats
from fsmcli.spec.schema.data import TimedFile

_DAY = 86400.0
_UNITS = {
    ("ms", "millisecond", "milliseconds"): 1e-3,
    ("s", "second", "seconds"): 1.0,
    ("min", "minute", "minutes"): 60.0,
    ("h", "hour", "hours"): 3600.0,
    ("d", "day", "days"): _DAY,
    ("week", "weeks"): 7 * _DAY,
    ("year", "years"): 365.25 * _DAY,
}
SECONDS = {name: seconds for names, seconds in _UNITS.items() for name in names}

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{{0,6}},? )?{_PART}[-/., ]{{1,2}}{_PART}[-/., ]{{1,2}}{_PART}"
    r"(?:[t, ]{1,3}(\d{1,2}):(\d\d(?::\d\d(?:[.,]\d{1,9})?)?)"
    r"\s?([ap]m)?\s?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_ISO_START = re.compile(r"\d{4}-\d\d-\d\d(?:$|[T ])|\d{8}(?:$|T)")
_DURATION = re.compile(r"(\d{1,9}):([0-5]\d)(?::([0-5]\d(?:[.,]\d{1,9})?))?")
_SAMPLED_CELLS = 20
"""Of a time column, to see whether it holds numbers."""


def read_times(reader: NumberReader, index: int, options: TimedFile) -> Floats:
    """A column of times, with NaN for missing cells. Bad cells are reported to the table's source."""
    source, cells, title = reader.table.source, reader.cells(index), reader.table.title(index)
    if not _holds_dates(reader, cells, options):
        if options.origin and fold(title) in DATE_HEADERS:
            raise source.error(
                "the column holds plain numbers, not dates",
                "Save them as dates (2020-03-01). If they are the model's times, call the column `time`.",
                reader.table.header_line,
                title,
            )
        _note_unconverted(source, options)
        return reader.read(index)
    texts = [trim(cell) for cell in cells]
    clock = _Clock(source, options, texts)
    times = np.full(len(cells), np.inf)

    def read_each() -> Iterator[tuple[int, str, str]]:
        for row, text in enumerate(texts):
            try:
                times[row] = math.nan if reader.is_missing(text) else clock.time_of(text)
            except BadCell as error:
                yield reader.table.lines[row], f"{quote(text)} {error.args[0]}", error.args[1]
                if not options.unit:
                    return

    source.report(title, read_each())
    return times


def convert_counted(source: Source, options: TimedFile, times: Floats, units: str, calendar: str) -> Floats:
    """Times with NetCDF's units, such as "days since 2020-01-01", in the model's unit from its origin."""
    unit, since, start = (part.strip() for part in units.partition(" since "))
    seconds = SECONDS.get(unit.casefold())
    if not since and not (seconds and options.unit):
        _note_unconverted(source, options)
        return times
    cause = f"the times are in {quote(units)}"
    if not options.unit or (since and not options.origin):
        raise source.error(cause, _origin_fix(source))
    if seconds is None or calendar.casefold() not in _CALENDARS:
        raise source.error(f"{cause}, with a unit or calendar that fsm does not know", "Convert them first.")
    try:
        offset = _Clock(source, options, []).time_of(start) if since else 0.0
    except BadCell as error:
        raise source.error(f"{cause}, whose start {error.args[0]}", error.args[1]) from None
    if calendar.casefold() != "proleptic_gregorian" and since and start.partition("-")[0].zfill(4) < "1583":
        raise source.error(f"{cause}, which starts before the Gregorian calendar", "Count from a later date.")
    return times * seconds / SECONDS[options.unit] + offset


def _note_unconverted(source: Source, options: TimedFile) -> None:
    if options.unit:
        source.note(f"the times are plain numbers, so {source.option('unit')} did not convert them")


def _origin_fix(source: Source) -> str:
    origin, unit = source.option("origin"), source.option("unit")
    return f"For dates, set {origin} to the date at which t = 0, and {unit} to the model's unit of time."


def _holds_dates(reader: NumberReader, cells: list[str], options: TimedFile) -> bool:
    texts = (trim(cell) for cell in cells if not reader.is_missing(cell))
    sample = list(islice(texts, _SAMPLED_CELLS))
    dates = sum(
        bool(_date_parts(text) or _DURATION.fullmatch(text) or (options.origin and _iso_date(text))) for text in sample
    )
    return 2 * dates > len(sample)


class _Clock:
    """Converts the dates or durations of one column."""

    def __init__(self, source: Source, options: TimedFile, texts: list[str]) -> None:
        self._source = source
        self._origin = datetime.fromisoformat(options.origin) if options.origin else None
        self._unit = SECONDS[options.unit] if options.unit else None
        self._order = options.date_order
        self._shown_order = None if self._order else _order_shown_by(texts)
        if self._shown_order:
            source.note(f"read the dates in the order {self._shown_order}, the only one that fits them all")

    def time_of(self, text: str) -> float:
        option = self._source.option
        if duration := _DURATION.fullmatch(text):
            return self._elapsed(*duration.groups())
        if self._origin is None or self._unit is None:
            raise BadCell("is not a number", _origin_fix(self._source))
        date = _iso_date(text) or self._date(text, self._origin.year)
        if (date.tzinfo is None) != (self._origin.tzinfo is None):
            raise BadCell(
                f"has {'a' if date.tzinfo else 'no'} time zone, unlike the origin",
                f"Give a zone (2020-03-01T00:00Z) in both {option('origin')} and the file, or in neither.",
            )
        return (date - self._origin).total_seconds() / self._unit

    def _elapsed(self, hours: str, minutes: str, seconds: str | None) -> float:
        option = self._source.option
        if self._origin:
            raise BadCell("has no date", f"Put date and time in one column, or remove {option('origin')}.")
        if seconds is None:
            raise BadCell("is ambiguous: hours and minutes, or minutes and seconds", "Write it as h:mm:ss.")
        if self._unit is None:
            raise BadCell("is a duration", f"Set {option('unit')} to the model's unit of time.")
        return (3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))) / self._unit

    def _date(self, text: str, near_year: int) -> datetime:
        found = _date_parts(text)
        if found is None:
            raise BadCell("is not a date", "Write it as 2020-03-01 or 2020-03-01 08:00.")
        parts = found.groups()[:3]
        order = _own_order(parts) or self._order or (self._shown_order if len(parts[2]) == 4 else None)
        if order is None:
            raise BadCell(
                "is ambiguous: the order of day, month and year is not known",
                f"Set {self._source.option('date_order')} to dmy, mdy or ymd.",
            )
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        try:
            full_year = int(year) if len(year) > 2 else near_year + (int(year) - near_year + 50) % 100 - 50
            date = f"{full_year:04}-{_month(month):02}-{int(day):02}"
            return datetime.fromisoformat(date + _iso_time(*found.groups()[3:]))
        except ValueError:
            raise BadCell(
                f"is not a date in the order {order}", f"Correct it, or set {self._source.option('date_order')}."
            ) from None


def _iso_date(text: str) -> datetime | None:
    with suppress(ValueError):
        if _ISO_START.match(text):
            return datetime.fromisoformat(text)
    return None


def _date_parts(text: str) -> re.Match[str] | None:
    """A date in three parts. A part of three digits belongs to a number such as 1.234.567."""
    found = _DATE.fullmatch(text)
    if found and not any(len(part) == 3 and part.isdigit() for part in found.groups()[:3]):
        return found
    return None


def _own_order(parts: tuple[str, ...]) -> str | None:
    """The order that a date shows by itself, through a full year in front or the name of a month."""
    if parts[0].isalpha():
        return "mdy"
    if len(parts[0]) == 4:
        return "ymd"
    return "dmy" if parts[1].isalpha() and len(parts[2]) == 4 else None


def _order_shown_by(texts: list[str]) -> str | None:
    """The order of day and month, where days past the 12th rule out the other one."""
    orders = set()
    for text in texts:
        if text[4:5] != "-" and (found := _date_parts(text)) and len(found[3]) == 4:
            days = zip(("dmy", "mdy"), found.groups(), strict=False)
            if not _own_order(found.groups()):
                orders |= {order for order, day in days if day.isdigit() and int(day) > 12}
    return orders.pop() if len(orders) == 1 else None


def _month(text: str) -> int:
    named = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(text.casefold()))
    return next(named, None) or int(text)


def _iso_time(hours: str | None, rest: str | None, half: str | None, zone: str | None) -> str:
    if hours is None:
        return ""
    hour = int(hours)
    if half:
        if hour > 12:
            raise ValueError(hours)
        hour = hour % 12 + (12 if half.casefold() == "pm" else 0)
    return f"T{hour:02}:{rest}{'Z' if zone and zone.isalpha() else zone or ''}"
