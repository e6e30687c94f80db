"""Matrices, vectors and initial fields from a file."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace

import numpy as np

from fsmcli.data.names import fold, match, match_each, offer, trim
from fsmcli.data.numbers import MISSING, NumberReader
from fsmcli.data.rows import Row, Rows, header_names, is_comment, row_above_data
from fsmcli.data.source import Source, counted, listing, quote
from fsmcli.data.table import Table, read_rows, table_of
from fsmcli.data.variables import Variable, name_axes, open_variables, visible_from
from fsmcli.hints import Floats, Ints
from fsmcli.spec.schema.data import ArrayFile

NODE_TOLERANCE = 0.02
"""How far a coordinate may lie from its node, in grid spacings: room for numbers printed to a few digits."""

Nodes = Mapping[str, Floats]


def read_array(
    options: ArrayFile, content: bytes, key: str, nodes: Nodes | None = None
) -> tuple[Floats, tuple[str, ...]]:
    """The finite array in a file, for the spec key `key`, and what to warn of.

    With `nodes` it is a field, and has an axis for each of theirs. Without, a table gives a 2D array.
    """
    source = Source(options.file, key)
    return _read(source, options, content, nodes or {}), tuple(source.notes)


def _read(source: Source, options: ArrayFile, content: bytes, nodes: Nodes) -> Floats:
    if not nodes:
        source.refuse_options(options, ["dimensions"], "an array that is not a field")
    if source.format_of(content) in ("npy", "hdf5"):
        with open_variables(source, options, content) as variables:
            return _from_variables(source, options, variables, nodes)
    expected = {fold(name) for name in (*nodes, options.variable or "") if name}
    rows = read_rows(source, options, content, expected)
    if options.names or options.header:
        table = table_of(source, rows, None if options.names else 0, options.names)
    else:
        table = _find_table(source, rows)
        _note_skipped(table, rows, expected)
    return _from_table(table, options, nodes)


def _find_table(source: Source, rows: Rows) -> Table:
    """The numbers below any title, under their column names if they have some."""
    first = rows.cells[0]
    # pandas numbers its columns, after an empty cell above the row labels.
    if len(first) > 1 and first == ("", *map(str, range(len(first) - 1))):
        return table_of(source, rows, 0)
    above = row_above_data(rows)
    start = 0 if above is None else above + 1
    width = _width(rows.cells[start])
    while start and _width(names := header_names(rows.cells[start - 1], rows.delimiter)) == width:
        if _is_names(names):
            return table_of(source, rows, start - 1)
        if is_comment(rows.cells[start - 1][0]):
            break
        # A row as wide as the data is data, however badly it is typed.
        start -= 1
    body = replace(rows, cells=rows.cells[start:], lines=rows.lines[start:])
    return table_of(source, body, None, ("",) * len(body.cells[0]))


def _note_skipped(table: Table, rows: Rows, expected: Set[str]) -> None:
    """Name the lines above the numbers that are neither comments nor a header that the spec asks for."""
    top = table.header_line or table.lines[0]
    above = [line for line, row in zip(rows.lines, rows.cells, strict=True) if line < top and not is_comment(row[0])]
    if above:
        table.source.note(f"skipped {counted(len(above), 'line')} above line {top}, taken for a title")
    if table.header_line and expected.isdisjoint(map(fold, table.header)):
        table.source.note(f"took line {top} for column names; the columns are read in the file's order")


def _width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row) if trim(cell)), default=0)


def _is_names(row: Row) -> bool:
    cells = [cell for cell in map(trim, row) if cell]
    return not any(cell.lstrip("+-.")[:1].isdigit() or cell.casefold() in (*MISSING, "inf") for cell in cells)


def _from_table(table: Table, options: ArrayFile, nodes: Nodes) -> Floats:
    source = table.source
    columns = table.filled()
    table.note_ignored(_gaps(table, columns))
    if len(columns) > 1 and _holds_row_labels(table, columns[0]):
        source.note(f"took column {columns.pop(0) + 1} for row labels; the rows are read in the file's order")
    wanted = {axis: [axis] for axis in nodes} | ({"": [options.variable]} if options.variable else {})
    found = match(source, wanted, table.header, table.header_line)
    coordinates = {axis: found[axis] for axis in nodes if axis in found}
    columns = [index for index in columns if index not in coordinates.values()]
    if options.variable and "" not in found:
        cause = f"no column {quote(options.variable)}"
        raise source.error(cause, offer(options.variable, table.header), table.header_line)
    if options.variable:
        columns = [found[""]]
    elif coordinates:
        columns = [columns[_only(source, [table.header[index] for index in columns])]]
    numbers = _numbers(table, [*coordinates.values(), *columns], options.decimal)
    if coordinates:
        source.refuse_options(options, ["dimensions"], "a table with coordinates")
        points = dict(zip(coordinates, numbers.T, strict=False))
        return _from_points(source, points, numbers[:, -1], nodes)
    if not nodes:
        return numbers
    values = numbers.ravel() if len(nodes) == 1 and 1 in numbers.shape else numbers
    variable = Variable("the table", values.shape, ("",) * values.ndim, lambda: values)
    return _on_grid(source, options, variable, {}, nodes)


def _gaps(table: Table, filled: Sequence[int]) -> list[int]:
    """The empty columns that are no mere margin: those with a name, or with numbers on both sides."""
    inner = range(min(filled, default=0), max(filled, default=0))
    named = (index for index, name in enumerate(table.header) if name)
    return sorted({*inner, *named} - set(filled))


def _holds_row_labels(table: Table, index: int) -> bool:
    """Whether the first column names or numbers the rows."""
    cells = table.column(index)
    if table.header_line is None:
        return False
    counts = [[str(row + first) for row in range(len(cells))] for first in (0, 1)]
    has_empty_title = not table.header[index] and all(table.header[index + 1 :]) and table.delimiter != " "
    return (has_empty_title and cells in counts) or (all(map(trim, cells)) and _is_names(tuple(cells)))


def _numbers(table: Table, columns: Sequence[int], decimal: str | None) -> Floats:
    if not columns:
        raise table.source.error("the table holds no numbers", "Fill it in.")
    reader = NumberReader(table, columns, decimal, None)
    numbers = np.column_stack([reader.read(index) for index in columns])
    for index, column in zip(columns, numbers.T, strict=True):
        gaps = table.lines[np.isnan(column)]
        table.source.report(table.title(index), ((line, "a number is missing", "Fill it in.") for line in gaps))
    table.source.check()
    return numbers


def _only(source: Source, names: Sequence[str]) -> int:
    """The position of the one candidate, or of the one named as the state that is being read."""
    state = source.key.rpartition(".")[2]
    if len(names) == 1 or names.count(state) == 1:
        return names.index(state) if state in names else 0
    if not names:
        raise source.error("the file holds no values", "Add a column or an array of numbers.")
    raise source.error(
        f"the values could be any of {listing(names)}", f"Set {source.option('variable')} to one of them."
    )


def _from_variables(source: Source, options: ArrayFile, variables: Mapping[str, Variable], nodes: Nodes) -> Floats:
    if options.variable:
        name = options.variable.lstrip("/")
        paths = [name] if name in variables else [path for path in variables if variables[path].name == name]
        if not paths:
            raise source.error(f"no array of numbers is called {quote(name)}", offer(name, variables))
    else:
        paths = [
            path for path, variable in variables.items() if not variable.is_coordinate and variable.name not in nodes
        ]
    path = paths[_only(source, paths)]
    if nodes:
        return _on_grid(source, options, variables[path], visible_from(variables, path), nodes)
    return _finite(source, variables[path])


def _finite(source: Source, variable: Variable) -> Floats:
    values = variable.read()
    if not values.size:
        raise source.error(f"{quote(variable.name)} is empty", "Save the values in it.")
    if not np.isfinite(values).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0].tolist()
        raise source.error(f"{quote(variable.name)} is missing or infinite at index {where}", "Fill it in.")
    return values


def _on_grid(
    source: Source, options: ArrayFile, variable: Variable, scope: Mapping[str, Variable], nodes: Nodes
) -> Floats:
    """A field with its axes, and its entries along each, in the order of the grid's."""
    values = _finite(source, variable)
    listed = {axis: scope[axis] for axis in nodes if axis in scope and scope[axis].shape == values.shape}
    if values.ndim == 1 and len(listed) == len(nodes) > 1:
        return _from_points(source, {axis: _finite(source, listed[axis]) for axis in nodes}, values, nodes)
    axes = _axes(source, options, variable, nodes)
    order = [axes.index(axis) for axis in nodes if axis in axes]
    shape = tuple(len(along) for along in nodes.values())
    if tuple(values.shape[axis] for axis in order) != shape or values.size != np.prod(shape):
        named = f" and the axes {listing(variable.dimensions)}" if any(variable.dimensions) else ""
        raise source.error(
            f"{quote(variable.name)} has the shape {values.shape}{named}, but the grid has {shape} nodes "
            f"along {', '.join(nodes)}",
            f"Give one value for each node, or the file's order of axes in {source.option('dimensions')}.",
        )
    field = np.moveaxis(values, order, range(len(order))).reshape(shape)
    for position, (axis, stored) in enumerate(zip(nodes, order, strict=True)):
        coordinate = scope.get(variable.dimensions[stored] or axis)
        if coordinate is not None and len(coordinate.shape) == 1:
            index = _node_indices(source, axis, _finite(source, coordinate), nodes[axis])
            _check_each_node_once(source, index, {axis: nodes[axis]})
            field = field.take(np.argsort(index), axis=position)
    return field


