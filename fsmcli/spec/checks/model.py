"""Checks of the kind of model, its initial values, grid and boundaries, and of the solver."""

import math
from collections.abc import Collection, Iterator, Mapping

from fsmcli.errors import Problem
from fsmcli.spec import limits
from fsmcli.spec.checks.common import check_known
from fsmcli.spec.schema.model import DYNAMICS, SIDES, Boundary, Condition, Initial, Model
from fsmcli.spec.schema.root import Spec


def check_kind(spec: Spec) -> Iterator[Problem]:
    """Check that the dynamics are given in exactly one way, and that the rest of the model suits that way."""
    model = spec.model
    kinds = [kind for kind in DYNAMICS if getattr(model, kind) is not None]
    if not kinds and not model.algebraic:
        yield Problem("the model has no dynamics", "Add one of equations, updates, matrix and python.", "model")
    for kind in kinds[1:]:
        fix = f"Keep one. In a spec that extends another, write '{kinds[0]}: null'."
        yield Problem(f"the model has both {kinds[0]} and {kind}", fix, f"model.{kind}")
    if model.grid and kinds in (["matrix"], ["python"]):
        fix = "Remove the grid, or write the model as equations or updates."
        yield Problem(f"a grid does not combine with model.{kinds[0]}", fix, "model.grid")
    if kinds == ["matrix"]:
        yield from _check_matrix_model(model)
    if kinds == ["python"] and not model.initial:
        yield Problem("the model has no states", "Give each state's initial value.", "model.initial")


def _check_matrix_model(model: Model) -> Iterator[Problem]:
    if list(model.initial) != ["x"]:
        fix = "Write initial: {x: [one value per row]}."
        yield Problem("a matrix model has one state, the vector x", fix, "model.initial")
    if not isinstance(model.matrix, tuple):
        return
    rows = len(model.matrix)
    columns = len(model.matrix[0])
    initial = model.initial.get("x")
    if rows != columns:
        yield Problem(f"the matrix is {rows} × {columns}", "Make it square.", "model.matrix")
    elif isinstance(initial, tuple) and len(initial) != rows:
        cause = f"x has {len(initial)} entries, and the matrix {rows} rows"
        yield Problem(cause, "Give one value per row.", "model.initial.x")


def check_initial(spec: Spec) -> Iterator[Problem]:
    """Check that every state has an initial value of the right shape, and that the truth names what the model has."""
    model = spec.model
    for name in model.states:
        if name in model.algebraic and name not in model.initial:
            fix = f"Add '{name}: value'. It may be rough, and it decides between several solutions."
            yield Problem(f"the algebraic variable '{name}' has no first guess", fix, "model.initial")
        elif name not in model.initial:
            yield Problem(f"the state '{name}' has no initial value", f"Add '{name}: value'.", "model.initial")
    yield from check_initial_values(model.initial, model, "model.initial")
    if spec.truth:
        yield from check_initial_values(spec.truth.initial, model, "truth.initial")
        yield from check_known(spec.truth.parameters, model.parameters, "a parameter", "truth.parameters")


def check_initial_values(values: Mapping[str, Initial], model: Model, section: str) -> Iterator[Problem]:
    """Check that the values under `section` are of states, and have their shapes."""
    states = dict.fromkeys(model.states)
    yield from check_known(values, states, "a state", section)
    for name, value in values.items():
        if isinstance(value, str) or name not in states:
            continue
        key = f"{section}.{name}"
        guess = model.initial.get(name)
        if not model.grid and name not in model.vectors:
            fix = "Write an expression. A vector needs model.matrix or model.python, and a field a grid."
            yield Problem(f"'{name}' is a single number, not a list or a file", fix, key)
        elif isinstance(value, tuple) and isinstance(guess, tuple) and len(value) != len(guess):
            yield Problem(f"'{name}' has {len(guess)} entries, not {len(value)}", "Give them all.", key)


