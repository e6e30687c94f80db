"""Converting times with units such as "days since 2020-01-01", by section 4.4 of the CF conventions.

cftime does the arithmetic of the calendars. The units are parsed here, because cftime passes over what it does not
understand: it reads "since 2020-01-01T06" and "since 2020-01-01 06:00 PM" without an error, and both wrongly.
"""

import math
import re
import warnings
from datetime import datetime, timedelta

import numpy as np

from fsmcli.data.dates import split_date
from fsmcli.data.source import Source, quote
from fsmcli.data.times import SECONDS_PER_DAY, SECONDS_PER_UNIT, note_unconverted, origin_fix
from fsmcli.hints import Floats
from fsmcli.spec.schema.data import TimedFile

_SECONDS_BY_NAMES = {
    ("ns", "nsec", "nanosec", "nanosecond"): 1e-9,
    ("us", "µs", "μs", "usec", "microsec", "microsecond"): 1e-6,
    ("ms", "msec", "millisec", "millisecond"): 1e-3,
    ("s", "sec", "second"): 1.0,
    ("ks", "kilosecond"): 1e3,
    ("min", "minute"): 60.0,
    ("h", "hr", "hour"): 3600.0,
    ("d", "day"): SECONDS_PER_DAY,
    ("week",): 7 * SECONDS_PER_DAY,
    ("fortnight",): 14 * SECONDS_PER_DAY,
    ("common_year",): 365 * SECONDS_PER_DAY,
    ("leap_year",): 366 * SECONDS_PER_DAY,
    ("julian_year",): 365.25 * SECONDS_PER_DAY,
    ("gregorian_year",): 365.2425 * SECONDS_PER_DAY,
}
_SECONDS_BY_NAME = {name: seconds for names, seconds in _SECONDS_BY_NAMES.items() for name in names}
_YEARS_BY_NAME = {"year": 1.0, "yr": 1.0, "month": 1 / 12}
_MEGASECOND = "Ms"
"""Case is otherwise ignored, and this symbol would be taken for a millisecond."""

_TROPICAL_YEAR = 365.242198781
"""The days in a year of UDUNITS, whose units CF adopts."""
_GREGORIAN_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_DAYS_PER_YEAR_BY_CALENDAR = {
    **dict.fromkeys((*_GREGORIAN_CALENDARS, "julian"), _TROPICAL_YEAR),
    **dict.fromkeys(("noleap", "365_day"), 365.0),
    **dict.fromkeys(("all_leap", "366_day"), 366.0),
    "360_day": 360.0,
}

_SINCE = re.compile(r" (?:since|after|from|ref)\b ?| ?@ ?", re.IGNORECASE)
_UNIT = re.compile(r"(?:(?P<multiple>\d{1,9}(?:\.\d{0,9})?(?:e[-+]?\d\d?)?) ?\*? ?)?(?P<name>[^\W\d]+)", re.IGNORECASE)
_DATE = r"(?P<year>[-+]?\d{1,4})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?"
_PACKED_DATE = r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
_CLOCK = r"(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?"
_PACKED_CLOCK = r"(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d(?:\.\d*)?)?"
_ZONE = r"(?: ?(?:Z|UTC|GMT))?(?: ?(?P<sign>[-+ ])(?P<zone_hours>[01]?\d)(?::?(?P<zone_minutes>[0-5]\d))?)?"
_STARTS = [
    re.compile(rf"{date}(?:[T _]{clock})?{_ZONE}", re.IGNORECASE)
    for date in (_DATE, _PACKED_DATE)
    for clock in (_CLOCK, _PACKED_CLOCK)
]
_LEAP_SECOND = 60


def convert_cf_times(source: Source, options: TimedFile, times: Floats, units: str, calendar: str) -> Floats:
    """Convert times with CF units, such as "days since 2020-01-01" or "hours", to the model's unit and origin."""
    unit, *start = _SINCE.split(" ".join(units.split()), maxsplit=1)
    cause = f"the times are in {quote(units)}"
    if not start and (not options.unit or unit in ("", "1")):
        note_unconverted(source, options)
        return times
    if not options.unit or (start and not options.origin):
        raise source.error(cause, origin_fix(source))
    model_unit = SECONDS_PER_UNIT[options.unit]
    if not start:
        if options.origin:
            source.note(f"{cause}, with no date, so they are taken to count from {source.option('origin')}")
        return times * _seconds_per_unit(source, unit, SECONDS_PER_UNIT["year"]) / model_unit

    calendar = calendar.casefold() or "standard"
    if calendar not in _DAYS_PER_YEAR_BY_CALENDAR:
        fix = f"Convert the times to one of the calendars {', '.join(_DAYS_PER_YEAR_BY_CALENDAR)}."
        raise source.error(f"{cause}, in the calendar {quote(calendar)}, which fsm does not know", fix)
    if calendar not in _GREGORIAN_CALENDARS:
        source.note(f"counted the time from {source.option('origin')} in the file's calendar, {calendar}")
    seconds = times * _seconds_per_unit(source, unit, _DAYS_PER_YEAR_BY_CALENDAR[calendar] * SECONDS_PER_DAY)
    assert options.origin
    offset = _seconds_after_origin(source, start[0], datetime.fromisoformat(options.origin), calendar)
    return _add_without_residue(seconds, offset) / model_unit


