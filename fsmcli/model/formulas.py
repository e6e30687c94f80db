"""Expressions that hold no state, evaluated on numbers."""

from collections.abc import Mapping

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.interfaces import Readings
from fsmcli.model.scope import Scope
from fsmcli.spec.schema.root import Spec


def at_readings(
    spec: Spec, key: str, expression: str, parameters: Floats, readings: Readings, observables: NDArray[np.str_]
) -> Floats:
    """The name of an observable is 1 at its own readings, and 0 at the others."""
    columns = {name: (observables == name).astype(float) for name in spec.observe}
    columns |= {"t": readings.time, **dict(zip("xy", readings.point.T, strict=False))}
    return on_columns(spec, key, expression, parameters, columns)


def on_columns(spec: Spec, key: str, expression: str, parameters: Floats, columns: Mapping[str, Floats]) -> Floats:
    """One value for each row of equally long `columns`."""
    numbers = {name: ca.DM(value) for name, value in zip(spec.model.parameters, parameters, strict=True)}
    scope = Scope(numbers | {name: ca.DM(values) for name, values in columns.items()}, spec.model.define)
    values = np.broadcast_to(scope.evaluate(key, expression).full().ravel(), len(next(iter(columns.values()))))
    if np.isnan(values).any():
        raise bad_input(key, "the expression is undefined at some times or points", "Guard it with where() or max().")
    return values.copy()