def check_grid(spec: Spec) -> Iterator[Problem]:
    """Check that each axis has a positive, finite length, and that the grid is not too large."""
    axes = spec.model.axes
    for name, axis in axes.items():
        if not 0 < axis.end - axis.start < math.inf:
            cause = f"the axis runs from {axis.start:g} to {axis.end:g}"
            yield Problem(cause, "Put the end above the start.", f"model.grid.{name}.end")
    nodes = math.prod(axis.points for axis in axes.values())
    if nodes > limits.GRID_NODES:
        cause = f"the grid has {nodes:,} nodes, and the limit is {limits.GRID_NODES:,}"
        yield Problem(cause, "Use fewer points.", "model.grid")


def check_boundaries(spec: Spec) -> Iterator[Problem]:
    """Check that each boundary belongs to a state, and has exactly one condition on each side of the grid."""
    model = spec.model
    if model.boundary and not model.grid:
        yield Problem("boundaries need a grid", "Add model.grid, or remove them.", "model.boundary")
        return
    yield from check_known(model.boundary, model.states, "a state", "model.boundary")
    for name, boundary in model.boundary.items():
        yield from _check_sides(boundary, model.axes, f"model.boundary.{name}")
    for axis in model.axes:
        yield from _check_periodicity(model, axis)


def _check_sides(boundary: Boundary, axes: Collection[str], key: str) -> Iterator[Problem]:
    grid_sides = [side for axis in axes for side in SIDES[axis]]
    missing = [side for side in grid_sides if getattr(boundary, side) is None]
    if missing:
        fix = "Give each side one, or add a condition for all other sides, such as 'neumann: 0'."
        yield Problem(f"there is no condition for {', '.join(missing)}", fix, key)
    for side, condition in boundary:
        if condition is None:
            continue
        if side not in grid_sides:
            yield Problem("a 1D grid has no such side", "Use left and right.", f"{key}.{side}")
        elif not _is_one_condition(condition):
            fix = "Give exactly one of dirichlet, neumann and periodic; null removes an inherited one."
            yield Problem("this is not one condition", fix, f"{key}.{side}")


def _is_one_condition(condition: Condition) -> bool:
    expressions = [text for text in (condition.dirichlet, condition.neumann) if text is not None]
    if condition.periodic:
        return not expressions
    return len(expressions) == 1


def _check_periodicity(model: Model, axis: str) -> Iterator[Problem]:
    """Check that the axis is periodic on both sides and for every state, or not at all."""
    periodic_sides = []
    other_keys = []
    for name, boundary in model.boundary.items():
        for side in SIDES[axis]:
            condition = getattr(boundary, side)
            if condition is None or name not in model.states:
                continue
            if condition.periodic:
                periodic_sides.append(f"the {side} side of '{name}'")
            else:
                other_keys.append(f"model.boundary.{name}.{side}")
    if periodic_sides:
        fix = f"Make both ends of {axis} periodic for every state, or for none."
        for key in other_keys:
            yield Problem(f"this is not periodic, but {periodic_sides[0]} is", fix, key)


def check_solver(spec: Spec) -> Iterator[Problem]:
    """Report each key of the solver that would have no effect, and a fixed step that is too short."""
    solver = spec.solver
    model = spec.model
    if model.updates or model.matrix:
        ineffective = [key for key in ("step", "rtol", "atol") if getattr(solver, key) is not None]
        if solver.method != "auto":
            ineffective.append("method")
        for key in ineffective:
            cause = "a map takes one step per time.step, so this has no effect"
            yield Problem(cause, "Remove it.", f"solver.{key}")
    elif solver.step and solver.method == "cvodes":
        yield Problem("cvodes chooses its own steps", "Remove it, and set rtol and atol.", "solver.step")
    elif solver.step:
        for key in ("rtol", "atol"):
            if getattr(solver, key) is not None:
                fix = "Remove it, or remove solver.step."
                yield Problem("a tolerance has no effect on a fixed step", fix, f"solver.{key}")
        steps = (spec.time.end - spec.time.start) / solver.step
        if steps > limits.SOLVER_STEPS:
            cause = f"this makes {steps:.3g} steps, and the limit is {limits.SOLVER_STEPS:,}"
            yield Problem(cause, "Take a longer step, or use method: cvodes.", "solver.step")
