"""The layout of the control vector as the methods see it: each unknown's labels, bounds and nodes."""

from itertools import product

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.interfaces import Controls, FieldAxis, Side, Unknown
from fsmcli.model.description import ModelDescription, UnknownDescription
from fsmcli.model.grid import Axis, BoundaryCondition, Dirichlet, Grid


def describe_controls(description: ModelDescription, guess: Floats) -> Controls:
    """Lay out the unknowns one after another, and refuse a first guess, (p,), that lies outside their ranges."""
    unknowns = []
    first = 0
    for name, unknown in description.unknowns.items():
        indices = _evolving_indices(description, name)
        labels = _labels(name, indices)
        axes: tuple[FieldAxis, ...] = ()
        if name in description.state_shapes:
            axes = _field_axes(description.grid, name, indices)
        span = slice(first, first + len(labels))
        _check_guess(name, unknown, guess[span])
        unknowns.append(Unknown(name, span, labels, axes, unknown.bounds, unknown.log))
        first = span.stop
    return Controls(tuple(unknowns), guess)


def _evolving_indices(description: ModelDescription, name: str) -> list[range]:
    """The indices of an unknown's values along each of its axes. A scalar has no axes."""
    shape = description.state_shapes.get(name, ())
    grid = description.grid
    if shape and grid.axes:
        return [range(int(first), int(first) + size) for first, size in grid.free_box(name)]
    return [range(size) for size in shape]


def _labels(name: str, indices: list[range]) -> tuple[str, ...]:
    """`a` for a scalar, `x[2]` for a vector's entry, `u[3,4]` for a field's node."""
    if not indices:
        return (name,)
    return tuple(f"{name}[{','.join(map(str, index))}]" for index in product(*indices))


def _field_axes(grid: Grid, name: str, indices: list[range]) -> tuple[FieldAxis, ...]:
    axes = []
    for position, axis in enumerate(grid.axes):
        low, high = grid.conditions(name, position)
        sides = (_side(axis, low), _side(axis, high))
        axes.append(FieldAxis(axis.nodes[indices[position]], axis.spacing, sides))
    return tuple(axes)


def _side(axis: Axis, condition: BoundaryCondition) -> Side:
    """A side with no condition leaves its nodes free, as a Neumann side does."""
    if axis.periodic:
        return "periodic"
    if isinstance(condition, Dirichlet):
        return "dirichlet"
    return "neumann"


def _check_guess(name: str, unknown: UnknownDescription, guess: Floats) -> None:
    low, high = unknown.bounds
    if guess.min() < low or guess.max() > high:
        raise bad_input(f"unknowns.{name}.bounds", "the first guess lies outside the bounds", "Change either.")
    if unknown.log and guess.min() <= 0:
        raise bad_input(f"unknowns.{name}.scale", "a log scale needs a positive first guess", "Change either.")