def _seconds_per_unit(source: Source, unit: str, seconds_per_year: float) -> float:
    """Return the length of a unit such as "hr" or "3 hours". A month is a twelfth of a year."""
    match = _UNIT.fullmatch(unit)
    if match and match["name"] != _MEGASECOND:
        multiple = float(match["multiple"] or 1)
        written = match["name"].lower()
        for name in (written, written.removesuffix("s")):
            if name in _SECONDS_BY_NAME:
                return multiple * _SECONDS_BY_NAME[name]
            if name in _YEARS_BY_NAME:
                seconds = _YEARS_BY_NAME[name] * seconds_per_year
                source.note(f"took every {name} of the times to be {seconds / SECONDS_PER_DAY:.6g} days long")
                return multiple * seconds
    raise source.error(
        f"the times are in {quote(unit)}, a unit that fsm does not know",
        f"Write them in a unit such as hours. If they are the model's own times, remove {source.option('unit')}.",
    )


def _seconds_after_origin(source: Source, start: str, origin: datetime, calendar: str) -> float:
    """Return the time from the spec's origin to the file's start. Either is in UTC unless it gives a zone."""
    import cftime

    problem = f"the times count from {quote(start)}, which is not a date"
    fix = "Write the units as in 'hours since 2020-03-01 08:00:00 +01:00'."
    match = _match_start(start)
    if match is None:
        raise source.error(f"{problem} as CF writes them", fix)
    zone = timedelta(hours=int(match["zone_hours"] or 0), minutes=int(match["zone_minutes"] or 0))
    if match["sign"] == "-":
        zone = -zone
    if zone and origin.tzinfo is None:
        source.note(f"the times have a time zone and {source.option('origin')} has none, so it is taken to be in UTC")

    with warnings.catch_warnings():
        # cftime warns of years before 1, which astronomers' Julian days count from.
        warnings.simplefilter("ignore")
        try:
            fields = [int(match["year"]), int(match["month"] or 1), int(match["day"] or 1)]
            start_date = cftime.datetime(*fields, int(match["hour"] or 0), int(match["minute"] or 0), calendar=calendar)
        except ValueError:
            raise source.error(f"{problem} of the {calendar} calendar", fix) from None
        try:
            fields = list(origin.timetuple()[:6])
            origin_date = cftime.datetime(*fields, calendar=calendar, has_year_zero=start_date.has_year_zero)
        except ValueError:
            cause = f"{source.option('origin')} is not a date of the file's calendar, {calendar}"
            raise source.error(cause, "Choose another origin.") from None
        difference: timedelta = start_date - origin_date
    difference += (origin.utcoffset() or timedelta()) - zone - timedelta(microseconds=origin.microsecond)
    return difference.total_seconds() + float(match["second"] or 0)


def _match_start(start: str) -> re.Match[str] | None:
    """Parse a start as UDUNITS writes it, or as people do if the order is evident, as in 01-JAN-2020 6:00 PM."""
    for pattern in _STARTS:
        match = pattern.fullmatch(start)
        if match and _has_plain_zone(match) and float(match["second"] or 0) <= _LEAP_SECOND:
            return match
    written = split_date(start)
    order = written.evident_order() if written else None
    if written is None or order is None or (order != "ymd" and not written.ends_with_full_year):
        return None
    try:
        return _STARTS[0].fullmatch(written.to_datetime(order, reference_year=0).isoformat())
    except ValueError:
        return None


def _has_plain_zone(match: re.Match[str]) -> bool:
    """Tell whether the zone, if there is one, is not just the end of a date or a time that was cut in two."""
    if match["sign"] is None:
        return True
    if match["sign"] == " ":
        return match["minute"] is not None
    return match["hour"] is not None or match.string[match.start("sign") - 1] == " "


def _add_without_residue(seconds: Floats, offset: float) -> Floats:
    """Add the offset of a distant start, and round off the digits that are lost, so that t = 0 comes out as 0."""
    if offset == 0:
        return seconds
    rounding_error = 4 * math.ulp(offset)
    decimals = -math.ceil(math.log10(rounding_error))
    return np.round(seconds + offset, decimals)
