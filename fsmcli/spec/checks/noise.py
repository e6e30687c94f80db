"""Checks of an observable's distribution and of its limits."""

import math
from collections.abc import Iterator

from fsmcli.errors import Problem
from fsmcli.spec.schema.observe import COUNT_DISTRIBUTIONS, NoiseOptions, Observable
from fsmcli.spec.schema.root import Spec

_OWN_PARAMETERS = {"df": "student", "dispersion": "negative_binomial"}
"""Each key that one distribution needs, and that no other takes."""


def check_distribution(spec: Spec, noise: NoiseOptions, key: str) -> Iterator[Problem]:
    """Check that the noise has the keys of its distribution, and that no bound lets one of them turn negative."""
    for name, distribution in _OWN_PARAMETERS.items():
        is_given = getattr(noise, name) is not None
        if is_given and noise.distribution != distribution:
            fix = f"Remove it, or write distribution: {distribution}."
            yield Problem(f"only {distribution} noise has this", fix, f"{key}.{name}")
        elif noise.distribution == distribution and not is_given:
            yield Problem(f"{distribution} noise needs its {name}", f"Add '{name}': a number, or an unknown.", key)
    if noise.distribution in COUNT_DISTRIBUTIONS:
        for name in ("sd", "relative", "relative_to_mean"):
            if getattr(noise, name) is not None:
                fix = "Remove it. For counts that vary more than Poisson's, use negative_binomial."
                yield Problem("the noise of a count follows from its mean", fix, f"{key}.{name}")
    for name, text in noise.expressions.items():
        unknown = spec.unknowns.get(text.strip())
        if unknown and unknown.bounds and unknown.scale != "log" and -math.inf < unknown.bounds[0] < 0:
            cause = f"the {name} can turn negative, as the bounds of {text} reach down to {unknown.bounds[0]:g}"
            yield Problem(cause, f"Give {text} a lower bound of 0 or more, or `scale: log`.", f"{key}.{name}")


def check_correlation(spec: Spec, observable: Observable, key: str) -> Iterator[Problem]:
    """Check that noise which is correlated in time or space is normal and uncensored, and has a time or a space."""
    noise = observable.noise or NoiseOptions()
    for name in noise.correlation_keys:
        if noise.distribution not in (None, "normal"):
            cause = f"{name} does not combine with {noise.distribution} noise, as only normal noise can be correlated"
            yield Problem(cause, "Remove one of the two.", f"{key}.noise.{name}")
        if observable.limits:
            cause = f"{name} does not combine with limits, as censored readings must be independent"
            yield Problem(cause, "Remove one of the two.", f"{key}.noise.{name}")
    if noise.correlation_time is not None and spec.is_timeless:
        yield Problem("the model has no time", "Remove it.", f"{key}.noise.correlation_time")
    if noise.correlation_length is not None and (not spec.model.grid or observable.matrix is not None):
        fix = "Remove it. For noise that the entries of a vector share, give a covariance."
        yield Problem("this needs readings at the points of a grid", fix, f"{key}.noise.correlation_length")


def check_limits(observable: Observable, key: str) -> Iterator[Problem]:
    """Check that the limits and the transform suit the values that the observable can have."""
    if observable.is_count and observable.transform:
        yield Problem("counts are compared as they are", "Remove it.", f"{key}.transform")
    if observable.limits is None:
        return
    key = f"{key}.limits"
    finite = [limit for limit in observable.limits if math.isfinite(limit)]
    if not finite:
        yield Problem("neither limit is given", "Give one, as in [0.5, null], or remove the key.", key)
    elif observable.noise and observable.noise.covariance is not None:
        yield Problem("limits do not combine with a covariance", "Give the noise as an sd.", key)
    elif observable.transform and finite[0] <= 0:
        yield Problem(f"{finite[0]:g} has no logarithm", "Give the limit before the transform, or null.", key)
    elif observable.is_count and (finite[0] < 0 or observable.limits[0] == 0):
        yield Problem(f"no count is below {finite[0]:g}", "Give a positive limit, or null.", key)