def _axes(source: Source, options: ArrayFile, variable: Variable, nodes: Nodes) -> tuple[str, ...]:
    """The grid's name for each axis of an array. Unnamed axes are in the grid's order."""
    if options.dimensions:
        return name_axes(source, variable, options.dimensions)
    meant = match_each({axis: [axis] for axis in nodes}, variable.dimensions)
    if meant or (any(variable.dimensions) and len(nodes) > 1):
        return tuple(meant.get(name, "") for name in variable.dimensions)
    remaining = iter(nodes)
    return tuple(next(remaining, "") if size > 1 else "" for size in variable.shape)


def _from_points(source: Source, points: Mapping[str, Floats], values: Floats, nodes: Nodes) -> Floats:
    """A field from a list of nodes, in any order."""
    if absent := [axis for axis in nodes if axis not in points]:
        raise source.error(f"there is no column {absent[0]}", "Give a column for each axis of the grid.")
    shape = tuple(len(along) for along in nodes.values())
    indices = [_node_indices(source, axis, points[axis], nodes[axis]) for axis in nodes]
    flat = np.asarray(np.ravel_multi_index(indices, shape), dtype=np.int64)
    _check_each_node_once(source, flat, nodes)
    return values[np.argsort(flat)].reshape(shape)


def _node_indices(source: Source, axis: str, given: Floats, nodes: Floats) -> Ints:
    index = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, given).astype(np.int64)
    astray = np.abs(nodes[index] - given) > NODE_TOLERANCE * np.diff(nodes).min()
    if astray.any():
        raise source.error(
            f"{axis} = {given[astray][0]:g} is not a node of the grid, which has {len(nodes)} from "
            f"{nodes[0]:g} to {nodes[-1]:g}",
            "Make `model.grid` match the file, or interpolate the field onto the grid.",
        )
    return index


def _check_each_node_once(source: Source, flat: Ints, nodes: Nodes) -> None:
    shape = tuple(len(along) for along in nodes.values())
    counts = np.bincount(flat, minlength=int(np.prod(shape))).reshape(shape)
    if (counts != 1).any():
        index = np.argwhere(counts != 1)[0]
        node = ", ".join(f"{axis} = {nodes[axis][i]:g}" for axis, i in zip(nodes, index, strict=True))
        raise source.error(f"there are {counts[tuple(index)]} values at {node}", "Give one for each node.")
