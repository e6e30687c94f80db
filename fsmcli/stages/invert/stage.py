"""The `invert` stage: an estimate, what it rests on, and how far to trust it."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.interfaces import Controls
from fsmcli.inversion.curvature import exact_sensitivity
from fsmcli.results.tree import Group, StageOutput
from fsmcli.stages.context import Context
from fsmcli.stages.fitting import Estimate
from fsmcli.stages.gramian import store_fields, store_information, store_or_note
from fsmcli.stages.invert.cautions import warn_about
from fsmcli.stages.invert.extras import store_profiles, store_starts, store_surface
from fsmcli.stages.invert.forecast import forecast
from fsmcli.stages.multistart import Attempt
from fsmcli.stages.trajectories import Trajectories

_MOST_CORRELATED = 30
# A field's Hessian takes two runs for each direction. This much work is a few seconds.
_HESSIAN_WORK = 5e7


def invert(
    context: Context, estimate: Estimate, attempts: Sequence[Attempt], trajectories: Trajectories
) -> StageOutput:
    group, fit = Group(), estimate.fit
    _store_observations(group, context, estimate)
    _store_estimate(group, context, estimate)
    _store_history(group, estimate)
    summary = _summary(context, estimate) | store_starts(group, context, estimate, attempts)
    warn_about(context, estimate)
    groups = {"invert": group}
    try:
        _store_influence(group, estimate)
        store_surface(group, context, estimate)
        summary |= store_profiles(group, context, estimate)
        view = trajectories.view.using(integrator=estimate.view.machinery.integrator)
        groups["analysis"] = trajectories.run("analysis", view, estimate.control)
        groups["forecast"] = forecast(context, estimate, trajectories, groups["analysis"])
    except NumericalError as error:
        return StageOutput(groups, summary, f"The model fails at or near the estimate. {error}")
    group.attrs |= {"converged": int(fit.converged), "stop_reason": fit.reason, "method": context.spec.invert.method}
    failure = (
        f"The fit did not converge: {fit.reason}. The last iterate is saved. Try a better first guess, "
        f"invert.starts, a prior, or a larger invert.max_iterations."
    )
    return StageOutput(groups, summary, None if fit.converged else failure)


def errors_by_name(controls: Controls, control: Floats, truth: Floats) -> dict[str, float]:
    """Each unknown's relative ℓ2 error; NaN where the truth is 0."""
    spans = {unknown.name: unknown.span for unknown in controls.unknowns}
    norm = np.linalg.norm
    return {name: float(norm((control - truth)[span]) / (norm(truth[span]) or np.nan)) for name, span in spans.items()}


def _summary(context: Context, estimate: Estimate) -> dict[str, Any]:
    controls, information, fit = context.view.controls, estimate.information, estimate.fit
    observations, priors = estimate.observations, estimate.point.objective.prior.priors
    low, high = map(controls.by_name, estimate.interval)
    pressed = controls.by_name(estimate.on_bound.astype(float))
    summary = {
        "method": context.spec.invert.method,
        "converged": fit.converged,
        "stop_reason": fit.reason,
        "iterations": fit.iterations,
        "cost": fit.point.cost,
        "rss": estimate.residual @ estimate.residual,
        "observations": len(observations.value),
        "dof": estimate.freedom,
        **_goodness(estimate),
        "estimate": controls.by_name(estimate.control),
        "std": controls.by_name(estimate.std),
        "interval": {name: [low[name], high[name]] for name in low},
        "background": controls.by_name(controls.background),
        "correlation": _correlation(estimate, controls),
        "rank": information.rank,
        "kept": len(information.spectrum.values) if information.truncated else None,
        "undetermined": information.undetermined,
        "combinations": information.combinations,
        "on_bound": [name for name in pressed if pressed[name]]
        + [each.name for each in controls.unknowns if each.is_field and estimate.on_bound[each.span].any()],
        "prior": {name: asdict(priors[name]) for name in context.tuned},
        "relative_error": None,
    }
    if (truth := context.truth) is not None:
        summary["truth"] = controls.by_name(truth)
        summary["relative_error"] = errors_by_name(controls, estimate.control, truth)
        summary["background_error"] = errors_by_name(controls, controls.background, truth)
    return summary


def _goodness(estimate: Estimate) -> dict[str, float | None]:
    """A test of the fit needs a stated noise; without one, the residuals give the noise instead."""
    observations, chi2 = estimate.observations, float(estimate.point.residual @ estimate.point.residual)
    figures: dict[str, float | None] = dict.fromkeys(["reduced_chi2", "p_value", "noise_sd", "r_squared"])
    if observations.estimated.any() and estimate.noise_known:
        figures["noise_sd"] = observations.noise.sd[observations.estimated][0]
    if not observations.estimated.any() and estimate.freedom >= 0.5:
        from scipy.special import chdtrc

        figures |= {
            "reduced_chi2": chi2 / estimate.freedom,
            "p_value": chdtrc(estimate.freedom, chi2),
        }
    if spread := observations.spread(observations.noise):
        figures["r_squared"] = 1 - chi2 / spread
    return figures


