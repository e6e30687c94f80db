"""Converting the times in a file, which may be numbers, dates or durations, to the model's time."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import islice

import numpy as np

from fsmcli.data.dates import infer_order, parse_iso_date, split_date
from fsmcli.data.names import DATE_HEADERS, normalize, trim
from fsmcli.data.numbers import BadCell, NumberReader
from fsmcli.data.source import LineProblem, Source
from fsmcli.hints import Floats
from fsmcli.spec.schema.data import TimedFile

SECONDS_PER_DAY = 86400.0
_SECONDS_BY_SPELLINGS = {
    ("ms", "millisecond", "milliseconds"): 1e-3,
    ("s", "second", "seconds"): 1.0,
    ("min", "minute", "minutes"): 60.0,
    ("h", "hour", "hours"): 3600.0,
    ("d", "day", "days"): SECONDS_PER_DAY,
    ("week", "weeks"): 7 * SECONDS_PER_DAY,
    ("year", "years"): 365.25 * SECONDS_PER_DAY,
}
SECONDS_PER_UNIT = {unit: seconds for spellings, seconds in _SECONDS_BY_SPELLINGS.items() for unit in spellings}

_DURATION = re.compile(r"(?P<hours>\d{1,9}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d{1,9})?))?")
_SAMPLED_CELLS = 20
"""This many cells of a time column decide whether it holds dates or plain numbers."""


def read_times(reader: NumberReader, column: int, options: TimedFile) -> Floats:
    """Read a column of times, with NaN for missing cells. Bad cells are reported to the table's source."""
    table = reader.table
    source = table.source
    cells = reader.cells(column)
    title = table.title(column)
    if not _holds_dates_or_durations(reader, cells, options):
        if options.origin and normalize(title) in DATE_HEADERS:
            raise source.error(
                "the column holds plain numbers, not dates",
                "Save them as dates (2020-03-01). If they are the model's times, call the column `time`.",
                table.header_line,
                title,
            )
        note_unconverted(source, options)
        return reader.read(column)
    texts = [trim(cell) for cell in cells]
    converter = _TimeConverter(source, options, texts)
    times = np.full(len(cells), np.inf)

    def fill_in_times() -> Iterator[LineProblem]:
        for row, text in enumerate(texts):
            try:
                times[row] = math.nan if reader.is_missing(text) else converter.model_time(text)
            except BadCell as error:
                yield error.located(text, table.lines[row])
                if not options.unit:
                    # Without a unit every cell fails, and one message is enough.
                    return

    source.report(title, fill_in_times())
    return times


def note_unconverted(source: Source, options: TimedFile) -> None:
    """Warn that `unit`, if it is given, has nothing to convert."""
    if options.unit:
        source.note(f"the times are plain numbers, so {source.option('unit')} did not convert them")


def origin_fix(source: Source) -> str:
    """Say which keys turn dates into the model's time."""
    return (
        f"For dates, set {source.option('origin')} to the date at which t = 0, "
        f"and {source.option('unit')} to the model's unit of time."
    )


def _holds_dates_or_durations(reader: NumberReader, cells: list[str], options: TimedFile) -> bool:
    """Tell whether most of the first cells that are not missing are dates or durations."""
    texts = (trim(cell) for cell in cells if not reader.is_missing(cell))
    sample = list(islice(texts, _SAMPLED_CELLS))
    dates_and_durations = [text for text in sample if _is_date_or_duration(text, options)]
    return 2 * len(dates_and_durations) > len(sample)


def _is_date_or_duration(text: str, options: TimedFile) -> bool:
    if split_date(text) or _DURATION.fullmatch(text):
        return True
    # A compact date such as 20200403 is also a number, so it counts only if the spec gives an origin.
    return bool(options.origin) and parse_iso_date(text) is not None


class _TimeConverter:
    """Converts the dates or durations of one column to the model's time, t = (date − origin) / unit.

    If the options give no order of day and month, the order is inferred from `column_texts`.
    """

    def __init__(self, source: Source, options: TimedFile, column_texts: Sequence[str]) -> None:
        self._source = source
        self._origin = datetime.fromisoformat(options.origin) if options.origin else None
        self._seconds_per_unit = SECONDS_PER_UNIT[options.unit] if options.unit else None
        self._given_order = options.date_order
        self._inferred_order = None if self._given_order else infer_order(column_texts)
        if self._inferred_order:
            source.note(f"read the dates in the order {self._inferred_order}, the only one that fits them all")

    def model_time(self, text: str) -> float:
        """Convert one date or duration, or raise BadCell."""
        if duration := _DURATION.fullmatch(text):
            return self._convert_duration(duration["hours"], duration["minutes"], duration["seconds"])
        if self._origin is None or self._seconds_per_unit is None:
            raise BadCell("is not a number", origin_fix(self._source))
        date = parse_iso_date(text)
        if date is None:
            date = self._parse_written_date(text, self._origin.year)
        date_has_zone = date.tzinfo is not None
        origin_has_zone = self._origin.tzinfo is not None
        if date_has_zone != origin_has_zone:
            article = "a" if date_has_zone else "no"
            raise BadCell(
                f"has {article} time zone, unlike the origin",
                f"Give a zone (2020-03-01T00:00Z) in both {self._source.option('origin')} and the file, or in neither.",
            )
        return (date - self._origin).total_seconds() / self._seconds_per_unit

    def _convert_duration(self, hours: str, minutes: str, seconds: str | None) -> float:
        source = self._source
        if self._origin:
            raise BadCell("has no date", f"Put date and time in one column, or remove {source.option('origin')}.")
        if seconds is None:
            raise BadCell("is ambiguous: hours and minutes, or minutes and seconds", "Write it as h:mm:ss.")
        if self._seconds_per_unit is None:
            raise BadCell("is a duration", f"Set {source.option('unit')} to the model's unit of time.")
        total_seconds = 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
        return total_seconds / self._seconds_per_unit

    def _parse_written_date(self, text: str, reference_year: int) -> datetime:
        """Parse a date that is not in ISO 8601. The order of day, month and year is never guessed."""
        date = split_date(text)
        if date is None:
            raise BadCell("is not a date", "Write it as 2020-03-01 or 2020-03-01 08:00.")
        order = date.evident_order() or self._given_order
        if order is None and date.ends_with_full_year:
            order = self._inferred_order
        if order is None:
            raise BadCell(
                "is ambiguous: the order of day, month and year is not known",
                f"Set {self._source.option('date_order')} to dmy, mdy or ymd.",
            )
        try:
            return date.to_datetime(order, reference_year)
        except ValueError:
            raise BadCell(
                f"is not a date in the order {order}", f"Correct it, or set {self._source.option('date_order')}."
            ) from None
