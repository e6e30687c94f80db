"""Reading the rows of a table of events, such as doses."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from fsmcli.data.labels import RunLabels, read_labels
from fsmcli.data.names import Spellings, find_positions, normalize, suggest_nearest, time_spellings, trim
from fsmcli.data.numbers import NumberReader
from fsmcli.data.source import Source, counted, listing, quote
from fsmcli.data.table import Table, read_table
from fsmcli.data.times import read_times
from fsmcli.hints import Bools, Floats, Texts
from fsmcli.spec.schema.events import EventTable

_TIME = "time"
_LABEL = "the label of the condition"


class EventRows(NamedTuple):
    """The time of each row, in the file's order, the columns that were asked for, and the warnings about the file."""

    times: Floats
    values: dict[str, Floats]
    conditions: dict[str, Floats]
    labels: Texts | None
    """The named condition to which each row belongs. None if every row belongs to all."""
    notes: tuple[str, ...]


class EventNames(NamedTuple):
    """The names that a column of an event's table may bear."""

    values: list[str]
    """Those in the event's expressions that the model does not declare. They must be columns."""
    declared: Collection[str]
    """Those in its expressions that the model declares."""
    conditions: Spellings
    """The parameters that tell runs apart. Their columns are read if they are there."""
    parameters: Collection[str]
    """All the parameters of the model."""
    of_other_events: Collection[str]
    """The columns that other events read from the same file."""
    runs: RunLabels


def read_event_rows(key: str, options: EventTable, content: bytes, names: EventNames) -> EventRows:
    """Read the table at `key` in the spec. A row that has none of its values is skipped."""
    source = Source(options.file, key)
    value_names = names.values
    conditions = names.conditions
    time_headers = [options.time] if options.time else time_spellings(allow_dates=bool(options.origin))
    spellings = {_TIME: time_headers, **{name: [name] for name in value_names}, **conditions}
    if names.runs.labels:
        spellings[_LABEL] = [header for header in names.runs.headers if header not in spellings]
    table = read_table(source, options, content, [header for each in spellings.values() for header in each])
    positions = find_positions(source, spellings, table.header, table.header_line)
    unused = table.filled_columns(excluding=positions.values())
    _require_columns(table, positions, time_headers[0], value_names)
    _refuse_shadowed_columns(table, unused, names.declared)
    read_elsewhere = set(map(normalize, names.of_other_events))
    unused = [position for position in unused if normalize(table.header[position]) not in read_elsewhere]
    table.note_ignored(unused)

    label_column = positions.pop(_LABEL, None)
    reader = NumberReader(table, positions.values(), options.decimal, options.missing)
    columns = {name: reader.read(position) for name, position in positions.items() if name != _TIME}
    columns[_TIME] = read_times(reader, positions[_TIME], options)
    is_kept = np.asarray(~np.isnan([columns[name] for name in value_names or [_TIME]]).all(axis=0))
    for name, values in columns.items():
        table.report_cells(positions[name], is_kept & np.isnan(values), "the cell is empty", "Fill it in.")
    labels = None if label_column is None else read_labels(reader, label_column, is_kept)
    source.raise_reported()
    if not is_kept.any():
        raise source.error("no row holds an event", "Fill in the table.", table.header_line)
    if not is_kept.all():
        source.note(
            f"skipped {counted(int(np.count_nonzero(~is_kept)), 'row')} without {listing(value_names or [_TIME])}"
        )
    if labels is not None and label_column is not None:
        is_kept = names.runs.keep_known(table, label_column, labels, is_kept)
        labels = labels[is_kept]
        with_rows = set(labels)
        if without_rows := [label for label in names.runs.labels if label not in with_rows]:
            source.note(f"there is no row for {listing(without_rows)}, so no event of this table happens there")
    rows = EventRows(
        times=columns[_TIME][is_kept],
        values={name: columns[name][is_kept] for name in value_names},
        conditions={name: columns[name][is_kept] for name in conditions if name in columns},
        labels=labels,
        notes=(),
    )
    for position in unused:
        _check_unused_column(table, position, is_kept, rows, names)
    return rows._replace(notes=tuple(source.notes))


def _check_unused_column(table: Table, position: int, is_kept: Bools, rows: EventRows, names: EventNames) -> None:
    """A column that tells subjects or compartments apart is never passed over, as each would get the doses of all."""
    source = table.source
    cells = np.array(list(map(trim, table.column(position))))[is_kept].tolist()
    if len(set(cells)) == 1:
        return
    title = quote(table.header[position])
    fix = (
        f"If it tells runs apart, head it as in the data and list it in data.conditions. Or else use it in "
        f"{source.key}, or remove it."
    )
    if names.runs.labels:
        header = quote(names.runs.headers[0])
        fix = f"If it holds the conditions' labels, head it {header}. Or else use it in {source.key}, or remove it."
    for name in names.parameters:
        if normalize(name) == normalize(table.header[position]):
            cause = f"{title} differs from row to row, but every row would act with the parameter {quote(name)} instead"
            raise source.error(cause, fix, table.header_line)
    first_cells: dict[tuple[object, ...], str] = {}
    labels = [""] * len(cells) if rows.labels is None else rows.labels
    moments = zip(rows.times, labels, *rows.conditions.values(), strict=True)
    for moment, cell, line in zip(moments, cells, table.lines[is_kept].tolist(), strict=True):
        if first_cells.setdefault(moment, cell) != cell:
            cause = f"two rows at t = {moment[0]:g} differ in {title}, which is not used, so one run would get both"
            raise source.error(cause, fix, line)
    run_headers = [*names.runs.headers[:1], *names.conditions]
    if run_headers and not rows.conditions and rows.labels is None:
        source.note(f"there is no column {listing(run_headers)}, so every run gets every row, whatever its {title}")


def _require_columns(table: Table, found: Collection[str], time_header: str, value_names: list[str]) -> None:
    source = table.source
    if _TIME not in found:
        cause = f"no column {quote(time_header)} among {listing(filter(None, table.header))}"
        raise source.error(cause, f"Set {source.option('time')} to the header of the time column.", table.header_line)
    for name in value_names:
        if name not in found:
            cause = f"{source.key} uses {quote(name)}, which is neither a column nor a name in the model"
            raise source.error(cause, suggest_nearest(name, table.header), table.header_line)


def _refuse_shadowed_columns(table: Table, unused: list[int], names: Collection[str]) -> None:
    """A column is never passed over in favour of a parameter or a state of the same name."""
    for position in unused:
        header = trim(table.header[position])
        if header in names:
            cause = f"{table.source.key} uses {quote(header)}, which is both a column and a name in the model"
            raise table.source.error(cause, "Rename one of the two.", table.header_line)
