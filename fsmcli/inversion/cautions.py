"""What a user must know before trusting an estimate."""

from collections.abc import Sequence

import numpy as np

from fsmcli.hints import Bools
from fsmcli.inversion.estimate import Estimate
from fsmcli.inversion.goodness import misfit_is_high
from fsmcli.inversion.residual_checks import correlated_residuals, unequal_residuals

_MOST_NAMES = 8
# With no stated noise, a model that leaves this share of the data's variance has probably not fitted them.
_UNEXPLAINED = 0.5


def cautions(estimate: Estimate) -> tuple[str, ...]:
    checks = (
        _misfit,
        _undetermined,
        _bounds,
        _sign,
        _noise,
        correlated_residuals,
        unequal_residuals,
        _truncation,
        _step,
    )
    messages = [check(estimate) for check in checks]
    return (*filter(None, messages), *estimate.information.warnings)


def _misfit(estimate: Estimate) -> str | None:
    point = estimate.point
    chi2 = point.chi2
    causes = "a local minimum (try invert.starts) or a wrong model"
    if estimate.estimated_rows.any():
        total = estimate.observations.total_sum_of_squares(point.weights)
        if estimate.freedom >= 1 and chi2 > _UNEXPLAINED * total > 0:
            share = f"The misfit is {chi2 / total:.0%} of the data's own variance."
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
    if not estimate.on_bound.any():
        return None
    names = _names(estimate, estimate.on_bound)
    return f"On a bound: {names}. Standard errors ignore the bound; invert.profile does not."


def _sign(estimate: Estimate) -> str | None:
    controls = estimate.model.controls
    flipped = ~controls.in_field & (estimate.control * controls.background < 0)
    if not (flipped.any() and controls.has_field):
        return None
    return (
        f"Opposite in sign to the first guess: {_names(estimate, flipped)}. A value that amplifies an unknown field, "
        f"as a negative diffusivity does, can fit the noise. If the sign is known, give bounds."
    )


def _noise(estimate: Estimate) -> str | None:
    if estimate.noise_known:
        return None
    unknown = np.isnan(estimate.std)
    lacking = "there are no standard deviations"
    if not unknown.any():
        lacking = "predictions of those readings have no standard deviations"
    elif not unknown.all():
        lacking += f" for {_names(estimate, unknown)}"
    return f"No residual is left to estimate the noise from, so {lacking}. State the noise."


def _truncation(estimate: Estimate) -> str | None:
    information = estimate.information
    size = len(estimate.control)
    kept = len(information.spectrum.values)
    if not information.truncated or kept == size:
        return None
    return (
        f"The truncated SVD fits {kept} of {size} directions. The standard deviations are the noise in those alone, "
        f"and leave out the error in the others."
    )


def _step(estimate: Estimate) -> str | None:
    if message := estimate.model.instability(estimate.control):
        return f"At the estimate: {message}"
    return None


def _names(estimate: Estimate, chosen: Bools) -> str:
    controls = estimate.model.controls
    return _listed([controls.labels[index] for index in np.flatnonzero(chosen)])


def _listed(names: Sequence[str]) -> str:
    text = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        text += f" and {len(names) - _MOST_NAMES} more"
    return text
