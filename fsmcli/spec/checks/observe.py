"""The observables, their points and their noise."""

from collections.abc import Iterator, Sequence

from fsmcli.errors import Problem, suggest
from fsmcli.spec.schema.model import Model, NoiseOptions, Observable
from fsmcli.spec.schema.root import Spec

ROUND_OFF = 1e-9
"""How far, as a fraction, a typed value may lie beyond a limit that it was meant to equal."""


def is_within(value: float, start: float, end: float) -> bool:
    margin = ROUND_OFF * (end - start)
    return start - margin <= value <= end + margin


def check_observables(spec: Spec) -> Iterator[Problem]:
    model, states = spec.model, dict.fromkeys(spec.model.states)
    for name, observable in spec.observe.items():
        key = f"observe.{name}"
        if observable.expr is not None and observable.matrix is not None:
            yield Problem("this has both expr and matrix", "Keep one.", key)
        if observable.expr is None and observable.matrix is None and states and name not in states:
            fix = f"{suggest(name, states)} To observe anything else, add 'expr'."
            yield Problem(f"'{name}' is not a state", f"Add 'expr: {name}'." if name in model.define else fix, key)
        yield from _points(observable, model, key)
        if observable.noise:
            is_array = bool(model.grid or model.vectors or observable.matrix)
            yield from _noise(observable.noise, is_array, f"{key}.noise")


def _points(observable: Observable, model: Model, key: str) -> Iterator[Problem]:
    given = [name for name in ("at", "every") if getattr(observable, name) is not None]
    if given and not model.grid:
        fix = "Remove it. To fix the times of observations, use place.times."
        yield Problem("this picks points of a grid, and there is none", fix, f"{key}.{given[0]}")
    elif len(ways := given + ["matrix"] * (observable.matrix is not None)) > 1:
        yield Problem(f"this has both {ways[0]} and {ways[1]}", "Keep one.", f"{key}.{given[-1]}")
    elif observable.at:
        yield from check_points(observable.at, model, f"{key}.at")


def check_points(points: Sequence[tuple[float, ...]], model: Model, key: str) -> Iterator[Problem]:
    """The first point that is not in the grid."""
    axes = model.axes
    for point in points:
        if len(point) != len(axes):
            example = "[0.2, 0.7]" if len(axes) == 1 else "[[0.2, 0.3], [0.7, 0.5]]"
            cause = f"the point {list(point)} does not fit a {len(axes)}D grid"
            yield Problem(cause, f"Give {' and '.join(axes)} for each point; two points are {example}.", key)
            return
        for value, (name, axis) in zip(point, axes.items(), strict=True):
            if axis.start < axis.end and not is_within(value, axis.start, axis.end):
                fix = f"Keep {name} between {axis.start:g} and {axis.end:g}."
                yield Problem(f"{name} = {value:g} is outside the grid", fix, key)
                return


def _noise(noise: NoiseOptions, is_array: bool, key: str) -> Iterator[Problem]:
    given = [name for name, value in noise if value is not None]
    if not given:
        yield Problem("the noise is empty", "Give sd, relative, relative_to_mean or covariance.", key)
    if noise.covariance is not None and len(given) > 1:
        yield Problem(f"covariance does not combine with {given[0]}", "Keep one.", key)
    if noise.relative_to_mean and not is_array:
        yield Problem("this needs a field or a vector to average", "Use 'relative'.", f"{key}.relative_to_mean")
    if isinstance(noise.covariance, tuple) and (fault := _covariance_fault(noise.covariance)):
        yield Problem(*fault, f"{key}.covariance")


def _covariance_fault(rows: tuple[tuple[float, ...], ...]) -> tuple[str, str] | None:
    import numpy as np  # Slow to import, and most specs have no covariance.

    matrix = np.array(rows)
    if len(rows) != len(rows[0]):
        return f"the covariance is {len(rows)} × {len(rows[0])}", "Make it square."
    if (matrix.diagonal() <= 0).any():
        return "the covariance is not positive definite", "Put positive variances on its diagonal."
    sd = np.sqrt(matrix.diagonal())
    with np.errstate(over="ignore"):
        correlation = np.clip(matrix / sd / sd[:, None], -2, 2)  # Free of units; beyond 1 it fails anyway.
    if np.abs(correlation - correlation.T).max() > ROUND_OFF:
        return "the covariance is not symmetric", "Make entry (i, j) equal entry (j, i)."
    if np.linalg.eigvalsh(correlation)[0] <= len(rows) * np.finfo(float).eps:
        return "the covariance is not positive definite", "Weaken its correlations, or raise its variances."
    return None
