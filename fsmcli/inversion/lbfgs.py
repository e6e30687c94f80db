"""4D-Var by L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995), on gradients from one forward and one adjoint run."""

from collections.abc import Callable

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.inversion.descent import Descent, Iterate, creeps
from fsmcli.inversion.objective import Objective, Point
from fsmcli.inversion.subproblem import GaussNewton

TOLERANCE = 1e-4
"""A line search sees the minimum only as sharply as the cost does: to a hundredth of a standard deviation."""
# Nor does it see a change of the residual below this many times the solver's error.
_ERROR_MARGIN = 100
_RESTARTS = 10
_MEMORY = 30
# Its steps are shorter than those of Gauss–Newton, so it is given more of them before it is said to creep.
_STALL_ITERATIONS = 40
_STALL_DECREASE = 0.1
_EVALUATIONS_PER_ITERATION = 20
# SciPy's first step has the length 1. The controls are scaled to make that this share of the misfit.
_FIRST_STEP = 0.1
# Where the model fails, the cost is taken to be this many times the first, which the line search backs away from.
_FAILED_COST = 2.0


def lbfgs(
    objective: Objective, start: Floats, max_iterations: int, is_poor: Callable[[Point], bool] | None = None
) -> Descent:
    """It restarts, with the controls scaled afresh, until the Gauss–Newton step that is left is negligible.

    With `is_poor`, a descent that creeps at a point which fits poorly is given up.
    """
    point = objective.at(start)
    history = [Iterate.of(point)]
    for _ in range(_RESTARTS):
        cost_before = point.cost
        if point.size:
            point = _run(point, history, max_iterations, stops_if_creeping=is_poor is not None)
        if _is_minimum(point):
            return Descent(point, tuple(history), True, "the step is negligible")
        if len(history) > max_iterations:
            return Descent(point, tuple(history), False, f"it reached the limit of {max_iterations} iterations")
        if is_poor and creeps(history, _STALL_ITERATIONS, _STALL_DECREASE):
            if is_poor(point):
                return Descent(point, tuple(history), False, "it stalled", stalled=True)
            is_poor = None
        elif point.cost >= cost_before:
            break
    return Descent(point, tuple(history), False, "the line search stalled")


def _is_minimum(point: Point) -> bool:
    spectrum = point.information_over(point.free).spectrum
    negligible = max(TOLERANCE * point.variance_unit, (_ERROR_MARGIN * point.resolution) ** 2)
    return GaussNewton(point, spectrum).decrement <= negligible


def _run(point: Point, history: list[Iterate], max_iterations: int, *, stops_if_creeping: bool) -> Point:
    """One run of SciPy's minimiser, in the variables (v − point.v) / unit. It appends its iterates to `history`."""
    from scipy.optimize import Bounds, minimize

    objective = point.objective
    prior = objective.prior
    size = abs(point.size)  # A quasi-likelihood is negative where a reading has the wrong sign.
    offset = point.cost - point.size
    unit = _FIRST_STEP * np.sqrt(2 * size) / point.jacobian.scale
    keeps_controls = history[0].control is not None
    evaluated: dict[bytes, Iterate] = {}

    def cost_and_gradient(scaled: Floats) -> tuple[float, Floats]:
        v = point.v + unit * scaled
        control = prior.from_whitened(v)
        try:
            cost, gradient = _cost_and_gradient(objective, v, control)
        except NumericalError:
            return _FAILED_COST, np.zeros_like(v)
        norm = float(np.linalg.norm(gradient))
        evaluated[scaled.tobytes()] = Iterate(cost, norm, control if keeps_controls else None, cost - offset)
        return (cost - offset) / size, gradient * unit / size

    def record(scaled: Floats) -> None:
        iterate = evaluated.get(scaled.tobytes())
        if iterate and iterate.cost <= history[-1].cost:
            history.append(iterate)
        evaluated.clear()
        objective.progress("Fitting", len(history) - 1, max_iterations + 1)
        if stops_if_creeping and creeps(history, _STALL_ITERATIONS, _STALL_DECREASE):
            raise StopIteration

    lower, upper = ((bound - point.v) / unit for bound in point.bounds)
    found = minimize(
        cost_and_gradient,
        np.zeros_like(unit),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(lower, upper),
        callback=record,
        options={
            "maxiter": max_iterations + 1 - len(history),
            "maxfun": _EVALUATIONS_PER_ITERATION * max_iterations,
            "maxcor": _MEMORY,
            "ftol": 1e-15,
            "gtol": 1e-12,
        },
    )
    objective.progress("Fitting", len(history), len(history))
    v = np.select([found.x <= lower, found.x >= upper], point.bounds, point.v + unit * found.x)
    return objective.attempt(v) or point


def _cost_and_gradient(objective: Objective, v: Floats, control: Floats) -> tuple[float, Floats]:
    """J and ∂J/∂v, without the Jacobian."""
    prior = objective.prior
    linearization = objective.predictor.linearize(control, lazy=True)
    objective.checked_scoring(linearization)
    score = objective.likelihood.score(objective.data.value, linearization)
    by_control = linearization.transpose(score[:, None])
    gradient = prior.gradient(v, -prior.transpose(control, by_control)[:, 0])
    return objective.cost_of(v, linearization), gradient