def _correlation(estimate: Estimate, controls: Controls) -> dict[str, dict[str, float]] | None:
    scalars = np.flatnonzero(~controls.in_field)
    if not 0 < len(scalars) <= _MOST_CORRELATED or (covariance := estimate.information.covariance()) is None:
        return None
    std = np.sqrt(np.diag(covariance))
    return {controls.labels[i]: controls.by_name(covariance[i] / (std[i] * std)) for i in scalars}


def _store_observations(group: Group, context: Context, estimate: Estimate) -> None:
    observations, predicted = estimate.observations, estimate.point.jacobian.linearization.values
    logs = np.array([channel.log for channel in observations.channels])[observations.readings.channel]
    context.describe(group, observations.readings)
    for name, values, description in (("value", observations.value, "observed"), ("predicted", predicted, "fitted")):
        group.add(name, "obs", np.where(logs, np.exp(values * logs), values), f"{description} value")
    group.add("log", "obs", logs, "whether residual, sd and ∂c/∂z are of the logarithm")
    group.add("sd", "obs", observations.noise.sd, "noise standard deviation")
    group.add("residual", "obs", estimate.residual, "observed minus fitted")


def _store_estimate(group: Group, context: Context, estimate: Estimate) -> None:
    controls = context.view.controls
    store_information(group, estimate.information, controls)
    if not estimate.noise_known:
        for name in {"std", "covariance"} & group.arrays.keys():
            array = group.arrays[name]
            group.add(name, " ".join(array.dims), array.values * np.nan, "unknown, as the noise is")
    group.add("estimate", "control", estimate.control, "estimate")
    group.add("background", "control", controls.background, "first guess")
    if context.truth is not None:
        group.add("truth", "control", context.truth, "truth")
    for name, values in zip(("lower", "upper"), estimate.interval, strict=True):
        group.add(name, "control", values, f"{name} end of the 95% interval")
    group.add("on_bound", "control", estimate.on_bound, "whether the estimate is on a bound")
    if "covariance" in group.arrays:
        correlation = group.arrays["covariance"].values / np.outer(estimate.std, estimate.std)
        group.add("correlation", "control control2", correlation, "correlation of the estimates")
    store_fields(group, controls, "estimate", estimate.control, "estimate")
    store_fields(group, controls, "std", estimate.std, "standard deviation")


def _store_history(group: Group, estimate: Estimate) -> None:
    rounds = estimate.fit.rounds
    history = [iterate for each in rounds for iterate in each]
    group.add("cost", "iteration", np.array([iterate.cost for iterate in history]), "cost J")
    group.add("gradient_norm", "iteration", np.array([iterate.gradient_norm for iterate in history]), "norm of ∇J")
    group.add(
        "round",
        "iteration",
        np.repeat(range(len(rounds)), list(map(len, rounds))),
        "weights or priors change between rounds",
    )
    if history[0].control is not None:
        group.add("iterate", "iteration control", np.array([iterate.control for iterate in history]), "control")


def _store_influence(group: Group, estimate: Estimate) -> None:
    """The exact ∂c/∂z, and what leaving out each observation would do to each estimate."""
    observations, point = estimate.observations, estimate.point
    predictor = point.objective.setting.predictor
    noise_at = (
        partial(observations.noise_at, predictor, noise=observations.noise) if observations.follows.any() else None
    )
    work = len(estimate.information.spectrum.values) * estimate.view.machinery.integrator.column_cost
    affordable = point.objective.quadratic or not estimate.view.controls.in_field.any() or work <= _HESSIAN_WORK
    exact = exact_sensitivity(point, noise_at) if affordable else None
    within = ", within the directions that the truncation keeps" if estimate.information.truncated else ""
    store_or_note(group, "estimate_sensitivity_exact", "control obs", exact, f"∂c/∂z with the residual terms{within}")
    store_or_note(
        group, "impact", "control obs", _impact(estimate), "the estimate minus the estimate without this observation"
    )


def _impact(estimate: Estimate) -> Floats | None:
    """To first order, ∂c/∂z_i (Q e)_i / Q_ii, with Q = R⁻¹ − R⁻¹ S P⁻¹ Sᵀ R⁻¹. NaN if the rest cannot do without it."""
    information, noise = estimate.information, estimate.observations.noise
    if (sensitivity := information.estimate_sensitivity()) is None:
        return None
    explained = noise.whiten_transpose(information.seen) ** 2 @ (1 / information.spectrum.values)
    left = np.where(explained < (1 - 1e-8) * noise.precision(), noise.precision() - explained, np.nan)
    return np.asarray(sensitivity * noise.whiten_transpose(estimate.point.residual) / left)
