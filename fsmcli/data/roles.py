"""The roles that the columns or arrays of a data file can have, and the names by which they are recognised."""

from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass

from fsmcli.data.names import Spellings, normalize, time_spellings
from fsmcli.data.source import listing
from fsmcli.errors import bad_input, suggest
from fsmcli.spec.labels import LABEL_COLUMN
from fsmcli.spec.schema.data import Data

_GENERIC_ROLES = ("observable", "value", "sd")
"""These roles exist for every model. They are the columns of a long table."""


@dataclass(frozen=True)
class Roles:
    """What a data file may hold for one model.

    A role is the spec's name for a column or an array: the time, an observable's label, a grid axis, a condition,
    `LABEL_sd`, or one of `observable`, `value`, `sd` and `condition`.
    """

    time: str
    """The role of the time. It is `time`, or `t` if an observable or a condition is called `time`."""
    labels: Sequence[str]
    """The label of each observable, in the order of the channels."""
    axes: Sequence[str]
    conditions: Sequence[str]
    spellings: Spellings
    """For each role, the names that it may have in the file."""
    renamed: Sequence[str]
    """The roles whose name in the file is given by `data.columns`."""
    only_time: float | None = None
    """The time of every reading, if the model has no other and the file gives none."""
    condition_label: str | None = None
    """The role of the conditions' labels. It is None if the model has another use for the name `condition`."""

    @property
    def independent_variables(self) -> tuple[str, ...]:
        """The roles that say when, where and under which conditions a reading was made, in that order."""
        roles = (self.time, *self.axes, *self.conditions)
        if self.condition_label:
            return (*roles, self.condition_label)
        return roles

    def sd_role(self, label: str, present_roles: Container[str]) -> str:
        """Return the role that holds an observable's standard deviation, or "" if the file has none."""
        for role in (f"{label}_sd", "sd"):
            if role in present_roles and role not in self.labels:
                return role
        return ""


def build_roles(options: Data, labels: Sequence[str], axes: Sequence[str], only_time: float | None = None) -> Roles:
    """List the roles for a model's observables and axes, and apply `data.columns` to their spellings."""
    model_names = [*labels, *axes, *options.conditions]
    repeated = [name for name, count in Counter(model_names).items() if count > 1]
    if repeated:
        cause = f"{listing(repeated)} is more than one observable, coordinate or condition"
        raise bad_input("data", cause, "Give each a name of its own.")
    time_role = "t" if "time" in model_names else "time"
    default_spellings = _default_spellings(options, labels, model_names, time_role)

    given_names = {}
    for key, file_name in options.columns.items():
        role = time_role if key == "t" else key
        if role not in default_spellings:
            suggestion = suggest(role, [time_role, *model_names, *_GENERIC_ROLES, LABEL_COLUMN])
            raise bad_input(
                f"data.columns.{role}",
                "not the time, an observable, a coordinate or a condition",
                f"Our name comes first and the file's second, as in {{time: Day}}. {suggestion}",
            )
        given_names[role] = file_name

    taken_names = set(given_names.values())
    spellings = {}
    for role, defaults in default_spellings.items():
        if role in given_names:
            spellings[role] = [given_names[role]]
        else:
            spellings[role] = [name for name in defaults if name not in taken_names]
    label_role = None
    if LABEL_COLUMN not in model_names:
        is_taken = LABEL_COLUMN in map(normalize, [*model_names, *taken_names])
        if LABEL_COLUMN in given_names or not is_taken:
            label_role = LABEL_COLUMN
        else:
            del spellings[LABEL_COLUMN]
    return Roles(time_role, labels, axes, options.conditions, spellings, list(given_names), only_time, label_role)


def _default_spellings(options: Data, labels: Sequence[str], model_names: Sequence[str], time_role: str) -> Spellings:
    """List the usual spellings of every role. A name in the model overrides a generic role of the same name."""
    spellings = {role: [role] for role in (*_GENERIC_ROLES, LABEL_COLUMN)}
    time_names = time_spellings(allow_dates=bool(options.origin))
    spellings[time_role] = [name for name in time_names if name not in model_names]
    for label in labels:
        file_name = options.columns.get(label, label)
        spellings[f"{label}_sd"] = [f"{label}_sd", f"{file_name}_sd", f"sd_{label}", f"sd_{file_name}"]
    for name in model_names:
        spellings[name] = [name]
    return spellings
