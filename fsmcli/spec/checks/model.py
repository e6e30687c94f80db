"""The kind of model, its initial values, grid and boundaries, and the solver."""

import math
from collections.abc import Collection, Iterable, Iterator

from fsmcli.errors import Problem, suggest
from fsmcli.spec import limits
from fsmcli.spec.schema.model import SIDES, Boundary, Model
from fsmcli.spec.schema.root import Spec

_KINDS = ("equations", "updates", "matrix", "python")


def strangers(given: Iterable[str], known: Collection[str], what: str, key: str) -> Iterator[Problem]:
    """A problem for each name under `key` that is not among `known`, which are `what`."""
    for name in given:
        if name not in known:
            yield Problem(f"'{name}' is not {what}", suggest(name, known) or "Remove it.", f"{key}.{name}")


def check_kind(spec: Spec) -> Iterator[Problem]:
    model = spec.model
    kinds = [kind for kind in _KINDS if getattr(model, kind) is not None]
    if not kinds:
        yield Problem("the model has no dynamics", "Add one of equations, updates, matrix and python.", "model")
    for kind in kinds[1:]:
        fix = f"Keep one. In a spec that extends another, write '{kinds[0]}: null'."
        yield Problem(f"the model has both {kinds[0]} and {kind}", fix, f"model.{kind}")
    if model.grid and kinds in (["matrix"], ["python"]):
        fix = "Remove the grid, or write the model as equations or updates."
        yield Problem(f"a grid does not combine with model.{kinds[0]}", fix, "model.grid")
    if kinds == ["matrix"]:
        yield from _matrix_model(model)
    if kinds == ["python"] and not model.initial:
        yield Problem("the model has no states", "Give each state's initial value.", "model.initial")


def _matrix_model(model: Model) -> Iterator[Problem]:
    if list(model.initial) != ["x"]:
        fix = "Write initial: {x: [one value per row]}."
        yield Problem("a matrix model has one state, the vector x", fix, "model.initial")
    if not isinstance(model.matrix, tuple):
        return
    rows, columns, start = len(model.matrix), len(model.matrix[0]), model.initial.get("x")
    if rows != columns:
        yield Problem(f"the matrix is {rows} × {columns}", "Make it square.", "model.matrix")
    elif isinstance(start, tuple) and len(start) != rows:
        cause = f"x has {len(start)} entries, and the matrix {rows} rows"
        yield Problem(cause, "Give one value per row.", "model.initial.x")


def check_initial(spec: Spec) -> Iterator[Problem]:
    model, states = spec.model, dict.fromkeys(spec.model.states)
    for name in states:
        if name not in model.initial:
            yield Problem(f"the state '{name}' has no initial value", f"Add '{name}: value'.", "model.initial")
    sections = {"model": model.initial, "truth": spec.truth.initial if spec.truth else {}}
    for section, values in sections.items():
        yield from strangers(values, states, "a state", f"{section}.initial")
        for name, value in values.items():
            key, guess = f"{section}.initial.{name}", model.initial.get(name)
            if isinstance(value, str) or name not in states:
                continue
            if not model.grid and name not in model.vectors:
                fix = "Write an expression. A vector needs model.matrix or model.python, and a field a grid."
                yield Problem(f"'{name}' is a single number, not a list or a file", fix, key)
            elif isinstance(value, tuple) and isinstance(guess, tuple) and len(value) != len(guess):
                yield Problem(f"'{name}' has {len(guess)} entries, not {len(value)}", "Give them all.", key)
    if spec.truth:
        yield from strangers(spec.truth.parameters, model.parameters, "a parameter", "truth.parameters")


def check_grid(spec: Spec) -> Iterator[Problem]:
    axes = spec.model.axes
    for name, axis in axes.items():
        if not 0 < axis.end - axis.start < math.inf:
            cause = f"the axis runs from {axis.start:g} to {axis.end:g}"
            yield Problem(cause, "Put the end above the start.", f"model.grid.{name}.end")
    if (nodes := math.prod(axis.points for axis in axes.values())) > limits.GRID_NODES:
        cause = f"the grid has {nodes:,} nodes, and the limit is {limits.GRID_NODES:,}"
        yield Problem(cause, "Use fewer points.", "model.grid")


def check_boundaries(spec: Spec) -> Iterator[Problem]:
    model = spec.model
    if model.boundary and not model.grid:
        yield Problem("boundaries need a grid", "Add model.grid, or remove them.", "model.boundary")
        return
    yield from strangers(model.boundary, model.states, "a state", "model.boundary")
    for name, boundary in model.boundary.items():
        yield from _sides(boundary, model.axes, f"model.boundary.{name}")
    for axis in model.axes:
        yield from _periodicity(model, axis)


def _sides(boundary: Boundary, axes: Collection[str], key: str) -> Iterator[Problem]:
    wanted = [side for axis in axes for side in SIDES[axis]]
    if missing := [side for side in wanted if getattr(boundary, side) is None]:
        fix = "Give each side one, or add a condition for all other sides, such as 'neumann: 0'."
        yield Problem(f"there is no condition for {', '.join(missing)}", fix, key)
    for side, condition in boundary:
        if condition is None:
            continue
        if side not in wanted:
            yield Problem("a 1D grid has no such side", "Use left and right.", f"{key}.{side}")
        elif (condition.dirichlet is not None) + (condition.neumann is not None) + condition.periodic != 1:
            fix = "Give exactly one of dirichlet, neumann and periodic; null removes an inherited one."
            yield Problem("this is not one condition", fix, f"{key}.{side}")


def _periodicity(model: Model, axis: str) -> Iterator[Problem]:
    """An axis is periodic on both sides and for every state, or not at all."""
    sides = [
        (name, side, condition.periodic)
        for name, boundary in model.boundary.items()
        for side in SIDES[axis]
        if name in model.states and (condition := getattr(boundary, side))
    ]
    joined = next((f"the {side} side of '{name}'" for name, side, periodic in sides if periodic), None)
    for name, side, periodic in sides:
        if joined and not periodic:
            fix = f"Make both ends of {axis} periodic for every state, or for none."
            yield Problem(f"this is not periodic, but {joined} is", fix, f"model.boundary.{name}.{side}")


def check_solver(spec: Spec) -> Iterator[Problem]:
    """A key that would have no effect is an error."""
    solver, model = spec.solver, spec.model
    given = [key for key in ("step", "rtol", "atol") if getattr(solver, key) is not None]
    if model.updates or model.matrix:
        for key in given + ["method"] * (solver.method != "auto"):
            cause = "a map takes one step per time.step, so this has no effect"
            yield Problem(cause, "Remove it.", f"solver.{key}")
    elif solver.step and solver.method == "cvodes":
        yield Problem("cvodes chooses its own steps", "Remove it, and set rtol and atol.", "solver.step")
    elif solver.step:
        for key in given[1:]:
            fix = "Remove it, or remove solver.step."
            yield Problem("a tolerance has no effect on a fixed step", fix, f"solver.{key}")
        if (steps := (spec.time.end - spec.time.start) / solver.step) > limits.SOLVER_STEPS:
            cause = f"this makes {steps:.3g} steps, and the limit is {limits.SOLVER_STEPS:,}"
            yield Problem(cause, "Take a longer step, or use method: cvodes.", "solver.step")
