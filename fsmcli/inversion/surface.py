"""The cost over two controls, with the others held at their estimates."""

import numpy as np

from fsmcli.hints import Floats
from fsmcli.inversion.objective import Point

_MARGIN = 0.25
_STANDARD_DEVIATIONS = 3


def default_range(point: Point, index: int, marks: Floats) -> tuple[float, float]:
    """Around the estimate and the `marks` (the iterates, the truth), within the control's domain."""
    estimate, std = point.control[index], np.nan_to_num(point.information.std[index], nan=np.inf)
    spread = min(_STANDARD_DEVIATIONS * std, abs(estimate) or min(std, 1.0))
    values = np.append(marks, [estimate - spread, estimate + spread])
    low, high = values.min() - _MARGIN * np.ptp(values), values.max() + _MARGIN * np.ptp(values)
    unknown = next(each for each in point.objective.prior.controls.unknowns if index < each.span.stop)
    if unknown.log:
        low = max(low, min(marks.min(), estimate) / 10)
    return max(low, unknown.bounds[0]), min(high, unknown.bounds[1])


def cost_surface(point: Point, indices: tuple[int, int], first: Floats, second: Floats) -> Floats:
    """(first, second); NaN where the model fails or a bound is broken."""
    objective, control = point.objective, point.control.copy()
    (low, high), costs = objective.prior.bounds, np.full((len(first), len(second)), np.nan)
    for row, column in np.ndindex(costs.shape):
        control[list(indices)] = first[row], second[column]
        v = objective.prior.of(control)
        if np.all(np.isfinite(v) & (v >= low) & (v <= high)):
            costs[row, column] = objective.cost(v)
        objective.setting.progress("Cost surface", row * len(second) + column + 1, costs.size)
    return np.where(np.isinf(costs), np.nan, costs)
