"""The cost over two controls, with the others held at their estimates."""

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.inversion.objective import Point

# A range holds this many standard deviations on each side, and is then widened by this share at each end.
_STANDARD_DEVIATIONS = 3
_MARGIN = 0.25
# On a log scale, a range reaches no further than this factor below its least mark.
_LOG_REACH = 10


def default_range(point: Point, index: int, marks: Floats) -> tuple[float, float]:
    """A range around the estimate and the `marks` (the iterates, the truth), within the control's domain."""
    estimate = point.control[index]
    std = np.nan_to_num(point.information.std[index], nan=np.inf)
    spread = min(_STANDARD_DEVIATIONS * std, abs(estimate) or min(std, 1.0))
    values = np.append(marks, [estimate - spread, estimate + spread])
    low = values.min() - _MARGIN * np.ptp(values)
    high = values.max() + _MARGIN * np.ptp(values)
    if point.prior.logs[index]:
        low = max(low, min(marks.min(), estimate) / _LOG_REACH)
    lower, upper = point.prior.limits
    return max(low, lower[index]), min(high, upper[index])


def cost_surface(
    point: Point, indices: tuple[int, int], first: Floats, second: Floats, most_failures: int | None = None
) -> Floats | None:
    """J at each pair of values, (first, second). It is NaN where the model fails or a bound is broken.

    With `most_failures`, a run that takes far more steps than the estimate's counts as failed, and the result is None
    as soon as more than so many have failed.
    """
    objective = point.objective
    near = None if most_failures is None else point
    lower, upper = point.prior.bounds
    control = point.control.copy()
    costs = np.full((len(first), len(second)), np.nan)
    failures = 0
    for done, (row, column) in enumerate(np.ndindex(costs.shape), 1):
        control[list(indices)] = [first[row], second[column]]
        v = point.prior.to_whitened(control)
        if np.all(np.isfinite(v) & (v >= lower) & (v <= upper)):
            try:
                costs[row, column] = objective.cost(v, near)
            except NumericalError:
                failures += 1
        if most_failures is not None and failures > most_failures:
            objective.progress("Cost surface", costs.size, costs.size)
            return None
        objective.progress("Cost surface", done, costs.size)
    return costs
