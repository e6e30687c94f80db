"""Reading the time series of a model input (a forcing) from a table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsmcli.data.labels import RunLabels, read_labels
from fsmcli.data.names import Spellings, find_positions, time_spellings
from fsmcli.data.numbers import NumberReader
from fsmcli.data.source import LineProblem, Source, counted, listing
from fsmcli.data.table import Table, read_table
from fsmcli.data.times import read_times
from fsmcli.hints import Floats, Ints
from fsmcli.spec.schema.data import Series

_NO_RUNS = RunLabels()


class LoadedSeries(NamedTuple):
    """The values of an input, and the warnings about its file."""

    by_label: dict[str | None, tuple[Floats, Floats]]
    """The strictly increasing times and the finite values of each condition or, under None, those of all."""
    notes: tuple[str, ...]


def read_series(name: str, key: str, options: Series, content: bytes, runs: RunLabels = _NO_RUNS) -> LoadedSeries:
    """Read the input `name`, at `key` in the spec. Rows are sorted, gaps are skipped, and repeated rows are merged."""
    source = Source(options.file, key)
    spellings = _column_spellings(name, options)
    taken = [*spellings["time"], *spellings["value"]]
    label_headers = [header for header in runs.headers if header not in taken]
    table = read_table(source, options, content, [*taken, *label_headers])
    columns = _find_columns(table, options, spellings, label_headers)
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

    rows_by_label: dict[str | None, list[int]] = {}
    labels: Sequence[str | None] = [None] * len(values)
    if "label" in columns:
        of_rows = read_labels(reader, columns["label"], has_value)
        source.raise_reported()
        has_value = runs.keep_known(table, columns["label"], of_rows, has_value)
        labels = of_rows.tolist()
    in_time_order = np.argsort(times, kind="stable")
    for row in in_time_order[has_value[in_time_order]].tolist():
        rows_by_label.setdefault(labels[row], []).append(row)
    by_label = {}
    for label, rows in rows_by_label.items():
        _refuse_conflicting_values(source, table.title(value_column), times[rows], values[rows], table.lines[rows])
        distinct_times, firsts = np.unique(times[rows], return_index=True)
        by_label[label] = (distinct_times, values[rows][firsts])
    repeat_count = int(np.count_nonzero(has_value)) - sum(len(distinct) for distinct, _ in by_label.values())
    if repeat_count:
        source.note(f"merged {counted(repeat_count, 'repeated row')} of {name}")
    return LoadedSeries(by_label, tuple(source.notes))


def _column_spellings(name: str, options: Series) -> Spellings:
    """List the headers that the "time" column and the "value" column may have."""
    value_header = options.value or name
    if options.time:
        time_headers = [options.time]
    else:
        usual_headers = time_spellings(allow_dates=bool(options.origin))
        time_headers = [header for header in usual_headers if header != value_header]
    return {"time": time_headers, "value": [value_header]}


def _find_columns(table: Table, options: Series, spellings: Spellings, label_headers: list[str]) -> dict[str, int]:
    """Find the "time" and "value" columns, and any "label" column. If only one other is left, it holds the values."""
    source = table.source
    columns = find_positions(source, {**spellings, "label": label_headers}, table.header, table.header_line)
    if "time" in columns and "value" not in columns and not options.value:
        other_columns = table.filled_columns(excluding=columns.values())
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
