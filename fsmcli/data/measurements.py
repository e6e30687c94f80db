"""Measurements from a wide or a long table, or from arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from fsmcli.data.fields import read_fields
from fsmcli.data.names import Spellings, fold, match, match_each, offer, trim
from fsmcli.data.numbers import NumberReader
from fsmcli.data.readings import Measurements, Roles, note_gaps, roles_of
from fsmcli.data.source import MAX_REPORTED, Source, listing, quote
from fsmcli.data.table import Table, read_table
from fsmcli.data.times import read_times
from fsmcli.hints import Bools, Floats, Ints
from fsmcli.spec.schema.data import Data

__all__ = ["Measurements", "read_measurements"]


def read_measurements(
    options: Data, content: bytes, labels: Sequence[str], axes: Sequence[str], nodes: Mapping[str, Floats] | None = None
) -> Measurements:
    """Read the values of the observables `labels`, at points along `axes`.

    `nodes` are the grid's, and place an array that comes without coordinates.
    """
    source = Source(options.file, "data")
    roles = roles_of(options, labels, axes)
    if source.format_of(content) in ("npy", "hdf5"):
        return read_fields(source, options, content, roles, nodes or {})
    source.refuse_options(options, ["times", "dimensions"], "a table")
    table = read_table(source, options, content, chain.from_iterable(roles.spellings.values()))
    return _read(table, _find_layout(table, options, roles), options, labels)


@dataclass(frozen=True)
class _Layout:
    """Which column holds what."""

    time: int
    axes: list[int | None]
    conditions: list[int]
    observable: int | None
    """The column of names in a long table."""
    values: dict[int, tuple[int, int | None]]
    """For each channel, the column of its values and of its sd. A long table has one such pair."""
    names: dict[str, int]
    """Every column in use, under our name for it."""


def _find_layout(table: Table, options: Data, roles: Roles) -> _Layout:
    labels, wanted = roles.labels, roles.spellings
    header = ["" if name in options.ignore else name for name in table.header]
    found = match(table.source, wanted, header, table.header_line)
    long = "observable" in found and "observable" not in labels
    required = [name for name in roles.renamed if not (long and name in labels)]
    _require(table, wanted, found, [roles.time, *roles.conditions, *required, *(["value"] if long else [])])
    values = {0: (found["value"], found.get("sd"))} if long else _wide_columns(table, found, roles)
    observable = found["observable"] if long else None
    coordinates = [found.get(axis) for axis in roles.axes]
    conditions = [found[name] for name in options.conditions]
    used = {found[roles.time], observable, *coordinates, *conditions}.union(*values.values())
    names = {name: index for name, index in found.items() if index in used}
    table.note_ignored([i for i in table.filled(set(names.values())) if table.header[i] not in options.ignore])
    own = {*labels, *roles.conditions}
    for name, index in names.items():
        # S and s may be different things, and T a temperature.
        if table.header[index] not in wanted[name] and (name in own or len(table.header[index]) == 1):
            table.source.note(f"read the column {quote(table.header[index])} as {name}")
    return _Layout(found[roles.time], coordinates, conditions, observable, values, names)


def _require(table: Table, wanted: Spellings, found: Mapping[str, int], names: Sequence[str]) -> None:
    for name in names:
        if name not in found:
            spelled = next(iter(wanted[name]), name)
            raise table.source.error(
                f"no column {quote(spelled)} among {listing(filter(None, table.header))}",
                f"Set `data.columns.{name}` to the header of the column for {name}.",
                table.header_line,
            )


def _wide_columns(table: Table, found: Mapping[str, int], roles: Roles) -> dict[int, tuple[int, int | None]]:
    labels, columns = roles.labels, {}
    for channel, label in enumerate(labels):
        index = found.get(label, found.get("value") if len(labels) == 1 else None)
        if index is not None:
            columns[channel] = (index, found.get(roles.sd_of(label, found)))
    if not columns:
        raise table.source.error(
            f"no column for {listing(labels)} among {listing(filter(None, table.header))}",
            f"Name it in `data.columns`, as in {{{labels[0]}: header}}.",
            table.header_line,
        )
    return columns


def _read(table: Table, layout: _Layout, options: Data, labels: Sequence[str]) -> Measurements:
    source, count = table.source, len(table.cells)
    numeric = [index for index in layout.names.values() if index != layout.observable]
    reader = NumberReader(table, numeric, options.decimal, options.missing)
    columns = {index: reader.read(index) for index in numeric if index != layout.time}
    columns[layout.time] = read_times(reader, layout.time, options)

    def stack(indices: Sequence[int | None]) -> Floats:
        """(rows, indices)."""
        stacked = [np.full(count, np.nan) if index is None else columns[index] for index in indices]
        return np.array(stacked).reshape(len(indices), count).T

    value = stack([index for index, _ in layout.values.values()])
    sd = stack([index for _, index in layout.values.values()])
    channel = np.broadcast_to(np.array(list(layout.values), dtype=np.int64), value.shape)
    if layout.observable is not None:
        channel = _named_channels(table, layout.observable, options, labels, ~np.isnan(value[:, 0]))[:, None]
    present = ~np.isnan(value) & (channel >= 0)
    source.check()
    for index in (layout.time, *layout.conditions):
        blank = present.any(axis=1) & np.isnan(columns[index])
        _report(table, index, blank, "the cell is empty or NA in a row that has a value", "Fill it in.")
    for index, bad in _nonpositive(layout, present & (sd <= 0)).items():
        _report(table, index, bad, "a standard deviation must be positive", "Correct it, or leave it empty.")
    source.check()
    if not present.any():
        raise source.error("no value has been filled in", "Enter the measurements, and save the file.")
    row = np.nonzero(present)[0]
    skipped = int((np.isnan(value) & (channel >= 0)).sum())
    note_gaps(source, labels, channel[present], skipped)
    return Measurements(
        time=columns[layout.time][row],
        channel=channel[present],
        point=stack(layout.axes)[row],
        conditions=stack(layout.conditions)[row],
        value=value[present],
        sd=sd[present],
        line=table.lines[row],
        skipped=skipped,
        notes=tuple(source.notes),
        description=_describe(table, layout),
        wide=layout.observable is None,
    )


def _nonpositive(layout: _Layout, bad: Bools) -> dict[int, Bools]:
    """The rows with a bad sd, for each sd column. Observables may share one."""
    rows: dict[int, Bools] = {}
    for (_, index), column in zip(layout.values.values(), bad.T, strict=True):
        if index is not None:
            rows[index] = column | rows.get(index, False)
    return rows


def _report(table: Table, index: int, rows: Bools, cause: str, fix: str) -> None:
    table.source.report(table.title(index), ((line, cause, fix) for line in table.lines[rows]))


def _named_channels(table: Table, index: int, options: Data, labels: Sequence[str], filled: Bools) -> Ints:
    """The channel of each row of a long table, or -1 for a row to leave out."""
    cells = table.column(index)
    # An apostrophe in front keeps a spreadsheet from taking a name for a formula.
    texts = {cell: trim(cell).removeprefix("'") for cell in set(cells)}
    spellings = {label: (options.columns.get(label, label),) for label in labels}
    meanings = match_each(spellings, set(texts.values()) - set(options.ignore))
    position = {label: channel for channel, label in enumerate(labels)}
    channel_of = {cell: position[meanings[text]] if text in meanings else -1 for cell, text in texts.items()}
    channel = np.fromiter(map(channel_of.__getitem__, cells), np.int64, len(cells))
    strays = ((row, texts[cells[row]]) for row in np.flatnonzero((channel < 0) & filled))
    fix = "Name it in `data.columns`, or list it in `data.ignore`."
    table.source.report(
        table.title(index),
        (
            (table.lines[row], f"{quote(text)} is not an observable", f"{offer(text, labels)} {fix}")
            for row, text in strays
            if text not in options.ignore
        ),
    )
    for text in sorted(text for text, label in meanings.items() if text not in spellings[label])[:MAX_REPORTED]:
        table.source.note(f"read the observable {quote(text)} as {meanings[text]}")
    return channel


def _describe(table: Table, layout: _Layout) -> str:
    used = [
        name if fold(name) == fold(table.header[index]) else f"{name} = {quote(table.header[index])}"
        for name, index in sorted(layout.names.items(), key=lambda item: item[1])
    ]
    more = f" and {len(used) - MAX_REPORTED} more" if len(used) > MAX_REPORTED else ""
    form = "wide" if layout.observable is None else "long"
    return f"{table.description}, {form}; columns {', '.join(used[:MAX_REPORTED])}{more}"
