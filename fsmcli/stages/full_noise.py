"""The noise of a spec whose fit maximises the full likelihood."""

import math
from collections.abc import Sequence

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.interfaces import Condition
from fsmcli.logarithms import LOG_UNITS, untransformed
from fsmcli.model.observables import Observables
from fsmcli.probability.correlation import NoiseCovariance
from fsmcli.probability.families.counts import NegativeBinomial, Poisson
from fsmcli.probability.families.family import Family
from fsmcli.probability.families.location import Laplace, Normal, Student
from fsmcli.probability.full.channel import ChannelDistribution
from fsmcli.probability.full.noise import FullNoise
from fsmcli.probability.likelihood import DataTable
from fsmcli.probability.series import CorrelatedChannels
from fsmcli.probability.series_information import Varying
from fsmcli.spec.expressions import names, parse
from fsmcli.spec.schema.observe import CORRELATION_KEYS, NoiseOptions, Observable
from fsmcli.spec.schema.root import Spec
from fsmcli.stages.censoring import most_common

FAMILIES: dict[str, tuple[Family, tuple[str, ...]]] = {
    "normal": (Normal(), ("sd",)),
    "laplace": (Laplace(), ("sd",)),
    "student": (Student(), ("sd", "df")),
    "poisson": (Poisson(), ()),
    "negative_binomial": (NegativeBinomial(), ("dispersion",)),
}
"""For each `distribution`, its family, and the keys of its parameters after the mean."""


def full_noise_of(
    spec: Spec,
    observables: Observables,
    conditions: Sequence[Condition],
    covariances: Sequence[NoiseCovariance],
    table: DataTable | None,
) -> FullNoise:
    """Where the spec gives no limit, further readings are expected to have the usual one of the data."""
    if spec.invert.noise in ("known", "estimated"):
        cause = "a fit of the full likelihood always has the noise as the spec states it"
        raise bad_input("invert.noise", cause, "Remove it. To estimate an sd, make it an unknown, as in {sd: sigma}.")
    correlated = _correlated_channels(spec, observables)
    channels = []
    for index, channel in enumerate(observables.channels):
        name = channel.observable
        observable = spec.observe[name]
        noise = observable.noise or NoiseOptions()
        if noise.relative_to_mean:
            cause = "this does not combine with a fit of the full likelihood, which the spec or its data ask for"
            raise bad_input(f"observe.{name}.noise.relative_to_mean", cause, "Give sd or relative in its place.")
        family, keys = FAMILIES[noise.distribution or "normal"]
        is_stated = family.is_discrete or any([noise.sd, noise.relative, noise.covariance])
        missing = 0.0 if noise.relative else 1.0
        values = tuple(getattr(noise, key) or missing for key in keys)
        if noise.correlation_keys:
            of_series = CORRELATION_KEYS[: 1 + bool(noise.correlation_length)]
            keys += of_series
            values += tuple(getattr(noise, key) or 1.0 for key in of_series)
        texts = {f"observe.{name}.noise.{key}": text for key, text in noise.expressions.items()}
        limits = observable.limits or (-math.inf, math.inf)
        if table is not None:
            limits = (_limit(limits[0], 0, index, table, observables), _limit(limits[1], 1, index, table, observables))
        distribution = ChannelDistribution(
            observable=name,
            family=family,
            keys=keys,
            values=values,
            relative=noise.relative or 0.0,
            log_unit=LOG_UNITS[observable.transform],
            limits=limits,
            is_stated=is_stated,
            depends_on_unknowns=any(observables.names_unknown(key, text) for key, text in texts.items()),
            varying=_varying(spec, observable, is_along_space=bool(correlated and correlated.along_space[index])),
        )
        channels.append(distribution)
    return FullNoise(channels, conditions, covariances, correlated)


def _correlated_channels(spec: Spec, observables: Observables) -> CorrelatedChannels | None:
    noises = [spec.observe[channel.observable].noise or NoiseOptions() for channel in observables.channels]
    if not any(noise.correlation_keys for noise in noises):
        return None
    return CorrelatedChannels(
        in_time=np.array([noise.correlation_time is not None for noise in noises]),
        in_space=np.array([noise.correlation_length is not None for noise in noises]),
        periods=tuple(axis.end - axis.start if axis.periodic else math.inf for axis in observables.grid.axes),
    )


def _varying(spec: Spec, observable: Observable, *, is_along_space: bool) -> Varying:
    """Any expression may vary, as a condition can set a parameter to an unknown."""
    noise = observable.noise
    if noise is None or not noise.correlation_keys:
        return Varying()
    expressions = noise.expressions
    follows_mean = bool(noise.relative and not observable.transform)
    is_of_parameters = names(parse(expressions.get("sd", "1"))) <= spec.model.parameters.keys()
    has_varying_length = "correlation_length" in expressions
    return Varying(
        sd=follows_mean or "sd" in expressions or not (noise.sd or noise.relative),
        sd_shape=follows_mean or not is_of_parameters,
        scale="correlation_time" in expressions or (has_varying_length and is_along_space),
        length=has_varying_length and not is_along_space,
    )


def _limit(stated: float, side: int, channel: int, table: DataTable, observables: Observables) -> float:
    if math.isfinite(stated) or table.limits is None:
        return stated
    limits = table.limits[side, table.readings.channel == channel]
    limits = limits[np.isfinite(limits)]
    if not len(limits):
        return stated
    return most_common(untransformed(limits, np.full(len(limits), observables.log_units[channel])))
