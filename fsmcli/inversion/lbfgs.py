"""4D-Var: L-BFGS on the gradient from one forward run and one backward sweep."""

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.inversion.descent import Descent, Iterate
from fsmcli.inversion.local import GaussNewton
from fsmcli.inversion.objective import Objective, Point

# A line search sees the minimum only as sharply as the cost does: to a hundredth of a standard deviation.
_TOLERANCE = 1e-4
_RESTARTS = 10
_MEMORY = 30


def lbfgs(objective: Objective, start: Floats, most: int) -> Descent:
    """Restarted, with the controls scaled afresh, until the Gauss–Newton step that is left is negligible."""
    point = objective.at(start)
    history = [Iterate.of(point)]
    for _ in range(_RESTARTS):
        before, point = point.cost, _run(point, history, most)
        spectrum = (
            point.information.spectrum
            if point.free.all()
            else objective.setting.spectrum(point.jacobian, free=point.free)
        )
        left = GaussNewton(point, spectrum).decrement
        if left <= max(_TOLERANCE * point.variance_unit, (100 * point.resolution) ** 2):
            return Descent(point, tuple(history), True, "the step is negligible")
        if len(history) > most or point.cost >= before:
            break
    reason = f"it reached the limit of {most} iterations" if len(history) > most else "the line search stalled"
    return Descent(point, tuple(history), False, reason)


def _run(point: Point, history: list[Iterate], most: int) -> Point:
    from scipy.optimize import Bounds, minimize

    objective = point.objective
    prior, predictor, noise = objective.prior, objective.setting.predictor, objective.noise
    # SciPy's first step has length 1: make that a tenth of the misfit.
    unit = 0.1 * np.sqrt(2 * point.cost) / point.jacobian.scale
    if not point.cost:
        return point
    latest: dict[bytes, Iterate] = {}

    def cost_and_gradient(scaled: Floats) -> tuple[float, Floats]:
        v = point.v + unit * scaled
        try:
            control = prior.control(v)
            linearization = predictor.linearize(control, lazy=True)
            residual = objective.residual(linearization.values)
            swept = linearization.transpose(noise.whiten_transpose(residual)[:, None])
        except NumericalError:
            return 2.0, np.zeros_like(v)  # twice the first cost, which the line search backs away from
        gradient = v * prior.has_prior - prior.transpose(control, swept)[:, 0]
        cost = objective.total(v, residual)
        kept = None if history[0].control is None else control
        latest[scaled.tobytes()] = Iterate(cost, float(np.linalg.norm(gradient)), kept)
        return cost / point.cost, gradient * unit / point.cost

    def record(scaled: Floats) -> None:
        if (iterate := latest.get(scaled.tobytes())) and iterate.cost <= history[-1].cost:
            history.append(iterate)
        latest.clear()
        objective.setting.progress("Fitting", len(history) - 1, most + 1)

    low, high = ((bound - point.v) / unit for bound in prior.bounds)
    options = {"maxiter": most + 1 - len(history), "maxfun": 20 * most, "maxcor": _MEMORY, "ftol": 1e-15, "gtol": 1e-12}
    found = minimize(
        cost_and_gradient,
        np.zeros_like(unit),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(low, high),
        callback=record,
        options=options,
    )
    objective.setting.progress("Fitting", len(history), len(history))
    v = np.select([found.x <= low, found.x >= high], prior.bounds, point.v + unit * found.x)
    return objective.attempt(v) or point
