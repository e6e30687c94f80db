"""Reading the time series of a model input (a forcing) from a table."""

from typing import NamedTuple

import numpy as np

from fsmcli.data.names import Spellings, find_positions, time_spellings
from fsmcli.data.numbers import NumberReader
from fsmcli.data.source import LineProblem, Source, counted, listing
from fsmcli.data.table import Table, read_table
from fsmcli.data.times import read_times
from fsmcli.hints import Floats, Ints
from fsmcli.spec.schema.data import Series


class LoadedSeries(NamedTuple):
    """The finite values of an input at strictly increasing times, and the warnings about its file."""

    times: Floats
    values: Floats
    notes: tuple[str, ...]


def read_series(name: str, key: str, options: Series, content: bytes) -> LoadedSeries:
    """Read the input `name`, at `key` in the spec. Rows are sorted, gaps are skipped, and repeated rows are merged."""
    source = Source(options.file, key)
    spellings = _column_spellings(name, options)
    table = read_table(source, options, content, [*spellings["time"], *spellings["value"]])
    columns = _find_columns(table, options, spellings)
    time_column = columns["time"]
    value_column = columns["value"]

    reader = NumberReader(table, (time_column, value_column), options.decimal, options.missing)
    times = read_times(reader, time_column, options)
    values = reader.read(value_column)
    has_value = ~np.isnan(values)
    table.report_cells(time_column, has_value & np.isnan(times), "the value has no time", "Fill it in.")
    source.raise_reported()
    if not has_value.any():
        raise source.error("the column holds no value", "Fill it in.", column=table.title(value_column))
    missing_count = int(np.count_nonzero(~has_value))
    if missing_count:
        source.note(f"skipped {counted(missing_count, 'empty or missing value')} of {name}")

    rows = np.flatnonzero(has_value)
    rows = rows[np.argsort(times[rows], kind="stable")]
    times = times[rows]
    values = values[rows]
    _refuse_conflicting_values(source, table.title(value_column), times, values, table.lines[rows])
    is_repeat = np.concatenate([[False], times[1:] == times[:-1]])
    repeat_count = int(np.count_nonzero(is_repeat))
    if repeat_count:
        source.note(f"merged {counted(repeat_count, 'repeated row')} of {name}")
    return LoadedSeries(times[~is_repeat], values[~is_repeat], tuple(source.notes))


def _column_spellings(name: str, options: Series) -> Spellings:
    """List the headers that the "time" column and the "value" column may have."""
    value_header = options.value or name
    if options.time:
        time_headers = [options.time]
    else:
        usual_headers = time_spellings(allow_dates=bool(options.origin))
        time_headers = [header for header in usual_headers if header != value_header]
    return {"time": time_headers, "value": [value_header]}


def _find_columns(table: Table, options: Series, spellings: Spellings) -> dict[str, int]:
    """Find the "time" and "value" columns. If there is only one column besides the time, any header will do."""
    source = table.source
    columns = find_positions(source, spellings, table.header, table.header_line)
    if "time" in columns and "value" not in columns and not options.value:
        other_columns = table.filled_columns(excluding=[columns["time"]])
        if len(other_columns) == 1:
            columns["value"] = other_columns[0]
    for role, headers in spellings.items():
        if role not in columns:
            raise source.error(
                f"no column {listing(headers[:1])} among {listing(filter(None, table.header))}",
                f"Set {source.option(role)} to the header of the {role} column.",
                table.header_line,
            )
    return columns


def _refuse_conflicting_values(source: Source, title: str, times: Floats, values: Floats, lines: Ints) -> None:
    """Refuse two different values at one time. The arrays are sorted by time."""
    conflicts_with_next = (times[1:] == times[:-1]) & (values[1:] != values[:-1])
    fix = "Keep one value for each time. For a step, use `interpolation: previous`."
    problems = (
        LineProblem(lines[row + 1], f"line {lines[row]} gives another value for t = {times[row]:g}", fix)
        for row in np.flatnonzero(conflicts_with_next)
    )
    source.report(title, problems)
    source.raise_reported()
