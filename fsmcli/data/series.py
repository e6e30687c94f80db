"""A forcing series from a table."""

import numpy as np

from fsmcli.data.names import match, time_spellings
from fsmcli.data.numbers import NumberReader
from fsmcli.data.source import Source, counted, listing
from fsmcli.data.table import Table, read_table
from fsmcli.data.times import read_times
from fsmcli.hints import Floats
from fsmcli.spec.schema.data import Series


def read_series(name: str, options: Series, content: bytes) -> tuple[Floats, Floats, tuple[str, ...]]:
    """The strictly increasing times of the input `name`, its values, and what to warn of."""
    source = Source(options.file, f"model.inputs.{name}")
    value_name = options.value or name
    usual = [text for text in time_spellings(bool(options.origin)) if text != value_name]
    wanted = {"time": [options.time] if options.time else usual, "value": [value_name]}
    table = read_table(source, options, content, [*wanted["time"], value_name])
    time_column, value_column = _columns(table, options, wanted)
    reader = NumberReader(table, (time_column, value_column), options.decimal, options.missing)
    times, values = read_times(reader, time_column, options), reader.read(value_column)
    present = ~np.isnan(values)
    blank = table.lines[present & np.isnan(times)]
    source.report(table.title(time_column), ((line, "the value has no time", "Fill it in.") for line in blank))
    source.check()
    if not present.any():
        raise source.error("the column holds no value", "Fill it in.", column=table.title(value_column))
    if not present.all():
        source.note(f"skipped {counted(int((~present).sum()), 'empty or missing value')} of {name}")

    order = np.flatnonzero(present)[np.argsort(times[present], kind="stable")]
    times, values, lines = times[order], values[order], table.lines[order]
    repeat = times[1:] == times[:-1]
    fix = "Keep one value for each time. For a step, use `interpolation: previous`."
    source.report(
        table.title(value_column),
        (
            (lines[i + 1], f"line {lines[i]} gives another value for t = {times[i]:g}", fix)
            for i in np.flatnonzero(repeat & (values[1:] != values[:-1]))
        ),
    )
    source.check()
    if repeat.any():
        source.note(f"merged {counted(int(repeat.sum()), 'repeated row')} of {name}")
    first = np.concatenate([[True], ~repeat])
    return times[first], values[first], tuple(source.notes)


def _columns(table: Table, options: Series, wanted: dict[str, list[str]]) -> tuple[int, int]:
    source = table.source
    found = match(source, wanted, table.header, table.header_line)
    if found.keys() == {"time"} and not options.value and len(others := table.filled([found["time"]])) == 1:
        found["value"] = others[0]
    for role, spellings in wanted.items():
        if role not in found:
            raise source.error(
                f"no column {listing(spellings[:1])} among {listing(filter(None, table.header))}",
                f"Set {source.option(role)} to the header of the {role} column.",
                table.header_line,
            )
    return found["time"], found["value"]
