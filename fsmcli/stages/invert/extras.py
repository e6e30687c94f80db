"""What `invert` adds on request: the outcome of each start, profiles, and the cost surface."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.inversion.profile import POINTS_PER_SIDE, profile
from fsmcli.inversion.surface import cost_surface, default_range
from fsmcli.results.tree import Group
from fsmcli.spec.schema.root import Surface
from fsmcli.stages.context import Context
from fsmcli.stages.fitting import Estimate
from fsmcli.stages.multistart import Attempt

# InitialConditions whose costs differ by less than this found the same minimum, as far as the data can tell.
_SAME_MINIMUM = 1e-4
# So did those whose residuals are within this many times the solver's error, as with exact data.
_BLUR = 1e3
# A profile that dips this far below the fit has found a better one.
_BETTER = 1e-2
_FEW_READINGS = 10


def store_starts(group: Group, context: Context, estimate: Estimate, attempts: Sequence[Attempt]) -> dict[str, Any]:
    if not attempts:
        return {}
    scores = np.array([attempt.score for attempt in attempts])
    above = np.where(np.isfinite(scores), scores - scores.min(), np.nan)
    group.add("start_excess", "start", above, "cost above the best start's; NaN if the start failed")
    group.add("start_converged", "start", np.array([attempt.converged for attempt in attempts]), "converged")
    group.add("start_guess", "start control", np.array([attempt.start for attempt in attempts]), "first guess")
    group.add("start_estimate", "start control", np.array([attempt.control for attempt in attempts]), "estimate")
    point = estimate.fit.point
    best = int(np.sum(above <= _SAME_MINIMUM * point.cost + (_BLUR * point.resolution) ** 2))
    failed = int(np.isnan(above).sum())
    if best == 1:
        context.warn(f"Only one of {len(attempts)} starts reached the best fit, so more starts may find a better one.")
    return {"starts": {"tried": len(attempts), "best": best, "failed": failed}}


def store_profiles(group: Group, context: Context, estimate: Estimate) -> dict[str, Any]:
    controls, wanted = context.view.controls, context.spec.invert.profile
    if not wanted:
        return {}
    owners = [
        unknown for unknown in controls.unknowns if not unknown.is_field and (wanted is True or unknown.name in wanted)
    ]
    if not owners:
        raise bad_input("invert.profile", "only scalars are profiled, and every unknown is a field", "Leave it out.")
    if not (estimate.fit.converged and estimate.noise_known):
        context.warn("There are no profiles, as they need a converged fit and a known or estimated noise.")
        return {}
    indices = [index for unknown in owners for index in range(controls.size)[unknown.span]]
    table, intervals = np.full((2, len(indices), 2 * POINTS_PER_SIDE + 1), np.nan), {}
    for row, index in enumerate(indices):
        context.progress("Profiles", row, len(indices))
        found, label = profile(estimate.point, index, estimate.quantile), controls.labels[index]
        table[:, row, : len(found.values)], intervals[label] = (found.values, found.rises), found.interval
        if found.rises.min() < -_BETTER:
            better = found.values[found.rises.argmin()]
            context.warn(f"The profile of {label} finds a better fit near {better:.6g}: start there.")
    context.progress("Profiles", len(indices), len(indices))
    table = table[..., ~np.isnan(table[0]).all(axis=0)]
    group.coords["profiled"] = np.array(list(intervals))
    group.add("profile_value", "profiled point", table[0], "value at which the control is held")
    group.add(
        "profile_rise",
        "profiled point",
        table[1],
        "2 (J − least J), the others refitted",
        threshold=estimate.quantile**2,
    )
    for name, ends in zip(("lower", "upper"), np.transpose(list(intervals.values())), strict=True):
        group.add(f"profile_{name}", "profiled", ends, f"{name} end of the 95% profile interval")
    return {"profile": intervals}


def _unasked_surface(estimate: Estimate) -> Surface | None:
    """The whole cost function, where that is two-dimensional and takes a fraction of a second."""
    view = estimate.view
    integrator, readings = view.machinery.integrator, estimate.observations.readings
    quick = integrator.capabilities.cheap_runs
    if quick and view.controls.size == 2 and len(readings) <= _FEW_READINGS and not readings.conditions.size:
        return Surface(controls=(view.controls.labels[0], view.controls.labels[1]), points=31)
    return None


def store_surface(group: Group, context: Context, estimate: Estimate) -> None:
    if (options := context.spec.invert.surface or _unasked_surface(estimate)) is None:
        return
    labels, point = context.view.controls.labels, estimate.fit.point
    marks = [iterate.control for history in estimate.fit.rounds for iterate in history if iterate.control is not None]
    marks += [estimate.control] + ([] if context.truth is None else [context.truth])
    first, second = map(labels.index, options.controls)
    for dim, index in (("surface1", first), ("surface2", second)):
        ends = options.ranges.get(labels[index]) or default_range(estimate.point, index, np.array(marks)[:, index])
        group.coords[dim] = np.linspace(*ends, options.points)
    costs = cost_surface(point, (first, second), group.coords["surface1"], group.coords["surface2"])
    group.add("surface", "surface1 surface2", costs, "cost J", control1=labels[first], control2=labels[second])
