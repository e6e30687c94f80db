"""From plain data to a `Spec`, or to everything that is wrong with them.

Pydantic checks each value, and `checks` the relations between them. So that one wrong value does not hide
the faults in those relations, it is replaced by a stand-in and the rest of the spec is checked all the same.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches
from itertools import islice, takewhile
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from fsmcli.errors import InputError, Problem
from fsmcli.spec import limits
from fsmcli.spec.checks import model, names, observe, stages, unknowns
from fsmcli.spec.keys import Key, assign, dotted, mapping_at, value_at
from fsmcli.spec.schema.base import OWN_NAMES
from fsmcli.spec.schema.root import Spec
from fsmcli.spec.wording import explain, known_keys, written_key

_CHECKS = (
    *(model.check_kind, model.check_initial, model.check_grid, model.check_boundaries, model.check_solver),
    *(names.check_names, observe.check_observables),
    *(unknowns.check_unknowns, unknowns.check_conditions, unknowns.check_precision, unknowns.check_invert),
    *(stages.check_name, stages.check_time, stages.check_sensitivities),
    *(stages.check_place, stages.check_sweep, stages.check_study),
)

_REPAIR_ROUNDS = 4
"""Removing a required key makes its section invalid in turn, and sections are nested this deep."""

_ANY_RANGE = {"start": -1e300, "end": 1e300}


def validate(data: dict[str, Any]) -> tuple[Spec | None, list[Problem]]:
    """The spec, which is meaningless unless there are no problems, and the problems."""
    spec, errors = _build(data)
    misspelt = {_meant(error, error["loc"]) for error in errors if error["type"] == "extra_forbidden"}
    problems = [explain(one, data) for one in errors if not (one["type"] == "missing" and one["loc"] in misspelt)]
    repairs = _Repairs(data)
    for _ in range(_REPAIR_ROUNDS):
        if spec or len(errors) == limits.PROBLEMS:
            break
        for error in errors:
            repairs.mend(error)
        spec, errors = _build(repairs.data)
    if spec:
        found = islice(_relations(spec, data), limits.PROBLEMS)
        problems += [problem for problem in found if not repairs.may_have_caused(problem)]
    return spec, problems


def _build(data: dict[str, Any]) -> tuple[Spec | None, list[ErrorDetails]]:
    groups = (mapping_at(data, "model", group) for group in ("initial", "parameters", "define", "inputs"))
    token = OWN_NAMES.set(frozenset().union(*groups))
    try:
        return Spec.model_validate(data), []
    except ValidationError as failure:
        # Pydantic also calls a list too short when it has dropped the wrong entries.
        errors = [one for one in failure.errors() if not (one["type"] == "too_short" and one["input"])]
        return None, errors[: limits.PROBLEMS]
    finally:
        OWN_NAMES.reset(token)


def _relations(spec: Spec, data: dict[str, Any]) -> Iterator[Problem]:
    for check in _CHECKS:
        for problem in check(spec):
            yield replace(problem, key=dotted(written_key(tuple(problem.key.split(".")), data)))


def _meant(error: ErrorDetails, key: Key) -> Key | None:
    """The key of which an unknown one is a misspelling."""
    close = get_close_matches(str(key[-1]), known_keys(error, key), n=1)
    return (*key[:-1], close[0]) if close else None


class _Repairs:
    """Data from which wrong values are taken out, and the keys whose problems may stem from that."""

    def __init__(self, data: dict[str, Any]) -> None:
        self.data = data
        self.doubtful: set[str] = set()
        """These keys and all under them."""
        self.incomplete: set[str] = set()
        """Mappings that have lost a key."""

    def may_have_caused(self, problem: Problem) -> bool:
        is_doubtful = any(f"{problem.key}.".startswith(f"{key}.") for key in self.doubtful)
        return is_doubtful or problem.key in self.incomplete

    def mend(self, error: ErrorDetails) -> None:
        key = written_key(error["loc"], self.data)
        if error["type"] == "extra_forbidden":
            self.rename(key, _meant(error, key))
            return
        key = key[:-1] if error["type"] == "missing" and key[1:] else key
        key, value, dependents = _stand_in(tuple(takewhile(lambda part: isinstance(part, str), key)), self.data)
        self.put(key, value)
        self.doubtful.update(dependents)

    def rename(self, key: Key, meant: Key | None) -> None:
        value = value_at(self.data, key)
        self.put(key, None)
        if meant and value_at(self.data, meant) is None:
            self.put(meant, value)
        elif key[:-1] in ((), ("model",)) and isinstance(value, dict):
            self.doubtful.update(Spec.model_fields)  # It may hold names that the rest of the spec uses.

    def put(self, key: Key, value: Any) -> None:
        try:
            self.data = assign(self.data, key, value)
        except InputError:  # The key lies inside a short form.
            self.put(key[:-1], None)
        self.doubtful.add(dotted(key))
        if value is None:
            self.incomplete.add(dotted(key[:-1]))


def _stand_in(key: Key, data: dict[str, Any]) -> tuple[Key, Any, tuple[str, ...]]:
    """The key to replace, a valid value that keeps the names around it known, and the keys that feel it."""
    initial = tuple(f"model.initial.{name}" for name in mapping_at(data, "model", "initial"))
    match key:
        case ("model", "initial", name, *_):
            is_array = isinstance(value_at(data, key[:3]), list | dict)
            return key[:3], {"file": "?"} if is_array else 1, (f"unknowns.{name}",)
        case ("model", "parameters", _, *_):
            return key[:3], 1, ("unknowns", *initial)
        case ("model", "equations" | "updates" | "define" | "inputs", _, *_):
            return key[:3], "1", ()
        case ("model", "boundary", *_):
            return key[:3], None, ()
        case ("model", "grid", "x" | "y", *_):
            return key[:3], _ANY_RANGE | {"points": math.isqrt(limits.GRID_NODES)}, ()
        case ("model", "matrix" | "python", *_):
            return key[:2], "?:f", ()
        case ("model", *_):
            return key[:1], None, ()
        case ("time", *_):
            return key[:1], _ANY_RANGE | {"step": 1}, ("solver.step", "sweep", *initial)
        case ("data", *_) | ("name",):
            return key[:1], "?", ()
        case ("unknowns" | "observe",):
            return key, "?", ("place", "invert")
        case ("unknowns" | "observe", _) | ("truth",):
            return key, {}, ()
    return key, None, ()
