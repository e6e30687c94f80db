"""Recognising and parsing dates in the many ways that people write them.

An order is "dmy", "mdy" or "ymd", and says in which sequence a date gives its day, month and year.
"""

import re
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

_MONTH_NAMES = (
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
)
_FULL_YEAR_DIGITS = 4

_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? "
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
"""A day, month or year: a number, which may be an ordinal such as 3rd, or the name of a month."""
_SEPARATOR = r"[-/., ]{1,2}"
_TIME_OF_DAY = (
    r"[t, ]{1,3}(?P<hour>\d{1,2}):(?P<minutes_and_seconds>\d\d(?::\d\d(?:[.,]\d{1,9})?)?)"
    r"\s?(?P<am_or_pm>[ap]m)?\s?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
)
_DATE = re.compile(rf"(?:{_WEEKDAY})?{_PART}{_SEPARATOR}{_PART}{_SEPARATOR}{_PART}(?:{_TIME_OF_DAY})?", re.IGNORECASE)
_ISO_DATE_START = re.compile(r"\d{4}-\d\d-\d\d(?:$|[T ])|\d{8}(?:$|T)")


class WrittenDate(NamedTuple):
    """The pieces of a date as they were written, before it is known which is the day, the month and the year."""

    first: str
    second: str
    third: str
    hour: str | None
    minutes_and_seconds: str | None
    am_or_pm: str | None
    zone: str | None

    @property
    def ends_with_full_year(self) -> bool:
        return len(self.third) == _FULL_YEAR_DIGITS

    def evident_order(self) -> str | None:
        """Return the order if this date shows it, by a full year in front or by the name of a month."""
        if self.first.isalpha():
            return "mdy"
        if len(self.first) == _FULL_YEAR_DIGITS:
            return "ymd"
        if self.second.isalpha() and self.ends_with_full_year:
            return "dmy"
        return None

    def to_datetime(self, order: str, reference_year: int) -> datetime:
        """Read the date in this order, or raise ValueError. A two-digit year is put near `reference_year`."""
        parts = (self.first, self.second, self.third)
        year = _full_year(parts[order.index("y")], reference_year)
        month = _month_number(parts[order.index("m")])
        day = int(parts[order.index("d")])
        return datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}{self._iso_time_of_day()}")

    def _iso_time_of_day(self) -> str:
        """Write the time of day as it follows a date in ISO 8601, or return "" if there is none."""
        if self.hour is None:
            return ""
        hour = int(self.hour)
        if self.am_or_pm:
            if hour > 12:
                raise ValueError(self.hour)
            hour %= 12
            if self.am_or_pm.casefold() == "pm":
                hour += 12
        zone = self.zone or ""
        if zone.isalpha():
            # Every zone that is accepted by name is UTC.
            zone = "Z"
        return f"T{hour:02}:{self.minutes_and_seconds}{zone}"


def parse_iso_date(text: str) -> datetime | None:
    """Parse a date or a timestamp in ISO 8601, or return None if the text is something else."""
    if not _ISO_DATE_START.match(text):
        return None
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None


def split_date(text: str) -> WrittenDate | None:
    """Split a date in three parts, with or without a time of day. Return None if the text is not a date."""
    match = _DATE.fullmatch(text)
    if match is None:
        return None
    pieces = match.groups()
    for part in pieces[:3]:
        # A part of three digits belongs to a number such as 1.234.567.
        if len(part) == 3 and part.isdigit():
            return None
    return WrittenDate(*pieces)


def infer_order(texts: Iterable[str]) -> str | None:
    """Infer the order of day and month in a column, if its days past the 12th allow only one order."""
    orders = set()
    for text in texts:
        # This is a short cut past ISO dates, such as 2020-03-01, which say nothing about the other dates.
        if text[4:5] == "-":
            continue
        date = split_date(text)
        if date is None or not date.ends_with_full_year or date.evident_order():
            continue
        if _is_too_large_for_month(date.first):
            orders.add("dmy")
        if _is_too_large_for_month(date.second):
            orders.add("mdy")
    if len(orders) == 1:
        return orders.pop()
    return None


def _is_too_large_for_month(part: str) -> bool:
    return part.isdigit() and int(part) > len(_MONTH_NAMES)


def _full_year(text: str, reference_year: int) -> int:
    """Read a year. A year of two digits gets the century that puts it within 50 years of the reference."""
    year = int(text)
    if len(text) > 2:
        return year
    years_after_reference = (year - reference_year + 50) % 100 - 50
    return reference_year + years_after_reference


def _month_number(text: str) -> int:
    """Read a month from its number, its English name or the start of that name."""
    lowercase = text.casefold()
    for number, name in enumerate(_MONTH_NAMES, start=1):
        if name.startswith(lowercase):
            return number
    return int(text)
