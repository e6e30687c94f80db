"""Reading measurements from the arrays of a .npy, HDF5 or NetCDF file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fsmcli.data.flattening import ArrayFlattener
from fsmcli.data.labels import encode_labels
from fsmcli.data.names import find_positions, normalize, translate_names
from fsmcli.data.readings import Measurements, note_missing_values
from fsmcli.data.roles import Roles
from fsmcli.data.source import ARRAY_FORMATS, MAX_CELLS, Source, escape, listing, quote
from fsmcli.data.variables import NPY_ARRAY_NAME, Variable, base_name, group_of, open_variables, visible_from
from fsmcli.hints import Floats
from fsmcli.spec.schema.data import Data


def read_measurement_arrays(
    source: Source, options: Data, content: bytes, roles: Roles, nodes: Mapping[str, Floats]
) -> Measurements:
    """Make a reading of each number in the array of each observable, one observable after another."""
    label_names = [normalize(base_name(name)) for name in roles.spellings.get(roles.condition_label or "", ())]
    with open_variables(source, options, content, text_names=label_names) as variables:
        visible = _variables_near_observables(source, variables, roles)
        names = [name for name in visible if name not in options.ignore]
        variable_by_role = _assign_roles(source, roles, visible, names)
        _check_required_arrays(source, options, roles, variable_by_role, visible)
        condition_labels = None
        if roles.condition_label in variable_by_role:
            condition_labels, positions = encode_labels(source, variable_by_role[roles.condition_label])
            variable_by_role[roles.condition_label] = positions
            visible[positions.name] = positions
        else:
            roles = replace(roles, condition_label=None)
        channels = [channel for channel, label in enumerate(roles.labels) if label in variable_by_role]
        labels = [roles.labels[channel] for channel in channels]
        number_count = sum(math.prod(variable_by_role[label].shape) for label in labels)
        source.check_limit(number_count, MAX_CELLS, "numbers")
        flattener = ArrayFlattener(source, options, roles, visible, variable_by_role, nodes)
        blocks = [flattener.flatten(label) for label in labels]

    used_names = {variable.name for variable in variable_by_role.values()}
    unused_names = [name for name in names if name not in used_names and not visible[name].is_coordinate]
    if unused_names:
        source.note(f"ignored {listing(unused_names)}")
    reading_counts = [len(block.value) for block in blocks]
    channel = np.repeat(np.array(channels, dtype=np.int64), reading_counts)
    if channel.size == 0:
        raise source.error("every value is missing", "Check the file and its fill value.")
    skipped = sum(block.skipped for block in blocks)
    note_missing_values(source, roles.labels, channel, skipped)

    independent = np.concatenate([block.independent_variables for block in blocks])
    first_condition = 1 + len(roles.axes)
    label = None
    if condition_labels is not None:
        label = condition_labels[independent[:, -1].astype(np.int64)]
    format_name = ARRAY_FORMATS[source.format_of(content)]
    return Measurements(
        time=independent[:, 0],
        channel=channel,
        point=independent[:, 1:first_condition],
        conditions=independent[:, first_condition : first_condition + len(roles.conditions)],
        label=label,
        value=np.concatenate([block.value for block in blocks]),
        censoring=np.zeros(channel.size, dtype=np.int64),
        includes_limit=np.zeros(channel.size, dtype=bool),
        sd=np.concatenate([block.sd for block in blocks]),
        line=np.zeros(channel.size, dtype=np.int64),
        skipped=skipped,
        notes=tuple(source.notes),
        description=f"{format_name}; arrays {listing(block.description for block in blocks)}",
        titles={role: escape(variable.name) for role, variable in variable_by_role.items()},
    )


def _variables_near_observables(source: Source, variables: Mapping[str, Variable], roles: Roles) -> dict[str, Variable]:
    """Return, by name, the variables that are visible from the one group that holds the observables."""
    paths = _observable_paths(source, variables, roles)
    if len(set(map(group_of, paths))) > 1:
        raise source.error(
            f"the observables are in several groups: {listing(paths)}",
            f"Choose one group in `data.columns`, as in {{{roles.labels[0]}: group/name}}.",
        )
    if paths:
        return visible_from(variables, paths[0])
    first_path = next(iter(variables), "")
    return visible_from(variables, first_path)


def _observable_paths(source: Source, variables: Mapping[str, Variable], roles: Roles) -> list[str]:
    """Return the paths that `data.columns` gives for observables, or else those of the arrays named like them."""
    spellings = {label: roles.spellings[label] for label in roles.labels}
    given_paths = [names[0].lstrip("/") for names in spellings.values() if names and "/" in names[0]]
    for path in given_paths:
        if path not in variables:
            raise source.error(f"no array {quote(path)} among {listing(variables)}", "Correct `data.columns`.")
    if given_paths:
        return given_paths
    label_by_name = translate_names(spellings, (variable.name for variable in variables.values()))
    return [path for path, variable in variables.items() if variable.name in label_by_name]


def _assign_roles(
    source: Source, roles: Roles, visible: Mapping[str, Variable], names: Sequence[str]
) -> dict[str, Variable]:
    """Find the variable for each role among the visible variables that are listed in `names`."""
    spellings = dict(roles.spellings)
    for role in roles.renamed:
        # `data.columns` may give a path, but the group has already been chosen.
        spellings[role] = [base_name(spellings[role][0])]
    positions = find_positions(source, spellings, names, line=None)
    variable_by_role = {role: visible[names[position]] for role, position in positions.items()}
    if len(roles.labels) == 1:
        # The array of a model's only observable may also be called `value`, or be the nameless array of a .npy file.
        fallback = variable_by_role.get("value", visible.get(NPY_ARRAY_NAME))
        if fallback is not None:
            variable_by_role.setdefault(roles.labels[0], fallback)
    return variable_by_role


def _check_required_arrays(
    source: Source,
    options: Data,
    roles: Roles,
    variable_by_role: Mapping[str, Variable],
    visible: Mapping[str, Variable],
) -> None:
    """Refuse a file that lacks an array that the spec names, has no observable, or repeats `data.times`."""
    has_observable = any(label in variable_by_role for label in roles.labels)
    if not has_observable and list(visible) == [NPY_ARRAY_NAME]:
        raise source.error(
            f"the file has one array for the observables {listing(roles.labels)}",
            "If it is a table, list its columns in `data.names`. For several fields, use HDF5.",
        )
    # A renamed time or coordinate may be the name of an axis that has no array.
    required = [role for role in roles.renamed if role not in (roles.time, *roles.axes)]
    required += roles.conditions
    if not has_observable:
        required += roles.labels
    for role in required:
        if role not in variable_by_role:
            raise source.error(
                f"no array for {role} among {listing(visible)}", f"Set `data.columns.{role}` to its name."
            )
    if options.times and roles.time in variable_by_role:
        raise source.error("the file holds times, and so does `data.times`", "Remove that key.")
