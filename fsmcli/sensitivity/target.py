"""What a design is for: expressions of the unknowns, or a forecast, and their gradients."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.model.formulas import on_columns
from fsmcli.model.scope import Scope
from fsmcli.sensitivity.forward_model import DynamicalModel
from fsmcli.spec.schema.place import Forecast
from fsmcli.spec.schema.root import Spec

_KEY = "place.target"


@dataclass(frozen=True)
class Target:
    """The quantities that a design is to predict well, linearised at one control."""

    labels: tuple[str, ...]
    values: Floats
    jacobian: Floats
    """(targets, controls)."""


def evaluate_target(spec: Spec, model: DynamicalModel, target: tuple[str, ...] | Forecast, control: Floats) -> Target:
    if isinstance(target, Forecast):
        found = _forecast(spec, model, target, control)
    else:
        found = _formulas(spec, model, target, control)
    if not (np.isfinite(found.values).all() and np.isfinite(found.jacobian).all()):
        raise bad_input(_KEY, "the target or its derivative is not finite", "Check for a division by 0.")
    return found


def _formulas(spec: Spec, model: DynamicalModel, texts: tuple[str, ...], control: Floats) -> Target:
    symbols = ca.MX.sym("control", len(control))
    values = {name: ca.DM(value) for name, value in spec.model.parameters.items()}
    values |= {unknown.name: symbols[unknown.span] for unknown in model.controls.unknowns}
    scope = Scope(values, spec.model.define)
    parts = [ca.MX(scope.evaluate(_KEY, text)) for text in texts]
    labels = []
    for text, part in zip(texts, parts, strict=True):
        if part.numel() == 1:
            labels.append(text)
        else:
            labels += [f"{text}[{index}]" for index in range(part.numel())]
    stacked = ca.vertcat(*parts)
    function = ca.Function("target", [symbols], [stacked, ca.jacobian(stacked, symbols)])
    value, jacobian = function(control)
    return Target(tuple(labels), value.full().ravel(), jacobian.full())


def _forecast(spec: Spec, model: DynamicalModel, target: Forecast, control: Floats) -> Target:
    """On a grid without a point, it is the mean over the region, which by default is the whole grid."""
    model = model.observing({"target": target.expr})
    readings = model.outputs.at([target.time])
    if target.at:
        readings = replace(readings.take(slice(1)), point=np.array([target.at]))
    elif target.region:
        columns = {"t": readings.time, **dict(zip(model.axes, readings.point.T, strict=True))}
        symbolic = model.symbolic
        parameters = symbolic.initial.parameters
        inside = on_columns(symbolic.symbols, f"{_KEY}.region", target.region, parameters, columns) != 0
        if not inside.any():
            raise bad_input(f"{_KEY}.region", "the region holds no node of the grid", "Widen it.")
        readings = readings.take(inside)
    linearization = model.select(readings).linearize(control)
    label = f"{target.expr} at t = {target.time:g}"
    if model.axes:
        weights = np.full((len(readings), 1), 1 / len(readings))
        return Target((label,), linearization.values @ weights, linearization.vector_jacobian_product(weights).T)
    labels: tuple[str, ...] = (label,)
    if len(readings) > 1:
        labels = tuple(f"{label} [{index}]" for index in range(len(readings)))
    return Target(labels, linearization.values, linearization.matrix())
