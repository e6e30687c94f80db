"""What a user must know before trusting an estimate."""

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.inversion.fit import misfit_is_high
from fsmcli.solvers.fixed.explicit import ExplicitRungeKutta
from fsmcli.solvers.fixed.stability import require_stable
from fsmcli.stages.context import Context
from fsmcli.stages.fitting import Estimate
from fsmcli.stages.gramian import low_rank_warning

_MOST_NAMES = 8
# With no stated noise, a model that leaves this share of the data's variance has probably not fitted them.
_UNEXPLAINED = 0.5


def warn_about(context: Context, estimate: Estimate) -> None:
    messages = (
        _misfit(estimate),
        _undetermined(estimate),
        _bounds(estimate),
        _sign(estimate),
        _noise(estimate),
        _truncation(estimate),
        _step(context, estimate),
        low_rank_warning(estimate.information),
    )
    for message in filter(None, messages):
        context.warn(message)


def _misfit(estimate: Estimate) -> str | None:
    observations, chi2 = estimate.observations, float(estimate.point.residual @ estimate.point.residual)
    causes = "a local minimum (try invert.starts) or a wrong model"
    if observations.estimated.any():
        spread = observations.spread(observations.noise)
        if estimate.freedom >= 1 and chi2 > _UNEXPLAINED * spread > 0:
            share = f"The misfit is {chi2 / spread:.0%} of the data's own variance."
            return f"{share} Unless they are that noisy, this is {causes}."
    elif misfit_is_high(chi2, estimate.freedom):
        if estimate.information.truncated:
            causes = f"what the truncation leaves of the background (try a prior instead), {causes}"
        return (
            f"The final misfit is far above the noise: χ² = {chi2:.4g} for {estimate.freedom:.4g} degrees of "
            f"freedom. This is {causes}, and the standard deviations do not hold."
        )
    return None


def _undetermined(estimate: Estimate) -> str | None:
    information = estimate.information
    if not information.undetermined:
        return None
    reasons = "".join(f"; {sentence}" for sentence in information.combinations)
    return (
        f"The data do not determine {_listed(information.undetermined)}{reasons}. These estimates are arbitrary, and "
        f"have no standard deviation. Fix one, add a prior, or observe more."
    )


def _bounds(estimate: Estimate) -> str | None:
    labels = tuple(np.array(estimate.view.controls.labels)[estimate.on_bound])
    return (
        f"On a bound: {_listed(labels)}. Standard errors ignore the bound; invert.profile does not." if labels else None
    )


def _sign(estimate: Estimate) -> str | None:
    controls = estimate.view.controls
    flipped = ~controls.in_field & (estimate.control * controls.background < 0)
    if not (flipped.any() and controls.in_field.any()):
        return None
    return (
        f"Opposite in sign to the first guess: {_listed(tuple(np.array(controls.labels)[flipped]))}. A value that "
        f"amplifies an unknown field, as a negative diffusivity does, can fit the noise. If the sign is known, "
        f"give bounds."
    )


def _noise(estimate: Estimate) -> str | None:
    if estimate.noise_known:
        return None
    return "No residual is left to estimate the noise from, so there are no standard deviations. State the noise."


def _truncation(estimate: Estimate) -> str | None:
    information, size = estimate.information, len(estimate.control)
    if not information.truncated or (kept := len(information.spectrum.values)) == size:
        return None
    return (
        f"The truncated SVD fits {kept} of {size} directions. The standard deviations are the noise in those alone, "
        f"and leave out the error in the others."
    )


def _step(context: Context, estimate: Estimate) -> str | None:
    integrator = estimate.view.machinery.integrator
    if (
        isinstance(integrator, ExplicitRungeKutta)
        and context.spec.solver.step
        and not integrator.system.jacobian.constant
    ):
        try:
            require_stable(integrator, context.dynamics.starts.at(estimate.control))
        except NumericalError as error:
            return f"At the estimate: {error}"
    return None


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(names[:_MOST_NAMES]) + (
        f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    )
