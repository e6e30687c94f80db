"""The `study` stage: every case is checked, and then the layout of the result is fixed."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from fsmcli import machine
from fsmcli.batch.job import Job
from fsmcli.batch.local import run_in_processes
from fsmcli.errors import InputError, NumericalError, Problem, bad_input
from fsmcli.hints import Progress
from fsmcli.spec.document import Document
from fsmcli.spec.keys import split
from fsmcli.spec.schema.place import Place
from fsmcli.stages.context import Context
from fsmcli.stages.pipeline import Pipeline
from fsmcli.stages.place.request import check_request
from fsmcli.stages.study.cases import Cases
from fsmcli.stages.study.result import describe_case

# The nodes of fields, and snapshots of the state, are each kept up to this many values in all.
_MOST_VALUES = 2e7
_MOST_PROBLEMS = 10
# The estimate, its std and whether it is covered, and a copy of one while the statistics are taken.
_BYTES_PER_ESTIMATE = 32
_BYTES_PER_FIT = 300


@dataclass(frozen=True)
class _Shape:
    """What the layout of the result needs to know of one case."""

    labels: tuple[str, ...]
    fields: tuple[str, ...]
    """For each label, the field whose node it is, or ''."""
    unknowns: tuple[str, ...]
    grid: str
    frame: str | None
    """The states and output times of a twin on a grid."""
    state_size: int
    fits: bool
    own_code: bool


def plan_study(document: Document, progress: Progress) -> Job:
    if (study := document.spec.study) is None:
        fix = "Add one, as in study: {vary: {model.parameters.a: [1, 2]}, repeats: 100}."
        raise bad_input("study", "the spec has no study", fix)
    vary = document.resolved["study"].get("vary") or {}
    shapes, files = _check_cases(document, vary, study.repeats, progress)
    count = int(np.prod([len(values) for values in vary.values()]))
    same_grid = len({shape.grid for shape in shapes}) == 1
    owners = {label: field for shape in shapes for label, field in zip(shape.labels, shape.fields, strict=True)}
    nodes = same_grid and count * study.repeats * len(owners) <= _MOST_VALUES
    labels = [label for label, field in owners.items() if nodes or not field]
    size = count * study.repeats * (_BYTES_PER_FIT + _BYTES_PER_ESTIMATE * len(labels))
    machine.require_memory(size, "study", "its result", "Use fewer cases or repeats.")
    frames = {shape.frame for shape in shapes}
    snapshots = (
        same_grid and len(frames) == 1 and None not in frames and 9 * count * shapes[0].state_size <= _MOST_VALUES
    )
    unknowns = list(dict.fromkeys(name for shape in shapes for name in shape.unknowns))
    isolated = any(shape.own_code for shape in shapes)
    cases = Cases(replace(document, files=files), vary, study.repeats, labels, unknowns, snapshots, isolated)
    plan = {
        "vary": vary,
        "repeats": study.repeats,
        "labels": labels,
        "fields": [owners[label] for label in labels],
        "unknowns": unknowns,
        "fits": any(shape.fits for shape in shapes),
        "nodes_left_out": len(labels) < len(owners),
        "snapshots_left_out": not snapshots and any(frames),
    }
    return Job("study", plan, cases.count, cases, run_in_processes)


def _check_cases(
    document: Document, vary: dict[str, list[Any]], repeats: int, progress: Progress
) -> tuple[list[_Shape], dict[str, bytes]]:
    """The cases' distinct shapes, and the files that any of them reads. Raises what is wrong with them."""
    shapes: dict[_Shape, None] = {}
    files, problems = dict(document.files), dict[Problem, Problem]()
    changes = [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]
    for done, change in enumerate(changes, 1):
        case = document
        try:
            case = replace(document, files=files).override(change | {"study": None})
            files |= case.files
            _require_effect(case, vary)
            shapes[_check(case, repeats)] = None
        except InputError as error:
            where = f" (in the case {describe_case(change)})" if change else ""
            for problem in case.locate(error).problems:
                problems.setdefault(problem, replace(problem, cause=problem.cause + where))
        except NumericalError:
            pass  # The case is valid, and its failure is recorded when it runs.
        if len(problems) >= _MOST_PROBLEMS:
            break
        progress("Checking the cases", done, len(changes))
    if problems:
        raise InputError(*problems.values())
    return list(shapes), files


def _require_effect(case: Document, keys: Iterable[str]) -> None:
    for key in keys:
        section = split(key)[0]
        if section == "sweep" or (section == "place" and case.spec.data):
            cause = "a study does no sweep" if section == "sweep" else "with data, a study only fits them"
            raise bad_input(f"study.vary.{key}", f"{cause}, so this would change nothing", "Remove it.")


def _check(case: Document, repeats: int) -> _Shape:
    spec, context = case.spec, Context(case)
    if repeats > 1 and (spec.data or not spec.truth):
        cause = "measured data have no noise to draw again" if spec.data else "there is no truth to draw from"
        raise bad_input("study.repeats", cause, "Remove it, or make the spec a twin: `truth`, and no `data`.")
    controls, options, pipeline = context.dynamics.controls, spec.place or Place(), Pipeline(context)
    is_quick = options.is_fixed or (options.method == "fsm" and not context.axes)
    with suppress(NumericalError):
        if not spec.data:
            check_request(context, options)
        if spec.data or (spec.truth and is_quick):
            pipeline.observations()
    states = context.dynamics.symbols.states
    is_field_twin = spec.truth and context.axes
    return _Shape(
        controls.labels,
        tuple(each.name * each.is_field for each in controls.unknowns for _ in each.labels),
        tuple(spec.unknowns),
        repr(spec.model.grid),
        repr([[state.name for state in states], spec.time]) if is_field_twin else None,
        sum(int(np.prod(state.shape)) for state in states),
        bool(spec.truth or spec.data),
        spec.model.python is not None,
    )
