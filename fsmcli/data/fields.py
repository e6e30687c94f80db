"""Measurements from the arrays of a .npy, HDF5 or NetCDF-4 file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsmcli.data.names import match, match_each
from fsmcli.data.numbers import numeric_markers
from fsmcli.data.readings import Measurements, Roles, note_gaps
from fsmcli.data.source import MAX_CELLS, Source, listing, quote
from fsmcli.data.times import convert_counted
from fsmcli.data.variables import UNNAMED, Variable, name_axes, open_variables, visible_from
from fsmcli.hints import Floats
from fsmcli.spec.schema.data import Data


def read_fields(
    source: Source, options: Data, content: bytes, roles: Roles, nodes: Mapping[str, Floats]
) -> Measurements:
    """A reading for each number in the array of each observable."""
    with open_variables(source, options, content) as variables:
        scope = _scope(source, variables, roles)
        names = [name for name in scope if name not in options.ignore]
        paths = {role: [roles.spellings[role][0].rpartition("/")[2]] for role in roles.renamed}
        spellings = {**roles.spellings, **paths}
        found = {role: scope[names[i]] for role, i in match(source, spellings, names, None).items()}
        if len(roles.labels) == 1 and (only := found.get("value", scope.get(UNNAMED))):
            found.setdefault(roles.labels[0], only)
        channels = {channel: label for channel, label in enumerate(roles.labels) if label in found}
        _require(source, options, roles, found, scope, bool(channels))
        source.limit(sum(math.prod(found[label].shape) for label in channels.values()), MAX_CELLS, "numbers")
        reader = _FieldReader(source, options, roles, scope, found, nodes)
        blocks = [reader.read(label) for label in channels.values()]
    used = {variable.name for variable in found.values()}
    if unused := [name for name in names if name not in used and not scope[name].is_coordinate]:
        source.note(f"ignored {listing(unused)}")
    channel = np.repeat(np.array(list(channels), dtype=np.int64), [len(block.value) for block in blocks])
    if not channel.size:
        raise source.error("every value is missing", "Check the file and its fill value.")
    skipped = sum(block.skipped for block in blocks)
    note_gaps(source, roles.labels, channel, skipped)
    places = np.concatenate([block.places for block in blocks])
    kind = "HDF5" if source.format_of(content) == "hdf5" else ".npy"
    return Measurements(
        time=places[:, 0],
        channel=channel,
        point=places[:, 1 : 1 + len(roles.axes)],
        conditions=places[:, 1 + len(roles.axes) :],
        value=np.concatenate([block.value for block in blocks]),
        sd=np.concatenate([block.sd for block in blocks]),
        line=np.zeros(channel.size, dtype=np.int64),
        skipped=skipped,
        notes=tuple(source.notes),
        description=f"{kind}; arrays {listing(block.description for block in blocks)}",
    )


def _scope(source: Source, variables: Mapping[str, Variable], roles: Roles) -> dict[str, Variable]:
    """The variables, by name, that are visible from the one group that holds the observables."""
    wanted = {label: roles.spellings[label] for label in roles.labels}
    paths = [texts[0].lstrip("/") for texts in wanted.values() if texts and "/" in texts[0]]
    if absent := [path for path in paths if path not in variables]:
        raise source.error(f"no array {quote(absent[0])} among {listing(variables)}", "Correct `data.columns`.")
    if not paths:
        meant = match_each(wanted, (variable.name for variable in variables.values()))
        paths = [path for path, variable in variables.items() if variable.name in meant]
    if len({path.rpartition("/")[0] for path in paths}) > 1:
        raise source.error(
            f"the observables are in several groups: {listing(paths)}",
            f"Choose one group in `data.columns`, as in {{{roles.labels[0]}: group/name}}.",
        )
    return visible_from(variables, next(iter(paths or variables), ""))


def _require(
    source: Source,
    options: Data,
    roles: Roles,
    found: Mapping[str, Variable],
    scope: Mapping[str, Variable],
    any_observable: bool,
) -> None:
    if not any_observable and list(scope) == [UNNAMED]:
        raise source.error(
            f"the file has one array for the observables {listing(roles.labels)}",
            "If it is a table, list its columns in `data.names`. For several fields, use HDF5.",
        )
    renamed = [name for name in roles.renamed if name not in roles.places]
    for name in [*renamed, *roles.conditions, *([] if any_observable else roles.labels)]:
        if name not in found:
            raise source.error(f"no array for {name} among {listing(scope)}", f"Set `data.columns.{name}` to its name.")
    if options.times and roles.time in found:
        raise source.error("the file holds times, and so does `data.times`", "Remove that key.")


@dataclass(frozen=True)
class _Block:
    """The readings of one observable."""

    places: Floats
    """(N, time + axes + conditions)."""
    value: Floats
    sd: Floats
    skipped: int
    description: str


@dataclass(frozen=True)
class _FieldReader:
    """Lays times, coordinates, conditions and sd along the axes of an observable's array."""

    source: Source
    options: Data
    roles: Roles
    scope: Mapping[str, Variable]
    found: Mapping[str, Variable]
    nodes: Mapping[str, Floats]

    def read(self, label: str) -> _Block:
        array = self.found[label]
        axes = self._axes(array)
        places = [self._place(role, array, axes) for role in self.roles.places]
        for axis, size in enumerate(array.shape):
            if size > 1 and all(place.shape[axis] == 1 for place in places):
                raise self.source.error(
                    f"the axis {quote(axes[axis])} of {quote(array.name)} is not one of the model's",
                    "Say what it is in `data.columns`, as in {x: lon}, or keep one slice of it.",
                )
        value = self._values(array)
        present = ~np.isnan(value)
        table = np.column_stack([np.broadcast_to(place, value.shape)[present] for place in places])
        for role, column in zip(self.roles.places, table.T, strict=True):
            if role not in self.roles.axes and np.isnan(column).any():
                raise self.source.error(f"a value of {quote(array.name)} has no {role}", "Fill it in.")
        sd = np.full(value.shape, np.nan)
        if given := self.found.get(self.roles.sd_of(label, self.found)):
            sd[...] = self._along(given, self._values(given), array, axes)
            if (sd[present] <= 0).any():
                raise self.source.error("a standard deviation must be positive", "Correct it.", column=given.name)
        description = f"{label}({', '.join(axes)})"
        return _Block(table, value[present], sd[present], int((~present).sum()), description)

    def _values(self, variable: Variable) -> Floats:
        values = variable.read()
        values[np.isin(values, numeric_markers(self.options.missing))] = np.nan
        if np.isinf(values).any():
            raise self.source.error(f"{quote(variable.name)} holds an infinite value", "Use NaN for a gap.")
        return values

    def _axes(self, array: Variable) -> tuple[str, ...]:
        """What each axis of an array runs along: one of our names where possible, or else the file's."""
        if self.options.dimensions:
            given = tuple(self.roles.time if name == "t" else name for name in self.options.dimensions)
            return name_axes(self.source, array, given)
        if all(array.dimensions):
            meant = match_each({role: self.roles.spellings[role] for role in self.roles.places}, array.dimensions)
            return name_axes(self.source, array, tuple(meant.get(name, name) for name in array.dimensions))
        usual = (self.roles.time, *self.roles.axes)
        if any(array.dimensions):
            raise self.source.error(
                f"only some axes of {quote(array.name)} have names", "List them all in `data.dimensions`."
            )
        times = self.found.get(self.roles.time)
        if len(array.shape) == 1 and times is not None and times.shape == array.shape:
            return (times.dimensions[0] or "row",)
        axes = name_axes(self.source, array, usual[1:] if len(array.shape) == len(usual) - 1 else usual)
        if len(set(array.shape)) < len(array.shape):
            self.source.note(f"took the axes to be {', '.join(axes)}; set `data.dimensions` if they are not")
        return axes

    def _place(self, role: str, array: Variable, axes: tuple[str, ...]) -> Floats:
        """The time, a coordinate or a condition, in a shape that broadcasts against the array."""
        scale = self.scope.get(array.dimensions[axes.index(role)]) if role in axes else None
        is_time = role == self.roles.time
        if is_time and self.options.times:
            variable = _given("data.times", np.array(self.options.times))
        elif held := scale or self.found.get(role):
            variable = held
        elif role in axes and role in self.nodes:
            variable = _given(f"the grid's {role}", self.nodes[role])
        elif is_time:
            raise self.source.error(
                f"{quote(array.name)} comes without times",
                "List them in `data.times`, or name their array in `data.columns.time`.",
            )
        elif role in axes:
            raise self.source.error(f"{quote(array.name)} comes without {role}", "Add that coordinate.")
        else:
            return np.full((1,) * len(axes), np.nan)
        values = variable.read()
        if np.isinf(values).any():
            raise self.source.error(f"{quote(variable.name)} holds an infinite value", "Correct it.")
        if is_time:
            values = convert_counted(self.source, self.options, values, variable.units, variable.calendar)
        if role in axes and values.ndim == 1:
            return self._along(replace(variable, dimensions=(role,)), values, array, axes)
        return self._along(variable, values, array, axes)

    def _along(self, variable: Variable, values: Floats, array: Variable, axes: Sequence[str]) -> Floats:
        """The values of a variable, with its axes where the array has the same ones."""
        position = {name: axis for names in (array.dimensions, axes) for axis, name in enumerate(names) if name}
        order = [position.get(name, -1) for name in variable.dimensions]
        if not any(variable.dimensions) and values.shape == array.shape:
            return values
        if values.size == 1 and -1 in order:
            return values.reshape((1,) * len(axes))
        if -1 in order or len(set(order)) < len(order) or values.shape != tuple(array.shape[i] for i in order):
            raise self.source.error(
                f"{quote(variable.name)} has the shape {values.shape}, which does not fit "
                f"{quote(array.name)} with the shape {array.shape} and the axes {listing(axes)}",
                "Correct the sizes, or give the order of the axes in `data.dimensions`.",
            )
        shape = [size if axis in order else 1 for axis, size in enumerate(array.shape)]
        return values.transpose(np.argsort(order)).reshape(shape)


def _given(name: str, values: Floats) -> Variable:
    return Variable(name, values.shape, ("",), lambda: values)
