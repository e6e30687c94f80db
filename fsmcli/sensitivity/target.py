"""What a design is for: expressions of the unknowns, or a forecast, and their gradients."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.model.formulas import on_columns
from fsmcli.model.scope import Scope
from fsmcli.sensitivity.forward_model import Dynamics
from fsmcli.spec.schema.model import Observable
from fsmcli.spec.schema.place import Forecast

_KEY = "place.target"


@dataclass(frozen=True)
class Target:
    labels: tuple[str, ...]
    values: Floats
    jacobian: Floats
    """(targets, controls)."""


def evaluate_target(dynamics: Dynamics, target: tuple[str, ...] | Forecast, control: Floats) -> Target:
    found = (
        _forecast(dynamics, target, control) if isinstance(target, Forecast) else _formulas(dynamics, target, control)
    )
    if not (np.isfinite(found.values).all() and np.isfinite(found.jacobian).all()):
        raise bad_input(_KEY, "the target or its derivative is not finite", "Check for a division by 0.")
    return found


def _formulas(dynamics: Dynamics, texts: tuple[str, ...], control: Floats) -> Target:
    model, symbols = dynamics.spec.model, ca.MX.sym("control", len(control))
    values = {name: ca.DM(value) for name, value in model.parameters.items()}
    values |= {unknown.name: symbols[unknown.span] for unknown in dynamics.controls.unknowns}
    scope = Scope(values, model.define)
    parts = [ca.MX(scope.evaluate(_KEY, text)) for text in texts]
    labels = [
        text if part.numel() == 1 else f"{text}[{i}]"
        for text, part in zip(texts, parts, strict=True)
        for i in range(part.numel())
    ]
    stacked = ca.vertcat(*parts)
    value, jacobian = ca.Function("target", [symbols], [stacked, ca.jacobian(stacked, symbols)])(control)
    return Target(tuple(labels), value.full().ravel(), jacobian.full())


def _forecast(dynamics: Dynamics, target: Forecast, control: Floats) -> Target:
    """On a grid without a point, the mean over the region, which is the whole grid by default."""
    view, grid = dynamics.view({"target": Observable(expr=target.expr)}), dynamics.symbols.grid
    readings, label = view.outputs.at([target.time]), f"{target.expr} at t = {target.time:g}"
    if target.at:
        readings = replace(readings.take(slice(1)), point=np.array([target.at]))
    elif target.region:
        columns = {"t": readings.time, **dict(zip(grid.nodes, readings.point.T, strict=True))}
        inside = on_columns(dynamics.spec, f"{_KEY}.region", target.region, dynamics.starts.parameters, columns) != 0
        if not inside.any():
            raise bad_input(f"{_KEY}.region", "the region holds no node of the grid", "Widen it.")
        readings = readings.take(inside)
    linearization = view.select(readings).linearize(control)
    if not grid.axes:
        labels = (label,) if len(readings) == 1 else tuple(f"{label} [{i}]" for i in range(len(readings)))
        return Target(labels, linearization.values, linearization.matrix())
    weights = np.full((len(readings), 1), 1 / len(readings))
    return Target((label,), linearization.values @ weights, linearization.vector_jacobian_product(weights).T)
